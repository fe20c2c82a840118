//! Asking a host whether it is still there. Its silence can cost it an address, and an attacker
//! can have it asked again and again, so no lost probe or stalled switch may pass for silence.
//!
//! Each probe comes from a made-up address, which is its nonce. Only an answer to that address, at
//! the port that was asked, counts, and only once.

use std::{
    collections::{BTreeSet, VecDeque},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::{Duration, SystemTime},
};

use rand::RngExt;

use super::{Bindings, Ip};
use crate::{
    config::PortId,
    control::net::Net,
    pipeline::{CONTROLLER_MAC, p4::PROBE_OUI},
    wire::{Arp, Ethernet, MacAddr, Vlan, nd::Neighbour},
};

/// Unanswered probes that make a silence. With a fifth of the round trips lost, a host that is
/// there misses them all once in 240 million times. One that answers is asked no further.
pub const PROBES: u32 = 12;
/// How long beyond `hosts.probe_timeout` an answer is still taken.
const GRACE: Duration = Duration::from_secs(5);
const LINK_LOCAL: u128 = 0xfe80 << 112;

/// The port that was asked, the address that was asked for, and the nonce.
type Probe = (PortId, Ip, u128);

/// The probes that have not been answered.
#[derive(Default)]
pub struct Outstanding {
    probes: BTreeSet<Probe>,
    expiries: VecDeque<(SystemTime, Probe)>,
}

impl Outstanding {
    fn issue(&mut self, now: SystemTime, expires: SystemTime, probe: Probe) {
        self.expire(now);
        self.probes.insert(probe.clone());
        self.expiries.push_back((expires, probe));
    }

    fn spend(&mut self, now: SystemTime, probe: &Probe) -> bool {
        self.expire(now);
        self.probes.remove(probe)
    }

    fn expire(&mut self, now: SystemTime) {
        while let Some((_, probe)) = self.expiries.pop_front_if(|(expires, _)| *expires <= now) {
            self.probes.remove(&probe);
        }
    }
}

/// An ARP probe, with the source that is its nonce. From 0.0.0.0, it enters no cache (RFC 5227).
pub fn arp_probe(random: u64, ip: Ipv4Addr, dst: MacAddr, tags: Vec<u8>) -> (MacAddr, Vec<u8>) {
    let src = MacAddr::from_bits(u64::from(PROBE_OUI) << 24 | random & 0xff_ffff);
    (src, Arp::request((src, Ipv4Addr::UNSPECIFIED), ip).emit(&Ethernet { dst, src, tags }))
}

pub fn probe_gap(net: &Net) -> Duration {
    net.env.config.hosts.probe_timeout / PROBES
}

impl Bindings {
    pub(super) fn send_probe(&mut self, net: &mut Net, ip: Ip, at: &PortId) {
        let Some(address) = self.table.address(ip) else { return };
        // The virtual MAC that an address was seen with may be another router's by now.
        let dst = address.mac.filter(|&mac| !self.table.is_networks_mac(ip.vlan.with(mac)));
        let (dst, tags) = (dst.unwrap_or(MacAddr::BROADCAST), address.tags.clone());
        let random: u64 = net.env.rng.random();
        let (nonce, frame) = match *ip {
            IpAddr::V4(ip) => {
                let (src, frame) = arp_probe(random, ip, dst, tags);
                (src.to_bits().into(), frame)
            }
            IpAddr::V6(ip) => {
                let nonce = LINK_LOCAL | u128::from(random);
                let request = Neighbour::solicit((CONTROLLER_MAC, Ipv6Addr::from_bits(nonce)), ip);
                (nonce, request.emit(&Ethernet { dst, src: CONTROLLER_MAC, tags }))
            }
        };
        let expires = net.env.after(net.env.config.hosts.probe_timeout.saturating_add(GRACE));
        self.probes.issue(net.env.now, expires, (at.clone(), ip, nonce));
        net.fabric.send_in(ip.vlan, at, frame);
    }

    pub fn probe_answered(&mut self, net: &mut Net, id: &PortId, vlan: Vlan, frame: &[u8]) {
        let Some((header, ..)) = Ethernet::parse(frame) else { return };
        let (ip, nonce) = match (Arp::parse(frame), Neighbour::parse(frame)) {
            (Some((_, arp)), _) => (arp.sender.1.into(), header.dst.to_bits().into()),
            (_, Some(answer)) => (answer.target.into(), answer.dst.to_bits()),
            _ => return,
        };
        let ip: Ip = vlan.with(ip);
        if !self.probes.spend(net.env.now, &(id.clone(), ip, nonce)) {
            return;
        }
        let Some(address) = self.table.address(ip) else { return };
        let (mac, is_home) = (vlan.with(address.mac.unwrap_or(header.src)), address.port == *id);
        self.note_answer(net, id, mac, ip);
        if is_home {
            self.moves.note_present(id);
            self.cancel_replacement(id, ip);
            self.doubted.remove(&ip);
            self.schedule_ageing(net, ip);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonce_is_good_once_at_its_own_port_and_not_for_long() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let probe = |port: &str, nonce| (port.parse().unwrap(), "10.0.0.1".parse().unwrap(), nonce);
        let mut outstanding = Outstanding::default();
        (1..=2).for_each(|nonce| outstanding.issue(at(0), at(5), probe("s1:1", nonce)));
        let tries =
            [(1, "s1:2", 1), (1, "s1:1", 3), (1, "s1:1", 1), (1, "s1:1", 1), (5, "s1:1", 2)];
        let good =
            tries.map(|(time, port, nonce)| outstanding.spend(at(time), &probe(port, nonce)));
        assert_eq!(good, [false, false, true, false, false]);
    }
}
