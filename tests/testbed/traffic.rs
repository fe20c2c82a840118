//! Ordinary traffic on a working network.

use std::{net::IpAddr, time::Duration};

use secap::{
    testbed::{Network, Wait},
    wire::MacAddr,
};
use serde_json::Value;

use crate::bed::{Bed, assert_has, until};

crate::on_each_target! { "needs namespaces, ping and iperf3":
    hosts_talk_and_their_locks_are_in_the_switch,
    changing_the_mode_loses_no_ping,
    a_fat_tree_takes_a_new_cable_under_broadcast_load,
    a_pulled_cable_is_routed_around,
    scenarios_can_tap_relay_and_readdress,
}

fn hosts_talk_and_their_locks_are_in_the_switch(target: &str) {
    let bed = Bed::up(target, "paper");
    assert_eq!([bed.link_state("s1:2"), bed.link_state("s2:3")], ["verified"; 2]);
    assert_has(&bed.sh("h1", "ping -c 3 -i 0.05 -W 10 10.0.0.3"), " 0% packet loss");
    bed.await_ping("h1", "fe80::ff:fe00:3%eth0");
    bed.await_ping("h1", "-M do -s 1472 10.0.0.3");

    let _server = bed.spawn("h3", "iperf.log", "iperf3 --server --forceflush");
    until("iperf3 listens", || bed.read("iperf.log").contains("listening"));
    let report: Value = serde_json::from_str(&bed.sh("h1", "iperf3 -c 10.0.0.3 -n 4M -J")).unwrap();
    assert!(report["end"]["sum_received"]["bytes"].as_u64().unwrap() > 0, "{report}");

    let registers = bed.secap("registers s1 --port 1");
    assert_has(&registers, "02:00:00:00:00:01");
    assert_has(&registers, "10.0.0.1");
    for spare in ["s1:4", "s3:1"] {
        assert_eq!(bed.port(spare)["mac"], Value::Null, "a spare host has spoken");
    }
    ["s1:1", "s1:3", "s2:2", "s3:3"].into_iter().for_each(|port| bed.assert_no_drops(port));
    assert_eq!(bed.sh("x1", "cat /sys/class/net/eth0/statistics/tx_packets"), "0\n");
}

fn changing_the_mode_loses_no_ping(target: &str) {
    let bed = Bed::up(target, "paper");
    bed.secap("bind s1:1 --mac 02:00:00:00:00:01 --ip 10.0.0.1");
    let stream = bed.stream("h1", "10.0.0.3");
    for mode in ["secure", "multi-host", "open", "multi-host", "secure", "open"] {
        bed.secap(&format!("mode set s1 {mode}"));
        assert_eq!(bed.port("s1:1")["mode"], mode);
        stream.advance();
    }
    stream.assert_none_lost();
}

/// A broadcast of a type set aside for experiments, which carries a number.
pub fn numbered_broadcast(from: MacAddr, number: u32) -> Vec<u8> {
    [&MacAddr::BROADCAST.0[..], &from.0, &[0x88, 0xb5], &number.to_be_bytes(), &[0; 42]].concat()
}

pub fn numbers_received(network: &mut dyn Network, host: &str) -> Vec<u32> {
    let frames = network.receive(host).unwrap().into_iter().map(|captured| captured.frame);
    let ours = frames.filter(|frame| frame[12..14] == [0x88, 0xb5]);
    ours.map(|frame| u32::from_be_bytes(frame[14..18].try_into().unwrap())).collect()
}

fn a_fat_tree_takes_a_new_cable_under_broadcast_load(target: &str) {
    let shape: secap::testbed::Topology = "fattree,4".parse().unwrap();
    let hosts = shape
        .hosts
        .iter()
        .map(|host| format!("  {}: {{port: {}, ips: [{}]}}\n", host.name, host.port, host.ips[0]));
    let (hosts, links): (String, _) = (hosts.collect(), &shape.links);
    let bed =
        Bed::from_yaml(target, &format!("hosts:\n{hosts}links: {links:?}\nunplugged: [s1:3]"));
    let mut network = bed.open();
    shape.hosts.iter().for_each(|host| network.tap(&host.name).unwrap());

    let mut sent = 0;
    let mut broadcast = |network: &mut dyn Network| {
        for _ in 0..4 {
            sent += 1;
            network.send("h1", &numbered_broadcast(shape.hosts[0].mac, sent)).unwrap();
            network.wait(Duration::from_millis(10)).unwrap();
        }
    };
    broadcast(&mut network);
    assert_ne!(bed.link_state("s1:3"), "verified");
    network.set_link(&"s1:3".parse().unwrap(), true).unwrap();
    until("the new cable is verified", || {
        broadcast(&mut network);
        bed.link_state("s1:3") == "verified"
    });
    broadcast(&mut network);
    network.settle().unwrap();

    for (from, to) in shape.hosts.iter().flat_map(|a| shape.hosts.iter().map(move |b| (a, b))) {
        let reached = network.ping(&from.name, to.ips[0].addr()).unwrap();
        assert!(reached, "{} does not reach {}", from.name, to.name);
    }
    assert_eq!(numbers_received(&mut network, "h1"), [0; 0], "broadcasts came back");
    for host in &shape.hosts[1..] {
        let mut numbers = numbers_received(&mut network, &host.name);
        numbers.sort();
        assert!(numbers.len() > sent as usize / 2, "{} got {numbers:?} of {sent}", host.name);
        assert!(numbers.is_sorted_by(|a, b| a < b), "{} got copies: {numbers:?}", host.name);
    }
}

fn a_pulled_cable_is_routed_around(target: &str) {
    // With port status, discovery is left too slow to be what notices.
    let links =
        if target == "embedded" { "{timeout: 10m}" } else { "{interval: 200ms, timeout: 2s}" };
    let ring = include_str!("../../testbed/ring.yaml");
    let bed = Bed::from_yaml(target, &format!("{ring}\ncontroller: {{links: {links}}}"));
    bed.await_ping("h1", "10.0.0.2");
    bed.secap("testbed link s1:2 down");
    let noticed = until("the link is down", || bed.link_state("s1:2") != "verified");
    let mended = until("there is another way", || bed.pings("h1", "10.0.0.2"));
    println!("{target}: noticed after {noticed:?}, rerouted {mended:?} later");

    // A switch starts with a cable out, and takes it back later.
    bed.secap("testbed kill s1");
    bed.secap("testbed start s1");
    bed.await_ping("h1", "10.0.0.2");
    bed.secap("testbed link s2:3 up");
    until("the link is back", || bed.link_state("s1:2") == "verified");
    bed.secap("testbed link s1:3 down");
    bed.await_ping("h1", "10.0.0.3");
}

fn scenarios_can_tap_relay_and_readdress(target: &str) {
    let bed = Bed::up(target, "paper");
    exercise(&mut bed.open());
}

#[test]
fn the_network_in_memory_behaves_as_a_real_one() {
    exercise(&mut secap::testbed::Memory::start(secap::testbed::Topology::paper()).unwrap());
}

/// Goes through what [`Network`] offers, on the paper topology.
pub fn exercise(network: &mut dyn Network) {
    let [h1, h3, x3] =
        ["h1", "h3", "x3"].map(|name| network.topology().host(name).unwrap().clone());
    for address in [h3.ips[0].addr(), h3.link_local().into()] {
        assert!(network.ping("h1", address).unwrap(), "{address}");
        assert_eq!(network.neighbour("h1", address).unwrap(), Some(h3.mac));
    }
    network.flush_neighbours("h1").unwrap();
    assert_eq!(network.neighbour("h1", h3.ips[0].addr()).unwrap(), None);

    let fresh: IpAddr = [10, 0, 0, 77].into();
    assert!(!network.ping_within("h1", fresh, Duration::from_millis(50)).unwrap());
    network.readdress("x3", x3.mac, &["10.0.0.77/24".parse().unwrap()]).unwrap();
    assert!(network.ping("h1", fresh).unwrap());

    // h2 passes what it hears from h1 to h4, which sends it on later, tagged, as its own.
    let (delay, h4) = (Duration::from_millis(30), network.topology().host("h4").unwrap().mac);
    let sent = numbered_broadcast(h1.mac, 7);
    let relayed = [&sent[..6], &h4.0, &[0x81, 0x00, 0x00, 0x05], &sent[12..]].concat();
    let (heard, changed) = (sent.clone(), relayed.clone());
    let relay = move |_, frame: &mut Vec<u8>| {
        (std::mem::replace(frame, changed.clone()) == heard).then_some(delay)
    };
    network.relay("h2", "h4", Box::new(relay)).unwrap();
    network.tap("h3").unwrap();
    let start = network.now();
    network.send("h1", &sent).unwrap();
    let mut seen = Vec::new();
    let arrived = network.wait_until(Duration::from_secs(30), |network| {
        seen.extend(network.receive("h3")?);
        Ok(seen.iter().any(|captured| captured.frame == relayed && captured.time >= start + delay))
    });
    assert!(arrived.unwrap(), "{seen:02x?}");
    network.stop_relays();

    network.set_link(&h3.port, false).unwrap();
    assert!(!network.ping_within("h1", h3.ips[0].addr(), Duration::from_millis(50)).unwrap());
    network.set_link(&h3.port, true).unwrap();
    assert!(network.ping("h3", h1.ips[0].addr()).unwrap());
    assert!(!network.events().unwrap().is_empty());
}
