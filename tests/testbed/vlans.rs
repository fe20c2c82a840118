//! VLANs with Linux hosts: the example in `testbed/vlans.yaml`.

use secap::{testbed::Network, wire::Ethernet};

use crate::{bed::*, on_each_target};

on_each_target!("needs root, ping, iperf3, Python and the target":
    vlans_keep_apart_and_a_router_on_a_trunk_joins_two,
);

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/testbed");

fn vlans_keep_apart_and_a_router_on_a_trunk_joins_two(target: &str) {
    let bed = Bed::up(target, &format!("{EXAMPLES}/vlans.yaml"));
    let mut net = bed.open();
    ["h3", "h6", "h5"].iter().for_each(|host| net.tap(host).unwrap());

    // h1 and h2 have the same addresses, so only the size of a ping tells whose it is.
    for (host, peer, size) in [("h1", "02:00:00:00:00:06", 300), ("h2", "02:00:00:00:00:03", 500)] {
        bed.await_ping(host, "10.0.0.2");
        assert_has(&bed.sh(host, "ip neigh show 10.0.0.2"), peer);
        bed.sh(host, &format!("ping -c 3 -i 0.05 -w 20 -s {size} 10.0.0.2"));
        bed.try_sh(host, &format!("ping -b -c 3 -i 0.05 -W 0.1 -s {size} 10.0.0.255"));
    }
    // A full-size frame still fits a link with its tag on.
    bed.sh("h1", "ping -c 1 -w 20 -M do -s 1472 10.0.0.7");
    assert!(!bed.pings("h2", "10.0.0.7"));
    for (host, sources, size) in
        [("h6", &[1, 7][..], Some(300)), ("h3", &[1], Some(500)), ("h5", &[], None)]
    {
        let frames: Vec<_> = net.receive(host).unwrap().into_iter().map(|got| got.frame).collect();
        let mut pings = 0;
        for (header, kind, payload) in frames.iter().filter_map(|frame| Ethernet::parse(frame)) {
            // The switch's own frames aside.
            if header.src.0[1] == 0 {
                assert!(
                    header.tags.is_empty() && sources.contains(&header.src.0[5]),
                    "{host}: {header:?}"
                );
            }
            if kind == 0x0800 && payload.len() > 200 {
                assert_eq!(Some(payload.len() - 28), size, "{host}");
                pings += 1;
            }
        }
        assert!(size.is_none() || pings >= 6, "{host} got {pings}");
    }

    // The switches put a tag on large sends, and take it off again.
    let _server = bed.spawn("h6", "iperf.log", "iperf3 -s --forceflush");
    until("iperf3 listens", || bed.read("iperf.log").contains("listening"));
    bed.sh("h1", "timeout 40 iperf3 -c 10.0.0.2 -n 2M");

    let _taps = bed.spawn("gw", "taps.log", &format!("{EXAMPLES}/vlan_taps.py eth0 30 40"));
    until("the router has its devices", || bed.read("taps.log").contains("ready"));
    bed.sh(
        "gw",
        "echo 1 >/proc/sys/net/ipv4/ip_forward
         for vlan in 30 40; do
             ip link set eth0.$vlan address 02:00:00:00:00:fe up
             ip address add 10.0.$vlan.1/24 dev eth0.$vlan
         done",
    );
    bed.sh("h4", "ip route add default via 10.0.30.1");
    bed.sh("h5", "ip route add default via 10.0.40.1");
    bed.await_ping("h4", "10.0.40.5");
    ["s1:1", "s1:3", "s1:4", "s2:4", "s3:1", "s3:3", "s3:4"]
        .iter()
        .for_each(|at| bed.assert_no_drops(at));
    let hosts = bed.json("hosts");
    let router = hosts.as_array().unwrap().iter().filter(|host| host["port"] == "s2:4");
    assert_eq!(router.map(|host| host["vlan"].clone()).collect::<Vec<_>>(), [30, 40]);

    bed.secap("attack vlan-hop vlan-hop-type vlan-hop-double vlan-hop-zero vlan-hop-4095");
}
