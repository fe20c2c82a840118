//! Upgrading a running network from the last release, whose binary SECAP_RELEASED names.

use std::env;

use secap::testbed::Network;
use serde_json::{Value, json};

use crate::{
    bed::{Bed, assert_has, succeed, until},
    pushes::copies,
};

crate::on_each_target! { "needs namespaces, udhcpc, and the last release in SECAP_RELEASED":
    its_network_is_taken_over_intact,
}

/// What an operator would check: each binding, each port's settings, and each link.
fn decisions(bed: &Bed) -> Value {
    let columns = |command: &str, names: &[&str]| -> Vec<Vec<Value>> {
        let row = |row: &Value| names.iter().map(|&name| row.get(name).unwrap().clone()).collect();
        bed.json(command).as_array().unwrap().iter().map(row).collect()
    };
    json!({
        "hosts": columns("hosts", &["mac", "port", "ips", "origin"]),
        "ports": columns("ports", &["port", "role", "mode", "mac"]),
        "links": columns("links", &["a", "b", "state"]),
    })
}

fn its_network_is_taken_over_intact(target: &str) {
    let released = env::var("SECAP_RELEASED").expect("SECAP_RELEASED names no program");
    let bed = Bed::empty();
    // The released testbed gives Stratum no pipeline to start with.
    let initial = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/stratum/initial.json");
    let line = format!("PATH=${{PATH#*:}} exec stratum_bmv2 -initial_pipeline={initial} \"$@\"");
    bed.script("stratum_bmv2", &line);
    succeed(bed.program(&released).args(["testbed", "up", "--target", target]));

    // Learned bindings, a lease and a static one, with no later IPv6 address to tell them apart.
    for host in ["h1", "h2", "h3", "h4"] {
        bed.sh(host, "echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6");
    }
    ["h2", "h3", "h4"].iter().for_each(|host| bed.await_ping(host, "10.0.0.1"));
    bed.secap("mode set s1:4 secure");
    bed.sh("x1", "udhcpc -f -q -n -t 20 -T 1 -i eth0 -s /bin/true");
    bed.secap("bind s3:1 --mac 02:00:00:00:07:07 --ip 10.0.0.77");
    until("every host is known", || {
        let hosts = bed.secap("hosts");
        [1, 2, 3, 4, 77, 100].iter().all(|last| hosts.contains(&format!("10.0.0.{last}")))
    });
    bed.secap("block s1:3");
    let mut network = bed.open();
    network.settle().unwrap();
    let before = decisions(&bed);
    let logged = network.events().unwrap().len();
    let stream = bed.stream("h1", "10.0.0.3");

    bed.secap("testbed kill controller");
    let _new = bed.spawn("controller", "new.log", "secap run -c state/testbed.yaml");
    let mut network = bed.open();
    until("the new controller answers", || {
        bed.command("status").output().unwrap().status.success()
    });
    network.settle().unwrap();
    stream.advance();
    println!("{target}: the longest gap between replies was {:?}", stream.longest_gap());

    assert_eq!(decisions(&bed), before);
    let events = network.events().unwrap();
    assert!(events[logged..].iter().all(|event| event.kind != "link_down"), "{events:#?}");
    assert_has(&bed.secap("registers s3 --port 1"), "10.0.0.77");
    assert_has(&bed.secap("registers s1 --port 4"), "10.0.0.100");
    let doctor = bed.sh("controller", "secap doctor -c state/testbed.yaml --json || :");
    assert_eq!(doctor.matches("\"ours\"").count(), 3, "{doctor}");
    assert_eq!(copies(&mut network), [1, 1, 0]);
}
