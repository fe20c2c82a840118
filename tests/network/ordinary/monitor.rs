//! Monitor mode, and the configuration that it suggests.

use dhcproto::v4::MessageType::Offer;

use super::*;
use crate::dhcp::from_server;

#[test]
fn a_monitored_port_counts_and_shows_what_it_lets_pass() {
    let mut net = site("ports: {s1:3: {enforce: false}}");
    assert!(delivers(&mut net, "h4", &to_h3(mac(4), "10.0.0.2"), "h3"));
    assert!(!delivers(&mut net, "h1", &to_h3(mac(1), "10.0.0.2"), "h3"));
    assert_eq!(net.view("s1:3").drops["ip_spoof"], 1);
    assert!(net.said("would_drop"));
    assert_eq!(net.view("s2:2").ips, [ip("10.0.0.2")]);
}

#[test]
fn the_suggestion_admits_the_network_as_it_was_seen_and_no_more() {
    let mut net = site("{enforce: false, dhcp: null}");
    let virtual_router = MacAddr([0, 0, 0x5e, 0, 1, 7]);
    let routed = |source| patched(&to_h3(mac(1), source), 22, &[63]);
    let honest = [
        ("h1", routed("192.0.2.1")),
        ("h1", routed("10.0.0.4")),
        ("h1", who_has(virtual_router, "10.0.0.7")),
        ("h2", who_has(virtual_router, "10.0.0.7")),
        ("h2", patched(&from_server(Offer, [10, 0, 0, 120].into()), 0, &mac(3).0)),
        ("x1", who_has(mac(8), "10.0.0.8")),
        ("x1", who_has(mac(9), "10.0.0.9")),
        // A failover address and a guest, which each of their ports has refused.
        ("h1", who_has(mac(1), "10.0.0.6")),
        ("h2", who_has(mac(2), "10.0.0.6")),
        ("x3", who_has(mac(10), "10.0.0.10")),
        ("x3", who_has(mac(9), "10.0.0.9")),
    ];
    for (host, frame) in &honest {
        assert!(delivers(&mut net, host, frame, "h3"), "{host}");
    }
    net.pass("h4", &to_h3(mac(4), "10.0.0.2"), "h3");
    net.kill_controller();
    net.start_controller().unwrap();
    net.settle().unwrap();

    let suggested = net.suggested().unwrap();
    suggested.validate().unwrap();
    net.apply(suggested);
    net.settle().unwrap();
    for (host, frame) in &honest {
        assert!(delivers(&mut net, host, frame, "h3"), "{host}: {:?}", net.settings());
    }
    for forged in [to_h3(mac(4), "10.0.0.2"), who_has(virtual_router, "10.0.0.7")] {
        assert!(!delivers(&mut net, "h4", &forged, "h3"));
    }
}
