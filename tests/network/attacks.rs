//! Every scenario of `secap attack`: it works with the defences off, and not with them on.

use secap::lab::attacks::{self, Stage};

use crate::support::*;

/// Each scenario, with a reason that must be among those given for stopping it.
pub const EXPECTED: &[(&str, &str)] = &[
    ("mac-spoof", "mac_spoof"),
    ("ip-spoof", "ip_spoof"),
    ("arp-poison", "arp_spoof"),
    ("host-hijack", "mac_owned"),
    ("address-claim", "ip_owned"),
    ("vlan-spoof", "ip_spoof"),
    ("snap-spoof", "encapsulation"),
    ("ipv6-spoof", "ip_owned"),
    ("nd-poison", "ip_owned"),
    ("rogue-router", "rogue_router"),
    ("hidden-router", "nd_hidden"),
    ("persona-hijack", "dhcp_client"),
    ("rogue-dhcp", "rogue_dhcp"),
    ("dhcp-starvation", "dhcp_refused"),
    ("lldp-forge", "lldp_forged"),
    ("lldp-replay", "lldp_replayed"),
    ("lldp-relay", "link_rejected"),
    ("full-relay", "link_rejected"),
    ("smooth-relay", "link_rejected"),
    ("port-amnesia", "lldp_host_port"),
    ("lldp-flood", "rate_limit"),
];

pub fn every_attack_is_stopped(net: &mut dyn Network) {
    let mut stage = Stage::new(net).unwrap();
    assert_eq!(attacks::all().filter(|it| stage.lacks(it).is_none()).count(), EXPECTED.len());
    for (name, reason) in EXPECTED {
        let attack = attacks::all().find(|attack| attack.name == *name).unwrap();
        let trial = attack.trial(&mut stage).unwrap();
        assert!(trial.stopped, "{trial:#?}");
        assert!(trial.on.evidence.iter().any(|seen| seen.reason == *reason), "{trial:#?}");
    }
    stage.restore().unwrap();
}

#[test]
fn every_attack_is_stopped_with_and_without_port_status() {
    for port_status in [true, false] {
        let mut net = network("paper", Options { port_status, ..Options::default() }, |_| {});
        every_attack_is_stopped(&mut net);
    }
}

#[test]
fn the_network_is_left_as_it_was_found() {
    let mut net = paper();
    net.set_mode("s1:1", Mode::Secure);
    net.ask(Request::Bind { port: port("s1:4"), mac: mac(9), ips: vec![ip("10.0.0.9")] });
    let mut stage = Stage::new(&mut net).unwrap();
    attacks::all().find(|it| it.name == "lldp-relay").unwrap().trial(&mut stage).unwrap();
    stage.restore().unwrap();

    assert_eq!(net.view("s1:1").mode, Mode::Secure);
    assert_eq!(net.register("s1:4", "ipv4_lock"), "10.0.0.9");
    assert_eq!(net.links().len(), 2);
    assert_eq!(net.verdict("s1:3", &to_h3(mac(9), "10.0.0.4")), "mac_spoof");
    net.greet();
}
