//! Loops, storms and spanning-tree frames.

use super::*;

const DESK: MacAddr = mac(9);
const CABLE: Duration = Duration::from_micros(200);
const TWO_PORTS: &str = "ports: {s1:4: {mode: multi-host}, s3:1: {mode: multi-host}}";

fn closed(net: &mut Memory) -> Vec<&'static str> {
    ["s1:4", "s3:1"].into_iter().filter(|at| net.role(at) == Role::Blocked).collect()
}

/// A host on a desk switch that has a cable to each of two ports sends one broadcast. Returns the
/// copies that reach h2 in two seconds.
fn broadcast_from_the_desk(net: &mut Memory) -> usize {
    let frame = who_has(DESK, "10.0.0.9");
    net.tap("h2").unwrap();
    ["x1", "x3"].iter().for_each(|host| net.send(host, &frame).unwrap());
    net.run_with_desk_switch(2 * SECOND);
    net.receive("h2").unwrap().iter().filter(|got| got.frame == frame).count()
}

#[test]
fn a_desk_switch_with_two_cables_loses_one_until_the_loop_is_gone() {
    let mut net = site(TWO_PORTS);
    let start = net.calendar();
    assert!(broadcast_from_the_desk(&mut net) < 400);
    let alert = net.events().unwrap().into_iter().find(|it| it.kind == "loop_closed").unwrap();
    assert!(alert.time < start + SECOND);
    for _ in 0..10 {
        assert_eq!(closed(&mut net).len(), 1);
        assert_eq!(broadcast_from_the_desk(&mut net), 1);
    }
    let open = if closed(&mut net) == ["s1:4"] { "x3" } else { "x1" };
    let to_desk = datagram((mac(2), ip("10.0.0.2")), (DESK, ip("10.0.0.9")));
    assert!(delivers(&mut net, "h2", &to_desk, open) && net.reaches("h1", "10.0.0.3"));

    net.run(4 * SECOND);
    assert!(closed(&mut net).is_empty() && net.said("loop_ended"));
}

#[test]
fn without_the_guards_one_broadcast_is_a_storm() {
    let mut net = site(&format!("{{profile: none, {TWO_PORTS}}}"));
    let copies = broadcast_from_the_desk(&mut net);
    assert!(copies > 1000, "{copies} copies");
}

#[test]
fn a_loop_behind_one_port_is_held_to_its_storm_limit_and_reported() {
    for (limit, copies) in [(100, 100..500), (0, 2000..100_000)] {
        let mut net = site(&format!("ports: {{s1:4: {{mode: multi-host, storm: {limit}}}}}"));
        let frame = who_has(DESK, "10.0.0.9");
        assert_eq!(net.verdict("s1:4", &frame), "admit");
        // The loop hands the port every broadcast again, those from the network too.
        net.relay("x1", "x1", Box::new(|_, _| Some(CABLE))).unwrap();
        net.tap("h2").unwrap();
        for _ in 0..3000 {
            net.send("x1", &frame).unwrap();
            net.run(MILLISECOND / 2);
        }
        let got = net.receive("h2").unwrap().len();
        assert!(copies.contains(&got), "{got} at {limit}");
        assert_eq!(net.view("s1:4").drops.contains_key("storm"), limit > 0);
        assert!(limit == 0 || net.said("loop_behind_port"));
        assert!(delivers(&mut net, "x1", &to_h3(DESK, "10.0.0.9"), "h3"));
        assert!(net.reaches("h4", "10.0.0.2") && closed(&mut net).is_empty());
    }
}

#[test]
fn a_probe_that_a_host_passes_on_reaches_nobody() {
    let mut net = site("{}");
    let forged = to_h3(mac(1), "10.0.0.1");
    let got = net.pass("h4", &forged, "h4");
    let probe = got.iter().find(|frame| frame[12..14] == [0x88, 0xb6]).expect("no loop probe");
    for frame in
        [probe.clone(), patched(probe, 6, &mac(4).0), frames::tagged(probe, &[(0x8100, 0)])]
    {
        net.pass("h4", &frame, "h1");
        assert!(["s1:1", "s2:2", "s3:3"].iter().all(|at| net.role(at) == Role::Edge));
    }
    assert!(!delivers(&mut net, "h4", &patched(probe, 6, &mac(4).0), "h1"));
}

#[test]
fn a_host_on_a_bridge_within_a_link_cannot_poison_arp() {
    let mut net = site("{}");
    let forged = who_has(mac(9), "10.0.0.1");
    assert_eq!(net.verdict("s2:1", &forged), "arp_spoof");
    assert_eq!(site("profile: none").verdict("s2:1", &forged), "admit");
    assert_eq!(net.verdict("s2:1", &who_has(mac(1), "10.0.0.1")), "admit");
}

#[test]
fn a_links_own_probes_avoid_the_addresses_that_it_guards() {
    let ips = Vec::from_iter((10..100).map(|n| format!("10.0.0.{n}"))).join(", ");
    let shared = format!("shared: [{{ports: [s1:1, s2:2], ips: [{ips}]}}]");
    let mut net = site(&format!("{{links: {{stealth: {{interval: 10ms}}}}, {shared}}}"));
    net.run(25 * SECOND);
    for at in ["s1:2", "s2:1", "s2:3", "s3:2"] {
        assert!(!net.view(at).drops.contains_key("arp_spoof"), "{at}");
    }
}

#[test]
fn bpdus_are_flooded_only_from_a_port_that_is_trusted_for_them() {
    let bpdu = Ethernet::new(mac(1), MacAddr([1, 0x80, 0xc2, 0, 0, 0]));
    let bpdu = bpdu.emit(38, &[&[0x42, 0x42, 3][..], &[0; 35]].concat());
    for (yaml, verdict) in
        [("{}", "bpdu"), ("ports: {s1:1: {trust: [bpdu]}}", "admit"), ("profile: none", "admit")]
    {
        let mut net = site(yaml);
        assert_eq!(net.verdict("s1:1", &bpdu), verdict);
        assert!(net.reaches("h1", "10.0.0.2"));
    }
}
