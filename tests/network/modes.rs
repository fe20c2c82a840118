//! The three modes, declared addresses, and an operator's commands.

use secap::wire::nd::Neighbour;

use crate::support::*;

#[test]
fn an_open_port_keeps_its_locks_until_it_is_unlocked() {
    let mut net = paper();
    assert_eq!(net.register("s1:1", "mac_lock"), "02:00:00:00:00:01");
    assert_eq!(net.register("s1:1", "ipv4_lock"), "10.0.0.1");
    net.silence("h1", true).unwrap();
    for up in [false, true] {
        net.set_link(&port("s1:1"), up).unwrap();
        net.run(400 * SECOND);
    }
    assert_eq!(net.verdict("s1:1", &to_h3(mac(9), "10.0.0.9")), "mac_spoof");
    net.ask(Request::Unlock { port: port("s1:1") });
    assert_eq!(net.verdict("s1:1", &to_h3(mac(9), "10.0.0.9")), "admit");
    assert_eq!(net.view("s1:1").ips, [ip("10.0.0.9")]);
}

#[test]
fn a_link_local_address_gives_way_to_a_real_one() {
    let mut net = paper();
    for source in ["169.254.7.7", "10.0.0.9"] {
        assert_eq!(net.verdict("s1:4", &to_h3(mac(9), source)), "admit");
    }
    assert_eq!(net.view("s1:4").ips, [ip("10.0.0.9")]);
    assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "169.254.7.7")), "ip_spoof");
}

#[test]
fn ipv6_addresses_fill_sixteen_slots_and_age_out() {
    let mut net = paper();
    assert!(net.reaches("h1", "fe80::ff:fe00:3"));
    let temporary = |n: u8| to_h3(mac(1), &format!("2001:db8::{n}"));
    assert!((1..=15).all(|n| net.verdict("s1:1", &temporary(n)) == "admit"));
    assert_eq!(net.verdict("s1:1", &temporary(16)), "port_full");
    // Only the link-local address answers the probes that this sets off.
    net.run(2 * SECOND);
    assert_eq!(net.view("s1:1").ips, [ip("10.0.0.1"), ip("fe80::ff:fe00:1")]);
    assert_eq!(net.verdict("s1:1", &temporary(16)), "admit");
    net.run(301 * SECOND);
    assert_eq!(net.register("s1:1", "ipv6_lock"), "fe80::ff:fe00:1");
}

#[test]
fn a_secure_port_admits_only_what_is_bound() {
    let mut net = paper();
    net.set_mode("s1:4", Mode::Secure);
    for frame in [to_h3(mac(9), "10.0.0.9"), to_h3(mac(9), "fe80::9"), who_has(mac(9), "0.0.0.0")] {
        assert_eq!(net.verdict("s1:4", &frame), "unbound");
    }
    let ips = ["10.0.0.9", "10.0.0.19", "fe80::9"];
    net.ask(Request::Bind { port: port("s1:4"), mac: mac(9), ips: ips.map(ip).to_vec() });
    assert!(ips.iter().all(|source| net.verdict("s1:4", &to_h3(mac(9), source)) == "admit"));
    assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "10.0.0.8")), "ip_spoof");
    assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "fe80::8")), "ip_spoof");
    assert_eq!(net.verdict("s1:4", &to_h3(mac(8), "10.0.0.9")), "mac_spoof");
}

#[test]
fn a_change_of_mode_loses_no_frame_of_the_bound_host() {
    let mut net = paper();
    for mode in
        [Mode::Secure, Mode::MultiHost, Mode::Secure, Mode::Open, Mode::MultiHost, Mode::Open]
    {
        net.ask(Request::SetMode { switch: "s1".parse().unwrap(), port: None, mode });
        assert!(net.ping_within("h1", ip("10.0.0.3"), 10 * MILLISECOND).unwrap());
        assert_eq!(net.view("s1:1").mode, mode);
    }
    assert_eq!(net.view("s1:1").drops.len(), 0);
    assert_eq!(net.register("s1:1", "mac_lock"), "02:00:00:00:00:01");
}

#[test]
fn a_multi_host_port_has_a_cap_and_claims_nothing_that_is_owned() {
    let mut net = paper_with(declare("ports: {s1:4: {mode: multi-host, max_addresses: 6}}"));
    let guest = |n: u8| to_h3(mac(n), &format!("10.0.0.{n}"));
    assert_eq!(net.verdict("s1:4", &guest(1)), "mac_owned");
    assert_eq!(net.verdict("s1:4", &who_has(mac(10), "10.0.0.1")), "ip_owned");
    assert_eq!(
        net.verdict("s1:4", &patched(&who_has(mac(10), "10.0.0.10"), 27, &[1])),
        "arp_sender"
    );
    assert!((10..13).all(|n| net.verdict("s1:4", &guest(n)) == "admit"));
    assert_eq!(net.verdict("s1:4", &guest(13)), "port_full");
    assert_eq!(net.verdict("s1:4", &guest(10)), "admit");
    assert_eq!(net.verdict("s3:1", &guest(10)), "mac_owned");
    net.run(302 * SECOND);
    assert_eq!(net.view("s1:4").ips.len(), 0);
    assert_eq!(net.verdict("s1:4", &guest(13)), "admit");
}

#[test]
fn declared_addresses_and_prefixes_are_admitted_but_take_nothing() {
    let mut net = paper_with(declare(
        "ports: {s1:1: {ips: [10.0.0.51], prefixes: [0.0.0.0/0, '2001:db8::/32']}}",
    ));
    for source in ["10.0.0.1", "10.0.0.51", "198.51.100.7", "2001:db8:5::1"] {
        assert_eq!(net.verdict("s1:1", &to_h3(mac(1), source)), "admit", "{source}");
    }
    assert_ne!(net.verdict("s1:1", &to_h3(mac(1), "10.0.0.2")), "admit");
    assert_eq!(net.verdict("s1:4", &to_h3(mac(9), "10.0.0.51")), "ip_owned");
    assert!(!net.view("s1:1").ips.contains(&ip("198.51.100.7")));
}

#[test]
fn a_shared_address_moves_between_its_ports_and_no_others() {
    let shared =
        "shared: [{ports: [s1:1, s2:2], mac: '00:00:5e:00:01:01', ips: [10.0.0.50, 'fe80::50']}]";
    let (mut net, virtual_mac) = (paper_with(declare(shared)), MacAddr([0, 0, 0x5e, 0, 1, 1]));
    let for_router = datagram((mac(3), ip("10.0.0.3")), (virtual_mac, ip("10.0.0.50")));
    for (at, host, own) in [("s1:1", "h1", mac(1)), ("s2:2", "h2", mac(2)), ("s1:1", "h1", mac(1))]
    {
        let announcement = who_has(virtual_mac, "10.0.0.50");
        assert_eq!(net.verdict(at, &announcement), "admit");
        assert_eq!(net.verdict(at, &patched(&announcement, 6, &own.0)), "admit");
        let advertisement = Neighbour::advertise("fe80::50".parse().unwrap(), virtual_mac);
        assert_eq!(net.verdict(at, &advertisement.emit(&Ethernet::new(own, mac(3)))), "admit");
        net.tap(host).unwrap();
        net.verdict("s3:3", &for_router);
        assert!(net.receive(host).unwrap().iter().any(|got| got.frame == for_router));
    }
    assert_eq!(net.verdict("s1:4", &who_has(virtual_mac, "10.0.0.9")), "mac_owned");
    assert_eq!(net.verdict("s1:4", &who_has(mac(9), "10.0.0.50")), "ip_owned");
    net.greet();
}

#[test]
fn setting_a_lock_register_rebinds_the_port_for_good() {
    let mut net = paper();
    for (name, value) in
        [("ipv4_lock", "10.0.0.9"), ("mac_lock", "02:00:00:00:00:09"), ("vet_count", "7")]
    {
        net.ask(Request::SetRegister {
            port: port("s1:1"),
            name: name.into(),
            value: value.into(),
        });
        assert_eq!(net.register("s1:1", name), value);
    }
    net.run(130 * SECOND);
    assert_eq!(net.verdict("s1:1", &to_h3(mac(9), "10.0.0.9")), "admit");
    assert_eq!(net.verdict("s1:1", &to_h3(mac(1), "10.0.0.1")), "mac_spoof");
}

#[test]
fn a_request_that_cannot_work_names_the_cause() {
    let mut net = paper_with(declare("ports: {s2:2: {mac: '02:00:00:00:00:02'}}"));
    let bind = |at, mac, address| Request::Bind { port: port(at), mac, ips: vec![ip(address)] };
    let set = |name: &str, value: &str| Request::SetRegister {
        port: port("s1:1"),
        name: name.into(),
        value: value.into(),
    };
    for (request, cause) in [
        (Request::Unlock { port: port("s9:1") }, "there is no switch s9"),
        (Request::Block { port: port("s1:9") }, "s1 has no port 9"),
        (bind("s1:2", mac(9), "10.0.0.9"), "part of a link"),
        (bind("s1:4", MacAddr::BROADCAST, "10.0.0.9"), "group address"),
        (bind("s1:4", mac(9), "10.0.0.254"), "10.0.0.254 cannot be bound"),
        (bind("s1:4", mac(2), "10.0.0.9"), "declared at s2:2"),
        (set("mac", "0"), "there is no register"),
        (set("ipv4_lock", "10.0.0"), "not a value for ipv4_lock"),
    ] {
        let error = net.request(request).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
