//! Reachability, flooding and rerouting.

use std::collections::BTreeMap;

use secap::pipeline::{Content, Slot};

use crate::support::*;

#[test]
fn the_very_first_ping_to_a_silent_host_is_answered() {
    let mut net = silent_paper(|_| {});
    assert!(net.ping_within("h1", ip("10.0.0.3"), 100 * MILLISECOND).unwrap());
    assert_eq!(net.view("s1:1").mac, Some(mac(1)));
    assert_eq!(net.view("s3:3").ips, [ip("10.0.0.3")]);
    assert_eq!(net.role("s1:2"), Role::Link);
}

#[test]
fn a_broadcast_reaches_each_host_of_a_fat_tree_once() {
    let mut net = network("fattree,4", Options::default(), |_| {});
    net.greet();
    let hosts = net.topology().hosts.clone();
    hosts.iter().for_each(|host| net.tap(&host.name).unwrap());
    let frame = who_has(hosts[0].mac, &hosts[0].ipv4().unwrap().to_string());
    net.send(&hosts[0].name, &frame).unwrap();
    net.run(50 * MILLISECOND);
    for (index, host) in hosts.iter().enumerate() {
        let copies =
            net.receive(&host.name).unwrap().iter().filter(|got| got.frame == frame).count();
        assert_eq!(copies, usize::from(index > 0), "{}", host.name);
    }
    assert_eq!(net.counters().looped, 0);
}

#[test]
fn cables_plugged_in_under_broadcast_load_lock_nothing_and_do_not_loop() {
    let mut topology: Topology = "fattree,4".parse().unwrap();
    let late: Vec<_> = topology.links.iter().step_by(5).cloned().collect();
    let early: Vec<_> =
        topology.links.iter().filter(|link| !late.contains(link)).cloned().collect();
    topology.unplugged = late.iter().map(|[end, _]| end.clone()).collect();
    let options =
        Options { port_status: false, control_jitter: 3 * MILLISECOND, ..Options::default() };
    let mut net = Memory::new(topology, options).unwrap();
    net.settle_with(&early).unwrap();

    // The hosts are new too, so the floods come from sources that not every switch knows.
    late.iter().for_each(|[end, _]| net.set_link(end, true).unwrap());
    let hosts = net.topology().hosts.clone();
    for host in hosts.iter().cycle().take(160) {
        net.send(&host.name, &who_has(host.mac, &host.ipv4().unwrap().to_string())).unwrap();
        net.run(2 * MILLISECOND);
    }
    net.settle().unwrap();
    net.greet();
    assert_eq!(net.counters().looped, 0);
    assert!(net.links().iter().all(|link| link.state == LinkState::Verified));
    let alerts = net.take_events().into_iter().filter(|event| event.severity.as_str() == "alert");
    assert_eq!(alerts.collect::<Vec<_>>(), []);
}

#[test]
fn traffic_goes_round_each_dead_link() {
    for port_status in [true, false] {
        let mut net = network("fattree,4", Options { port_status, ..Options::default() }, |_| {});
        net.greet();
        for [end, _] in net.topology().links.clone().iter().step_by(11) {
            net.set_link(end, false).unwrap();
        }
        net.run(if port_status { 20 * MILLISECOND } else { 9 * SECOND });
        assert_eq!(net.links().iter().filter(|link| link.state == LinkState::Down).count(), 3);
        for host in net.topology().hosts.clone() {
            net.flush_neighbours(&host.name).unwrap();
        }
        net.greet();
    }
}

#[test]
fn a_switch_serves_two_hundred_ports() {
    let mut net = network("tree,1,200", Options::default(), |_| {});
    let last = net.topology().hosts[199].ipv4().unwrap();
    assert!(net.ping("h1", last.into()).unwrap());
}

#[test]
fn a_blocked_port_neither_sends_nor_receives() {
    let mut net = paper();
    net.ask(Request::Block { port: port("s1:1") });
    net.tap("h1").unwrap();
    assert!(!net.reaches("h1", "10.0.0.3") && !net.reaches("h3", "10.0.0.1"));
    assert_eq!(net.receive("h1").unwrap(), []);
    net.ask(Request::Unblock { port: port("s1:1") });
    assert!(net.reaches("h1", "10.0.0.3"));
}

#[test]
fn a_link_that_went_down_stays_closed_while_its_far_switch_is_out_of_touch() {
    let mut net = paper();
    net.set_control_channel("s2", false).unwrap();
    [false, true].into_iter().for_each(|up| net.set_link(&port("s1:2"), up).unwrap());
    for _ in 0..2 {
        net.run(20 * SECOND);
        assert_eq!(net.role("s1:2"), Role::Vetting);
        net.kill_controller();
        net.start_controller().unwrap();
    }
    net.set_control_channel("s2", true).unwrap();
    net.settle().unwrap();
    net.greet();
}

#[test]
fn failed_writes_during_a_change_of_the_tree_make_no_loop() {
    for seed in 0..6 {
        let mut net = network("testbed/ring.yaml", Options { seed, ..Options::default() }, |_| {});
        net.greet();
        let host = net.topology().hosts[0].clone();
        net.faults.failed_writes = 0.4;
        for name in net.topology().clone().switches().filter(|&name| *name != host.port.switch) {
            for in_touch in [false, true] {
                net.set_control_channel(name.as_str(), in_touch).unwrap();
                for _ in 0..20 {
                    net.send(&host.name, &who_has(host.mac, &host.ipv4().unwrap().to_string()))
                        .unwrap();
                    net.run(25 * MILLISECOND);
                }
            }
        }
        assert_eq!(net.counters().looped, 0, "seed {seed}");
    }
}

fn entries(net: &mut Memory) -> BTreeMap<(String, Slot), Content> {
    let mut all = BTreeMap::new();
    for name in net.topology().switches().map(ToString::to_string).collect::<Vec<_>>() {
        let device = net.device(&name).unwrap();
        let held = Slot::wildcards().into_iter().flat_map(|wanted| device.read(&wanted).unwrap());
        let held = held.filter_map(|entity| Slot::read(&entity));
        all.extend(held.map(|(slot, content)| ((name.clone(), slot), content)));
    }
    all
}

#[test]
fn a_new_host_or_a_dead_link_rewrites_only_the_entries_that_change() {
    let mut net = network("fattree,4", Options::default(), |_| {});
    assert!(net.reaches("h1", "10.0.0.9"));
    net.run(5 * SECOND);
    let (host, [end, _]) = (net.topology().hosts[3].clone(), net.topology().links[0].clone());
    let hello = who_has(host.mac, &host.ipv4().unwrap().to_string());
    let changes: [&dyn Fn(&mut Memory); 2] =
        [&|net| net.send(&host.name, &hello).unwrap(), &|net| net.set_link(&end, false).unwrap()];
    // A new host's row is written again on all 20 switches, once each of them has it. The tree
    // loses a link before it gains one, so the flood group at that end is written twice.
    for (change, twice) in changes.into_iter().zip([20, 1]) {
        let (before, written) = (entries(&mut net), net.counters().updates);
        change(&mut net);
        net.run(SECOND);
        let after = entries(&mut net);
        let gone = before.keys().filter(|key| !after.contains_key(key)).count();
        let differing = after.iter().filter(|(key, now)| before.get(key) != Some(now)).count();
        assert!(differing > 0);
        assert_eq!(net.counters().updates - written, (gone + differing + twice) as u64);
    }
}
