//! Second ways to a guarded state: through DHCP, a takeover, a flap, a probe or a dead switch.

use dhcproto::v4::{DhcpOption, MessageType};
use frames::{dhcp, dhcp_frame, dhcp_reply};
use secap::{
    p4rt::v1::{PacketIn, PacketMetadata},
    pipeline::{CONTROLLER_MAC, Cause, Reason},
    testbed::memory::Cable,
    wire::{lldp::Lldp, nd},
};

use crate::support::*;

fn take_over(net: &mut Memory, change: impl FnOnce(&mut Config)) {
    net.kill_controller();
    net.lose_store();
    net.reconfigure(change);
    net.take_events();
    net.start_controller().unwrap();
}

fn request(client: MacAddr, kind: MessageType, options: Vec<DhcpOption>) -> Vec<u8> {
    dhcp_frame((client, [0; 4].into()), &dhcp(kind, client, options))
}

#[test]
fn g1_a_stolen_client_id_costs_its_owner_nothing() {
    for id in [[&[1], &mac(1).0[..]].concat(), vec![255, 1, 2, 3]] {
        let mut net = paper();
        net.tap("h1").unwrap();
        for (host, client) in [("h4", mac(4)), ("h1", mac(1))] {
            let id = DhcpOption::ClientIdentifier(id.clone());
            net.send(host, &request(client, MessageType::Discover, vec![id])).unwrap();
            net.run(30 * MILLISECOND);
        }
        let got = net.receive("h1").unwrap();
        assert!(got.iter().any(|got| dhcp_reply(&got.frame, MessageType::Offer).is_some()));
    }
}

#[test]
fn g2_the_learned_bound_outlives_a_takeover() {
    let mut net = paper();
    net.run(SECOND);
    take_over(&mut net, |_| {});
    net.settle().unwrap();
    net.bridge_spares(MILLISECOND / 10);
    net.run(2500 * MILLISECOND);
    assert!(net.said("link_rejected") && !net.said("link_verified"));
}

#[test]
fn g3_inherited_links_meet_the_plan_the_profile_and_the_declared_bound() {
    let changes: [fn(&mut Config); 3] = [
        |config| config.links.plan = Topology::paper().links,
        |config| config.profile = Profile::Layered,
        |config| {
            config.links.checks = [("round_trip".parse().unwrap(), "gate".parse().unwrap())].into()
        },
    ];
    for change in changes {
        let mut net = paper_with(|config| config.profile = Profile::Topoguard);
        net.bridge_spares(2 * MILLISECOND);
        net.run(2 * SECOND);
        assert_eq!(net.role("s1:4"), Role::Link);
        take_over(&mut net, change);
        net.run(5 * SECOND);
        assert_eq!(["s1:4", "s1:2"].map(|at| net.role(at)), [Role::Vetting, Role::Link]);
    }
    let mut net = paper();
    take_over(&mut net, |config| config.links.round_trip.bound = Some(MILLISECOND / 20));
    net.run(SECOND);
    assert_eq!(net.role("s1:2"), Role::Vetting);
}

#[test]
fn g4_an_attempt_that_is_cut_short_counts() {
    let mut net = paper();
    net.bridge_spares(MILLISECOND);
    net.tap("x1").unwrap();
    for _ in 0..200 {
        net.run(300 * MILLISECOND);
        [false, true].into_iter().for_each(|up| net.set_link(&port("s1:4"), up).unwrap());
    }
    let frames = net.receive("x1").unwrap().into_iter().filter_map(|got| Lldp::parse(&got.frame));
    let samples = frames.filter(|lldp| lldp.message != 1).count();
    // Six attempts fit in a minute of waits that double.
    assert!((1..=6 * 256).contains(&samples), "{samples} samples");
}

#[test]
fn g5_a_static_binding_does_not_move_back() {
    let mut net = paper();
    net.move_host("h1", &port("s3:1")).unwrap();
    assert!(net.reaches("h1", "10.0.0.2"));
    net.ask(Request::Bind { port: port("s3:1"), mac: mac(1), ips: vec![ip("10.0.0.1")] });
    net.readdress("x1", mac(1), &["10.0.0.1/24".parse().unwrap()]).unwrap();
    net.move_host("x1", &port("s1:1")).unwrap();
    net.send("x1", &who_has(mac(1), "10.0.0.1")).unwrap();
    net.run(3 * SECOND);
    assert_eq!((net.view("s3:1").mac, net.view("s1:1").mac), (Some(mac(1)), None));
}

#[test]
fn g6_an_answer_to_no_probe_is_ignored() {
    let (own, local) = ([10, 0, 0, 1].into(), nd::link_local(mac(1)));
    let arp = |to| Arp::reply((mac(1), own), (to, [0; 4].into())).emit(&Ethernet::new(mac(1), to));
    let advertisement = nd::Neighbour {
        dst: nd::link_local(CONTROLLER_MAC),
        ..nd::Neighbour::advertise(local, mac(1))
    };
    let advertisement = advertisement.emit(&Ethernet::new(mac(1), CONTROLLER_MAC));
    for answer in [arp(CONTROLLER_MAC), arp(MacAddr([2, 0x53, 0x45, 1, 2, 3])), advertisement] {
        let mut net = paper();
        assert!(net.reaches("h1", "fe80::ff:fe00:2"));
        net.move_host("h1", &port("s3:1")).unwrap();
        assert!(net.reaches("h1", "10.0.0.2"));
        // Whoever has the old port now says that the host is back there.
        net.move_host("x1", &port("s1:1")).unwrap();
        assert_eq!(net.verdict("s1:1", &answer), "controller");
        net.run(3 * SECOND);
        assert_eq!(net.view("s3:1").mac, Some(mac(1)));
    }
}

#[test]
fn g7_a_client_that_keeps_changing_its_address_is_bounded() {
    for (mode, most_changes) in [(Mode::Open, 14), (Mode::Secure, 14), (Mode::MultiHost, 43)] {
        let mut net = paper();
        net.set_mode("s1:4", mode);
        // The links' own checks end first.
        net.run(SECOND);
        net.take_events();
        let before = net.counters().updates;
        for n in 0..500u32 {
            let wanted = DhcpOption::RequestedIpAddress([10, 0, 0, 120 + (n % 2) as u8].into());
            net.send("x1", &request(mac(9), MessageType::Request, vec![wanted])).unwrap();
            net.run(20 * MILLISECOND);
        }
        // Each change is two rows on each switch, and the port's role.
        let updates = net.counters().updates - before;
        assert!((20..=7 * most_changes + 10).contains(&updates), "{updates} updates when {mode}");
        assert!(net.said("address_churn") && net.take_events().len() < 30);
        net.greet();
    }
}

#[test]
fn g8_a_binding_that_is_taken_names_the_port_that_loses_it() {
    let mut net = paper();
    let bind =
        |at, host| Request::Bind { port: port(at), mac: mac(host), ips: vec![ip("10.0.0.1")] };
    net.ask(bind("s1:1", 1));
    net.ask(bind("s1:4", 9));
    assert_eq!(net.view("s1:4").ips, [ip("10.0.0.1")]);
    let told = net.take_events().into_iter().filter(|event| event.kind == "binding_taken");
    assert_eq!(told.map(|event| event.port).collect::<Vec<_>>(), [Some(port("s1:1"))]);
}

#[test]
fn g9_a_port_whose_far_switch_is_dead_stops_skipping_the_checks() {
    let losses: [fn(&mut Memory); 3] = [
        |_| {},
        |net| take_over(net, |_| {}),
        |net| {
            net.kill_controller();
            net.start_controller().unwrap();
        },
    ];
    for lose_controller in losses {
        let mut net = paper();
        net.kill_switch("s3").unwrap();
        lose_controller(&mut net);
        // Whoever holds the cable now returns all that it carries.
        net.watch(&port("s2:3")).unwrap();
        for _ in 0..100 {
            net.run(100 * MILLISECOND);
            for sent in net.watch(&port("s2:3")).unwrap() {
                net.inject(&port("s2:3"), &sent.frame).unwrap();
                net.inject(&port("s2:3"), &patched(&sent.frame, 38, &[3])).unwrap();
            }
        }
        assert_eq!(net.verdict("s2:3", &who_has(mac(9), "10.0.0.1")), "vetting");
        net.start_switch("s3").unwrap();
        net.settle().unwrap();
        net.greet();
    }
}

#[test]
fn a_switch_that_still_forwards_keeps_its_links_through_a_takeover() {
    let mut net = paper();
    net.set_cable(&port("s2:3"), Cable { loss: 0.05, ..Cable::default() }).unwrap();
    net.set_control_channel("s3", false).unwrap();
    take_over(&mut net, |_| {});
    net.run(120 * SECOND);
    assert_eq!(net.link("s2:3"), Some(LinkState::Verified));
}

#[test]
fn a_report_that_names_a_port_the_switch_lacks_is_refused() {
    use secap::control::{
        Controller,
        io::{Command, Input, Key},
    };
    let (mut config, now, switch) =
        (Topology::paper().config, std::time::UNIX_EPOCH, port("s1:1").switch);
    config.switches.retain(|name, _| *name == switch);
    config.switches.values_mut().for_each(|it| it.ports.clear());
    let mut controller = Controller::new(config, Key([1; 32]), [1; 32], vec![], now).unwrap();
    let mut give = |input| {
        controller.handle(input, now);
        controller.poll(now)
    };
    let [Command::Read { id, .. }] = give(Input::Connected { switch: switch.clone() })[..] else {
        panic!("the switch is not read");
    };
    give(Input::ReadDone { switch: switch.clone(), id, result: Ok(vec![]) });
    give(Input::Written { switch: switch.clone(), failed: vec![] });
    let mut acts_on = |first: Option<Input>, cause: Cause, reason: Reason| {
        first.map(&mut give);
        let fields = (1..).zip([cause as u8, 0, reason as u8, 2, 0]);
        let metadata =
            fields.map(|(metadata_id, it)| PacketMetadata { metadata_id, value: vec![it] });
        let packet =
            PacketIn { payload: who_has(mac(9), "10.0.0.9"), metadata: metadata.collect() };
        !give(Input::PacketIn { switch: switch.clone(), packet }).is_empty()
    };
    // Until the switch lists its ports, it may have one that the configuration lacks.
    assert!(acts_on(None, Cause::Drop, Reason::Unconfigured));
    assert!(
        !acts_on(None, Cause::Drop, Reason::MacSpoof) && !acts_on(None, Cause::Learn, Reason::None)
    );
    let listed = Input::PortStatus { port: port("s1:1"), up: true };
    assert!(!acts_on(Some(listed), Cause::Drop, Reason::Unconfigured));
}
