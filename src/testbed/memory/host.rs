//! A simulated host: ARP, neighbour discovery and echo, as Linux does them by default.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use etherparse::{
    ArpEthIpv4Packet, ArpOperation, IcmpEchoHeader, Icmpv4Type, Icmpv6Slice, Icmpv6Type, NetSlice,
    PacketBuilder, SlicedPacket, TransportSlice, icmpv6::NeighborAdvertisementHeader,
};
use ipnet::IpNet;

use super::neighbours::{LOCK_TIME, Neighbours};
use crate::{
    testbed::Host,
    wire::{Arp, Ethernet, MacAddr, nd::ALL_NODES},
};

const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

/// Neighbour discovery is valid only with this hop limit (RFC 4861, section 7.1).
const ON_LINK: u8 = 255;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;

pub struct Stack {
    mac: MacAddr,
    addresses: Vec<IpNet>,
    last_ping: IcmpEchoHeader,
    /// Whether the last ping has had its reply.
    pub answered: bool,
    pub neighbours: Neighbours,
    pub outbox: Vec<Vec<u8>>,
}

impl Stack {
    pub fn new(host: &Host) -> Self {
        Self {
            mac: host.mac,
            addresses: host.addresses().collect(),
            last_ping: IcmpEchoHeader { id: 0x5eca, seq: 0 },
            answered: false,
            neighbours: Neighbours::default(),
            outbox: Vec::new(),
        }
    }

    pub fn ping(&mut self, address: IpAddr, now: Duration) {
        self.last_ping.seq = self.last_ping.seq.wrapping_add(1);
        let (echo, data) = (self.last_ping, [0; 56]);
        let frame = match (self.source_for(address), address) {
            _ if self.owns(address) => return self.answered = true,
            (Some(IpAddr::V4(from)), IpAddr::V4(to)) => {
                self.icmpv4(from, to, Icmpv4Type::EchoRequest(echo), &data)
            }
            (Some(IpAddr::V6(from)), IpAddr::V6(to)) => {
                self.icmpv6(from, to, Icmpv6Type::EchoRequest(echo), &data)
            }
            _ => return,
        };
        self.route(address, frame, now);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.neighbours.deadline()
    }

    pub fn tick(&mut self, now: Duration) {
        for (address, mac) in self.neighbours.questions(now) {
            match (self.source_for(address), address) {
                (Some(IpAddr::V4(from)), IpAddr::V4(target)) => {
                    let to = mac.unwrap_or(MacAddr::BROADCAST);
                    self.arp(to, Arp::request((self.mac, from), target));
                }
                (Some(IpAddr::V6(from)), IpAddr::V6(target)) => {
                    let group = SOLICITED_NODES | Ipv6Addr::from_bits(target.to_bits() & 0xff_ffff);
                    let to = if mac.is_some() { target } else { group };
                    let body = self.naming(target, SOURCE_MAC_OPTION);
                    let frame = self.icmpv6(from, to, Icmpv6Type::NeighborSolicitation, &body);
                    self.route(to.into(), frame, now);
                }
                _ => {}
            }
        }
    }

    pub fn receive(&mut self, frame: &[u8], now: Duration) {
        let Some(to) = frame.first_chunk().copied().map(MacAddr) else { return };
        if to != self.mac && to.is_station() {
            return;
        }
        let Ok(packet) = SlicedPacket::from_ethernet(frame) else { return };
        if packet.vlan_ids().iter().any(|id| id.value() != 0) {
            return;
        }
        match (packet.net, packet.transport) {
            (Some(NetSlice::Arp(arp)), _) => {
                if let Ok(arp) = arp.to_packet().try_eth_ipv4() {
                    self.receive_arp(&arp, to == self.mac, now);
                }
            }
            (Some(NetSlice::Ipv4(ip)), Some(TransportSlice::Icmpv4(icmp))) => {
                let (from, to) = (ip.header().source_addr(), ip.header().destination_addr());
                match icmp.icmp_type() {
                    _ if !self.owns(to.into()) => {}
                    Icmpv4Type::EchoRequest(echo) => {
                        let reply = Icmpv4Type::EchoReply(echo);
                        self.route(from.into(), self.icmpv4(to, from, reply, icmp.payload()), now);
                    }
                    Icmpv4Type::EchoReply(echo) => self.answered |= echo == self.last_ping,
                    _ => {}
                }
            }
            (Some(NetSlice::Ipv6(ip)), Some(TransportSlice::Icmpv6(icmp))) => {
                let (from, to) = (ip.header().source_addr(), ip.header().destination_addr());
                if icmp.is_checksum_valid(from.octets(), to.octets()) {
                    self.receive_icmpv6(from, to, ip.header().hop_limit(), &icmp, now);
                }
            }
            _ => {}
        }
    }

    fn receive_arp(&mut self, arp: &ArpEthIpv4Packet, unicast: bool, now: Duration) {
        let (mac, sender, target) =
            (MacAddr(arp.sender_mac), arp.sender_ipv4_addr(), arp.target_ipv4_addr());
        if self.owns(sender.into()) {
            return;
        }
        if arp.operation == ArpOperation::REQUEST && self.owns(target.into()) {
            self.arp(mac, Arp::reply((self.mac, target), (mac, sender)));
            if !sender.is_unspecified() {
                self.learn(sender.into(), mac, false, now);
            }
        } else if let Some(entry) = self.neighbours.entry(sender.into()) {
            let yields = sender == target || now > entry.updated + LOCK_TIME;
            if yields || entry.mac.is_none_or(|known| known == mac) {
                let confirmed = unicast && arp.operation == ArpOperation::REPLY;
                self.learn(sender.into(), mac, confirmed, now);
            }
        }
    }

    fn receive_icmpv6(
        &mut self,
        from: Ipv6Addr,
        to: Ipv6Addr,
        hop_limit: u8,
        icmp: &Icmpv6Slice<'_>,
        now: Duration,
    ) {
        let about = icmp.payload().split_first_chunk().filter(|_| hop_limit == ON_LINK);
        let about = about.map(|(target, options)| (Ipv6Addr::from_octets(*target), options));
        match (icmp.icmp_type(), about) {
            (Icmpv6Type::EchoRequest(echo), _) if self.owns(to.into()) || to == ALL_NODES => {
                let own =
                    if to == ALL_NODES { self.source_for(from.into()) } else { Some(to.into()) };
                if let Some(IpAddr::V6(own)) = own {
                    let reply = self.icmpv6(own, from, Icmpv6Type::EchoReply(echo), icmp.payload());
                    self.route(from.into(), reply, now);
                }
            }
            (Icmpv6Type::EchoReply(echo), _) if self.owns(to.into()) => {
                self.answered |= echo == self.last_ping;
            }
            (Icmpv6Type::NeighborSolicitation, Some((target, options)))
                if self.owns(target.into()) =>
            {
                let solicited = !from.is_unspecified();
                if let (true, Some(mac)) = (solicited, mac_option(options, SOURCE_MAC_OPTION)) {
                    self.learn(from.into(), mac, false, now);
                }
                let flags =
                    NeighborAdvertisementHeader { router: false, solicited, r#override: true };
                let (asker, body) = (
                    if solicited { from } else { ALL_NODES },
                    self.naming(target, TARGET_MAC_OPTION),
                );
                let reply =
                    self.icmpv6(target, asker, Icmpv6Type::NeighborAdvertisement(flags), &body);
                self.route(asker.into(), reply, now);
            }
            (Icmpv6Type::NeighborAdvertisement(flags), Some((target, options))) => {
                let Some(entry) = self.neighbours.entry(target.into()) else { return };
                let Some(mac) = mac_option(options, TARGET_MAC_OPTION).or(entry.mac) else {
                    return;
                };
                if flags.r#override || entry.mac.is_none_or(|known| known == mac) {
                    self.learn(target.into(), mac, flags.solicited, now);
                }
            }
            _ => {}
        }
    }

    fn owns(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|net| net.addr() == address)
    }

    /// Our address on the subnet of `address`. There are no routers.
    fn source_for(&self, address: IpAddr) -> Option<IpAddr> {
        let reaches = |net: &&IpNet| match (net.addr(), address) {
            (IpAddr::V6(own), IpAddr::V6(group)) if group.is_multicast() => {
                own.is_unicast_link_local()
            }
            _ => net.contains(&address),
        };
        self.addresses.iter().find(reaches).map(IpNet::addr)
    }

    fn learn(&mut self, address: IpAddr, mac: MacAddr, confirmed: bool, now: Duration) {
        self.outbox.extend(self.neighbours.learn(address, mac, confirmed, now));
    }

    fn route(&mut self, address: IpAddr, mut frame: Vec<u8>, now: Duration) {
        match address {
            IpAddr::V6(group) if group.is_multicast() => {
                let mac = MacAddr::from_bits(0x3333_0000_0000 | u64::from(group.to_bits() as u32));
                frame[..6].copy_from_slice(&mac.0);
                self.outbox.push(frame);
            }
            _ if self.source_for(address).is_none() => {}
            _ => self.outbox.extend(self.neighbours.route(address, frame, now)),
        }
    }

    fn arp(&mut self, to: MacAddr, arp: Arp) {
        self.outbox.push(arp.emit(&Ethernet::new(self.mac, to)));
    }

    /// A frame that [`route`](Self::route) is yet to address.
    fn icmpv4(&self, from: Ipv4Addr, to: Ipv4Addr, kind: Icmpv4Type, body: &[u8]) -> Vec<u8> {
        let ip = PacketBuilder::ethernet2(self.mac.0, [0; 6]).ipv4(from.octets(), to.octets(), 64);
        let mut frame = Vec::new();
        ip.icmpv4(kind).write_to_vec(&mut frame, body).expect("the body came in such a packet");
        frame
    }

    fn icmpv6(&self, from: Ipv6Addr, to: Ipv6Addr, kind: Icmpv6Type, body: &[u8]) -> Vec<u8> {
        let ethernet = PacketBuilder::ethernet2(self.mac.0, [0; 6]);
        let icmp = ethernet.ipv6(from.octets(), to.octets(), ON_LINK).icmpv6(kind);
        let mut frame = Vec::new();
        icmp.write_to_vec(&mut frame, body).expect("the body came in such a packet");
        frame
    }

    /// The body of a solicitation or advertisement: its target, and an option with our MAC.
    fn naming(&self, target: Ipv6Addr, option: u8) -> Vec<u8> {
        [&target.octets()[..], &[option, 1], &self.mac.0].concat()
    }
}

fn mac_option(mut options: &[u8], wanted: u8) -> Option<MacAddr> {
    while let &[kind, words @ 1..=u8::MAX, ref value @ ..] = options {
        if kind == wanted {
            return value.first_chunk().copied().map(MacAddr);
        }
        options = options.get(usize::from(words) * 8..)?;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testbed::Topology;

    /// Hosts h1 to h3 on a hub.
    struct Hub([Stack; 3]);

    impl Hub {
        fn new() -> Self {
            let topology = Topology::paper();
            Self([0, 1, 2].map(|index| Stack::new(&topology.hosts[index])))
        }

        fn run(&mut self, now: Duration) {
            self.0.iter_mut().for_each(|stack| stack.tick(now));
            while let Some(from) = self.0.iter().position(|stack| !stack.outbox.is_empty()) {
                let frame = self.0[from].outbox.remove(0);
                (0..3).filter(|&to| to != from).for_each(|to| self.0[to].receive(&frame, now));
            }
        }

        fn ping(&mut self, address: &str, now: Duration) -> bool {
            self.0[0].ping(address.parse().unwrap(), now);
            self.run(now);
            std::mem::take(&mut self.0[0].answered)
        }
    }

    const H1: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const H2: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    #[test]
    fn hosts_answer_for_their_own_addresses_only() {
        let mut hub = Hub::new();
        assert!(hub.ping("10.0.0.2", Duration::ZERO));
        assert!(hub.ping("fe80::ff:fe00:3", Duration::ZERO));
        assert!(!hub.ping("10.0.0.9", Duration::ZERO));
        assert!(!hub.ping("fe80::9", Duration::ZERO));
        assert_eq!(hub.0[2].neighbours.mac(H1.into()), None, "a bystander learns nothing");
    }

    #[test]
    fn an_unasked_reply_replaces_an_entry_after_the_lock_time() {
        let mut hub = Hub::new();
        let [h1, h2, h3] = hub.0.each_ref().map(|stack| stack.mac);
        hub.ping("10.0.0.2", Duration::ZERO);
        for (now, expected) in [(LOCK_TIME / 2, h2), (LOCK_TIME * 2, h3)] {
            hub.0[2].arp(h1, Arp::reply((h3, H2), (h1, H1)));
            hub.run(now);
            assert_eq!(hub.0[0].neighbours.mac(H2.into()), Some(expected));
        }
    }

    #[test]
    fn a_stale_neighbour_that_stays_silent_is_forgotten() {
        let mut hub = Hub::new();
        hub.ping("10.0.0.2", Duration::ZERO);
        hub.0[1].addresses.clear();
        assert!(!hub.ping("10.0.0.2", Duration::from_secs(40)));
        let mut last = Duration::ZERO;
        while let Some(due) = hub.0[0].deadline() {
            hub.run(due);
            last = due;
        }
        assert_eq!((last.as_secs(), hub.0[0].neighbours.mac(H2.into())), (48, None));
    }
}
