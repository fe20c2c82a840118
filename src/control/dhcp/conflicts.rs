//! Before the built-in server offers an address, it asks whether a host that has not spoken yet is
//! using it (RFC 2131 4.3.1). An address that is in use is set aside.

use std::{
    net::Ipv4Addr,
    time::{Duration, SystemTime},
};

use rand::RngExt;

use super::{
    Dhcp,
    clients::{Client, Version, limit},
};
use crate::{
    config::PortId,
    control::{
        api::Severity,
        bindings::{Bindings, arp_probe},
        env::Env,
        net::Net,
    },
    pipeline,
    wire::{Arp, InVlan, MacAddr, Vlan, dhcp::Message},
};

/// How long an offer waits. A later answer still keeps the address from being leased.
const WAIT: Duration = Duration::from_millis(20);
const LATEST_ANSWER: Duration = Duration::from_secs(3);
/// How long an address that is in use is not offered.
const SET_ASIDE: Duration = Duration::from_secs(600);

pub struct Question {
    nonce: MacAddr,
    until: SystemTime,
    asker: MacAddr,
    /// The request that waits, with its client and port.
    waiting: Option<(PortId, Client, Vec<u8>)>,
}

impl Dhcp {
    pub(super) fn ask_before_offer(
        &mut self,
        net: &mut Net,
        bindings: &Bindings,
        (id, client): (&PortId, Client),
        ip: Ipv4Addr,
        request: Message,
    ) {
        let (nonce, probe) =
            arp_probe(net.env.rng.random(), ip, MacAddr::BROADCAST, client.tags.clone());
        let (ip, vlan) = (client.own(ip), client.vlan);
        for name in net.fabric.names() {
            net.fabric.packet_out(&name, pipeline::flood_fresh_in_vlan(vlan, probe.clone()));
        }
        // A port that is locked to an address can use no other.
        let could_use = |at: &PortId| {
            net.ports.has_had_host(at)
                && net.is_edge_of(at, vlan)
                && !(net.is_single_host(at)
                    && bindings.locked_ips(net, at).iter().any(|ip| ip.is_ipv4()))
        };
        for at in net.ports.all().into_iter().filter(could_use).collect::<Vec<_>>() {
            net.fabric.send_in(vlan, &at, probe.clone());
        }
        self.questions.retain(|_, question| net.env.now < question.until);
        let (asker, until) = (client.mac, net.env.after(LATEST_ANSWER));
        let waiting = Some((id.clone(), client, request.bytes().to_vec()));
        self.questions.insert(ip, Question { nonce, until, asker, waiting });
        self.timers.set(ip, net.env.after(WAIT));
    }

    /// Answers the request that waits for this address.
    pub(super) fn resume_offer(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        ip: InVlan<Ipv4Addr>,
    ) {
        let waiting = self.questions.get_mut(&ip).and_then(|question| question.waiting.take());
        let Some((id, client, request)) = waiting else { return };
        // It may have asked again since, or been forgotten.
        let current =
            self.clients.at(net.env.now, &id, ip.vlan).find(|known| **known == client).cloned();
        if let (Some(client), Some(request)) = (current, Message::parse(&request)) {
            self.answer(net, bindings, &id, client, request);
        }
    }

    pub fn probe_answered(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (at, vlan): (&PortId, Vlan),
        frame: &[u8],
    ) {
        let Some((header, Arp { sender: (_, ip), .. })) = Arp::parse(frame) else { return };
        let ip = vlan.with(ip);
        let is_answered = |it: &Question| {
            it.nonce == header.dst && it.asker != header.src && net.env.now < it.until
        };
        let has_place = self.clients.at(net.env.now, at, vlan).count() < limit(net, at, vlan);
        if self.questions.get(&ip).is_some_and(is_answered) && has_place {
            let message = format!("{} uses {ip} without a lease, so it is not offered", header.src);
            net.env.tell(Severity::Warning, "address_in_use", at, message);
            self.set_aside(&net.env, at, Client::new(vlan, &header, Version::V4, &[], 0), *ip);
            self.resume_offer(net, bindings, ip);
            self.questions.remove(&ip);
        }
    }

    /// Each such address costs its port a client, or one host could have the whole pool set aside.
    pub(super) fn set_aside(&mut self, env: &Env, id: &PortId, client: Client, ip: Ipv4Addr) {
        let until = env.after(SET_ASIDE);
        self.in_use.retain(|_, until| env.now < *until);
        self.in_use.insert(client.own(ip), until);
        let placeholder = Client { mac: MacAddr::ZERO, id: ip.octets().to_vec(), ..client };
        self.clients.put(id, Client { until, offer: None, lease: None, ..placeholder });
    }
}
