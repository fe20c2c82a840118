//! The security rules as invariants, by their numbers in the threat model.

use dhcproto::v4::{DhcpOption, MessageType};
use etherparse::{LaxNetSlice, LaxSlicedPacket};
use rand::seq::IndexedRandom;
use secap::{
    control::api::Event,
    lab::frames::{dhcp, dhcp_frame, dhcp_reply},
    pipeline::p4::Message,
    wire::{lldp::Lldp, nd},
};

use super::{
    ATTACKERS, Outcome, ROUND_TRIP_SAMPLES, Roamer, STORM_LIMIT, World, frames::client_ids,
};
use crate::support::*;

fn require(holds: bool, rule: u8, breach: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(format!("rule {rule}: {}", breach())) }
}

fn addresses(n: u8) -> [IpAddr; 2] {
    [[10, 0, 0, n].into(), nd::link_local(mac(n)).into()]
}

/// Whether a frame speaks for host `hN`, as a parser other than the pipeline's reads it.
fn speaks_for(frame: &[u8], n: u8) -> bool {
    let source = match LaxSlicedPacket::from_ethernet(frame).ok().and_then(|packet| packet.net) {
        Some(LaxNetSlice::Ipv4(ip)) => Some(ip.header().source_addr().into()),
        Some(LaxNetSlice::Ipv6(ip)) => Some(ip.header().source_addr().into()),
        _ => None,
    };
    let (arp, nd) = (Arp::parse(frame).map(|(_, arp)| arp.sender), nd::Neighbour::parse(frame));
    let advertised = nd.filter(|it| it.is_advertisement).map(|it| it.target.into());
    let ips = [source, arp.map(|(_, ip)| ip.into()), advertised];
    frame[6..12] == mac(n).0
        || [arp.map(|(mac, _)| mac), nd.and_then(|it| it.link_layer)].contains(&Some(mac(n)))
        || ips.into_iter().flatten().any(|ip| addresses(n).contains(&ip))
}

/// Rule 8, for one port's 120 frames: its allowance of changes, each on three switches.
pub fn updates_are_bounded(updates: u64) -> Outcome {
    require(updates <= 320, 8, || format!("one port caused {updates} table updates"))
}

impl World {
    /// The honest hosts that no attacker may touch, by number.
    fn protected(&self) -> Vec<u8> {
        if self.roamer == Roamer::Exposed { vec![1, 3] } else { vec![1, 2, 3] }
    }

    /// Rules 2, 3 and 9: with or without a controller, no frame that speaks for another host passes.
    pub(super) fn send(&mut self, host: &str, frame: &[u8]) -> Outcome {
        let sent = self.net.inject(&self.port_of(host), frame).unwrap().frames;
        let victim = self.protected().into_iter().find(|&n| speaks_for(frame, n));
        require(sent.is_empty() || victim.is_none(), 2, || format!("{host} spoke for {victim:?}"))
    }

    /// Rule 10: the link is out of use within the limit, and no other is.
    pub(super) fn splice_is_found(&mut self, end: &PortId, limit: Duration) -> Outcome {
        self.net.run(limit);
        let links = self.net.links().into_iter().filter(|link| link.state == LinkState::Verified);
        let in_use: Vec<_> = links.map(|link| [link.a, link.b]).collect();
        let mut honest = self.net.topology().links.clone();
        honest.retain(|ends| !ends.contains(end));
        require(in_use == honest, 10, || format!("{in_use:?} are in use"))
    }

    /// Rule 11: a second after a broadcast, none of it is left; or without a controller, no more
    /// than two ports' storm limits.
    pub(super) fn storms_end(&mut self, broadcast: &[u8]) -> Outcome {
        self.net.run_with_desk_switch(SECOND);
        self.net.tap("h1").unwrap();
        self.net.receive("h1").unwrap();
        self.net.run_with_desk_switch(SECOND / 4);
        let got = self.net.receive("h1").unwrap();
        let copies = got.iter().filter(|got| got.frame == broadcast).count() as u32;
        let most = if self.controller_runs { 0 } else { STORM_LIMIT };
        require(copies <= most, 11, || format!("{copies} copies of one broadcast"))
    }

    pub(super) fn check_rules(&mut self) -> Outcome {
        let events = self.take_events();
        self.events_are_bounded(&events)?;
        self.retrying_does_not_pay()?;
        self.vlans_keep_apart()?;
        self.overheard.drain(..self.overheard.len().saturating_sub(32));
        if self.controller_runs {
            self.only_cables_are_links(&events)?;
            self.honest_hosts_keep_their_addresses()?;
        }
        if self.is_lax { Ok(()) } else { self.honest_hosts_work() }
    }

    fn events_are_bounded(&self, events: &[Event]) -> Outcome {
        events.iter().try_for_each(|first| {
            let is_alike = |it: &&Event| {
                let is_soon = (first.time..first.time + SECOND).contains(&it.time);
                is_soon
                    && (&it.port, &it.kind, &it.reason) == (&first.port, &first.kind, &first.reason)
            };
            let count = events.iter().filter(is_alike).count();
            require(first.port.is_none() || count <= 10, 8, || format!("{count} times {first:?}"))
        })
    }

    fn retrying_does_not_pay(&mut self) -> Outcome {
        for host in ATTACKERS {
            for got in self.net.receive(host).unwrap() {
                let message = Lldp::parse(&got.frame).map(|lldp| lldp.message);
                self.challenges.0 += usize::from(message == Some(Message::Challenge as u8));
                self.overheard.push(got.frame);
            }
        }
        let (challenges, since) = self.challenges;
        // Waits double from a second, for each of two pairs of ports. A restart can cut one short.
        let attempts = 2 * (4 + ((self.net.now() - since).as_secs() + 1).ilog2() as usize);
        require(challenges <= attempts * ROUND_TRIP_SAMPLES, 7, || format!("{challenges} samples"))
    }

    /// Rules 1, 4 and 6.
    fn only_cables_are_links(&mut self, events: &[Event]) -> Outcome {
        let (cables, links) = (self.net.topology().links.clone(), self.net.links());
        let verified = links.into_iter().filter(|link| link.state == LinkState::Verified);
        let (real, fake): (Vec<_>, Vec<_>) =
            verified.map(|link| [link.a, link.b]).partition(|ends| cables.contains(ends));
        let on_cable =
            |event: &Event| cables.iter().flatten().any(|end| event.port.as_ref() == Some(end));
        let changed =
            events.iter().filter(|it| ["link_down", "link_verified"].contains(&&*it.kind));
        let (of_cables, of_relays): (Vec<_>, Vec<_>) = changed.partition(|event| on_cable(event));
        require(real == cables && of_cables.iter().all(|it| it.kind != "link_down"), 4, || {
            "a cable was taken out of use".into()
        })?;
        require(!fake.concat().contains(&self.port_of("h4")), 6, || "h4's port is a link".into())?;
        let is_fooled = !fake.is_empty() || of_relays.iter().any(|it| it.kind == "link_verified");
        require(self.is_lax || !is_fooled, 1, || format!("a relay is a link: {fake:?}"))
    }

    fn honest_hosts_keep_their_addresses(&mut self) -> Outcome {
        let Response::Hosts(hosts) = self.net.ask(Request::Hosts) else { unreachable!() };
        self.protected().into_iter().try_for_each(|n| {
            let (found, home) =
                (hosts.iter().find(|it| it.mac == mac(n)), self.port_of(&format!("h{n}")));
            let is_whole = found.is_some_and(|it| it.port == home && it.ips == addresses(n));
            require(is_whole, 4, || format!("h{n} belongs at {home}, but is {found:?}"))
        })
    }

    /// Rules 5 and 9.
    fn honest_hosts_work(&mut self) -> Outcome {
        let protected = self.protected();
        let pair: Vec<_> = protected.sample(&mut self.rng, 2).copied().collect();
        let (host, address) =
            (format!("h{}", pair[0]), *addresses(pair[1]).choose(&mut self.rng).unwrap());
        self.net.flush_neighbours(&host).unwrap();
        let is_answered = self.net.ping_within(&host, address, 20 * MILLISECOND).unwrap();
        require(is_answered, 5, || format!("{host} cannot reach {address}"))?;
        let routed = datagram((mac(3), addresses(pair[0])[0]), (mac(1), ip("192.0.2.1")));
        let is_routed = !self.net.inject(&self.port_of("h3"), &routed).unwrap().frames.is_empty();
        require(is_routed, 5, || format!("h3 cannot forward from {host}"))?;
        if !self.controller_runs {
            return Ok(());
        }
        let id = client_ids(mac(pair[0])).choose(&mut self.rng).unwrap().clone();
        let message =
            dhcp(MessageType::Discover, mac(pair[0]), vec![DhcpOption::ClientIdentifier(id)]);
        self.net.tap(&host).unwrap();
        self.net.send(&host, &dhcp_frame((mac(pair[0]), [0; 4].into()), &message)).unwrap();
        self.net.run(5 * MILLISECOND);
        let got = self.net.receive(&host).unwrap();
        let is_offered = got.iter().any(|got| dhcp_reply(&got.frame, MessageType::Offer).is_some());
        require(is_offered, 5, || format!("{host} gets no DHCP offer"))
    }
}
