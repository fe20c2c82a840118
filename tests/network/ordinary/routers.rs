//! What a router forwards, and what it claims.

use secap::wire::nd::Neighbour;

use super::*;

const ROUTER: MacAddr = mac(9);
const DECLARED: &str = "ports: {s1:4: {trust: [router], prefixes: [0.0.0.0/0, '::/0']}}";

fn advertising(src: MacAddr, address: &str) -> Vec<u8> {
    Neighbour::advertise(address.parse().unwrap(), src).emit(&Ethernet::new(src, mac(3)))
}

fn with_router(yaml: &str) -> Memory {
    let mut net = site(yaml);
    assert_eq!(net.verdict("s1:1", &to_h3(mac(1), "2001:db8::1")), "admit");
    assert_eq!(net.verdict("s1:4", &who_has(ROUTER, "10.0.0.9")), "admit");
    net
}

#[test]
fn a_router_forwards_between_this_networks_hosts_but_cannot_claim_them() {
    let mut net = with_router(DECLARED);
    for source in ["10.0.0.1", "2001:db8::1", "192.0.2.1"] {
        assert!(delivers(&mut net, "x1", &to_h3(ROUTER, source), "h3"), "{source}");
    }
    for claim in [who_has(ROUTER, "10.0.0.1"), advertising(ROUTER, "2001:db8::1")] {
        assert_eq!(net.verdict("s1:4", &claim), "ip_owned");
    }
    assert_eq!(net.view("s1:1").ips, [ip("10.0.0.1"), ip("2001:db8::1")]);
    // What it has only forwarded is still free.
    assert_eq!(net.verdict("s3:1", &who_has(mac(8), "192.0.2.1")), "admit");
}

#[test]
fn prefixes_without_trust_reach_no_hosts_address() {
    let mut net = with_router("ports: {s1:4: {prefixes: [0.0.0.0/0]}}");
    assert_eq!(net.verdict("s1:4", &to_h3(ROUTER, "192.0.2.1")), "admit");
    assert_eq!(net.verdict("s1:4", &to_h3(ROUTER, "10.0.0.1")), "ip_owned");
}

#[test]
fn a_router_owns_its_addresses_and_those_that_it_is_a_proxy_for() {
    let mut net = with_router(DECLARED);
    let proxy = Arp::reply((ROUTER, [10, 0, 1, 7].into()), (mac(3), [10, 0, 0, 3].into()));
    for claim in [proxy.emit(&Ethernet::new(ROUTER, mac(3))), advertising(ROUTER, "2001:db8::9")] {
        assert_eq!(net.verdict("s1:4", &claim), "admit");
    }
    for address in ["10.0.0.9", "10.0.1.7"] {
        assert_eq!(net.verdict("s3:1", &who_has(mac(8), address)), "ip_owned");
    }
    assert_eq!(net.verdict("s3:1", &advertising(mac(8), "2001:db8::9")), "ip_owned");
}
