//! Every scenario of `secap attack`: it works with the defences off, and not with them on.

use secap::{
    config::PortHistory,
    lab::attacks::{self, Attack, Stage},
};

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
    ("mac-rewriting-relay", "lldp_chassis"),
    ("stamp-forging-relay", "link_rejected"),
    ("udp-relay", "link_rejected"),
    ("topology-freezing", "lldp_forged"),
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
    let tested_apart = [
        "port-probing",
        "switch-overload",
        "compromised-switch",
        "splice",
        "part-time-splice",
        "reverse-loop",
    ];
    assert_eq!(others, tested_apart);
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
fn a_slow_switch_does_not_pass_for_a_defence() {
    let slow = Options { control_latency: 150 * MILLISECOND, ..Options::default() };
    let mut net = network("paper", slow, |_| {});
    let mut stage = Stage::new(&mut net).unwrap();
    for (name, _) in EXPECTED {
        let run = stage.run(named(name), Profile::None).unwrap();
        assert!(run.succeeded, "{name}: {run:#?}");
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
        let links = secap::control::ask::Asks::link_details(&mut net).unwrap();
        let listed: Vec<_> =
            links.iter().flat_map(|link| &link.suspects).map(|it| it.as_str()).collect();
        assert!(listed == ["s2"] || listed == ["s1", "s3"], "{profile}: {listed:?}");
    }
    let mut net = paper_with(|config| config.links.plan = Topology::paper().links);
    assert!(!succeeds(&mut net, Profile::Layered));
}

fn play(net: &mut Memory, name: &str, profile: Profile) -> attacks::Run {
    Stage::new(net).unwrap().run(named(name), profile).unwrap()
}

#[test]
fn a_splice_is_found_unless_it_is_bypassed_part_of_the_time() {
    let mut net = paper();
    let trial = named("splice").trial(&mut Stage::new(&mut net).unwrap()).unwrap();
    assert!(trial.stopped, "{trial:#?}");
    assert!(
        trial.on.evidence.iter().any(|seen| seen.message.contains("timed again")),
        "{trial:#?}"
    );
    assert!(play(&mut net, "part-time-splice", Profile::Layered).succeeded);
}

#[test]
fn forged_stamps_beat_the_variance_check() {
    assert!(play(&mut paper(), "stamp-forging-relay", Profile::Secap).succeeded);
}

#[test]
fn the_reverse_loop_finds_no_loop_to_start() {
    let mut net = paper();
    let mut stage = Stage::new(&mut net).unwrap();
    for &profile in Profile::ALL {
        assert!(!stage.run(named("reverse-loop"), profile).unwrap().succeeded, "{profile}");
    }
}

#[test]
fn port_amnesia_beats_topoguard_unless_its_history_is_kept() {
    for (history, profile, succeeds) in [
        (None, Profile::Topoguard, true),
        (Some(PortHistory::UntilUnlock), Profile::Topoguard, false),
        (None, Profile::Secap, false),
        (Some(PortHistory::UntilDown), Profile::Secap, true),
    ] {
        let mut net = paper();
        let mut settings = net.settings();
        settings.edge.vetting.port_history = history;
        net.apply(settings);
        assert_eq!(
            play(&mut net, "port-amnesia", profile).succeeded,
            succeeds,
            "{history:?}, {profile}"
        );
    }
}

/// Case V6.
pub fn port_probing_needs_a_static_binding(start: impl Fn(Topology) -> Box<dyn Network>) {
    for is_static in [false, true] {
        let mut topology = Topology::paper();
        if is_static {
            declare("ports: {s1:1: {mac: 02:00:00:00:00:01, ips: [10.0.0.1]}}")(
                &mut topology.config,
            );
        }
        let mut net = start(topology);
        let run =
            Stage::new(&mut *net).unwrap().run(named("port-probing"), Profile::Layered).unwrap();
        assert_eq!(run.succeeded, !is_static, "{run:#?}");
        let alert = if is_static { "move_refused" } else { "move_undone" };
        assert!(run.evidence.iter().any(|seen| seen.reason == alert), "{run:#?}");
        assert!(net.ping("h1", ip("10.0.0.3")).unwrap());
    }
}

#[test]
fn port_probing_raises_an_alert_and_a_static_binding_stops_it() {
    for port_status in [true, false] {
        port_probing_needs_a_static_binding(|topology| {
            let mut net =
                Memory::new(topology, Options { port_status, ..Options::default() }).unwrap();
            net.settle().unwrap();
            Box::new(net)
        });
    }
}

/// Every scenario whose goal is a link, on a network with `links.admit: approve`.
pub fn no_relay_gets_a_link(mut stage: Stage, profile: Profile) {
    let is_for_a_link =
        |it: &&Attack| it.goal.contains("link is verified") || it.name.ends_with("splice");
    for attack in attacks::all().filter(is_for_a_link) {
        if stage.lacks(attack).is_none() {
            let run = stage.run(attack, profile).unwrap();
            assert!(!run.succeeded && run.victim_reachable, "{}: {run:#?}", attack.name);
        }
    }
}

#[test]
fn with_approval_no_relay_gets_a_link() {
    // No check of `topoguard` stands in a relay's way.
    for profile in [Profile::Layered, Profile::Topoguard] {
        let mut net = paper();
        crate::approval::require_approval(&mut net);
        no_relay_gets_a_link(Stage::new(&mut net).unwrap(), profile);
        assert!(net.said("link_waiting"));
    }
}
