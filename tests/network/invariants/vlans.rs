//! In every second world, two more hosts have h1's and h3's IP addresses, in a VLAN of their own.

use secap::{
    config::EdgeConfig,
    testbed::Host,
    wire::{Udp, Vlan},
};

use super::{Outcome, World};
use crate::support::*;

pub const OTHER_VLAN: u16 = 20;
/// Each with its port and the number of the host that it copies. No attacker forges their MACs.
const TWINS: [(&str, &str, u8); 2] = [("v1", "s1:5", 1), ("v3", "s3:4", 3)];

fn twin_mac(number: u8) -> MacAddr {
    mac(50 + number)
}

fn is_from_twin(frame: &[u8]) -> bool {
    TWINS.iter().any(|twin| frame[6..12] == twin_mac(twin.2).0)
}

pub fn twins() -> Vec<Host> {
    let host = |(name, at, n): (&str, _, _)| Host {
        name: name.into(),
        port: port(at),
        mac: twin_mac(n),
        ips: Vec::new(),
    };
    TWINS.map(host).into()
}

pub fn separate_twins(edge: &mut EdgeConfig) {
    for (_, at, _) in TWINS {
        edge.ports.entry(port(at)).or_default().vlan = Vlan::new(OTHER_VLAN);
    }
}

pub fn wake_twins(net: &mut Memory) {
    for (name, _, n) in TWINS {
        net.readdress(name, twin_mac(n), &[format!("10.0.0.{n}/24").parse().unwrap()]).unwrap();
        net.tap(name).unwrap();
    }
    assert!(net.reaches("v1", "10.0.0.3"));
}

impl World {
    /// The twins reach each other and hear nobody else, and no attacker hears them. A link carries
    /// every VLAN, so this promises nothing while the rules let a relay be one.
    pub(super) fn vlans_keep_apart(&mut self) -> Outcome {
        if !self.has_vlans {
            return Ok(());
        }
        let heard = TWINS.map(|(name, ..)| self.net.receive(name).unwrap()).concat();
        if self.is_lax {
            return Ok(());
        }
        // The controller's own frames, but for its questions about the other VLAN's addresses.
        let is_controllers = |frame: &[u8]| {
            let is_asked =
                |ip: std::net::Ipv4Addr| TWINS.iter().any(|twin| ip.octets()[3] == twin.2);
            frame[7] == 0x53
                && Udp::parse(frame).is_none()
                && Arp::parse(frame).is_none_or(|(_, arp)| is_asked(arp.target.1))
        };
        let stray =
            heard.iter().find(|got| !is_from_twin(&got.frame) && !is_controllers(&got.frame));
        if let Some(got) = stray {
            return Err(format!("VLAN isolation: a twin got {}", hex::encode(&got.frame)));
        }
        if let Some(frame) = self.overheard.iter().find(|frame| is_from_twin(frame)) {
            return Err(format!("VLAN isolation: an attacker got {}", hex::encode(frame)));
        }
        self.net.flush_neighbours("v1").unwrap();
        let talks = self.net.ping_within("v1", ip("10.0.0.3"), 20 * MILLISECOND).unwrap();
        talks.then_some(()).ok_or("rule 5: v1 cannot reach v3".into())
    }

    /// What was heard under rules that no longer hold is not held against the new ones.
    pub(super) fn forget_crossings(&mut self) {
        for host in super::ATTACKERS
            .into_iter()
            .chain(TWINS.map(|twin| twin.0).into_iter().filter(|_| self.has_vlans))
        {
            self.net.receive(host).unwrap();
        }
        self.overheard.retain(|frame| !is_from_twin(frame));
    }
}
