//! The built-in DHCP server, and snooping on an outside one.

use std::net::Ipv4Addr;

use dhcproto::{
    Encodable,
    v4::{
        DhcpOption, Message,
        MessageType::{self, Ack, Decline, Discover, Nak, Offer, Release, Request},
        OptionCode,
    },
    v6,
};
use frames::{dhcp, dhcp_frame, dhcp_reply, udp};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use secap::wire::nd::Neighbour;

use crate::support::*;

pub const CLIENT: MacAddr = mac(9);
pub const NOWHERE: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
const TRUSTING: &str = "ports: {s2:2: {trust: [dhcp]}, s1:4: {mode: secure}}";

fn secure() -> Memory {
    paper_with(declare("ports: {s1:4: {mode: secure}, s3:1: {mode: multi-host}}"))
}

fn with_outside_server() -> Memory {
    paper_with(|config| {
        declare(TRUSTING)(config);
        config.dhcp = None;
    })
}

pub fn asking(kind: MessageType, client: MacAddr, wanted: Ipv4Addr) -> Vec<u8> {
    dhcp_frame((client, NOWHERE), &dhcp(kind, client, vec![DhcpOption::RequestedIpAddress(wanted)]))
}

fn holding(kind: MessageType, address: Ipv4Addr) -> Vec<u8> {
    dhcp_frame((CLIENT, address), dhcp(kind, CLIENT, vec![]).set_ciaddr(address))
}

pub fn answer(net: &mut Memory, host: &str, frame: &[u8], kind: MessageType) -> Option<Message> {
    net.pass(host, frame, host).iter().find_map(|frame| dhcp_reply(frame, kind))
}

pub fn lease(net: &mut Memory, host: &str, client: MacAddr) -> Option<Ipv4Addr> {
    let offer = answer(net, host, &asking(Discover, client, NOWHERE), Offer)?.yiaddr();
    Some(answer(net, host, &asking(Request, client, offer), Ack)?.yiaddr())
}

pub fn may_use(net: &mut Memory, address: impl ToString) -> bool {
    net.verdict("s1:4", &to_h3(CLIENT, &address.to_string())) == "admit"
}

pub fn from_server(kind: MessageType, address: Ipv4Addr) -> Vec<u8> {
    let mut reply = dhcp(kind, CLIENT, vec![DhcpOption::AddressLeaseTime(60)]);
    dhcp_frame((mac(2), [10, 0, 0, 2].into()), reply.set_yiaddr(address))
}

#[test]
fn the_binding_is_in_the_switch_before_the_client_has_its_ack() {
    let mut net = secure();
    let offer = answer(&mut net, "x1", &asking(Discover, CLIENT, NOWHERE), Offer).unwrap();
    let mask = DhcpOption::SubnetMask([255, 255, 255, 0].into());
    assert_eq!(offer.opts().get(OptionCode::SubnetMask), Some(&mask));
    assert!(!may_use(&mut net, offer.yiaddr()));

    // Lost packet-outs delay the binding, and the ACK must wait for it.
    net.faults.lost_packet_outs = 0.6;
    net.watch(&port("s1:4")).unwrap();
    for step in 0.. {
        if step % 1000 == 0 {
            net.send("x1", &asking(Request, CLIENT, offer.yiaddr())).unwrap();
        }
        net.run(MILLISECOND / 10);
        if net
            .watch(&port("s1:4"))
            .unwrap()
            .iter()
            .any(|sent| dhcp_reply(&sent.frame, Ack).is_some())
        {
            break;
        }
    }
    let first = to_h3(CLIENT, &offer.yiaddr().to_string());
    assert_eq!(net.inject(&port("s1:4"), &first).unwrap().frames.len(), 1);
}

#[test]
fn a_lease_is_renewed_released_and_expires() {
    let mut net = secure();
    let time = net.topology().config.dhcp.as_ref().unwrap().lease;
    net.reconfigure(|config| config.dhcp.as_mut().unwrap().lease = time.min(60 * SECOND));
    let address = lease(&mut net, "x1", CLIENT).unwrap();
    net.run(50 * SECOND);
    let find_server = Arp::request((CLIENT, address), [10, 0, 0, 254].into());
    let found = net.pass("x1", &find_server.emit(&Ethernet::new(CLIENT, MacAddr::BROADCAST)), "x1");
    let server = found.iter().find_map(|frame| Arp::parse(frame)).unwrap().1.sender.0;
    assert!(
        answer(&mut net, "x1", &patched(&holding(Request, address), 0, &server.0), Ack).is_some()
    );
    net.run(50 * SECOND);
    assert!(may_use(&mut net, address));
    net.run(11 * SECOND);
    assert_eq!(net.verdict("s1:4", &to_h3(CLIENT, &address.to_string())), "unbound");

    let address = lease(&mut net, "x1", CLIENT).unwrap();
    net.pass("x1", &holding(Release, address), "x1");
    assert_eq!(net.register("s1:4", "mac_lock"), "-");
}

/// A conflict that makes a host decline can be forged, so a decline is no sign of leaving.
#[test]
fn a_host_can_move_once_its_lease_is_released_or_has_expired_but_not_declined() {
    for (ending, moves) in [(Some(Release), true), (None, true), (Some(Decline), false)] {
        let options = Options { port_status: false, ..Options::default() };
        let mut net =
            network("paper", options, |config| config.dhcp.as_mut().unwrap().lease = 60 * SECOND);
        let address = lease(&mut net, "x1", CLIENT).unwrap();
        match ending {
            Some(Release) => net.send("x1", &holding(Release, address)).unwrap(),
            Some(kind) => net.send("x1", &asking(kind, CLIENT, address)).unwrap(),
            None => {}
        }
        net.run(if ending.is_some() { SECOND } else { 61 * SECOND });
        assert!(net.view("s1:4").ips.is_empty());

        assert_eq!(lease(&mut net, "x3", CLIENT), None);
        net.run(SECOND);
        assert_eq!(lease(&mut net, "x3", CLIENT).is_some(), moves, "{ending:?}");
    }
}

#[test]
fn static_entries_are_kept_for_their_clients_and_declined_addresses_rest() {
    let mut net = secure();
    assert_eq!(lease(&mut net, "h1", mac(1)), Some([10, 0, 0, 1].into()));
    assert!(answer(&mut net, "x1", &asking(Request, CLIENT, [10, 0, 0, 2].into()), Nak).is_some());
    let first = lease(&mut net, "x1", CLIENT).unwrap();
    net.pass("x1", &asking(Decline, CLIENT, first), "x1");
    assert!(!may_use(&mut net, first));
    assert_ne!(lease(&mut net, "x1", CLIENT).unwrap(), first);
}

#[test]
fn a_lease_replaces_what_an_open_port_had_learned() {
    for stopgap in ["169.254.3.4", "10.0.0.77"] {
        let mut net = paper();
        assert!(may_use(&mut net, stopgap));
        let address = lease(&mut net, "x1", CLIENT).unwrap();
        assert!(may_use(&mut net, address) && !may_use(&mut net, stopgap));
    }
}

#[test]
fn starvation_is_contained_to_its_port() {
    let mut net = secure();
    let taken = (100..200).filter_map(|n| lease(&mut net, "x3", mac(n))).count();
    assert_eq!(taken, 32);
    assert!(lease(&mut net, "x1", CLIENT).is_some());
}

#[test]
fn an_outside_servers_answers_keep_the_binding_right() {
    let (mut net, address) = (with_outside_server(), Ipv4Addr::new(10, 0, 0, 120));
    let bind = |net: &mut Memory| {
        let (request, ack) = (asking(Request, CLIENT, address), from_server(Ack, address));
        assert!(net.pass("x1", &request, "h2").contains(&request));
        assert!(net.pass("h2", &ack, "x1").contains(&ack));
        assert!(may_use(net, address));
    };
    let request = asking(Discover, CLIENT, NOWHERE);
    assert!(!net.pass("x1", &request, "h4").contains(&request));
    assert_eq!(
        net.verdict("s1:3", &patched(&from_server(Ack, address), 6, &mac(4).0)),
        "rogue_dhcp"
    );

    for (host, ending) in [
        ("h2", from_server(Nak, NOWHERE)),
        ("x1", asking(Decline, CLIENT, address)),
        ("x1", holding(Release, address)),
    ] {
        bind(&mut net);
        net.pass(host, &ending, host);
        assert!(!may_use(&mut net, address));
    }
    bind(&mut net);
    net.run(61 * SECOND);
    assert!(!may_use(&mut net, address));
}

#[test]
fn no_lease_takes_another_hosts_address() {
    let (mut net, victims) = (with_outside_server(), Ipv4Addr::new(10, 0, 0, 1));
    net.pass("x1", &asking(Request, CLIENT, victims), "h2");
    let ack = from_server(Ack, victims);
    assert!(!net.pass("h2", &ack, "x1").contains(&ack));
    let release = dhcp_frame((CLIENT, NOWHERE), dhcp(Release, CLIENT, vec![]).set_ciaddr(victims));
    assert!(!net.pass("x1", &release, "h2").contains(&release));
    assert!(net.said("lease_refused") && net.reaches("h1", "10.0.0.3"));
}

pub fn message_v6(kind: v6::MessageType) -> Vec<u8> {
    let address = v6::IAAddr {
        addr: "2001:db8::9".parse().unwrap(),
        preferred_life: 30,
        valid_life: 60,
        opts: Default::default(),
    };
    let opts = [v6::DhcpOption::IAAddr(address)].into_iter().collect();
    let mut message = v6::Message::new_with_id(kind, [1, 2, 3]);
    message.opts_mut().insert(v6::DhcpOption::IANA(v6::IANA { id: 1, t1: 0, t2: 0, opts }));
    let (client, payload) = ((CLIENT, ip("fe80::9")), message.to_vec().unwrap());
    match kind {
        v6::MessageType::Reply => {
            udp((mac(2), ip("fe80::ff:fe00:2")), client, (547, 546), &payload)
        }
        _ => {
            udp(client, (MacAddr([0x33, 0x33, 0, 1, 0, 2]), ip("ff02::1:2")), (546, 547), &payload)
        }
    }
}

#[test]
fn dhcpv6_binds_a_secure_port() {
    let mut net = with_outside_server();
    assert!(net.reaches("h2", "fe80::ff:fe00:3"));
    let (request, reply) =
        (message_v6(v6::MessageType::Request), message_v6(v6::MessageType::Reply));
    let at_server = net.pass("x1", &request, "h2");
    assert!(at_server.contains(&request));
    assert_eq!(
        at_server.iter().find_map(|frame| Neighbour::parse(frame)).unwrap().link_layer,
        Some(CLIENT)
    );
    assert!(!may_use(&mut net, "fe80::9"));

    assert!(net.pass("h2", &reply, "x1").contains(&reply));
    assert!(may_use(&mut net, "2001:db8::9") && may_use(&mut net, "fe80::9"));
    assert!(!may_use(&mut net, "2001:db8::8"));
    net.pass("x1", &message_v6(v6::MessageType::Release), "h2");
    assert!(!may_use(&mut net, "2001:db8::9"));
}

#[test]
fn mangled_messages_do_no_harm() {
    let mut net = paper_with(|config| {
        declare(TRUSTING)(config);
        config.meters.host = 100_000;
    });
    let mut rng = StdRng::seed_from_u64(1);
    let address = Ipv4Addr::new(10, 0, 0, 120);
    let seeds = [
        ("s1:4", asking(Request, CLIENT, address), 282),
        ("s2:2", from_server(Ack, address), 282),
        ("s1:4", message_v6(v6::MessageType::Request), 66),
        ("s2:2", message_v6(v6::MessageType::Reply), 66),
    ];
    for (at, seed, options) in seeds.iter().cycle().take(8000) {
        let mut frame = seed.clone();
        for _ in 0..rng.random_range(1..4) {
            let start = if rng.random_bool(0.8) { *options } else { 42 };
            let byte = if rng.random() { rng.random_range(0..16) } else { rng.random() };
            frame[rng.random_range(start..seed.len())] = byte;
        }
        net.inject(&port(at), &frame).unwrap();
        net.run(MILLISECOND);
    }
    net.greet();
}
