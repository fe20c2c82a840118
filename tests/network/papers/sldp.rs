//! SLDP's frames, token, eligible ports and detectors.

use secap::{config::Discovery, wire::sldp::Sldp};

use super::*;

fn frames_for(net: &mut Memory, host: &str, time: Duration) -> usize {
    net.tap(host).unwrap();
    net.run(time);
    net.receive(host).unwrap().iter().filter(|got| is_discovery(&got.frame)).count()
}

fn naming(from: &str, token: MacAddr) -> Vec<u8> {
    let from = port(from);
    Sldp { token, datapath: chassis(&from.switch).to_bits(), port: from.number.into() }.emit()
}

fn stolen_token(net: &mut Memory) -> MacAddr {
    Sldp::parse(&overheard(net, "x1")).unwrap().token
}

#[test]
fn frames_have_26_bytes_and_each_link_shows_its_latency() {
    let mut net = under(Profile::Sldp);
    assert_eq!(overheard(&mut net, "x1").len(), 26);
    for link in net.links() {
        // Two trips on the control channel, and one on the cable.
        assert!((650.0..=860.0).contains(&link.checks["transit"].figures["latency_us"]));
    }
}

#[test]
fn the_switch_drops_all_discovery_without_a_current_token() {
    let mut net = under(Profile::Sldp);
    let old = stolen_token(&mut net);
    net.run(10 * SECOND);
    for token in [old, mac(9), MacAddr::ZERO] {
        net.send("x1", &naming(X3, token)).unwrap();
        net.send("x3", &naming(X1, token)).unwrap();
    }
    net.send("x1", &forged(X3)).unwrap();
    net.send("x3", &forged(X1)).unwrap();
    net.run(100 * MILLISECOND);
    assert_eq!(net.view(X3).drops["sldp_token"], 4);
    assert_eq!(state(&mut net, X3), None);
    assert_eq!(events(&mut net, "link_down"), []);
}

#[test]
fn a_port_that_leads_to_no_switch_stops_being_eligible() {
    for (profile, gets_in) in [(Profile::None, true), (Profile::Sldp, false)] {
        let mut net = under(profile);
        net.run(5 * SECOND);
        relay(&mut net, MILLISECOND, |_| true);
        net.run(5 * SECOND);
        assert_eq!(is_verified(&mut net, X3), gets_in);
    }
}

#[test]
fn a_port_is_eligible_again_when_it_comes_up() {
    let mut net = under(Profile::Sldp);
    net.run(5 * SECOND);
    assert_eq!(frames_for(&mut net, "x1", 10 * SECOND), 0);
    [X1, X3].iter().for_each(|at| net.unplug(&port(at)).unwrap());
    net.plug(&port(X1), &port(X3), Cable::default()).unwrap();
    net.run(100 * MILLISECOND);
    assert!(is_verified(&mut net, X3));
}

#[test]
fn a_link_is_found_across_a_legacy_switch() {
    for (profile, is_found) in [(Profile::None, false), (Profile::Sldp, true)] {
        let mut net = under(profile);
        // A bridge forwards all but the group addresses that are reserved for its neighbours.
        relay(&mut net, Duration::ZERO, |frame| frame[..5] != [1, 0x80, 0xc2, 0, 0]);
        net.run(20 * SECOND);
        assert_eq!(is_verified(&mut net, X3), is_found);
        assert_eq!(alerts(&mut net), []);
    }
}

#[test]
fn a_frame_is_good_only_once() {
    let mut net = is_stopped_by(LinkCheck::Duplicate, |net| {
        let kept = [overheard(net, "x1"), overheard(net, "x3")];
        net.run(7 * SECOND);
        net.send("x3", &kept[0]).unwrap();
        net.send("x1", &kept[1]).unwrap();
        net.run(100 * MILLISECOND);
    });
    assert_eq!(named(&mut net, "lldp_replayed"), [X1, X3]);
}

#[test]
fn a_stolen_token_is_noticed_and_costs_no_link() {
    let mut net = under(Profile::Sldp);
    let token = stolen_token(&mut net);
    for _ in 0..400 {
        net.send("x1", &naming("s2:1", token)).unwrap();
        net.run(20 * MILLISECOND);
    }
    for kind in ["lldp_replayed", "lldp_flood", "port_suspended"] {
        assert_eq!(named(&mut net, kind), [X1], "{kind}");
    }
    assert_eq!(events(&mut net, "link_down"), []);
}

#[test]
fn a_one_way_link_has_its_receiving_port_suspended() {
    let mut net = under(Profile::Sldp);
    net.relay("x1", "x3", passing(MILLISECOND, is_discovery)).unwrap();
    net.run(5 * SECOND);
    assert_eq!(named(&mut net, "port_suspended"), [X3]);
    assert_eq!(state(&mut net, X3), Some(LinkState::Rejected));
    assert_eq!(frames_for(&mut net, "x3", 5 * SECOND), 0);
}

#[test]
fn with_signatures_a_stolen_token_forges_nothing() {
    for (used, gets_in) in [(Use::Off, true), (Use::Gate, false)] {
        let mut net = paper_with(|config| {
            config.profile = Profile::Sldp;
            config.links.checks.insert(LinkCheck::Signature, used);
        });
        let token = stolen_token(&mut net);
        net.send("x1", &naming(X3, token)).unwrap();
        net.send("x3", &naming(X1, token)).unwrap();
        net.run(100 * MILLISECOND);
        assert_eq!(is_verified(&mut net, X3), gets_in);
    }
}

#[test]
fn layered_works_over_sldp_and_changes_protocol_without_losing_a_link() {
    let mut net = paper_with(|config| config.links.discovery = Some(Discovery::Sldp));
    for discovery in [Discovery::Lldp, Discovery::Sldp, Discovery::Lldp] {
        net.run(12 * SECOND);
        let mut words = net.links().into_iter().flat_map(|link| link.checks.into_values());
        assert!(words.all(|word| word.verdict == Verdict::Pass));
        net.reconfigure(|config| config.links.discovery = Some(discovery));
    }
    assert_eq!(events(&mut net, "link_down"), []);
    assert_eq!(alerts(&mut net), []);
}
