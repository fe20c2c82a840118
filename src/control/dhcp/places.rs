//! Making room for a port's next client. One whose lease has been superseded holds no place, and
//! nor does one that has left. Its server is told, or the port could drain the pool after all.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use dhcproto::{
    Encodable,
    v4::{DhcpOption, Message, MessageType},
};

use super::{
    Dhcp,
    clients::{Client, Held, Server, limit},
};
use crate::{
    config::PortId,
    control::{bindings::Bindings, bucket::Rate, net::Net},
    wire::{Ethernet, Udp},
};

/// A client may need this long to take up its address, and only then answers for it.
const SETTLING: Duration = Duration::from_secs(5);
const ROLL_CALLS: Rate = Rate { burst: 1, period: Duration::from_secs(2) };

impl Dhcp {
    pub(super) fn make_room(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        id: &PortId,
        asker: &Client,
    ) {
        let (hosts, now, vlan) = (bindings.table(), net.env.now, asker.vlan);
        let bound = |client: &Client| hosts.address(client.own(client.lease.as_ref()?.ip));
        let has_lost = |client: &Client| {
            client.lease.is_some() && bound(client).is_none_or(|it| it.port != *id)
        };
        for gone in self.clients.take(id, |client| has_lost(client) && !client.is(asker)) {
            // A host that has moved still has its lease.
            if bound(&gone).is_none() {
                release(net, &gone);
            }
        }
        // Before the port is full, so that the next client need not ask twice.
        let is_crowded = 4 * self.clients.at(now, id, vlan).count() >= 3 * limit(net, id, vlan);
        let roll_calls = self.roll_calls.entry(id.clone()).or_default();
        if is_crowded && !net.is_single_host(id) && roll_calls.has_token(ROLL_CALLS, now) {
            let others =
                self.clients.at(now, id, vlan).filter(|it| it.via.is_none() && !it.is(asker));
            let leases = others.filter_map(|client| client.lease.as_ref());
            let settled = leases.filter(|lease| net.env.since(lease.since) >= SETTLING);
            let ips: Vec<_> = settled.map(|lease| vlan.with(lease.ip)).collect();
            if !ips.is_empty() {
                roll_calls.spend(ROLL_CALLS, now);
                bindings.doubt(net, ips);
            }
        }
    }
}

/// Releases a lease at an outside server, in its client's name.
fn release(net: &mut Net, client: &Client) {
    let Some(Held {
        ip: IpAddr::V4(ip), server: Some(Server { id, way: Some((port, dst)) }), ..
    }) = &client.lease
    else {
        return;
    };
    let none = Ipv4Addr::UNSPECIFIED;
    let mut message =
        Message::new_with_id(client.transaction, *ip, none, none, none, &client.mac.0);
    let client_id =
        (!client.id.is_empty()).then(|| DhcpOption::ClientIdentifier(client.id.clone()));
    let options =
        [DhcpOption::MessageType(MessageType::Release), DhcpOption::ServerIdentifier(*id)];
    options.into_iter().chain(client_id).for_each(|option| _ = message.opts_mut().insert(option));
    let header = Ethernet { dst: *dst, src: client.mac, tags: client.tags.clone() };
    let (src, dst) = ((*ip, 68).into(), (*id, 67).into());
    let frame = message.to_vec().ok().and_then(|it| Udp { header, src, dst, payload: &it }.emit());
    frame.into_iter().for_each(|frame| net.fabric.send_in(client.vlan, port, frame));
}
