//! The entries and frames of a settled SECAP network, with every check on.

use std::net::Ipv4Addr;

use secap::{
    config::Mode,
    p4rt::v1::Update,
    pipeline::tables::{self, Enforced, Place, Policy, PortRole, scoped},
    wire::{MacAddr, Vlan},
};

/// What the switch takes its ports to be.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Source {
    BoundHost,
    Link,
    #[allow(dead_code, reason = "only the engine's benchmark has it")]
    MultiHostPort,
}

fn mac(host: u32) -> MacAddr {
    MacAddr::from_bits(0x0200_0000_0000 + u64::from(host))
}

fn ip(host: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0000 + host)
}

/// For hosts 1 to `hosts`. Port N is bound to host N, where it is bound.
pub fn updates(source: Source, hosts: u32, port_of: impl Fn(u32) -> u16) -> Vec<Update> {
    let ports = 1..=(1..=hosts).map(&port_of).max().unwrap();
    let mut entries = vec![tables::flood_group(ports.clone().map(|port| (port, false)))];
    for port in ports {
        let (mac, ip) = (mac(port.into()), ip(port.into()));
        let (role, mode) = match source {
            Source::BoundHost => (PortRole::Edge(Some((mac, ip))), Mode::Secure),
            Source::MultiHostPort => (PortRole::Edge(None), Mode::MultiHost),
            Source::Link => {
                (PortRole::Link { on_tree: true, peer_chassis: mac, peer_port: 1 }, Mode::Secure)
            }
        };
        let policy = Policy {
            mode,
            enforced: Enforced::ALL,
            trust_dhcp: false,
            trust_router: false,
            full: false,
            dhcp_server: None,
        };
        entries
            .extend([tables::port_role(port, Some(role)), tables::port_policy(port, Some(policy))]);
    }
    for host in 1..=hosts {
        let place = Place::Port(port_of(host));
        let station = Vlan::NONE.with(mac(host));
        entries.extend([
            scoped::route(station, Some(place)),
            scoped::announced(station, true),
            scoped::owned_mac(station, Some(place), false),
            scoped::owned_ip(Vlan::NONE.with(ip(host).into()), Some((place, Some(*station)))),
        ]);
    }
    entries.iter().map(|(slot, content)| slot.update(false, content.as_ref())).collect()
}

/// The shortest Ethernet frame, holding UDP. No switch looks at its checksums, so it has none.
pub fn frame(from: u32, to: u32) -> [u8; 60] {
    let mut frame = [0; 60];
    frame[..6].copy_from_slice(&mac(to).0);
    frame[6..12].copy_from_slice(&mac(from).0);
    frame[12..26].copy_from_slice(&[8, 0, 0x45, 0, 0, 46, 0, 0, 0, 0, 64, 17, 0, 0]);
    frame[26..30].copy_from_slice(&ip(from).octets());
    frame[30..34].copy_from_slice(&ip(to).octets());
    frame[34..42].copy_from_slice(&[0, 9, 0, 9, 0, 26, 0, 0]);
    frame
}
