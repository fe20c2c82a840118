//! What one monitored port has been seen to do, as it is stored.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use serde::{Deserialize, Serialize};

use crate::{
    pipeline::DropReason,
    wire::{Arp, Ethernet, MacAddr, ethernet, nd::Neighbour},
};

/// How many of each kind of address are kept for a port.
const MOST: usize = 256;
const MOST_SOURCES: usize = 32;
/// Where a DHCP message has its relay's address.
const RELAY_ADDRESS: std::ops::Range<usize> = 24..28;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Observed {
    /// The reasons for which it would have dropped frames.
    pub failed: BTreeSet<String>,
    pub macs: BTreeSet<MacAddr>,
    /// The addresses that it says are its own, by ARP or neighbour discovery, each with its MAC.
    pub claims: BTreeSet<(IpAddr, MacAddr)>,
    /// Doubtful sources of its other frames, each with whether it seems to have crossed a router.
    pub sources: BTreeMap<IpAddr, bool>,
    pub serves_dhcp: bool,
    pub asks_dhcp: bool,
}

/// Senders start a packet's time to live at 64, 128 or 255.
fn has_crossed_a_router(time_to_live: u8) -> bool {
    matches!(time_to_live, 34..=63 | 98..=127 | 225..=254)
}

impl Observed {
    /// Whether it has failed a check whose reason starts like this.
    pub fn has_failed(&self, start: &str) -> bool {
        self.failed.iter().any(|reason| reason.starts_with(start))
    }

    /// Takes the headers of a frame, with the check that it failed if any.
    pub fn note(&mut self, frame: &[u8], failed: Option<DropReason>, is_multi_host: bool) {
        let Some((header, kind, payload)) = Ethernet::parse(frame) else { return };
        self.failed.extend(failed.map(|reason| reason.name().into()));
        if header.src.is_station() && self.macs.len() < MOST {
            self.macs.insert(header.src);
        }
        let claim = match (Arp::parse(frame), Neighbour::parse(frame)) {
            (Some((_, arp)), _) => (arp.sender.1.into(), arp.sender.0),
            (_, Some(nd)) => {
                let own = if nd.is_advertisement { nd.target } else { nd.src };
                (IpAddr::from(own), nd.link_layer.unwrap_or(header.src))
            }
            _ if [ethernet::IPV4, ethernet::IPV6].contains(&kind) => {
                return self.note_packet(payload, failed.is_some(), is_multi_host);
            }
            _ => return,
        };
        if !claim.0.is_unspecified() && self.claims.len() < MOST {
            self.claims.insert(claim);
        }
    }

    fn note_packet(&mut self, packet: &[u8], has_failed: bool, is_multi_host: bool) {
        let Ok(packet) = LaxSlicedPacket::from_ip(packet) else { return };
        let (source, time_to_live) = match &packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => (IpAddr::from(ip.header().source()), ip.header().ttl()),
            Some(LaxNetSlice::Ipv6(ip)) => (ip.header().source().into(), ip.header().hop_limit()),
            _ => return,
        };
        if let Some(TransportSlice::Udp(udp)) = &packet.transport {
            let is_relayed = udp.payload().get(RELAY_ADDRESS).is_some_and(|it| it != [0; 4]);
            match (udp.source_port(), udp.destination_port()) {
                (_, 68 | 546) | (547, 547) => self.serves_dhcp = true,
                (_, 67) if is_relayed => self.serves_dhcp = true,
                (_, 67 | 547) => self.asks_dhcp = true,
                _ => {}
            }
        }
        // A port that has room learns a router's sources as its own, and fails no check at first.
        let has_crossed = has_crossed_a_router(time_to_live);
        let is_doubtful = has_failed || (has_crossed && (is_multi_host || source.is_ipv6()));
        let of_family = self.sources.keys().filter(|known| known.is_ipv4() == source.is_ipv4());
        if is_doubtful && !source.is_unspecified() && of_family.count() < MOST_SOURCES {
            *self.sources.entry(source).or_default() |= has_crossed;
        }
    }
}
