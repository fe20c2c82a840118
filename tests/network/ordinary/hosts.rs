//! Honest hosts that change, move or answer in ways that look like an attack.

use secap::{lab::frames::announcement, wire::nd::Neighbour};

use super::*;

const GROUP: &str = "ports: {s1:4: {group: pair}, s3:1: {group: pair}}";

#[test]
fn a_corrected_address_works_once_the_old_is_silent_and_if_the_new_is_free() {
    for (yaml, is_silent, new, talks) in [
        ("{}", true, "10.0.0.14", true),
        ("{}", false, "10.0.0.14", false),
        ("{}", true, "10.0.0.2", false),
        ("hosts: {replace: never}", true, "10.0.0.14", false),
        ("profile: secap", true, "10.0.0.14", false),
    ] {
        let mut net = site(yaml);
        net.silence("h4", is_silent).unwrap();
        let waited = admitted_after(&mut net, "s1:3", &who_has(mac(4), new));
        assert_eq!(waited.is_some(), talks, "{yaml}, {is_silent}, {new}");
        assert_eq!(net.said("lock_replaced"), talks);
        assert!(net.reaches("h2", "10.0.0.1"));
    }
}

#[test]
fn a_new_host_takes_a_silent_ones_port_only_where_that_is_allowed() {
    for (replace, is_silent, talks) in
        [("host", true, true), ("host", false, false), ("address", true, false)]
    {
        let mut net = site(&format!("hosts: {{replace: {replace}}}"));
        net.silence("h4", is_silent).unwrap();
        let waited = admitted_after(&mut net, "s1:3", &who_has(mac(9), "10.0.0.9"));
        assert_eq!(waited.is_some(), talks, "{replace}, {is_silent}");
    }
}

#[test]
fn a_port_whose_lock_gave_way_never_becomes_a_link() {
    let mut net = site("hosts: {replace: host}");
    net.silence("h4", true).unwrap();
    net.send("h4", &who_has(mac(9), "10.0.0.9")).unwrap();
    net.run(3 * SECOND);
    assert!(net.said("lock_replaced"));
    net.unplug(&port("s1:3")).unwrap();
    net.unplug(&port("s3:1")).unwrap();
    net.plug(&port("s1:3"), &port("s3:1"), Default::default()).unwrap();
    net.run(10 * SECOND);
    assert_ne!(net.role("s1:3"), Role::Link);
}

#[test]
fn two_people_trade_desks() {
    let mut net = site("hosts: {replace: host}");
    net.unplug(&port("s2:2")).unwrap();
    net.move_host("h1", &port("s2:2")).unwrap();
    net.move_host("h2", &port("s1:1")).unwrap();
    let start = net.now();
    while !(net.ping_within("h1", ip("10.0.0.3"), 100 * MILLISECOND).unwrap()
        & net.ping_within("h2", ip("10.0.0.3"), 100 * MILLISECOND).unwrap())
    {
        assert!(net.now() - start < 3 * SECOND, "{:#?}", net.events());
    }
}

#[test]
fn a_machine_answers_for_both_its_interfaces_on_each_port_of_a_group() {
    for (yaml, is_admitted) in [(GROUP, true), ("{}", false)] {
        let mut net = site(yaml);
        let sides = [("s1:4", mac(8), "10.0.0.8"), ("s3:1", mac(9), "10.0.0.9")];
        for (at, src, address) in sides {
            assert_eq!(net.verdict(at, &who_has(src, address)), "admit");
        }
        for ((at, src, _), (.., other)) in sides.into_iter().zip(sides.into_iter().rev()) {
            for frame in [who_has(src, other), to_h3(src, other)] {
                assert_eq!(net.verdict(at, &frame) == "admit", is_admitted, "{yaml}");
            }
        }
    }
}

#[test]
fn a_guest_moves_within_its_group_at_once_and_nowhere_else() {
    let mut net = site(GROUP);
    let hello = announcement((mac(9), [10, 0, 0, 9].into()), MacAddr::BROADCAST);
    let to_guest = datagram((mac(2), ip("10.0.0.2")), (mac(9), ip("10.0.0.9")));
    for (host, other) in [("x1", "x3"), ("x3", "x1"), ("x1", "x3")] {
        assert!(delivers(&mut net, host, &hello, "h2"));
        assert!(delivers(&mut net, "h2", &to_guest, host));
        assert!(!delivers(&mut net, "h2", &to_guest, other));
    }
    assert_eq!(admitted_after(&mut net, "s1:3", &hello), None);
    assert_eq!(admitted_after(&mut net, "s1:4", &who_has(mac(2), "10.0.0.2")), None);
}

#[test]
fn the_oldest_silent_ipv6_address_makes_room() {
    let mut net = site("{}");
    assert!(net.reaches("h1", "fe80::ff:fe00:3"));
    let from = |n: u8| to_h3(mac(1), &format!("2001:db8::{n}"));
    for n in 1..=18 {
        net.run(SECOND);
        assert!(admitted_after(&mut net, "s1:1", &from(n)).is_some(), "{n}");
    }
    net.run(SECOND);
    let ips = net.view("s1:1").ips;
    assert!(ips.contains(&ip("fe80::ff:fe00:1")) && !ips.contains(&ip("2001:db8::1")), "{ips:?}");
}

#[test]
fn a_secure_port_may_autoconfigure_within_the_listed_prefixes() {
    for (slaac, verdict) in [("['2001:db8::/64']", "admit"), ("[]", "unbound")] {
        let bound = "s1:4: {mode: secure, mac: '02:00:00:00:00:09', ips: [10.0.0.9]}";
        let mut net = site(&format!("{{hosts: {{slaac: {slaac}}}, ports: {{{bound}}}}}"));
        assert_eq!(net.verdict("s1:1", &to_h3(mac(1), "2001:db8::1")), "admit");
        assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "2001:db8::9")), verdict);
        for forged in ["2001:db8::1", "2001:db8:1::9"] {
            assert_ne!(net.verdict("s1:4", &to_h3(mac(9), forged)), "admit");
        }
    }
}

#[test]
fn a_cluster_answers_with_its_multicast_mac_where_that_is_declared() {
    let cluster = MacAddr([3, 0xbf, 10, 0, 0, 50]);
    let mut net = site("shared: [{ports: [s1:1], mac: '03:bf:0a:00:00:32', ips: [10.0.0.50]}]");
    let answer = |src| {
        let arp = Arp::reply((cluster, [10, 0, 0, 50].into()), (mac(3), [10, 0, 0, 3].into()));
        arp.emit(&Ethernet::new(src, mac(3)))
    };
    assert!(delivers(&mut net, "h1", &answer(mac(1)), "h3"));
    assert!(!delivers(&mut net, "h4", &answer(mac(4)), "h3"));
}

#[test]
fn an_owners_answer_reaches_a_host_that_probes_for_its_address() {
    for mode in ["open", "multi-host", "secure, mac: '02:00:00:00:00:09'"] {
        let mut net = site(&format!("ports: {{s1:4: {{mode: {mode}}}}}"));
        let probe = Arp::request((mac(9), [0; 4].into()), [10, 0, 0, 2].into());
        let got = net.pass("x1", &probe.emit(&Ethernet::new(mac(9), MacAddr::BROADCAST)), "x1");
        let is_h2s = |frame: &Vec<u8>| Arp::parse(frame).is_some_and(|it| it.1.sender.0 == mac(2));
        assert!(got.iter().any(is_h2s), "{mode}");
    }
}

#[test]
fn what_a_host_sends_before_it_has_an_address_is_admitted_and_binds_none() {
    let nobody = (mac(9), ip("0.0.0.0"));
    let report = datagram(nobody, (MacAddr([1, 0, 0x5e, 0, 0, 22]), ip("224.0.0.22")));
    let detection = Neighbour::solicit((mac(9), 0.into()), "fe80::9".parse().unwrap());
    let detection = Neighbour { dst: "ff02::1:ff00:9".parse().unwrap(), ..detection };
    let group = MacAddr([0x33, 0x33, 0xff, 0, 0, 9]);
    for mode in Mode::ALL {
        let mut net = site(&format!("ports: {{s1:4: {{mode: {mode}, mac: '02:00:00:00:00:09'}}}}"));
        for frame in [patched(&report, 23, &[2]), detection.emit(&Ethernet::new(mac(9), group))] {
            assert_eq!(net.verdict("s1:4", &frame), "admit", "{mode}");
        }
        assert_eq!(net.verdict("s1:4", &report), "ip_invalid");
        assert!(net.view("s1:4").ips.is_empty());
    }
}

#[test]
fn an_lldp_agent_with_another_chassis_id_is_a_neighbour_and_no_cause_for_alarm() {
    let mut net = site("{}");
    let tlvs =
        [&[2, 5, 7][..], b"desk", &[4, 5, 5], b"eth0", &[6, 2, 0, 120, 10, 2], b"pc", &[0, 0]]
            .concat();
    let frame = Ethernet::new(mac(1), MacAddr([1, 0x80, 0xc2, 0, 0, 0x0e])).emit(0x88cc, &tlvs);
    net.take_events();
    net.pass("h1", &frame, "h1");
    let events = net.take_events();
    assert!(events.iter().all(|it| it.severity < secap::control::api::Severity::Warning));
    assert!(net.view("s1:1").neighbour.unwrap().contains("pc"));
}
