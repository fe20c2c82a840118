//! The Mininet example.

use crate::bed::{Bed, assert_has};

crate::on_each_target!("needs root, Mininet and ethtool": all_hosts_reach_each_other);

fn all_hosts_reach_each_other(target: &str) {
    let bed = Bed::empty();
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/testbed/mininet_example.py");
    // Mininet puts its switches on the network that it is started from. Stratum reads the
    // state of its ports in /sys, which must be that network's.
    let line = format!(
        "mount -t sysfs sysfs /sys; ip link set lo up
         exec \"$0\" --topo tree,2,2 --target {target} --pingall"
    );
    let output = bed
        .program("unshare")
        .args(["--net", "--mount", "sh", "-c", &line, example])
        .output()
        .unwrap();
    assert_has(&String::from_utf8_lossy(&output.stderr), "0% dropped (12/12 received)");
    assert!(output.status.success());
    assert_eq!(bed.processes(), [""; 0]);
}
