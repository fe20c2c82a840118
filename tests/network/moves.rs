//! Host migration.

use secap::testbed::memory::Faults;

use crate::support::*;

fn greeted(port_status: bool, change: impl FnOnce(&mut Config)) -> Memory {
    let mut net = network("paper", Options { port_status, ..Options::default() }, change);
    net.greet();
    net
}

fn pose_as_h1(net: &mut Memory) {
    net.send("x3", &who_has(mac(1), "10.0.0.1")).unwrap();
    net.run(SECOND);
}

#[test]
fn an_honest_move_needs_no_operator_and_under_two_seconds() {
    for port_status in [true, false] {
        let mut net = greeted(port_status, |_| {});
        for (to, from) in [("s3:1", "s1:1"), ("s1:1", "s3:1")] {
            net.move_host("h1", &port(to)).unwrap();
            let back = net
                .wait_until(SECOND, |net| net.ping_within("h1", ip("10.0.0.2"), 50 * MILLISECOND));
            assert!(back.unwrap(), "to {to}, with port status: {port_status}");
            assert_eq!(net.register(to, "ipv4_lock"), "10.0.0.1");
            assert_eq!(net.register(from, "mac_lock"), "-");
            assert_eq!(net.register(from, "host_seen"), "1");
            net.run(3 * SECOND);
        }
        assert!(!net.said("move_refused") && !net.said("move_undone"));
    }
}

#[test]
fn a_host_that_answers_keeps_its_address() {
    for port_status in [true, false] {
        let mut net = greeted(port_status, |_| {});
        [false, true].into_iter().for_each(|up| net.set_link(&port("s1:1"), up).unwrap());
        pose_as_h1(&mut net);
        assert_eq!(net.view("s1:1").mac, Some(mac(1)));
        assert!(net.said("move_refused"));
    }
}

#[test]
fn silence_is_not_enough_where_the_port_never_went_down() {
    let mut net = greeted(true, |_| {});
    net.silence("h1", true).unwrap();
    pose_as_h1(&mut net);
    assert_eq!(net.view("s1:1").mac, Some(mac(1)));
}

#[test]
fn a_move_is_undone_when_the_host_turns_up_at_its_old_port() {
    let mut net = greeted(true, |_| {});
    net.readdress("x3", mac(1), &["10.0.0.1/24".parse().unwrap()]).unwrap();
    net.set_link(&port("s1:1"), false).unwrap();
    pose_as_h1(&mut net);
    assert_eq!(net.view("s3:1").mac, Some(mac(1)));

    net.set_link(&port("s1:1"), true).unwrap();
    net.run(SECOND);
    assert_eq!((net.view("s1:1").mac, net.view("s3:1").mac), (Some(mac(1)), None));
    assert!(net.said("move_undone"));
    net.run(2 * SECOND);
    pose_as_h1(&mut net);
    assert!(net.reaches("h1", "10.0.0.2"));
}

#[test]
fn only_an_operator_moves_a_static_binding() {
    let mut net = greeted(true, |_| {});
    let bind = |at| Request::Bind { port: port(at), mac: mac(1), ips: vec![ip("10.0.0.1")] };
    net.ask(bind("s1:1"));
    net.move_host("h1", &port("s3:1")).unwrap();
    assert!(!net.reaches("h1", "10.0.0.2"));
    net.ask(bind("s3:1"));
    assert!(net.reaches("h1", "10.0.0.2"));
}

#[test]
fn a_replaced_machine_gets_its_predecessors_address() {
    let mut net = greeted(false, |_| {});
    net.silence("h1", true).unwrap();
    net.readdress("x3", mac(9), &["10.0.0.1/24".parse().unwrap()]).unwrap();
    assert!(net.reaches("x3", "10.0.0.3"));
}

#[test]
fn a_host_that_is_made_to_use_up_its_meter_can_still_answer() {
    let mut net = greeted(false, |_| {});
    // As if answering an attacker who asks from the DHCPv6 server's port number.
    let reflected =
        frames::udp((mac(1), ip("fe80::ff:fe00:1")), (mac(4), ip("fe80::4")), (53, 547), &[0; 20]);
    for step in 0..1500 {
        net.send("h1", &reflected).unwrap();
        if step == 200 {
            net.send("x3", &who_has(mac(1), "10.0.0.1")).unwrap();
        }
        net.run(MILLISECOND);
    }
    assert!(net.view("s1:1").drops["rate_limit"] > 1000);
    assert_eq!(net.view("s1:1").mac, Some(mac(1)));
}

#[test]
fn claiming_again_and_again_on_a_lossy_control_channel_wins_nothing() {
    let mut net = greeted(false, |_| {});
    net.faults = Faults { lost_packet_outs: 0.1, lost_packet_ins: 0.1, failed_writes: 0.0 };
    (0..1500).for_each(|_| pose_as_h1(&mut net));
    assert!(net.said("move_refused") && !net.said("host_moved"));
}

#[test]
fn a_switch_that_hangs_costs_no_host_its_address() {
    let mut net = greeted(false, |config| config.hosts.ageing = 5 * SECOND);
    net.set_mode("s1:1", Mode::MultiHost);
    // Still connected, but it takes no packet-out.
    net.faults.lost_packet_outs = 1.0;
    (0..8).for_each(|_| pose_as_h1(&mut net));
    net.faults = Faults::default();
    net.run(5 * SECOND);
    assert!(!net.said("host_moved") && !net.said("address_aged"));
}

#[test]
fn probes_that_could_not_be_sent_are_no_silence() {
    let mut net = greeted(true, |_| {});
    net.set_control_channel("s1", false).unwrap();
    net.send("x3", &who_has(mac(1), "10.0.0.1")).unwrap();
    net.run(570 * MILLISECOND);
    net.set_control_channel("s1", true).unwrap();
    net.run(SECOND);
    assert!(net.said("move_refused") && !net.said("host_moved"));
}

#[test]
fn a_departed_hosts_last_flood_does_not_move_it_to_the_end_of_a_new_cable() {
    for port_status in [true, false] {
        let mut net = greeted(port_status, |_| {});
        // So that discovery cannot find the cable.
        net.set_control_channel("s1", false).unwrap();
        net.bridge_spares(2 * MILLISECOND);
        net.send("h2", &who_has(mac(2), "10.0.0.2")).unwrap();
        net.run(MILLISECOND);
        net.set_link(&port("s2:2"), false).unwrap();
        net.run(2 * SECOND);
        assert!(!net.said("host_moved"), "with port status: {port_status}");
    }
}

#[test]
fn a_host_that_answers_no_probe_moves_at_its_second_try() {
    let mut net = greeted(true, |_| {});
    net.set_link(&port("s1:1"), false).unwrap();
    (0..4).for_each(|_| pose_as_h1(&mut net));
    assert_eq!(net.view("s3:1").mac, Some(mac(1)));
}

#[test]
fn a_host_whose_last_address_aged_or_was_taken_can_still_move() {
    let ipv6_only = |net: &mut Memory| {
        net.inject(&port("s1:4"), &to_h3(mac(9), "fd00::9")).unwrap();
    };
    let ipv4_taken = |net: &mut Memory| {
        net.inject(&port("s1:4"), &to_h3(mac(9), "10.0.0.9")).unwrap();
        net.run(SECOND);
        // This frees the address, and being dropped locks no port.
        net.inject(&port("s3:1"), &to_h3(mac(8), "10.0.0.9")).unwrap();
    };
    for leave in [ipv6_only, ipv4_taken] {
        let mut net = greeted(false, |config| config.hosts.ageing = 5 * SECOND);
        leave(&mut net);
        net.run(10 * SECOND);
        net.kill_controller();
        net.start_controller().unwrap();
        net.settle().unwrap();
        assert_eq!((net.view("s1:4").mac, net.view("s1:4").ips), (Some(mac(9)), vec![]));

        net.inject(&port("s3:1"), &to_h3(mac(9), "10.0.0.10")).unwrap();
        net.run(SECOND);
        assert_eq!(net.verdict("s3:1", &to_h3(mac(9), "10.0.0.10")), "admit");
        assert_eq!(net.view("s1:4").mac, None);
    }
}

#[test]
fn a_host_with_no_address_keeps_its_mac_whenever_it_gets_one() {
    let no_ip = patched(&to_h3(mac(9), "10.0.0.9"), 12, &[0x88, 0xb5]);
    for delay in [0, 300, 560, 590, 700] {
        let mut net = greeted(false, |_| {});
        net.inject(&port("s1:4"), &no_ip).unwrap();
        net.run(SECOND);
        net.readdress("x1", mac(9), &["10.0.0.9/24".parse().unwrap()]).unwrap();
        net.inject(&port("s3:1"), &no_ip).unwrap();
        net.run(delay * MILLISECOND);
        net.inject(&port("s1:4"), &to_h3(mac(9), "10.0.0.9")).unwrap();
        net.run(SECOND);
        assert!(net.said("move_refused") && !net.said("host_moved"), "after {delay} ms");
    }
}
