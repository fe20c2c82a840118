//! Stealthy probes.

use secap::wire::decoy::{Decoy, Protocol};

use super::*;

#[test]
fn a_relay_that_carries_no_hosts_frames_is_stopped() {
    is_stopped_by(LinkCheck::Stealth, |net| {
        relay(net, MILLISECOND, is_discovery);
        net.run(6 * SECOND);
    });
}

#[test]
fn a_relay_that_stops_carrying_them_later_is_found_out() {
    let mut net = under(Profile::Spv);
    relay(&mut net, MILLISECOND, |_| true);
    net.run(30 * SECOND);
    assert!(is_verified(&mut net, X3));
    net.kill_controller();
    net.start_controller().unwrap();
    net.stop_relays();
    relay(&mut net, MILLISECOND, is_discovery);
    net.run(30 * SECOND);
    assert!(!is_verified(&mut net, X3));
    assert!(events(&mut net, "link_rejected")[0].message.contains("never arrived"));
}

#[test]
fn the_switch_that_wrongly_returns_a_probe_is_named_and_learns_nothing() {
    let mut net = under(Profile::Spv);
    let hosts = net.ask(Request::Hosts);
    // To the controller, s2 now passes discovery frames on, and takes in all others as usual.
    relay(&mut net, Duration::ZERO, is_discovery);
    for host in ["x1", "x3"] {
        net.relay(host, "h2", passing(Duration::ZERO, |frame| !is_discovery(frame))).unwrap();
    }
    net.run(2 * SECOND);
    assert!(!is_verified(&mut net, X3));
    let suspects = events(&mut net, "switch_suspect");
    assert_eq!(suspects[0].switch.as_ref().unwrap().as_str(), "s2");
    assert_eq!(net.ask(Request::Hosts), hosts);
}

#[test]
fn a_changed_probe_is_no_proof() {
    let mut net = under(Profile::Spv);
    for (from, to) in [("x1", "x3"), ("x3", "x1")] {
        let change = |_, frame: &mut Vec<u8>| {
            frame[29] ^= u8::from(!is_discovery(frame));
            Some(MILLISECOND)
        };
        net.relay(from, to, Box::new(change)).unwrap();
    }
    net.run(2 * SECOND);
    assert!(events(&mut net, "link_rejected")[0].message.contains("changed on its way"));
}

#[test]
fn probes_imitate_hosts_sweep_their_addresses_and_come_at_random_times() {
    let mut net = under(Profile::Spv);
    // The hosts confirm their neighbours, and then fall silent.
    net.run(15 * SECOND);
    net.watch(&port("s1:2")).unwrap();
    net.run(250 * SECOND);
    let sent = net.watch(&port("s1:2")).unwrap();
    let probes: Vec<_> =
        sent.iter().filter_map(|got| Some((got.time, Decoy::like(&got.frame)?))).collect();
    assert!(probes.len() > 8, "{probes:?}");
    for (_, probe) in &probes {
        assert!([Protocol::Arp, Protocol::Echo].contains(&probe.protocol));
        for (used, end) in probe.macs.into_iter().zip(probe.ends) {
            assert!(used.0[..3] == [2, 0, 0] && used > mac(4), "{used}");
            assert!((ip("10.0.0.5")..ip("10.0.0.254")).contains(&end.ip()), "{end}");
        }
    }
    assert!(probes.iter().any(|(_, probe)| probe.protocol == Protocol::Arp));
    let last_byte = |probe: &Decoy| match probe.ends[0].ip() {
        IpAddr::V4(ip) => ip.octets()[3],
        IpAddr::V6(_) => unreachable!(),
    };
    let mut gaps = std::collections::BTreeSet::new();
    for pair in probes.windows(2) {
        assert!((1..=10).contains(&(last_byte(&pair[1].1) - last_byte(&pair[0].1))));
        gaps.insert((pair[1].0 - pair[0].0).as_secs());
    }
    assert!(gaps.len() > 5);
}

#[test]
fn no_host_sees_a_probe() {
    let mut net = paper();
    net.run(15 * SECOND);
    net.tap("h2").unwrap();
    net.run(40 * SECOND);
    assert!(word(&mut net, "s1:2", LinkCheck::Stealth).figures["probes"] > 2.0);
    assert_eq!(net.receive("h2").unwrap(), []);
}

#[test]
fn a_probe_that_comes_too_late_is_not_taken_for_a_host() {
    let mut net = network("linear,5", Options::default(), |config| {
        // It would take the slow link out of use.
        config.links.checks.insert(LinkCheck::RoundTrip, Use::Off);
    });
    net.greet();
    net.run(5 * SECOND);
    let slow = Cable { latency: 500 * MILLISECOND, ..Cable::default() };
    let [end, _] = net.topology().links[0].clone();
    net.set_cable(&end, slow).unwrap();
    net.tap("h5").unwrap();
    net.run(60 * SECOND);
    let escaped = net.receive("h5").unwrap().into_iter().filter_map(|got| Decoy::like(&got.frame));
    assert!(escaped.filter(|probe| probe.macs[0] > mac(5)).count() > 0);
    assert_eq!(events(&mut net, "link_port_host"), []);
}
