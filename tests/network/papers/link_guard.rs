//! Two-way links, probes, the fence on latency, the flood counter and port blocking.

use std::sync::{Arc, Mutex};

use super::*;

fn flood(net: &mut Memory, host: &str, frame: &[u8]) {
    for _ in 0..50 {
        net.send(host, frame).unwrap();
        net.run(MILLISECOND);
    }
}

#[test]
fn a_link_must_be_heard_both_ways() {
    is_stopped_by(LinkCheck::Bidirectional, |net| {
        net.send("x3", &forged(X1)).unwrap();
        net.run(4 * SECOND);
    });
}

#[test]
fn a_lone_forger_gets_only_its_own_port_blocked_and_only_for_a_time() {
    let mut net = under(Profile::LinkGuard);
    net.send("h4", &forged("s3:3")).unwrap();
    net.run(4 * SECOND);
    assert_eq!(named(&mut net, "port_blocked"), ["s1:3"]);
    assert!(net.reaches("h3", "10.0.0.1") && !net.reaches("h4", "10.0.0.1"));

    net.kill_controller();
    net.start_controller().unwrap();
    net.run(SECOND);
    assert_eq!(net.role("s1:3"), Role::Blocked);
    net.run(30 * SECOND);
    assert!(net.reaches("h4", "10.0.0.1") && net.reaches("h3", "10.0.0.4"));
}

#[test]
fn a_forger_cannot_keep_a_port_from_its_real_link() {
    let mut net = under(Profile::LinkGuard);
    net.set_link(&port("s2:3"), false).unwrap();
    net.run(7 * SECOND);
    net.send("x1", &forged("s3:2")).unwrap();
    net.run(10 * MILLISECOND);
    net.set_link(&port("s2:3"), true).unwrap();
    net.run(500 * MILLISECOND);
    assert!(is_verified(&mut net, "s2:3"));
}

#[test]
fn a_relay_of_discovery_frames_loses_the_bounced_probe() {
    let mut net = is_stopped_by(LinkCheck::Bounce, |net| {
        relay(net, Duration::ZERO, is_discovery);
        net.run(5 * SECOND);
    });
    assert!(events(&mut net, "link_rejected")[0].message.contains("keeps being lost"));
}

#[test]
fn a_relay_that_returns_probes_itself_is_fast_but_the_counters_show_it() {
    let cheat = |net: &mut Memory| {
        relay(net, 5 * MILLISECOND, is_discovery);
        // A probe crosses once. From then on the far host sends it straight back.
        let crossed = Arc::new(Mutex::new((Vec::new(), "")));
        for (host, other) in [("x1", "x3"), ("x3", "x1")] {
            let (first, again) = (crossed.clone(), crossed.clone());
            let cross = move |_, frame: &mut Vec<u8>| {
                let mut last = first.lock().unwrap();
                let is_new = frame.len() == 98 && last.0 != *frame;
                is_new.then(|| *last = (frame.clone(), other)).map(|()| 5 * MILLISECOND)
            };
            let reflect = move |_, frame: &mut Vec<u8>| {
                (*again.lock().unwrap() == (frame.clone(), host)).then_some(Duration::ZERO)
            };
            net.relay(host, other, Box::new(cross)).unwrap();
            net.relay(host, host, Box::new(reflect)).unwrap();
        }
        net.run(3 * SECOND);
    };
    let mut net = only(&[(LinkCheck::Latency, Use::Gate)]);
    cheat(&mut net);
    assert!(is_verified(&mut net, X3));

    let mut net = is_stopped_by(LinkCheck::Bounce, cheat);
    assert!(events(&mut net, "link_rejected")[0].message.contains("returns it"));
}

#[test]
fn the_origin_and_the_count_of_a_bounce_vary() {
    let mut net = network("fattree,4", Options::default(), |it| it.profile = Profile::LinkGuard);
    let (mut counts, mut from_first) = (std::collections::BTreeSet::new(), 0);
    let links = net.links();
    for link in &links {
        let bounce = &link.checks["bounce"];
        assert_eq!(bounce.figures["far_count"], bounce.figures["near_count"] + 1.0);
        counts.insert(bounce.figures["asked"] as u8);
        from_first += usize::from(bounce.evidence.contains(&format!("from {} ", link.a)));
    }
    assert!(counts.len() > 5 && (4..links.len() - 4).contains(&from_first));
}

#[test]
fn a_full_size_frame_does_not_fit_in_a_tunnel() {
    is_stopped_by(LinkCheck::FullSize, |net| {
        relay(net, Duration::ZERO, |frame| frame.len() <= 1464);
        net.run(6 * SECOND);
    });
}

#[test]
fn a_slow_relay_is_beyond_the_fence() {
    is_stopped_by(LinkCheck::Latency, |net| {
        relay(net, MILLISECOND, |_| true);
        net.run(3 * SECOND);
    });
}

#[test]
fn a_relay_that_keeps_failing_has_its_ports_blocked() {
    let mut net = under(Profile::LinkGuard);
    relay(&mut net, MILLISECOND, |_| true);
    net.run(5 * SECOND);
    assert_eq!([X1, X3].map(|at| net.role(at)), [Role::Blocked; 2]);
    net.ask(Request::Unblock { port: port(X1) });
    assert_ne!(net.role(X1), Role::Blocked);
}

#[test]
fn a_slow_cable_passes_once_its_bound_is_declared() {
    let mut net = under(Profile::LinkGuard);
    net.reconfigure(|config| {
        config.links.round_trip.bounds.insert(port(X1), (45 * MILLISECOND).into());
    });
    [X1, X3].iter().for_each(|at| net.unplug(&port(at)).unwrap());
    net.plug(&port(X1), &port(X3), Cable { latency: 20 * MILLISECOND, ..Cable::default() })
        .unwrap();
    net.run(3 * SECOND);
    assert!(is_verified(&mut net, X3));
}

#[test]
fn a_flood_stops_reaching_the_controller() {
    let cost = |profile| {
        let mut net = under(profile);
        let before = net.counters().packet_ins;
        flood(&mut net, "x1", &forged("elsewhere:1"));
        (net.counters().packet_ins - before, named(&mut net, "port_blocked"))
    };
    assert!(cost(Profile::None).0 >= 50);
    let (packet_ins, blocked) = cost(Profile::LinkGuard);
    assert!(packet_ins < 15, "{packet_ins}");
    assert_eq!(blocked, [X1]);
}

#[test]
fn no_flood_costs_a_verified_link_its_port() {
    for profile in [Profile::LinkGuard, Profile::Layered] {
        let mut net = under(profile);
        for _ in 0..8 {
            net.inject(&port("s1:2"), &forged("s2:1")).unwrap();
        }
        flood(&mut net, "x3", &forged("s2:1"));
        net.run(10 * SECOND);
        assert_eq!(named(&mut net, "lldp_flood"), ["s1:2", X3]);
        assert_eq!(word(&mut net, "s1:2", LinkCheck::Flood).verdict, Verdict::Fail);
        assert_eq!(events(&mut net, "link_down"), []);
        assert!(net.reaches("h1", "10.0.0.3"));
    }
}
