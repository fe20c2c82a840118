//! Signed discovery and port types.

use super::*;

fn speak_as_hosts(net: &mut Memory) {
    net.send("x1", &who_has(mac(21), "10.0.0.21")).unwrap();
    net.send("x3", &who_has(mac(23), "10.0.0.23")).unwrap();
    net.run(10 * MILLISECOND);
}

#[test]
fn a_signature_stops_two_forgers() {
    let mut net = is_stopped_by(LinkCheck::Signature, |net| {
        net.send("x1", &forged(X3)).unwrap();
        net.send("x3", &forged(X1)).unwrap();
        net.run(100 * MILLISECOND);
    });
    assert_eq!(named(&mut net, "lldp_forged"), [X1, X3]);
}

#[test]
fn hosts_cannot_relay_even_after_flapping_their_ports() {
    let mut net = is_stopped_by(LinkCheck::PortType, |net| {
        let kept = overheard(net, "x1");
        speak_as_hosts(net);
        for up in [false, true] {
            [X1, X3].iter().for_each(|at| net.set_link(&port(at), up).unwrap());
            net.run(50 * MILLISECOND);
        }
        net.send("x3", &kept).unwrap();
        relay(net, MILLISECOND, is_discovery);
        net.run(3 * SECOND);
    });
    assert_eq!(named(&mut net, "host_port_discovery"), [X3]);
}

#[test]
fn a_host_behind_a_link_raises_an_alert_and_the_link_stays() {
    for (profile, on_tree, expected) in [
        (Profile::None, true, &[][..]),
        (Profile::Topoguard, true, &[X1, X3]),
        (Profile::Topoguard, false, &[X1, X3]),
    ] {
        let mut net = under(profile);
        net.set_link(&port("s2:3"), !on_tree).unwrap();
        relay(&mut net, MILLISECOND, is_discovery);
        net.run(2 * SECOND);
        speak_as_hosts(&mut net);
        net.run(4 * SECOND);
        let mut named = named(&mut net, "link_port_host");
        // The flood goes on over the other links, which say the same.
        named.retain(|at| [X1, X3].contains(&at.as_str()));
        assert_eq!(named, expected);
        assert!(is_verified(&mut net, X3));
    }
}

#[test]
fn the_profile_verifies_moves_but_checks_no_source() {
    let mut net = under(Profile::Topoguard);
    net.tap("h3").unwrap();
    let spoofed = who_has(mac(1), "10.0.0.1");
    net.send("h4", &spoofed).unwrap();
    net.run(3 * SECOND);
    assert!(net.receive("h3").unwrap().iter().any(|got| got.frame == spoofed));
    assert_eq!(named(&mut net, "move_refused"), ["s1:3"]);
    assert!(net.reaches("h3", "10.0.0.1"));
}
