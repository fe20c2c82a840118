//! Switches that stall or fall behind, which is no evidence against their links. Case V4.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use secap::{control::api::Severity, testbed::memory::Cable};

use crate::{
    retiming::{cable, is_in_use, is_out_within, seeded},
    support::*,
};

/// Keeps every switch's messages waiting for a few tens of ms. Returns the packet-outs meanwhile.
fn lag_for(net: &mut Memory, time: Duration) -> u64 {
    let (before, end) = (net.counters().packet_outs, net.now() + time);
    while net.now() < end {
        for switch in ["s1", "s2", "s3"] {
            net.stall_control_channel(switch, 40 * MILLISECOND).unwrap();
        }
        net.run(20 * MILLISECOND);
    }
    net.counters().packet_outs - before
}

/// To the controller, a switch that reads its ports late is a slow cable and a slow control channel.
#[test]
fn a_link_of_starved_switches_stays_and_is_timed_no_more_often() {
    let mut net = seeded(6);
    net.run(10 * SECOND);
    let usual = lag_for(&mut net, 50 * SECOND);
    net.set_cable(&port("s1:2"), cable(1000)).unwrap();
    net.take_events();
    let starved = lag_for(&mut net, 50 * SECOND);
    assert!(starved * 10 < usual * 11, "{starved} packets against {usual}");
    let said: Vec<_> = net.take_events().into_iter().map(|event| event.kind).collect();
    assert_eq!(said, ["link_unproven"]);
    // Once the switches keep up, the delay can only be the link's.
    assert!(is_out_within(&mut net, "s1:2", 3 * SECOND));
}

#[test]
fn a_new_link_of_starved_switches_waits_for_its_verdict() {
    for (later, expected) in
        [(Cable::default(), LinkState::Verified), (cable(1000), LinkState::Rejected)]
    {
        let mut net = seeded(7);
        net.plug(&port("s1:5"), &port("s3:5"), cable(1000)).unwrap();
        lag_for(&mut net, 40 * SECOND);
        assert!(net.link("s1:5") == Some(LinkState::Vetting) && !net.said("link_rejected"));
        net.set_cable(&port("s1:5"), later).unwrap();
        assert!(net.wait_until(5 * SECOND, |net| Ok(net.link("s1:5") == Some(expected))).unwrap());
    }
}

#[test]
fn a_cut_cable_between_switches_that_lag_goes_down_later() {
    let mut net = seeded(9);
    net.set_cable(&port("s1:2"), Cable { loss: 1.0, ..Cable::default() }).unwrap();
    lag_for(&mut net, 17 * SECOND);
    assert!(is_in_use(&mut net, "s1:2"));
    lag_for(&mut net, 3 * SECOND);
    assert!(!is_in_use(&mut net, "s1:2"));
}

#[test]
fn many_links_in_doubt_share_their_samples_and_a_splice_among_them_is_still_found() {
    let mut net = network("linear,17", Options::default(), |_| {});
    net.run(3 * SECOND);
    let (ends, unsteady) =
        (net.topology().links.clone(), Cable { jitter: 20 * MILLISECOND, ..cable(50) });
    ends[..15].iter().for_each(|[end, _]| net.set_cable(end, unsteady).unwrap());
    net.run(SECOND / 2);
    let before = net.counters().packet_outs;
    net.run(SECOND / 2);
    let packets = net.counters().packet_outs - before;
    assert!(packets < 200, "{packets}");
    net.set_cable(&ends[15][0], cable(1050)).unwrap();
    assert!(is_out_within(&mut net, &ends[15][0].to_string(), 5 * SECOND));
}

#[test]
fn an_unsteady_control_channel_hides_no_splice() {
    for (jitter, limit) in [(3, 3), (10, 10)] {
        let options = Options { control_jitter: jitter * MILLISECOND, ..Options::default() };
        let mut net = network("paper", options, |_| {});
        net.run(10 * SECOND);
        net.set_cable(&port("s1:2"), cable(1050)).unwrap();
        assert!(is_out_within(&mut net, "s1:2", limit * SECOND), "{jitter} ms");
    }
}

#[test]
fn the_link_of_a_switch_that_hangs_goes_down_once_the_switch_is_reported() {
    let mut net = seeded(8);
    net.stall_control_channel("s1", 60 * SECOND).unwrap();
    net.set_cable(&port("s1:2"), Cable { loss: 1.0, ..Cable::default() }).unwrap();
    assert!(!is_out_within(&mut net, "s1:2", 10 * SECOND));
    assert!(is_out_within(&mut net, "s1:2", 5 * SECOND) && net.said("switch_silent"));
}

#[test]
fn silence_counts_against_a_link_only_while_its_switches_answer() {
    for profile in [Profile::Layered, Profile::Topoguard] {
        let mut net = paper_with(|config| config.profile = profile);
        net.run(2 * SECOND);
        net.faults.lost_packet_ins = 1.0;
        net.run(100 * SECOND);
        net.faults.lost_packet_ins = 0.0;
        net.run(10 * SECOND);
        assert!(!net.said("link_down") && !net.said("link_rejected"), "{profile}");
        net.set_cable(&port("s1:2"), Cable { loss: 1.0, ..Cable::default() }).unwrap();
        assert!(is_out_within(&mut net, "s1:2", 9 * SECOND), "{profile}");
    }
}

#[test]
fn a_switch_that_stalls_costs_no_link_and_is_reported_only_after_a_while() {
    for (stalled, seconds) in [(&["s2"][..], 9), (&["s2"], 40), (&["s1", "s2", "s3"], 40)] {
        let mut net = seeded(5);
        net.run(20 * SECOND);
        net.take_events();
        stalled.iter().for_each(|it| net.stall_control_channel(it, seconds * SECOND).unwrap());
        net.run(100 * SECOND);
        let events = net.take_events();
        let (silent, others): (Vec<_>, Vec<_>) =
            events.iter().partition(|event| event.kind == "switch_silent");
        assert_eq!(silent.len(), if seconds > 11 { stalled.len() } else { 0 }, "{events:#?}");
        let harm =
            others.iter().find(|it| it.severity == Severity::Alert || it.kind == "link_down");
        assert_eq!(harm, None);
    }
}

#[test]
fn switches_that_stall_while_their_links_are_vetted_raise_no_alert_against_them() {
    for seed in 0..16 {
        let mut rng = StdRng::seed_from_u64(seed);
        let topology = "linear,4".parse().unwrap();
        let mut net = Memory::new(topology, Options { seed, ..Options::default() }).unwrap();
        for _ in 0..6 {
            let pause = 2f64.powf(rng.random_range(-9.0..2.0));
            net.run(SECOND.mul_f64(pause));
            let (switch, time) = (rng.random_range(1..=4), rng.random_range(0.1..30.0));
            net.stall_control_channel(&format!("s{switch}"), SECOND.mul_f64(time)).unwrap();
        }
        net.run(60 * SECOND);
        let mut events = net.take_events();
        events.retain(|it| it.severity == Severity::Alert && it.kind != "switch_silent");
        assert_eq!(events, [], "seed {seed}");
        assert!(net.links().iter().all(|link| link.state == LinkState::Verified), "seed {seed}");
    }
}

#[test]
fn a_burst_over_a_link_that_stalls_is_not_taken_for_a_replay() {
    let mut net = paper_with(|config| config.profile = Profile::Secap);
    let stalled = Cable { latency: 2 * SECOND, ..cable(0) };
    net.plug(&port("s1:5"), &port("s3:5"), stalled).unwrap();
    net.run(20 * SECOND);
    assert!(is_in_use(&mut net, "s1:5") && !net.said("lldp_replayed") && !net.said("lldp_flood"));
}

#[test]
fn a_new_cable_is_not_refused_while_every_link_is_just_over_the_bound() {
    for others_are_slow in [true, false] {
        let (mut topology, ends) =
            ("linear,4".parse::<Topology>().unwrap(), ["s3:3", "s2:3", "s1:3"].map(port));
        topology.unplugged = vec![ends[0].clone()];
        let mut net = Memory::new(topology, Options::default()).unwrap();
        net.run(3 * SECOND);
        let slow = if others_are_slow { &ends[..] } else { &ends[..1] };
        slow.iter().for_each(|end| net.set_cable(end, cable(150)).unwrap());
        net.set_link(&ends[0], true).unwrap();
        net.run(2 * SECOND);
        slow.iter().for_each(|end| net.set_cable(end, Cable::default()).unwrap());
        net.settle().unwrap();
        assert_eq!(net.said("link_rejected"), !others_are_slow);
    }
}

#[test]
fn switches_that_lag_now_and_then_hold_up_no_verdict() {
    let is_refused_within = |net: &mut Memory, limit| {
        let (end, mut rng) = (net.now() + limit, StdRng::seed_from_u64(1));
        while net.now() < end && net.link("s1:4") != Some(LinkState::Rejected) {
            for switch in ["s1", "s3"] {
                net.stall_control_channel(switch, 20 * MILLISECOND).unwrap();
            }
            net.run(rng.random_range(40..100) * MILLISECOND);
        }
        net.now() < end
    };
    let mut net = seeded(10);
    net.bridge_spares(2 * MILLISECOND);
    assert!(is_refused_within(&mut net, 10 * SECOND));

    let mut topology = Topology::paper();
    topology.unplugged = vec![port("s1:2"), port("s2:3")];
    let mut net = Memory::new(topology, Options::default()).unwrap();
    net.bridge_spares(MILLISECOND / 5);
    net.run(5 * SECOND);
    assert!(is_in_use(&mut net, "s1:4"));
    ["s1:2", "s2:3"].iter().for_each(|end| net.set_link(&port(end), true).unwrap());
    assert!(is_refused_within(&mut net, 15 * SECOND));
}
