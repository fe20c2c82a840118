//! What a bound host's port admits and drops, frame by frame.

use dhcproto::v4::MessageType;
use frames::{behind_extension, dhcp, dhcp_frame, in_snap, tagged, udp};
use secap::wire::{
    ethernet,
    lldp::NEAREST_BRIDGE,
    nd::{self, Neighbour},
};

use crate::support::*;

const H1: MacAddr = mac(1);
const OWN6: &str = "fe80::ff:fe00:1";
const VICTIM6: &str = "fe80::ff:fe00:2";
const ALL_NODES: MacAddr = MacAddr([0x33, 0x33, 0, 0, 0, 1]);

/// h1 and h2 are bound, over both IP versions.
fn bound() -> Memory {
    let mut net = paper();
    assert!(net.reaches("h1", VICTIM6));
    net.run(50 * MILLISECOND);
    net
}

fn expect(cases: Vec<(&str, Vec<u8>, &str)>) {
    let mut net = bound();
    let locks = |net: &mut Memory| {
        ["mac_lock", "ipv4_lock", "ipv6_lock"].map(|it| net.register("s1:1", it))
    };
    let before = locks(&mut net);
    for (what, frame, verdict) in cases {
        assert_eq!(net.verdict("s1:1", &frame), verdict, "{what}");
    }
    assert_eq!(locks(&mut net), before);
    assert!(net.reaches("h1", "10.0.0.3"));
}

fn arp(is_reply: bool, sender: (MacAddr, &str), target: &str) -> Vec<u8> {
    let (sender, target) =
        ((sender.0, sender.1.parse().unwrap()), (MacAddr::ZERO, target.parse().unwrap()));
    Arp { is_reply, sender, target }.emit(&Ethernet::new(H1, MacAddr::BROADCAST))
}

fn neighbour(
    is_advertisement: bool,
    src: &str,
    target: &str,
    link_layer: Option<MacAddr>,
) -> Vec<u8> {
    let (src, target) = (src.parse().unwrap(), target.parse().unwrap());
    let message = Neighbour { is_advertisement, src, dst: nd::ALL_NODES, target, link_layer };
    message.emit(&Ethernet::new(H1, ALL_NODES))
}

/// One more option after those of an ND message.
fn with_option(frame: &[u8], option: [u8; 8]) -> Vec<u8> {
    patched(&[frame, &option].concat(), 19, &[frame[19] + 8])
}

fn with_ip_options(frame: &[u8]) -> Vec<u8> {
    let frame = [&frame[..34], &[1; 8], &frame[34..]].concat();
    patched(&patched(&frame, 14, &[0x47]), 16, &(frame.len() as u16 - 14).to_be_bytes())
}

fn listener_report(src: &str) -> Vec<u8> {
    behind_extension(&patched(&neighbour(false, src, "ff02::fb", None), 54, &[143]), 0)
}

fn router_advertisement() -> Vec<u8> {
    nd::router_advertisement(&Ethernet::new(H1, ALL_NODES), OWN6.parse().unwrap(), 1800)
}

fn between_ports(source: &str, ports: (u16, u16)) -> Vec<u8> {
    udp((H1, ip(source)), (mac(3), ip("10.0.0.3")), ports, &[0; 300])
}

#[test]
fn ordinary_traffic_is_admitted() {
    let own = to_h3(H1, "10.0.0.1");
    let group = (MacAddr([1, 0, 0x5e, 0, 0, 251]), ip("224.0.0.251"));
    let probe = neighbour(false, "::", "2001:db8::1", None);
    let cdp = Ethernet::new(H1, MacAddr([1, 0, 12, 0xcc, 0xcc, 0xcc]));
    expect(vec![
        ("a datagram", own.clone(), "admit"),
        ("an ARP probe", arp(false, (H1, "0.0.0.0"), "10.0.0.77"), "admit"),
        ("a gratuitous request", arp(false, (H1, "10.0.0.1"), "10.0.0.1"), "admit"),
        ("a gratuitous reply", arp(true, (H1, "10.0.0.1"), "10.0.0.1"), "admit"),
        ("a priority tag", tagged(&own, &[(0x8100, 0)]), "admit"),
        ("four tags", tagged(&own, &[(0x88a8, 1), (0x9100, 2), (0x8100, 3), (0x8100, 4)]), "admit"),
        ("IP options", with_ip_options(&own), "admit"),
        ("a later fragment", patched(&between_ports("10.0.0.1", (67, 68)), 20, &[0, 185]), "admit"),
        ("multicast", datagram((H1, ip("10.0.0.1")), group), "admit"),
        ("a full frame", udp((H1, ip("10.0.0.1")), group, (9, 9), &[7; 1472]), "admit"),
        ("a jumbo frame", udp((H1, ip("10.0.0.1")), group, (9, 9), &[7; 8972]), "admit"),
        ("IPv6", to_h3(H1, OWN6), "admit"),
        ("an IPv6 fragment", behind_extension(&to_h3(H1, OWN6), 44), "admit"),
        ("a duplicate-address probe", probe.clone(), "admit"),
        ("one with a nonce", with_option(&probe, [14, 1, 1, 2, 3, 4, 5, 6]), "admit"),
        ("a listener report from ::", listener_report("::"), "admit"),
        ("a listener report", listener_report(OWN6), "admit"),
        ("a solicitation", neighbour(false, OWN6, VICTIM6, Some(H1)), "admit"),
        ("its own advertisement", neighbour(true, OWN6, OWN6, Some(H1)), "admit"),
        ("a vendor's SNAP", cdp.emit(46, &[0xaa, 0xaa, 3, 0, 0, 12, 0x20, 0]), "admit"),
        ("another protocol", Ethernet::new(H1, mac(3)).emit(0x88b5, b"hello"), "admit"),
        (
            "DHCP",
            dhcp_frame((H1, 0.into()), &dhcp(MessageType::Discover, H1, vec![])),
            "controller",
        ),
    ]);
}

#[test]
fn a_burst_of_arp_requests_is_admitted_whole() {
    let mut net = bound();
    let frame = who_has(H1, "10.0.0.1");
    let passed = (0..200).filter(|_| !net.inject(&port("s1:1"), &frame).unwrap().frames.is_empty());
    assert_eq!(passed.count(), 200);
}

#[test]
fn no_wrapping_hides_a_spoofed_address() {
    let spoofed = to_h3(H1, "10.0.0.2");
    let poison = arp(true, (H1, "10.0.0.2"), "10.0.0.3");
    let mpls = [&spoofed[..12], &[0x88, 0x47, 0, 0, 1, 64], &spoofed[14..]].concat();
    expect(vec![
        ("plain", spoofed.clone(), "ip_spoof"),
        ("an unused address", to_h3(H1, "10.0.0.99"), "ip_spoof"),
        ("another MAC", to_h3(mac(9), "10.0.0.1"), "mac_spoof"),
        ("a priority tag", tagged(&spoofed, &[(0x8100, 0)]), "ip_spoof"),
        ("mixed tags", tagged(&poison, &[(0x9200, 0), (0x88a8, 0), (0x9100, 0)]), "arp_spoof"),
        ("too many tags", tagged(&spoofed, &[(0x8100, 0); 5]), "malformed"),
        ("SNAP", in_snap(&spoofed), "encapsulation"),
        ("SNAP under a tag", tagged(&in_snap(&poison), &[(0x8100, 0)]), "encapsulation"),
        ("a tag in SNAP", in_snap(&tagged(&poison, &[(0x8100, 0)])), "encapsulation"),
        ("802.1H", patched(&in_snap(&spoofed), 19, &[0xf8]), "encapsulation"),
        ("jumbo LLC", patched(&in_snap(&spoofed), 12, &[0x88, 0x70]), "encapsulation"),
        ("MPLS", mpls, "encapsulation"),
        ("IP options", with_ip_options(&spoofed), "ip_spoof"),
        ("a later fragment", patched(&spoofed, 20, &[0, 185]), "ip_spoof"),
        ("a client's ports", between_ports("10.0.0.2", (68, 67)), "dhcp_client"),
        ("a server's ports", between_ports("10.0.0.2", (67, 68)), "rogue_dhcp"),
        ("a DHCP source port", between_ports("10.0.0.2", (68, 9)), "ip_spoof"),
        (
            "real DHCP",
            dhcp_frame((H1, [10, 0, 0, 2].into()), &dhcp(MessageType::Inform, H1, vec![])),
            "ip_spoof",
        ),
        ("IPv6", to_h3(H1, VICTIM6), "ip_owned"),
        ("IPv4 mapped into IPv6", to_h3(H1, "::ffff:10.0.0.1"), "ip_invalid"),
    ]);
}

#[test]
fn an_ipv4_length_must_cover_each_header_that_is_checked() {
    let own = [to_h3(H1, "10.0.0.1"), vec![0; 20]].concat();
    let mut net = bound();
    for (protocol, least) in [(1, 28), (6, 20), (17, 28)] {
        for length in (0..40).chain([256u16, 0x8000]) {
            let frame = patched(&patched(&own, 16, &length.to_be_bytes()), 23, &[protocol]);
            let is_malformed = net.verdict("s1:1", &frame) == "malformed";
            assert_eq!(is_malformed, length < least, "protocol {protocol}, length {length}");
        }
    }
    for length in 1..34 {
        assert_eq!(net.verdict("s1:1", &own[..length]), "malformed", "cut at {length}");
    }
}

#[test]
fn arp_and_neighbour_discovery_cannot_speak_for_another() {
    let own = arp(true, (H1, "10.0.0.1"), "10.0.0.3");
    let advertisement = neighbour(true, OWN6, OWN6, Some(H1));
    expect(vec![
        ("a reply", arp(true, (H1, "10.0.0.2"), "10.0.0.3"), "arp_spoof"),
        ("a request", arp(false, (H1, "10.0.0.2"), "10.0.0.3"), "arp_spoof"),
        ("another's MAC", arp(true, (mac(2), "10.0.0.1"), "10.0.0.3"), "arp_sender"),
        ("a probe for another", arp(false, (mac(2), "0.0.0.0"), "10.0.0.3"), "arp_sender"),
        ("IEEE 802 hardware", patched(&own, 15, &[6]), "malformed"),
        ("another protocol", patched(&own, 16, &[0x10, 0]), "malformed"),
        ("odd lengths", patched(&own, 18, &[8, 2]), "malformed"),
        ("another operation", patched(&own, 21, &[8]), "malformed"),
        ("a target", neighbour(true, OWN6, VICTIM6, Some(H1)), "ip_owned"),
        ("a source", neighbour(true, VICTIM6, OWN6, Some(H1)), "ip_spoof"),
        ("a solicitation", neighbour(false, VICTIM6, OWN6, Some(H1)), "ip_owned"),
        ("a link-layer option", neighbour(true, OWN6, OWN6, Some(mac(2))), "nd_link_layer"),
        ("a second one", with_option(&advertisement, [2, 1, 2, 0, 0, 0, 0, 2]), "nd_link_layer"),
        ("a long one", patched(&with_option(&advertisement, [0; 8]), 79, &[2]), "malformed"),
        ("one from ::", neighbour(false, "::", OWN6, Some(H1)), "nd_link_layer"),
    ]);
}

#[test]
fn router_messages_need_trust_and_cannot_hide() {
    let advertisement = router_advertisement();
    let icmp4 = |kind| patched(&patched(&to_h3(H1, "10.0.0.1"), 23, &[1]), 34, &[kind]);
    let deep = (0..4).fold(advertisement.clone(), |frame, _| behind_extension(&frame, 60));
    // The chain goes on in a later fragment; the padding pretends that it does not.
    let split = patched(&behind_extension(&patched(&advertisement, 54, &[128]), 44), 18, &[0, 8]);
    let mut cases = vec![
        ("an advertisement", advertisement.clone(), "rogue_router"),
        ("a redirect", patched(&advertisement, 54, &[137]), "rogue_router"),
        ("an IPv4 redirect", icmp4(5), "rogue_router"),
        ("an IPv4 advertisement", with_ip_options(&icmp4(9)), "rogue_router"),
        (
            "a DHCPv6 reply",
            udp((H1, ip(OWN6)), (mac(2), ip(VICTIM6)), (547, 546), &[7; 40]),
            "rogue_dhcp",
        ),
        ("a long chain", deep, "malformed"),
        ("a split chain", split, "malformed"),
    ];
    for kind in [0, 43, 44, 51, 60, 135] {
        cases.push(("a hidden advertisement", behind_extension(&advertisement, kind), "nd_hidden"));
        cases.push((
            "hidden ND",
            behind_extension(&neighbour(true, OWN6, VICTIM6, Some(H1)), kind),
            "nd_hidden",
        ));
    }
    expect(cases);

    let mut net = paper_with(declare("ports: {s1:1: {trust: [router]}}"));
    assert_eq!(net.verdict("s1:1", &advertisement), "admit");
}

#[test]
fn impossible_sources_are_dropped() {
    let mut cases = vec![
        ("a zero MAC", to_h3(MacAddr::ZERO, "10.0.0.1"), "mac_invalid"),
        ("a group MAC", to_h3(ALL_NODES, "10.0.0.1"), "mac_invalid"),
        ("an ARP reply from nowhere", arp(true, (H1, "0.0.0.0"), "10.0.0.3"), "ip_invalid"),
        ("an advertisement from ::", neighbour(true, "::", OWN6, None), "ip_invalid"),
    ];
    for source in
        ["0.0.0.0", "0.1.2.3", "127.0.0.1", "224.0.0.1", "255.255.255.255", "::", "::1", "ff02::1"]
    {
        cases.push((source, to_h3(H1, source), "ip_invalid"));
    }
    expect(cases);
}

#[test]
fn a_header_that_is_cut_short_is_dropped() {
    let own = to_h3(H1, "10.0.0.1");
    let whole = [
        (own.clone(), 38),
        (with_ip_options(&own), 46),
        (tagged(&who_has(H1, "10.0.0.1"), &[(0x8100, 1)]), 46),
        (neighbour(true, OWN6, OWN6, Some(H1)), 86),
        (listener_report(OWN6), 63),
    ];
    let cuts = whole
        .iter()
        .flat_map(|(frame, needed)| (1..*needed).step_by(3).map(|cut| frame[..cut].to_vec()));
    let mut cases: Vec<_> = cuts.map(|frame| ("cut", frame, "malformed")).collect();
    cases.push(("a short header length", patched(&own, 14, &[0x44]), "malformed"));
    cases.push(("a short total length", patched(&own, 16, &[0, 22]), "malformed"));
    cases.push(("another version", patched(&own, 14, &[0x65]), "malformed"));
    expect(cases);
}

#[test]
fn a_hosts_own_lldp_costs_it_nothing() {
    let lldp = |chassis: &[u8]| {
        let tlvs = [
            &[2, chassis.len() as u8],
            chassis,
            &[4, 2, 7, b'1', 6, 2, 0, 120, 10, 2, b'p', b'c', 0, 0],
        ];
        Ethernet::new(H1, NEAREST_BRIDGE).emit(ethernet::LLDP, &tlvs.concat())
    };
    expect(vec![
        ("its MAC", lldp(&[4, 2, 0, 0, 0, 0, 1]), "controller"),
        ("another MAC", lldp(&[4, 2, 0, 0, 0, 0, 9]), "lldp_chassis"),
        ("a name", lldp(b"\x07desktop"), "lldp_chassis"),
    ]);
}

#[test]
fn start_up_frames_teach_nothing() {
    let mut net = silent_paper(|_| {});
    for frame in [
        arp(false, (H1, "0.0.0.0"), "10.0.0.77"),
        neighbour(false, "::", OWN6, None),
        listener_report("::"),
    ] {
        assert_eq!(net.verdict("s1:1", &frame), "admit");
    }
    assert_eq!(net.verdict("s1:1", &in_snap(&to_h3(H1, "10.0.0.1"))), "encapsulation");
    for (register, empty) in
        [("mac_lock", "-"), ("ipv4_lock", "-"), ("ipv6_lock", "-"), ("host_seen", "0")]
    {
        assert_eq!(net.register("s1:1", register), empty);
    }
}
