//! Who may claim an address, with Linux hosts and Debian's programs making the claims.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::{
    bed::{Bed, assert_has, until},
    ordinary::{has_said, second_cable, two_switches},
};

crate::on_each_target! { "needs root, arping, nft, radvd and lldpd":
    a_fresh_port_cannot_claim_a_routers_address,
    two_people_trade_desks,
    ipv6_addresses_come_and_go_and_a_secure_port_autoconfigures,
    a_cluster_answers_with_its_multicast_mac_where_that_is_declared,
    an_owner_answers_a_probe_for_its_address_in_every_mode,
    an_lldp_agent_with_another_chassis_id_is_a_neighbour,
    a_host_on_a_bridge_between_fresh_ports_cannot_poison_arp,
}

#[track_caller]
fn await_drop(bed: &Bed, port: &str, reason: &str) {
    until(&format!("{port} drops as {reason}"), || bed.port(port)["drops"][reason].is_number());
}

fn mac_of(bed: &Bed, host: &str) -> String {
    bed.sh(host, "cat /sys/class/net/eth0/address").trim().into()
}

fn a_fresh_port_cannot_claim_a_routers_address(target: &str) {
    let bed =
        two_switches(target, "ports: {s1:3: {trust: [router], prefixes: [0.0.0.0/0, '::/0']}}");
    let take = "ip address add 10.0.0.9/24 dev eth0; ip address add fd00::9/64 dev eth0 nodad";
    bed.sh("x1", take);
    bed.sh("h2", "ip address add fd00::2/64 dev eth0 nodad");
    for address in ["10.0.0.9", "fd00::9"] {
        bed.await_ping("h2", address);
        until("the router owns it", || bed.port("s1:3")["ips"].to_string().contains(address));
    }
    bed.sh("x2", &format!("{take}; arping -U -c 1 -I eth0 10.0.0.9"));
    assert!(!bed.pings("x2", "10.0.0.2") && !bed.pings("x2", "fd00::2"));
    await_drop(&bed, "s2:3", "ip_owned");
    for address in ["10.0.0.9", "fd00::9"] {
        assert_has(&bed.sh("h2", &format!("ip neighbour show {address}")), &mac_of(&bed, "x1"));
        bed.await_ping("h2", address);
    }
}

fn two_people_trade_desks(target: &str) {
    let bed = two_switches(target, "hosts: {replace: host}");
    bed.sh("x1", "ip address add 10.0.0.9/24 dev eth0");
    bed.await_ping("x1", "10.0.0.1");
    let desks = [("h1", "s1:1", 2), ("h2", "s2:1", 1)];
    for (desk, port, newcomer) in desks {
        bed.secap(&format!("testbed link {port} down"));
        bed.sh(
            desk,
            &format!(
                "ip link set eth0 down; ip address flush dev eth0
                 ip link set eth0 address 02:00:00:00:00:0{newcomer} up
                 ip address add 10.0.0.{newcomer}/24 dev eth0"
            ),
        );
    }
    desks.iter().for_each(|(_, port, _)| drop(bed.secap(&format!("testbed link {port} up"))));
    let talk = || bed.pings("h1", "10.0.0.9") & bed.pings("h2", "10.0.0.9");
    println!("{target}: both talk after {:?}", until("both talk", talk));
    bed.await_ping("h1", "10.0.0.1");
    for (_, port, newcomer) in desks {
        assert_eq!(bed.port(port)["mac"], format!("02:00:00:00:00:0{newcomer}"));
        assert_eq!(bed.port(port)["role"], "edge");
    }
}

fn ipv6_addresses_come_and_go_and_a_secure_port_autoconfigures(target: &str) {
    let bed = two_switches(
        target,
        "hosts: {slaac: ['2001:db8::/64', 'fe80::/64']}, ports: {s2:1: {trust: [router]}, \
         s1:3: {mode: secure, mac: '02:00:00:00:00:03'}}",
    );
    bed.sh("h2", "ip address add 2001:db8::ffff/64 dev eth0 nodad");
    for n in 1..=18 {
        let next = format!("ip address add 2001:db8::{n}/64 dev eth0 nodad");
        bed.sh("h1", &format!("ip -6 address flush dev eth0 scope global; {next}"));
        bed.await_ping("h1", "2001:db8::ffff");
    }
    let held = bed.port("s1:1")["ips"].to_string();
    assert!(held.contains("fe80::ff:fe00:1") && !held.contains(r#""2001:db8::1""#), "{held}");

    bed.write("radvd.conf", "interface eth0 { AdvSendAdvert on; prefix 2001:db8::/64 {}; };");
    bed.sh("h2", "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding");
    bed.sh("x1", "cd /proc/sys/net/ipv6/conf/eth0; echo 1 > accept_ra; echo 0 > addr_gen_mode");
    let _router =
        bed.spawn("h2", "radvd.log", "radvd -n -m stderr -C radvd.conf -p $PWD/radvd.pid");
    let usable = || bed.sh("x1", "ip -6 address show scope global -tentative");
    until("x1 has an address", || usable().contains("2001:db8::ff:fe00:3"));
    bed.await_ping("x1", "2001:db8::ffff");
    bed.assert_no_drops("s1:3");
    bed.sh("x1", "ip address add 2001:db8:1::3/64 dev eth0 nodad");
    assert!(!bed.pings("x1", "-I 2001:db8:1::3 2001:db8::ffff"));
    assert!(!bed.port("s1:3")["drops"].as_object().unwrap().is_empty());
}

fn a_cluster_answers_with_its_multicast_mac_where_that_is_declared(target: &str) {
    const CLUSTER: &str = "03:bf:0a:00:00:32";
    let shared = format!("shared: [{{ports: [s1:1], mac: '{CLUSTER}', ips: [10.0.0.50]}}]");
    let bed = two_switches(target, &shared);
    // As a load balancer's nodes do it: the frame is from the node, and ARP names the group.
    let join = |node: &str, address: &str| {
        let rules = format!(
            "add table arp cluster; add chain arp cluster out {{ type filter hook output priority 0; }}; \
             add rule arp cluster out arp saddr ip {address} arp saddr ether set {CLUSTER}"
        );
        bed.sh(node, &format!("nft '{rules}'; ip address add {address}/24 dev eth0"));
    };
    join("h1", "10.0.0.50");
    bed.await_ping("h2", "10.0.0.50");
    assert_has(&bed.sh("h2", "ip neighbour show 10.0.0.50"), CLUSTER);
    bed.assert_no_drops("s1:1");

    join("x1", "10.0.0.51");
    assert!(!bed.pings("x1", "10.0.0.2"));
    await_drop(&bed, "s1:3", "arp_sender");
}

fn an_owner_answers_a_probe_for_its_address_in_every_mode(target: &str) {
    let bed = two_switches(target, "");
    let probe = |address: &str| {
        let output = bed.shell("x1", &format!("arping -D -c 2 -I eth0 {address}")).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    assert_has(&probe("10.0.0.77"), "Received 0 response");
    for mode in ["open", "multi-host", "secure"] {
        bed.secap(&format!("mode set s1:3 {mode}"));
        if mode == "secure" {
            bed.secap(&format!("bind s1:3 --mac {}", mac_of(&bed, "x1")));
        }
        assert_has(&probe("10.0.0.2"), "reply from 10.0.0.2 [02:00:00:00:00:02]");
    }
    ["s1:3", "s2:1"].iter().for_each(|port| bed.assert_no_drops(port));
}

fn an_lldp_agent_with_another_chassis_id_is_a_neighbour(target: &str) {
    let bed = two_switches(target, "");
    let warnings = || bed.json("events --severity warning -n 1000");
    let before = warnings();
    bed.write(
        "lldpd.conf",
        "configure system hostname desk-pc\nconfigure system chassisid rack-7\n\
         configure lldp tx-interval 200ms\n",
    );
    // Its helper drops privileges, and must still reach the socket.
    fs::set_permissions(bed.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    let _agent =
        bed.spawn("h1", "lldpd.log", "lldpd -d -I eth0 -u $PWD/lldpd.sock -O $PWD/lldpd.conf");
    until("it is shown", || bed.port("s1:1")["neighbour"].to_string().contains("desk-pc"));
    until("it has repeated itself", || {
        bed.port("s1:1")["drops"]["lldp_chassis"].as_u64() > Some(3)
    });
    assert_eq!(warnings(), before);
    bed.await_ping("h1", "10.0.0.2");
}

fn a_host_on_a_bridge_between_fresh_ports_cannot_poison_arp(target: &str) {
    let bed = two_switches(target, "");
    bed.sh("x1", "echo 1 | tee /proc/sys/net/ipv6/conf/*/disable_ipv6");
    let _cable = second_cable(&bed);
    bed.sh(
        "x1",
        "ip link add name br0 address 02:00:00:00:07:07 type bridge group_fwd_mask 0x4000 mcast_snooping 0
         ip link set eth0 master br0; ip link set eth1 master br0; ip link set br0 up",
    );
    until("the bridge is judged", || ["verified", "rejected"].contains(&&*bed.link_state("s1:3")));
    println!("{target}: the bridge is {}", bed.link_state("s1:3"));
    bed.await_ping("h2", "10.0.0.1");
    bed.sh("x1", "ip address add 10.0.0.1/24 dev br0; arping -U -c 2 -I br0 10.0.0.1");
    for port in ["s1:3", "s2:3"] {
        let drops = || bed.port(port)["drops"].to_string();
        let reasons = ["arp_spoof", "ip_owned", "vetting"];
        until("the forgery is dropped", || reasons.iter().any(|reason| drops().contains(reason)));
    }
    assert_has(&bed.sh("h2", "ip neighbour show 10.0.0.1"), "02:00:00:00:00:01");
    assert!(!has_said(&bed, "host_moved"));
    bed.await_ping("h2", "10.0.0.1");
}
