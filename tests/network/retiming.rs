//! Rule 10: a link stays verified only while it keeps proving it. Cases V1 to V5.

use secap::{
    config::{LinkCheck, Use},
    control::api::Severity,
    pipeline::p4::Message,
    testbed::memory::Cable,
    wire::lldp::Lldp,
};

use crate::support::*;

const MICROSECOND: Duration = Duration::from_micros(1);

pub fn cable(micros: u32) -> Cable {
    Cable { latency: micros * MICROSECOND, jitter: micros * MICROSECOND / 10, loss: 0.0 }
}

pub fn is_in_use(net: &mut Memory, at: &str) -> bool {
    net.link(at) == Some(LinkState::Verified)
}

pub fn is_out_within(net: &mut Memory, at: &str, limit: Duration) -> bool {
    net.wait_until(limit, |net| Ok(!is_in_use(net, at))).unwrap()
}

fn bound(net: &mut Memory) -> f64 {
    net.links()[0].checks["round_trip"].figures["bound_us"]
}

pub fn seeded(seed: u64) -> Memory {
    let mut net = network("paper", Options { seed, ..Options::default() }, |_| {});
    net.run(2 * SECOND);
    net
}

#[test]
fn a_splice_is_out_of_use_within_three_seconds_and_stays_out() {
    let unsteady = Cable { jitter: 3 * MILLISECOND, ..cable(550) };
    let splices = [cable(550), cable(1050), cable(40_000), cable(150_000), unsteady];
    for (seed, splice) in (0..).zip(splices.repeat(3)) {
        let mut net = seeded(seed);
        net.set_cable(&port("s1:2"), splice).unwrap();
        assert!(is_out_within(&mut net, "s1:2", 3 * SECOND), "{splice:?}");
        net.take_events();
        net.run(20 * SECOND);
        assert!(!net.said("link_verified") && is_in_use(&mut net, "s3:2"));
    }
}

#[test]
fn without_the_check_a_splice_stays() {
    let mut net =
        paper_with(|config| _ = config.links.checks.insert(LinkCheck::RoundTrip, Use::Off));
    net.run(2 * SECOND);
    net.set_cable(&port("s1:2"), cable(40_000)).unwrap();
    assert!(!is_out_within(&mut net, "s1:2", 30 * SECOND));
}

#[test]
fn a_splice_made_out_of_the_controllers_sight_is_out_within_a_second_of_its_return() {
    for micros in [550, 1050, 40_000] {
        for gap in ["restart", "takeover", "reconnection"] {
            let mut net = seeded(1);
            match gap {
                "reconnection" => net.set_control_channel("s2", false).unwrap(),
                _ => net.kill_controller(),
            }
            net.set_cable(&port("s1:2"), cable(micros)).unwrap();
            net.run(10 * SECOND);
            if gap == "takeover" {
                net.lose_store();
            }
            match gap {
                "reconnection" => net.set_control_channel("s2", true).unwrap(),
                _ => net.start_controller().unwrap(),
            }
            net.run(SECOND);
            assert!(!is_in_use(&mut net, "s1:2"), "{micros} µs, {gap}");
            net.run(20 * SECOND);
            assert!(!is_in_use(&mut net, "s1:2") && is_in_use(&mut net, "s3:2"));
        }
    }
}

#[test]
fn a_slight_splice_is_out_within_forty_seconds_and_a_mended_cable_comes_back() {
    let mut net = seeded(2);
    net.set_cable(&port("s1:2"), cable(250)).unwrap();
    assert!(is_out_within(&mut net, "s1:2", 40 * SECOND));
    net.run(10 * SECOND);
    assert!(!is_in_use(&mut net, "s1:2"));
    net.set_cable(&port("s1:2"), Cable::default()).unwrap();
    net.settle().unwrap();
}

/// A link through the spare hosts, as fast as a cable until `tamper` starts on its frames.
fn tampered(tamper: fn(&mut Vec<u8>) -> Option<Duration>) -> String {
    let mut net = paper();
    ["s1:4", "s3:1"].iter().for_each(|end| net.set_cable(&port(end), cable(25)).unwrap());
    net.bridge_spares(Duration::ZERO);
    net.run(3 * SECOND);
    assert!(is_in_use(&mut net, "s1:4"));
    net.stop_relays();
    for (from, to) in [("x1", "x3"), ("x3", "x1")] {
        net.relay(from, to, Box::new(move |_, frame| tamper(frame))).unwrap();
    }
    assert!(is_out_within(&mut net, "s1:4", 30 * SECOND));
    net.take_events().into_iter().find(|event| event.kind == "link_rejected").unwrap().message
}

#[test]
fn a_splice_can_neither_drop_the_challenges_nor_blame_the_far_switch() {
    let dropping = tampered(|frame| {
        let is_challenge = Lldp::parse(frame).is_some_and(|it| it.message != Message::Hello as u8);
        (!is_challenge).then_some(MILLISECOND)
    });
    assert!(dropping.contains("answered no challenge"), "{dropping}");
    let blaming = tampered(|frame| {
        if let Some(mut answer) =
            Lldp::parse(frame).filter(|it| it.message == Message::Answer as u8)
        {
            answer.proof[..4].copy_from_slice(&2000u32.to_be_bytes());
            *frame = answer.emit("s");
        }
        Some(MILLISECOND)
    });
    assert!(blaming.contains("wrong token"), "{blaming}");
}

#[test]
fn a_challenge_does_not_give_away_the_next_tokens() {
    let mut net = paper();
    net.watch(&port("s1:2")).unwrap();
    net.run(10 * SECOND);
    let sent = net.watch(&port("s1:2")).unwrap();
    let ours = sent.iter().filter_map(|sent| Lldp::parse(&sent.frame));
    let challenges: Vec<_> = ours.filter(|it| it.message == Message::Challenge as u8).collect();
    assert!(challenges.len() > 5 && challenges.iter().all(|it| it.proof == [0; 32]));
}

#[test]
fn a_link_let_in_by_the_first_bound_leaves_when_the_network_tightens_it() {
    let mut topology = Topology::paper();
    topology.unplugged = vec![port("s1:2"), port("s2:3")];
    let mut net = Memory::new(topology, Options::default()).unwrap();
    net.bridge_spares(200 * MICROSECOND);
    net.run(5 * SECOND);
    assert!(is_in_use(&mut net, "s1:4"));
    ["s1:2", "s2:3"].iter().for_each(|end| net.set_link(&port(end), true).unwrap());
    assert!(is_out_within(&mut net, "s1:4", 10 * SECOND));
    assert!(is_in_use(&mut net, "s1:2") && is_in_use(&mut net, "s3:2"));
}

#[test]
fn neither_one_short_cable_nor_links_that_are_down_set_the_bound() {
    let ends = ["s1:3", "s2:3", "s3:3", "s4:3"];
    for short in [1, 2] {
        let mut topology: Topology = "linear,5".parse().unwrap();
        topology.unplugged = ends.map(port).into();
        assert!(topology.unplugged.iter().all(|end| topology.links.concat().contains(end)));
        let mut net = Memory::new(topology, Options::default()).unwrap();
        for end in &ends[..short] {
            net.set_cable(&port(end), cable(1)).unwrap();
            net.set_link(&port(end), true).unwrap();
        }
        net.run(3 * SECOND);
        if short > 1 {
            ends[..short].iter().for_each(|end| net.set_link(&port(end), false).unwrap());
        }
        ends[short..].iter().for_each(|end| net.set_link(&port(end), true).unwrap());
        net.run(60 * SECOND);
        assert!(
            !net.said("link_rejected") && ends[short..].iter().all(|it| is_in_use(&mut net, it))
        );
    }
}

#[test]
fn slowing_every_link_neither_widens_the_bound_nor_removes_one() {
    let mut net = seeded(3);
    let before = bound(&mut net);
    ["s1:2", "s2:3"].iter().for_each(|end| net.set_cable(&port(end), cable(300)).unwrap());
    net.run(100 * SECOND);
    net.kill_controller();
    net.start_controller().unwrap();
    net.bridge_spares(100 * MICROSECOND);
    net.take_events();
    net.run(20 * SECOND);
    assert!(is_in_use(&mut net, "s1:2") && is_in_use(&mut net, "s3:2"));
    assert!(!net.said("link_verified") && net.said("link_rejected"));
    let relay = net.links().into_iter().find(|link| link.a == port("s1:4")).unwrap();
    assert!(relay.checks["round_trip"].figures["bound_us"] <= before * 1.05);
}

#[test]
fn a_link_that_loses_most_frames_or_is_often_slow_stays() {
    let lossy = Cable { loss: 0.6, ..Cable::default() };
    let unsteady = Cable { jitter: 700 * MICROSECOND, ..Cable::default() };
    for loaded in [lossy, unsteady] {
        let mut net = seeded(4);
        net.set_cable(&port("s1:2"), loaded).unwrap();
        net.run(120 * SECOND);
        let lost = net
            .take_events()
            .into_iter()
            .find(|event| event.kind == "link_down" || event.severity == Severity::Alert);
        assert_eq!(lost, None, "{loaded:?}");
    }
}

#[test]
fn without_the_check_a_link_that_loses_most_frames_goes_down() {
    let mut net =
        paper_with(|config| _ = config.links.checks.insert(LinkCheck::RoundTrip, Use::Off));
    net.set_cable(&port("s1:2"), Cable { loss: 0.6, ..Cable::default() }).unwrap();
    net.run(120 * SECOND);
    assert!(net.said("link_down"));
}

#[test]
fn timing_links_again_adds_under_a_tenth_to_an_idle_control_channel() {
    let [without, with] = [Use::Off, Use::Gate].map(|used| {
        let mut net =
            paper_with(|config| _ = config.links.checks.insert(LinkCheck::RoundTrip, used));
        let bytes =
            |net: &Memory| net.counters().bytes_to_controller + net.counters().bytes_to_switches;
        net.run(5 * SECOND);
        let before = bytes(&net);
        net.run(120 * SECOND);
        assert!(net.take_events().iter().all(|event| event.severity == Severity::Info));
        bytes(&net) - before
    });
    assert!(with * 10 < without * 11, "{with} bytes against {without}");
}
