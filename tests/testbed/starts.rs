//! Testbeds that have only just come up. SECAP_STARTS and SECAP_ATTACKS set how many.

use secap::testbed::Network;

use crate::bed::{Bed, setting, until};

crate::on_each_target!("needs namespaces and ping": the_first_ping_is_answered);

fn the_first_ping_is_answered(target: &str) {
    let starts = setting("SECAP_STARTS", 2);
    for _ in 0..starts {
        let bed = Bed::up(target, "paper");
        // With one ARP request and a long wait for its answer, no retry hides a lost frame.
        bed.sh(
            "h1",
            "cd /proc/sys/net/ipv4/neigh/eth0; echo 1 > mcast_solicit; echo 20000 > retrans_time_ms
            ping -c 1 -W 20 10.0.0.3",
        );
        until("both hosts are known", || {
            let hosts = bed.secap("hosts");
            hosts.contains("10.0.0.1") && hosts.contains("10.0.0.3")
        });
        let mut network = bed.open();
        let ports: Vec<_> = network.topology().ports().map(|port| port.to_string()).collect();
        for event in network.events().unwrap() {
            let port = event.port.as_ref().map(ToString::to_string);
            assert!(port.is_none_or(|port| ports.contains(&port)), "{event:?}");
        }
    }
    println!("{target}: {starts} starts, each with its first ping answered");
}

/// Every scenario is stopped on every target in `tests/network`. This is the command's own run.
#[test]
#[ignore = "needs namespaces, iproute2 and stratum_bmv2"]
fn attack_all_passes_on_stratum() {
    for run in 1..=setting("SECAP_ATTACKS", 1) {
        let table = Bed::up("stratum", "paper").secap("attack all");
        println!("run {run}: {}", table.lines().last().unwrap());
    }
}

#[test]
#[ignore = "needs root and ping"]
fn a_crowd_of_hosts_has_its_addresses_and_is_learned_as_it_talks() {
    let bed = Bed::up("embedded", "tree,2,17");
    assert!(bed.json("hosts").as_array().unwrap().len() < 289 / 2);
    bed.await_ping("h289", "10.0.0.1");
    bed.await_ping("h289", "fe80::ff:fe00:1%eth0");
    assert!(bed.secap("hosts").contains("02:00:00:00:01:21"));
}
