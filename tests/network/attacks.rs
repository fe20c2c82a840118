//! Every scenario of `secap attack`: it works with the defences off, and not with them on.

use secap::lab::attacks::{self, Attack, Stage};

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
    ("udp-relay", "link_rejected"),
    ("port-amnesia", "lldp_host_port"),
    ("lldp-flood", "rate_limit"),
];

pub fn named(name: &str) -> &'static Attack {
    attacks::all().find(|attack| attack.name == name).unwrap()
}

pub fn every_attack_is_stopped(net: &mut dyn Network) {
    let mut stage = Stage::new(net).unwrap();
    let possible = attacks::all().filter(|it| stage.lacks(it).is_none()).map(|it| it.name);
    let others: Vec<_> = possible.filter(|name| EXPECTED.iter().all(|it| it.0 != *name)).collect();
    assert_eq!(others, ["switch-overload", "compromised-switch"], "they have tests of their own");
    for (name, reason) in EXPECTED {
        let trial = named(name).trial(&mut stage).unwrap();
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
    named("lldp-relay").trial(&mut stage).unwrap();
    stage.restore().unwrap();

    assert_eq!(net.view("s1:1").mode, Mode::Secure);
    assert_eq!(net.register("s1:4", "ipv4_lock"), "10.0.0.9");
    assert_eq!(net.links().len(), 2);
    assert_eq!(net.verdict("s1:3", &to_h3(mac(9), "10.0.0.4")), "mac_spoof");
    net.greet();
}

#[test]
fn overloading_a_switch_removes_a_link_only_with_the_meters_off() {
    let mut topology = Topology::paper();
    let links = &mut topology.config.links;
    (links.interval, links.timeout) = (200 * MILLISECOND, 600 * MILLISECOND);
    let mut net = attacks::in_memory(topology).unwrap();
    let trial = named("switch-overload").trial(&mut Stage::new(&mut net).unwrap()).unwrap();
    assert!(trial.stopped, "{trial:#?}");
}

#[test]
fn a_compromised_switch_is_stopped_by_stealthy_probes_or_a_plan() {
    let succeeds = |net: &mut Memory, profile| {
        Stage::new(net).unwrap().run(named("compromised-switch"), profile).unwrap().succeeded
    };
    let mut net = paper();
    assert!(succeeds(&mut net, Profile::None));
    for profile in [Profile::Spv, Profile::Layered] {
        // A bound that lets it pass for a cable.
        let mut net = paper_with(|config| config.links.round_trip.bound = Some(MILLISECOND));
        assert_eq!(succeeds(&mut net, profile), profile == Profile::Layered);
        net.run(15 * SECOND);
        let suspect = net.take_events().into_iter().find(|event| event.kind == "switch_suspect");
        assert_eq!(suspect.and_then(|event| event.switch), "s2".parse().ok(), "{profile}");
    }
    let mut net = paper_with(|config| config.links.plan = Topology::paper().links);
    assert!(!succeeds(&mut net, Profile::Layered));
}
