//! Restarts, takeovers and drift.

use secap::{
    control::{
        Controller,
        io::{Command, Input, Key},
    },
    pipeline::{self, Registers, tables},
    wire::Vlan,
};

use crate::support::*;

/// With a mode, a binding and a block that an operator has set.
fn operated(shape: &str) -> Memory {
    let mut net = network(shape, Options::default(), |_| {});
    net.greet();
    let ports: Vec<_> = net.topology().hosts.iter().map(|host| host.port.clone()).collect();
    net.set_mode(&ports[0].to_string(), Mode::Secure);
    net.ask(Request::Bind { port: ports[1].clone(), mac: mac(2), ips: vec![ip("10.0.0.2")] });
    net.ask(Request::Block { port: ports[ports.len() - 1].clone() });
    net.run(2 * SECOND);
    net
}

fn ports(net: &mut Memory) -> Vec<PortView> {
    let Response::Ports(ports) = net.ask(Request::Ports) else { unreachable!() };
    ports.into_iter().map(|view| PortView { drops: Default::default(), ..view }).collect()
}

#[test]
fn a_restart_or_a_takeover_writes_nothing_and_loses_no_ping() {
    for keeps_store in [true, false] {
        let mut net = operated("fattree,4");
        let (before, updates) = (ports(&mut net), net.counters().updates);
        net.take_events();
        net.kill_controller();
        if !keeps_store {
            net.lose_store();
        }
        net.start_controller().unwrap();
        for _ in 0..30 {
            assert!(net.ping_within("h1", ip("10.0.0.15"), 5 * MILLISECOND).unwrap());
        }
        net.run(10 * SECOND);
        ports(&mut net).iter().zip(&before).for_each(|(now, before)| assert_eq!(now, before));
        assert_eq!(net.counters().updates, updates, "with its store: {keeps_store}");
        assert!(net.take_events().iter().all(|event| !event.kind.starts_with("link_")));
    }
}

#[test]
fn a_change_is_saved_in_one_piece_and_before_its_reply() {
    let (config, now) = (Topology::paper().config, std::time::UNIX_EPOCH);
    let mut controller = Controller::new(config, Key([1; 32]), [1; 32], vec![], now).unwrap();
    let [_, commands] = [8, 9].map(|host| {
        let request = Request::Bind { port: port("s1:4"), mac: mac(host), ips: vec![] };
        controller.handle(Input::Request { id: 0, request }, now);
        controller.poll(now)
    });
    let [Command::Save(records), rest @ ..] = &commands[..] else { panic!("{commands:?}") };
    let stations = records.iter().filter(|record| record.kind == "station");
    let stations: Vec<_> = stations.map(|it| (it.key.clone(), it.value.is_some())).collect();
    assert_eq!(stations, [(mac(8).to_string(), false), (mac(9).to_string(), true)]);
    assert!(rest.iter().any(|command| matches!(command, Command::Reply { result: Ok(_), .. })));
    assert!(!rest.iter().any(|command| matches!(command, Command::Save(_))));
}

#[test]
fn locks_learned_while_the_controller_was_away_are_adopted() {
    let mut net = paper();
    net.kill_controller();
    net.inject(&port("s1:4"), &to_h3(mac(9), "10.0.0.9")).unwrap();
    net.start_controller().unwrap();
    net.settle().unwrap();
    assert_eq!(net.view("s1:4").ips, [ip("10.0.0.9")]);
    assert_eq!(net.verdict("s3:1", &to_h3(mac(9), "10.0.0.9")), "mac_owned");
}

#[test]
fn a_lock_revoked_while_its_switch_was_out_of_touch_is_not_adopted() {
    let mut net = paper();
    net.set_control_channel("s1", false).unwrap();
    net.run(SECOND);
    net.ask(Request::Unlock { port: port("s1:1") });
    net.kill_controller();
    net.set_control_channel("s1", true).unwrap();
    net.start_controller().unwrap();
    net.settle().unwrap();
    assert_eq!(net.register("s1:1", "mac_lock"), "-");
}

#[test]
fn a_profile_set_at_run_time_stands_until_the_file_changes_it() {
    let mut net = paper();
    let profile = |net: &mut Memory| match net.ask(Request::Status) {
        Response::Status(status) => status.profile,
        _ => unreachable!(),
    };
    net.ask(Request::SetProfile { profile: Profile::None });
    net.reconfigure(|config| config.meters.host = 60);
    net.kill_controller();
    net.start_controller().unwrap();
    assert_eq!(profile(&mut net), Profile::None);
    net.reconfigure(|config| config.profile = Profile::Secap);
    assert_eq!(profile(&mut net), Profile::Secap);
}

#[test]
fn a_restarted_switch_admits_no_spoofed_frame_on_its_way_back() {
    let mut net = operated("paper");
    net.kill_switch("s1").unwrap();
    net.run(10 * SECOND);
    net.faults.lost_packet_outs = 0.3;
    net.start_switch("s1").unwrap();
    ["h2", "h3"].iter().for_each(|host| net.tap(host).unwrap());
    let spoofs = [
        ("h4", who_has(mac(9), "10.0.0.9")),
        ("h4", who_has(mac(4), "10.0.0.1")),
        ("x1", who_has(mac(1), "10.0.0.1")),
    ];
    // Until a moment after its link is back, which lost discovery frames may put off.
    let is_back = |net: &mut Memory| {
        let was_verified = net.link("s1:2") == Some(LinkState::Verified);
        for _ in 0..1000 {
            spoofs.iter().for_each(|(host, frame)| net.send(host, frame).unwrap());
            net.run(MILLISECOND / 2);
        }
        was_verified
    };
    assert!((0..20).any(|_| is_back(&mut net)));
    let got = net.receive("h3").unwrap();
    assert!(got.iter().all(|got| spoofs.iter().all(|(_, frame)| got.frame != *frame)));
    assert!(net.ping_within("h1", ip("10.0.0.3"), 10 * MILLISECOND).unwrap());
}

#[test]
fn a_switch_that_is_out_of_touch_keeps_its_hosts_reachable() {
    let mut net = paper();
    net.set_control_channel("s2", false).unwrap();
    net.run(60 * SECOND);
    ["h1", "h2", "h3", "h4"].iter().for_each(|host| net.flush_neighbours(host).unwrap());
    net.greet();
}

#[test]
fn traffic_goes_round_a_dead_switch() {
    let mut net = network("fattree,4", Options::default(), |_| {});
    net.greet();
    let topology = net.topology().clone();
    let has_hosts = |name| topology.hosts.iter().any(|host| host.port.switch == name);
    for name in topology.switches().filter(|&name| !has_hosts(name.clone())) {
        net.kill_switch(name.as_str()).unwrap();
        net.run(100 * MILLISECOND);
        topology.hosts.iter().for_each(|host| net.flush_neighbours(&host.name).unwrap());
        net.greet();
        net.start_switch(name.as_str()).unwrap();
        net.settle().unwrap();
    }
    assert_eq!(net.counters().looped, 0);
}

#[test]
fn drift_is_found_and_mended() {
    let mut net = paper();
    let device = net.device("s1").unwrap();
    let (slot, _) = tables::scoped::owned_mac(Vlan::NONE.with(mac(3)), None, false);
    device.write(&slot.update(true, None)).unwrap();
    let tamper = pipeline::exchange(1, 1, &Registers::locks(Some(mac(9)), &[], true).0);
    device.packet_out(&tamper, Duration::ZERO, &mut |_| {});
    net.run(61 * SECOND);
    assert_eq!(net.take_events().iter().filter(|event| event.kind == "drift").count(), 2);
    assert_eq!(net.register("s1:1", "mac_lock"), "02:00:00:00:00:01");
    assert_eq!(net.verdict("s1:4", &who_has(mac(3), "10.0.0.9")), "mac_owned");
}
