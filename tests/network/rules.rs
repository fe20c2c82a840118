//! The security rules, by their numbers in the threat model.

use secap::{
    control::chassis,
    pipeline::{self, CONTROLLER_MAC, Registers},
};

use crate::support::*;

fn next_hello(net: &mut Memory, host: &str) -> Vec<u8> {
    net.tap(host).unwrap();
    net.run(SECOND);
    let frames = net.receive(host).unwrap().into_iter().map(|got| got.frame);
    frames.rev().find(|frame| frame[12..14] == [0x88, 0xcc]).unwrap()
}

#[test]
fn rule_1_no_frame_earns_a_port_the_role_of_a_link() {
    let mut net = paper_with(|config| config.profile = Profile::Secap);
    net.kill_controller();
    net.start_controller().unwrap();
    net.settle().unwrap();
    // Even a true frame, and then a perfectly steady run of them.
    let hello = next_hello(&mut net, "x3");
    for sequence in 0..100u32 {
        let frame = if sequence == 0 {
            hello.clone()
        } else {
            patched(&hello, 39, &sequence.to_be_bytes())
        };
        net.send("x1", &frame).unwrap();
        net.run(15 * MILLISECOND);
        assert_ne!(net.role("s1:4"), Role::Link);
    }
    assert_eq!(net.verdict("s1:4", &to_h3(mac(1), "10.0.0.1")), "vetting");
}

#[test]
fn rule_1_the_register_channel_is_deaf_to_hosts() {
    let mut net = paper();
    let message = pipeline::exchange(1, 1, &Registers::locks(Some(mac(9)), &[], false).0);
    let frame = [&[pipeline::p4::Op::Registers as u8, 0, 1], message.payload.as_slice()].concat();
    net.inject(&port("s1:3"), &frame).unwrap();
    assert_eq!(net.register("s1:1", "mac_lock"), "02:00:00:00:00:01");
}

#[test]
fn rule_2_a_lock_is_learned_with_no_controller() {
    let mut net = paper();
    net.kill_controller();
    let mut passes = |frame: Vec<u8>| !net.inject(&port("s1:4"), &frame).unwrap().frames.is_empty();
    assert!(passes(to_h3(mac(9), "10.0.0.9")));
    assert!(!passes(to_h3(mac(8), "10.0.0.9")) && !passes(to_h3(mac(9), "10.0.0.8")));
    assert!(passes(to_h3(mac(9), "10.0.0.9")));
}

#[test]
fn rule_2_a_fresh_port_cannot_claim_a_bound_address_or_a_switchs() {
    let mut net = paper();
    for owned in [mac(1), mac(3), CONTROLLER_MAC, chassis(&"s2".parse().unwrap())] {
        assert_eq!(net.verdict("s3:1", &who_has(owned, "10.0.0.9")), "mac_owned");
    }
    for owned in ["10.0.0.1", "10.0.0.3", "10.0.0.254"] {
        assert_eq!(net.verdict("s3:1", &who_has(mac(9), owned)), "ip_owned");
    }
    assert_eq!(net.register("s3:1", "mac_lock"), "-");
}

#[test]
fn rule_2_when_two_ports_learn_an_address_at_once_the_first_keeps_it() {
    let mut net = paper();
    net.inject(&port("s1:4"), &to_h3(mac(9), "10.0.0.9")).unwrap();
    net.run(MILLISECOND / 5);
    assert!(!net.inject(&port("s3:1"), &to_h3(mac(9), "10.0.0.9")).unwrap().frames.is_empty());
    net.run(SECOND);
    assert_eq!(net.register("s3:1", "mac_lock"), "-");
    assert_eq!(net.verdict("s3:1", &to_h3(mac(9), "10.0.0.9")), "mac_owned");
    assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "10.0.0.9")), "admit");
}

#[test]
fn rule_4_an_attacker_hurts_only_its_own_ports() {
    for port_status in [true, false] {
        let mut net = network("paper", Options { port_status, ..Options::default() }, |_| {});
        net.greet();
        let others = |net: &mut Memory| {
            ["s1:1", "s1:2", "s2:1", "s2:2", "s2:3", "s3:2", "s3:3"].map(|at| net.view(at))
        };
        let before = others(&mut net);
        // Even a discovery frame of a verified link, were it somehow overheard.
        net.watch(&port("s1:2")).unwrap();
        net.run(SECOND);
        let overheard = net.watch(&port("s1:2")).unwrap().pop().unwrap().frame;
        let frames = [
            overheard,
            next_hello(&mut net, "x3"),
            who_has(mac(1), "10.0.0.1"),
            who_has(mac(9), "10.0.0.1"),
        ];
        for _ in 0..100 {
            for frame in &frames {
                ["h4", "x1", "x3"].iter().for_each(|host| net.send(host, frame).unwrap());
            }
            assert!(net.ping_within("h1", ip("10.0.0.3"), 10 * MILLISECOND).unwrap());
            net.run(100 * MILLISECOND);
        }
        assert_eq!(others(&mut net), before);
        assert!(net.reaches("h4", "10.0.0.3"));
    }
}

#[test]
fn rule_5_a_port_that_was_vetted_in_vain_takes_a_host_afterwards() {
    let mut net = paper();
    net.bridge_spares(5 * MILLISECOND);
    net.run(5 * SECOND);
    assert_eq!(net.role("s1:4"), Role::Vetting);
    net.stop_relays();
    net.run(9 * SECOND);
    assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "10.0.0.9")), "admit");
}

#[test]
fn rule_6_a_port_with_history_is_no_link_until_it_is_unlocked() {
    let mut net = paper();
    assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "10.0.0.9")), "admit");
    for end in ["s1:4", "s3:1"] {
        net.unplug(&port(end)).unwrap();
    }
    net.plug(&port("s1:4"), &port("s3:1"), Default::default()).unwrap();
    net.run(20 * SECOND);
    assert_eq!(net.role("s1:4"), Role::Edge);
    net.ask(Request::Unlock { port: port("s1:4") });
    net.run(2 * SECOND);
    assert_eq!(net.link("s1:4"), Some(LinkState::Verified));
}

#[test]
fn rule_7_a_failed_link_backs_off_through_flaps_and_restarts() {
    let mut net = paper();
    net.bridge_spares(2 * MILLISECOND);
    for _ in 0..6 {
        net.run(20 * SECOND);
        [false, true].into_iter().for_each(|up| net.set_link(&port("s1:4"), up).unwrap());
        net.kill_controller();
        net.start_controller().unwrap();
    }
    net.run(3 * SECOND);
    let attempts = net.take_events().iter().filter(|event| event.kind == "link_rejected").count();
    assert!((5..=8).contains(&attempts), "{attempts} attempts in two minutes");
    let link = net.links().into_iter().find(|link| link.a == port("s1:4")).unwrap();
    assert_eq!(link.state, LinkState::Rejected);
    assert!(link.checks["round_trip"].figures["fastest_us"] > 4000.0);
}

#[test]
fn rule_8_floods_cost_the_controller_little() {
    let mut net = paper_with(declare("ports: {s3:1: {mode: multi-host}}"));
    // One of these probes more or less would outweigh a flood.
    net.reconfigure(|config| config.links.stealth.interval = Some(10_000 * SECOND));
    net.run(3 * SECOND);
    let hello = next_hello(&mut net, "x1");
    net.verdict("s1:4", &to_h3(mac(9), "10.0.0.9"));
    let mut cost = |at: &str, frame: &dyn Fn(u16) -> Option<Vec<u8>>| {
        let before = net.counters();
        for n in 0..10_000 {
            frame(n).map(|frame| net.inject(&port(at), &frame).unwrap());
            net.run(MILLISECOND);
        }
        let after = net.counters();
        let bytes =
            |it: secap::testbed::memory::Counters| it.bytes_to_controller + it.bytes_to_switches;
        (bytes(after) - bytes(before), after.packet_ins - before.packet_ins)
    };
    let made_up = |n: u16| MacAddr([2, 7, 0, 0, (n >> 8) as u8, n as u8]);
    let (idle, idle_packets) = cost("s1:3", &|_| None);
    for flood in [
        cost("s1:3", &|_| Some(hello.clone())),
        cost("s1:3", &|n| Some(who_has(made_up(n), "10.0.0.77"))),
    ] {
        assert!(flood.0 * 10 <= idle * 11, "{} bytes against {idle} when idle", flood.0);
    }
    // Ten seconds of the meter, its burst, and the answers to the writes that follow.
    let (_, packets) = cost("s3:1", &|n| Some(Ethernet::new(made_up(n), mac(3)).emit(0x88b5, &[])));
    assert!(packets <= idle_packets + 50 * 11 + 20, "{packets} packet-ins");
}

#[test]
fn rule_9_without_the_controller_switches_forward_and_enforce() {
    let mut net = paper();
    net.kill_controller();
    net.run(3600 * SECOND);
    ["h1", "h2", "h3", "h4"].iter().for_each(|host| net.flush_neighbours(host).unwrap());
    net.greet();
    for (at, frame) in [("s1:3", to_h3(mac(4), "10.0.0.1")), ("s1:4", to_h3(mac(1), "10.0.0.1"))] {
        assert_eq!(net.inject(&port(at), &frame).unwrap().frames, []);
    }
}
