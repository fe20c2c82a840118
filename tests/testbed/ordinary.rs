//! Linux hosts and bridges that misbehave innocently.

use crate::bed::{Bed, Running, assert_has, until};

crate::on_each_target! { "needs root and iproute2":
    a_corrected_address_and_a_new_laptop_talk,
    a_machine_with_two_interfaces_in_one_subnet_works,
    a_bond_fails_back_within_its_group,
    a_desk_switch_with_two_cables_loses_one,
    a_loop_behind_one_port_is_held_and_reported,
}

const GROUP: &str = "ports: {s1:3: {group: pair}, s2:3: {group: pair}}";

/// Hosts h1 and h2 on port 1 of s1 and s2, and spare hosts x1 and x2 on port 3.
pub fn two_switches(target: &str, controller: &str) -> Bed {
    let hosts = "h1: {port: s1:1, ips: [10.0.0.1/24]}, h2: {port: s2:1, ips: [10.0.0.2/24]}, \
                 x1: {port: s1:3}, x2: {port: s2:3}";
    let yaml = format!("hosts: {{{hosts}}}\nlinks: [[s1:2, s2:2]]\ncontroller: {{{controller}}}");
    let bed = Bed::from_yaml(target, &yaml);
    bed.await_ping("h1", "10.0.0.2");
    bed
}

/// Gives x2's cable to x1, as its eth1.
pub fn second_cable(bed: &Bed) -> Running {
    let mark = bed.spawn("x1", "x1.log", "sh -c 'echo $$ > x1.pid; exec sleep 1h'");
    until("x1 runs", || bed.read("x1.pid").ends_with('\n'));
    bed.sh("x2", "ip link set eth0 down; ip link set eth0 name eth1 netns $(cat x1.pid)");
    bed.sh("x1", "ip link set eth1 up");
    mark
}

pub fn has_said(bed: &Bed, kind: &str) -> bool {
    bed.secap("events -n 1000").contains(kind)
}

fn a_corrected_address_and_a_new_laptop_talk(target: &str) {
    let bed = two_switches(target, "hosts: {replace: host}");
    bed.sh("x1", "ip address add 10.0.0.41/24 dev eth0");
    bed.await_ping("x1", "10.0.0.2");
    for change in [
        "ip address add 10.0.0.14/24 dev eth0",
        "ip link set eth0 address 02:00:00:00:07:07; ip address add 10.0.0.15/24 dev eth0",
    ] {
        bed.sh("x1", &format!("ip address flush dev eth0; {change}"));
        println!("{target}: it talks after {:?}", until(change, || bed.pings("x1", "10.0.0.2")));
    }
    bed.sh("x1", "ip address add 10.0.0.16/24 dev eth0");
    assert!(!bed.try_sh("x1", "ping -c 1 -w 3 -I 10.0.0.16 10.0.0.2"), "it has two addresses");
}

fn a_machine_with_two_interfaces_in_one_subnet_works(target: &str) {
    let bed = two_switches(target, GROUP);
    let _cable = second_cable(&bed);
    bed.sh("x1", "ip address add 10.0.0.8/24 dev eth0; ip address add 10.0.0.9/24 dev eth1");
    for host in ["h1", "h2", "h1"] {
        bed.sh(host, "ip neighbour flush all; ping -c 1 -W 10 10.0.0.8; ping -c 1 -W 10 10.0.0.9");
    }
    bed.assert_no_drops("s1:3");
    bed.assert_no_drops("s2:3");
}

/// As an active-backup bond does it: one MAC, on one interface at a time, and both ports stay up.
fn a_bond_fails_back_within_its_group(target: &str) {
    let bed = two_switches(target, GROUP);
    let _cable = second_cable(&bed);
    bed.sh(
        "x1",
        "echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6; echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore
         for end in eth0 eth1; do ip link set $end address 02:00:00:00:07:07; done
         ip address add 10.0.0.7/24 dev eth0",
    );
    bed.await_ping("x1", "10.0.0.2");
    for (from, to) in [("eth0", "eth1"), ("eth1", "eth0")] {
        let change = format!("ip address flush dev {from}; ip address add 10.0.0.7/24 dev {to}");
        // A bond keeps its neighbours.
        let keep = format!("ip neighbour replace 10.0.0.2 lladdr 02:00:00:00:00:02 dev {to}");
        let first = bed.sh("x1", &format!("{change}; {keep}; ping -c 1 -i 0.005 -w 10 10.0.0.2"));
        println!(
            "{target}: of pings 5 ms apart, the first answer is {}",
            first.lines().nth(1).unwrap()
        );
    }
    bed.assert_no_drops("s1:3");
    bed.assert_no_drops("s2:3");
}

fn a_desk_switch_with_two_cables_loses_one(target: &str) {
    let bed = two_switches(target, "ports: {s1:3: {mode: multi-host}, s2:3: {mode: multi-host}}");
    let _cable = second_cable(&bed);
    let closed = || ["s1:3", "s2:3"].iter().filter(|at| bed.port(at)["role"] == "blocked").count();
    bed.sh(
        "x1",
        "ip link add name br0 type bridge; ip link set eth0 master br0; ip link set eth1 master br0
         ip address add 10.0.0.7/24 dev br0; ip link set br0 up; ping -c 1 -W 0.01 10.0.0.9 || true",
    );
    println!("{target}: closed after {:?}", until("a port is closed", || closed() == 1));
    assert!(has_said(&bed, "loop_closed"));
    bed.await_ping("x1", "10.0.0.1");
    bed.await_ping("h2", "10.0.0.7");
    assert_eq!(closed(), 1);

    bed.sh("x1", "ip link set eth1 nomaster");
    println!("{target}: open after {:?}", until("both are open", || closed() == 0));
    bed.await_ping("x1", "10.0.0.1");

    bed.sh("x1", "ip link set br0 type bridge stp_state 1");
    until("its BPDUs are dropped", || bed.port("s1:3")["drops"]["bpdu"].is_number());
}

fn a_loop_behind_one_port_is_held_and_reported(target: &str) {
    let bed = two_switches(target, "ports: {s1:3: {mode: multi-host, storm: 50}}");
    // The shaper keeps the loop from taking the whole machine.
    bed.sh(
        "x1",
        "ip link add name br0 up type bridge; ip link set eth0 master br0
         ip address add 10.0.0.7/24 dev br0; ping -c 1 -w 20 10.0.0.2
         ip link add v0 type veth peer name v1
         for end in v0 v1; do
             tc qdisc add dev $end root tbf rate 100kbit burst 1600 limit 3000
             ip link set $end master br0 up
         done
         ping -c 40 -i 0.01 -W 0.01 -b 10.0.0.255 || true",
    );
    until("the loop is reported", || has_said(&bed, "loop_behind_port"));
    assert_has(&bed.port("s1:3")["drops"].to_string(), "storm");
    bed.stream("h1", "10.0.0.2").assert_none_lost();
}
