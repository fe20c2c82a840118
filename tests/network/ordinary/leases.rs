//! DHCP as real clients, servers and relays speak it.

use std::net::Ipv4Addr;

use dhcproto::{
    Encodable,
    v4::{
        DhcpOption::{
            self, AddressLeaseTime, ClientIdentifier, RequestedIpAddress, ServerIdentifier,
        },
        Message,
        MessageType::{self, Ack, Discover, Nak, Offer, Request},
    },
    v6,
};
use frames::{dhcp, dhcp_frame, dhcp_reply, udp};

use super::*;
use crate::dhcp::{CLIENT, NOWHERE, answer, asking, from_server, lease, may_use, message_v6};

const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 120);
const CROWDED: &str = "ports: {s1:4: {mode: multi-host}}";
const OUTSIDE: &str =
    "{dhcp: null, ports: {s2:2: {trust: [dhcp]}, s1:1: {trust: [dhcp]}, s1:4: {mode: secure}}}";

fn lease_as(net: &mut Memory, id: u8) -> Option<Ipv4Addr> {
    let frame = |kind, wanted| {
        let options = vec![ClientIdentifier(vec![255, id]), RequestedIpAddress(wanted)];
        dhcp_frame((CLIENT, NOWHERE), &dhcp(kind, CLIENT, options))
    };
    let offer = answer(net, "x1", &frame(Discover, NOWHERE), Offer)?.yiaddr();
    Some(answer(net, "x1", &frame(Request, offer), Ack)?.yiaddr())
}

fn server(n: u8) -> DhcpOption {
    ServerIdentifier([10, 0, 0, n].into())
}

/// A message between `hN` and another station, as a relay and a server exchange them.
fn relayed(from: u8, to: (MacAddr, IpAddr), message: &Message) -> Vec<u8> {
    udp((mac(from), [10, 0, 0, from].into()), to, (67, 67), &message.to_vec().unwrap())
}

fn through_h1(kind: MessageType) -> Message {
    let mut message = dhcp(kind, mac(77), vec![]);
    message.set_giaddr([10, 0, 0, 1]);
    message
}

#[test]
fn a_machine_boots_from_the_network_again_and_again_with_new_client_ids() {
    let mut net = site("ports: {s1:4: {mode: secure}}");
    for id in 0..9 {
        let address = lease_as(&mut net, id).unwrap_or_else(|| panic!("no lease for {id}"));
        assert!(may_use(&mut net, address));
        net.run(2 * SECOND);
    }
}

#[test]
fn visitors_who_have_left_hold_no_place() {
    let mut net = site(CROWDED);
    for n in 100..140 {
        assert!(lease(&mut net, "x1", mac(n)).is_some(), "visitor {}", n - 99);
        net.run(3 * SECOND);
    }
}

#[test]
fn a_parent_interface_renews_for_its_macvlan_but_not_for_another_ports_host() {
    let mut net = site(CROWDED);
    let [parent, child] = [8, 9].map(|n| lease(&mut net, "x1", mac(n)).unwrap());
    let others = lease(&mut net, "x3", mac(7)).unwrap();
    for (client, address, is_served) in [(mac(9), child, true), (mac(7), others, false)] {
        let renewal =
            dhcp_frame((mac(8), parent), dhcp(Request, client, vec![]).set_ciaddr(address));
        assert_eq!(answer(&mut net, "x1", &renewal, Ack).is_some(), is_served);
    }
}

#[test]
fn only_the_chosen_servers_refusal_ends_a_lease() {
    let mut net = site(OUTSIDE);
    let request = dhcp(Request, CLIENT, vec![RequestedIpAddress(ADDRESS), server(2)]);
    net.pass("x1", &dhcp_frame((CLIENT, NOWHERE), &request), "h2");
    for (n, kind, holds) in [(2, Ack, true), (1, Nak, true), (2, Nak, false)] {
        let mut reply = dhcp(kind, CLIENT, vec![server(n), AddressLeaseTime(60)]);
        let frame = dhcp_frame((mac(n), [10, 0, 0, n].into()), reply.set_yiaddr(ADDRESS));
        net.pass(&format!("h{n}"), &frame, "x1");
        assert_eq!(may_use(&mut net, ADDRESS), holds, "{kind:?} from h{n}");
    }
}

#[test]
fn a_reply_is_not_sent_back_out_of_its_servers_port() {
    let mut net = site("{dhcp: null, ports: {s2:2: {trust: [dhcp], mode: multi-host}}}");
    net.pass("h2", &asking(Request, CLIENT, ADDRESS), "h2");
    assert!(!delivers(&mut net, "h2", &from_server(Ack, ADDRESS), "h2"));
    assert!(net.view("s2:2").ips.contains(&ADDRESS.into()));
}

#[test]
fn odd_options_do_not_hide_the_lease_time() {
    let time = [51, 4, 0, 0, 0, 60, 255];
    let odd: [&[u8]; 3] = [&[12, 3, b'n', 0xe9, b'e'], &[81, 0], &[52, 1, 1, 255]];
    for (options, is_overloaded) in odd.into_iter().zip([false, false, true]) {
        let mut net = site(OUTSIDE);
        let mut bytes = dhcp(Ack, CLIENT, vec![]).set_yiaddr(ADDRESS).to_vec().unwrap();
        bytes.truncate(240);
        bytes.extend([&[53, 1, 5], options].concat());
        if is_overloaded {
            bytes[108..115].copy_from_slice(&time)
        } else {
            bytes.extend(time)
        }
        let everyone = (MacAddr::BROADCAST, ip("255.255.255.255"));
        net.pass("x1", &asking(Request, CLIENT, ADDRESS), "h2");
        net.pass("h2", &udp((mac(2), ip("10.0.0.2")), everyone, (67, 68), &bytes), "x1");
        assert!(may_use(&mut net, ADDRESS), "{options:?}");
        net.run(61 * SECOND);
        assert!(!may_use(&mut net, ADDRESS), "{options:?}");
    }
}

#[test]
fn a_confirmed_dhcpv6_address_is_bound_and_a_refused_one_is_not() {
    for (status, is_bound) in [(0, true), (4, false)] {
        let mut net = site(OUTSIDE);
        net.pass("x1", &message_v6(v6::MessageType::Confirm), "h2");
        let (from, to) = ((mac(2), ip("fe80::ff:fe00:2")), (CLIENT, ip("fe80::9")));
        let reply = udp(from, to, (547, 546), &[7, 1, 2, 3, 0, 13, 0, 2, 0, status]);
        assert!(delivers(&mut net, "h2", &reply, "x1"));
        assert_eq!(may_use(&mut net, "2001:db8::9"), is_bound);
    }
}

#[test]
fn a_server_reaches_a_client_behind_a_relay() {
    let mut net = site(OUTSIDE);
    let request = relayed(1, (mac(2), ip("10.0.0.2")), &through_h1(Request));
    assert!(delivers(&mut net, "h1", &request, "h2"));
    let to_relay = relayed(2, (mac(1), ip("10.0.0.1")), through_h1(Ack).set_yiaddr([10, 9, 0, 5]));
    // The answer to a renewal is routed, as any packet is.
    let routed = dhcp(Ack, mac(77), vec![]).set_yiaddr([10, 9, 0, 5]).to_vec().unwrap();
    let routed = udp((mac(2), ip("10.0.0.2")), (mac(1), ip("10.9.0.5")), (67, 68), &routed);
    for reply in [to_relay, routed] {
        assert!(delivers(&mut net, "h2", &reply, "h1"));
    }
}

#[test]
fn the_built_in_server_tells_client_ids_apart() {
    let mut net = site(CROWDED);
    let [one, other, again] = [1, 2, 1].map(|id| lease_as(&mut net, id).unwrap());
    assert!(one != other && one == again);
    assert!(may_use(&mut net, one) && may_use(&mut net, other));
}

#[test]
fn the_built_in_server_answers_a_trusted_relay_only() {
    for (yaml, is_served) in [("ports: {s1:1: {trust: [dhcp]}}", true), ("{}", false)] {
        let mut net = site(yaml);
        let server = (secap::pipeline::CONTROLLER_MAC, ip("10.0.0.254"));
        let got = net.pass("h1", &relayed(1, server, &through_h1(Discover)), "h1");
        let offer =
            got.iter().find(|frame| dhcp_reply(&patched(frame, 36, &[0, 68]), Offer).is_some());
        // To the relay's MAC, address and server port.
        let goal = offer.map(|frame| [&frame[..6], &frame[30..34], &frame[36..38]].concat());
        assert_eq!(goal, is_served.then(|| [&mac(1).0[..], &[10, 0, 0, 1, 0, 67]].concat()));
    }
}

#[test]
fn the_built_in_server_does_not_lease_a_silent_hosts_address() {
    let mut topology = Topology::paper();
    let quiet = topology.hosts.iter_mut().find(|host| host.name == "x3").unwrap();
    quiet.ips = vec!["10.0.0.100/24".parse().unwrap()];
    let mut net = Memory::start(topology).unwrap();
    net.pass("x1", &asking(Discover, CLIENT, NOWHERE), "x1");
    assert_eq!(lease(&mut net, "x1", CLIENT), Some([10, 0, 0, 101].into()));
    assert!(net.said("address_in_use") && net.reaches("x3", "10.0.0.1"));
}
