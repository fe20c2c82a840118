//! Asking a host whether it is still there. Its silence can cost it an address, and an attacker
//! can have it asked again and again, so no lost probe or stalled switch may pass for silence.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use crate::{
    config::PortId,
    control::{Controller, switch::Purpose},
    pipeline::{CONTROLLER_MAC, RegisterWrites},
    wire::{
        Arp, Ethernet, MacAddr,
        nd::{self, Neighbour},
    },
};

/// Unanswered probes that make a silence. With a fifth of the round trips lost, a host that is
/// there misses them all once in 240 million times. One that answers is asked no further.
pub const PROBES: u32 = 12;

impl Controller {
    pub(super) fn probe_gap(&self) -> Duration {
        self.config.hosts.probe_timeout / PROBES
    }

    /// Whether the switch has answered since a host on this port was last found silent. If so it
    /// is asked again, so that silence counts only while the switch is seen to be listening.
    pub(super) fn is_listening(&mut self, id: &PortId) -> bool {
        let has_answered = self.ports.get(id).is_none_or(|it| !it.channel.has(&Purpose::Listening));
        if has_answered {
            self.exchange(id, Purpose::Listening, RegisterWrites::new());
        }
        has_answered
    }

    /// Probes an address where it is bound, or else `at` another port.
    pub(super) fn probe(&mut self, ip: IpAddr, at: Option<&PortId>) {
        let Some(address) = self.hosts.address(ip) else { return };
        let port = at.unwrap_or(&address.port).clone();
        // The virtual MAC that an address was seen with may be another router's by now.
        let dst = address.mac.filter(|&mac| !self.hosts.is_reserved_mac(mac));
        let dst = dst.unwrap_or(MacAddr::BROADCAST);
        let header = Ethernet { dst, src: CONTROLLER_MAC, tags: address.tags.clone() };
        let frame = match ip {
            // From 0.0.0.0, it enters no ARP cache (RFC 5227 2.1.1).
            IpAddr::V4(ip) => {
                Arp::request((CONTROLLER_MAC, Ipv4Addr::UNSPECIFIED), ip).emit(&header)
            }
            IpAddr::V6(ip) => {
                let src = (CONTROLLER_MAC, nd::link_local(CONTROLLER_MAC));
                Neighbour::solicit(src, ip).emit(&header)
            }
        };
        self.send(&port, frame);
    }

    pub(in crate::control) fn probe_answered(&mut self, id: &PortId, frame: &[u8]) {
        let Some((header, ..)) = Ethernet::parse(frame) else { return };
        let ip = match (Arp::parse(frame), Neighbour::parse(frame)) {
            (Some((_, arp)), _) => arp.sender.1.into(),
            (_, Some(advertisement)) => advertisement.target.into(),
            _ => return,
        };
        let Some(address) = self.hosts.address(ip) else { return };
        let (mac, is_home) = (address.mac.unwrap_or(header.src), address.port == *id);
        self.defend(id, mac, ip);
        if let Some(port) = self.ports.get_mut(id).filter(|_| is_home) {
            port.bounced = false;
            self.hosts.doubted.remove(&ip);
            self.schedule_address(ip);
        }
    }
}
