use dhcproto::{
    Encodable,
    v4::{DhcpOption, Message, MessageType},
};

use super::*;
use crate::{
    control::testing::*,
    wire::{self, Ethernet},
};

fn discover(client: MacAddr, id: &[u8]) -> Vec<u8> {
    let none = Ipv4Addr::UNSPECIFIED;
    let mut message = Message::new_with_id(1, none, none, none, none, &client.0);
    message.opts_mut().insert(DhcpOption::MessageType(MessageType::Discover));
    message.opts_mut().insert(DhcpOption::ClientIdentifier(id.into()));
    let (header, payload) = (Ethernet::new(client, MacAddr::BROADCAST), &message.to_vec().unwrap());
    let (src, dst) = ((none, 68).into(), (Ipv4Addr::BROADCAST, 67).into());
    Udp { header, src, dst, payload }.emit().unwrap()
}

/// Sends each request from its port, and returns the client IDs in those that reach the server.
fn at_server(yaml: &str, requests: &[(&str, MacAddr, &[u8])]) -> Vec<Vec<u8>> {
    let mut net = connected_net(&format!("ports: {{s2:4: {{trust: [dhcp]}}}}\n{yaml}"));
    let (mut dhcp, mut bindings) = (Dhcp::default(), Bindings::default());
    let mut seen = Vec::new();
    for &(at, client, id) in requests {
        dhcp.serve(&mut net, &mut bindings, (&port(at), Vlan::NONE), &discover(client, id));
        let sent = settle(&mut net).pop();
        let id = |payload| wire::dhcp::Message::parse(payload).unwrap().client_ids().concat();
        seen.extend(sent.as_ref().map(|frame| id(Udp::parse(frame).unwrap().payload)));
    }
    seen
}

#[test]
fn no_server_sees_one_client_id_from_two_hosts_and_neither_host_is_refused() {
    let (own, opaque, none): (&[u8], &[u8], &[u8]) = (&[1, 2, 0, 0, 0, 0, 1], &[255, 7, 7], &[]);
    let requests = |id| [("s1:3", mac(4), id), ("s1:1", mac(1), id)];
    assert_eq!(at_server("", &requests(own)), [none, own]);
    assert_eq!(at_server("", &requests(opaque)), [opaque, none]);
    assert_eq!(at_server("profile: none", &requests(own)), [own, own]);
}

#[test]
fn one_host_can_be_only_a_few_clients() {
    let ids: Vec<_> = (0..20).map(|n| [255, n]).collect();
    let requests: Vec<_> = ids.iter().map(|id| ("s1:1", mac(1), &id[..])).collect();
    let seen: std::collections::BTreeSet<_> = at_server("", &requests).into_iter().collect();
    assert_eq!(seen.len(), 4 + 1);
}
