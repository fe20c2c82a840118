//! A binding belongs to whoever has authenticated it.

use secap::wire::radius::{FRAMED_IP_ADDRESS, USER_NAME};

use super::support::*;
use crate::{
    support::*,
    vlans::{bound, lease},
};

/// Whether an attacker who keeps trying comes to pass as alice, by her MAC or by her address.
fn is_robbed(site: &mut Site, at: &str, own: MacAddr) -> bool {
    let claims = [who_has(mac(2), "10.0.0.2"), who_has(own, "10.0.0.2")];
    (0..20).any(|_| {
        site.net.run(250 * MILLISECOND);
        claims.iter().any(|claim| site.passes(at, claim))
    })
}

#[test]
fn nobody_takes_a_binding_while_its_owners_port_is_down() {
    for port_status in [true, false] {
        let mut site = Site::with("", Options { port_status, ..Options::default() }).with_alice();
        site.net.set_link(&port("s2:2"), false).unwrap();
        assert!(!is_robbed(&mut site, "s1:5", mac(12)));
        assert!(!site.log_in("x3", mac(2), "mallory", PASSWORD));
        site.assert_failed("s3:1", "belongs to \"alice\"");
        assert!(site.log_in("x3", mac(13), "mallory", PASSWORD));
        assert!(!is_robbed(&mut site, "s3:1", mac(13)));
        site.accept("020000000002", &[]);
        assert!(!is_robbed(&mut site, "s3:4", mac(14)));

        site.net.kill_controller();
        site.net.start_controller().unwrap();
        site.net.settle().unwrap();
        assert!(!is_robbed(&mut site, "s1:5", mac(12)));
        site.net.set_link(&port("s2:2"), true).unwrap();
        site.with_alice();
    }
}

#[test]
fn the_same_theft_succeeds_on_a_port_that_does_not_authenticate() {
    let mut site = Site::new().with_alice();
    let mut settings = site.net.settings();
    settings.edge.ports.get_mut(&port("s2:2")).unwrap().auth.clear();
    site.net.apply(settings);
    site.net.settle().unwrap();
    assert!(site.talks());
    site.net.set_link(&port("s2:2"), false).unwrap();
    assert!(is_robbed(&mut site, "s1:5", mac(12)));
}

#[test]
fn a_binding_follows_its_owner_at_once_whether_or_not_the_old_port_went_down() {
    for port_status in [true, false] {
        let mut site = Site::with("", Options { port_status, ..Options::default() }).with_alice();
        site.net.unplug(&port("s3:1")).unwrap();
        site.net.move_host("h2", &port("s3:1")).unwrap();
        let start = site.net.now();
        assert!(site.log_in("h2", mac(2), "alice", PASSWORD) && site.talks());
        assert!(site.net.now() - start < 100 * MILLISECOND);
        assert!(bound(&mut site.net).contains(&"s3:1 10 [10.0.0.2]".into()));
        assert_eq!(site.hosts_at("s2:2"), []);
    }
}

#[test]
fn a_lease_is_kept_for_its_owner_and_follows_to_a_secure_port() {
    let mut site = Site::new();
    site.net.set_mode("s2:2", Mode::Secure);
    assert!(site.log_in("x3", mac(13), "alice", PASSWORD));
    assert_eq!(lease(&mut site.net, "x3", mac(13), &[]).unwrap().0, "10.0.0.100");
    site.net.set_link(&port("s3:1"), false).unwrap();
    assert_eq!(lease(&mut site.net, "x2", mac(12), &[]).unwrap().0, "10.0.0.101");
    assert!(site.log_in("h2", mac(13), "alice", PASSWORD));
    assert!(site.passes("s2:2", &who_has(mac(13), "10.0.0.100")));
}

#[test]
fn a_squatter_loses_the_address_that_the_server_gives_and_the_mac_that_goes_with_it() {
    for squatter in [mac(12), mac(2)] {
        let mut site = Site::new();
        assert!(site.passes("s1:5", &who_has(squatter, "10.0.0.2")));
        site.accept("alice", &[(FRAMED_IP_ADDRESS, &[10, 0, 0, 2])]);
        let mut site = site.with_alice();
        assert!(!is_robbed(&mut site, "s1:5", mac(12)));
    }
}

#[test]
fn a_password_gives_no_right_to_another_hosts_mac() {
    let mut site = Site::new().with_alice();
    assert!(site.log_in("x3", mac(1), "mallory", PASSWORD));
    for _ in 0..10 {
        assert!(!site.passes("s3:1", &who_has(mac(1), "10.0.0.1")));
        site.net.run(SECOND);
    }
    assert!(site.talks());
}

#[test]
fn the_identity_is_the_servers_and_not_the_name_that_the_supplicant_gave() {
    let mut site = Site::new().with_alice();
    site.accept("alice", &[(USER_NAME, b"mallory")]);
    assert!(!site.log_in("x3", mac(2), "alice", PASSWORD) && site.talks());
}

#[test]
fn a_machine_changes_hands_at_its_own_port_and_either_owner_can_move_it() {
    let mut site = Site::new().with_alice();
    site.accept("machine", &[]);
    assert!(site.log_in("h2", mac(2), "machine", PASSWORD) && site.talks());
    assert!(site.log_in("x3", mac(2), "alice", PASSWORD));
    assert!(bound(&mut site.net).contains(&"s3:1 10 [10.0.0.2]".into()));
}

#[test]
fn what_is_kept_is_freed_by_time_or_by_the_operator() {
    let frees: [fn(&mut Site); 2] = [
        |site| site.net.run(60 * SECOND),
        |site| drop(site.net.request(Request::Unlock { port: port("s2:2") }).unwrap()),
    ];
    for free in frees {
        let mut site = Site::with("hold: 1m", Options::default()).with_alice();
        site.net.set_link(&port("s2:2"), false).unwrap();
        site.net.run(SECOND);
        assert!(bound(&mut site.net).contains(&"s2:2 10 [10.0.0.2] away".into()));
        free(&mut site);
        assert!(site.passes("s1:5", &who_has(mac(2), "10.0.0.2")));
    }
}

#[test]
fn one_identity_cannot_hoard_addresses() {
    let mut site = Site::new();
    for n in 100..130 {
        assert!(site.log_in("x3", mac(n), "mallory", PASSWORD));
        assert!(site.passes("s3:1", &who_has(mac(n), &format!("10.0.0.{n}"))));
    }
    assert_eq!(bound(&mut site.net).iter().filter(|it| it.ends_with("away")).count(), 16);
}

#[test]
fn a_host_that_is_in_keeps_the_servers_address_through_an_unlock() {
    let site = Site::new();
    site.accept("alice", &[(FRAMED_IP_ADDRESS, &[10, 0, 0, 2])]);
    let mut site = site.with_alice();
    site.net.set_mode("s2:2", Mode::Secure);
    site.net.request(Request::Unlock { port: port("s2:2") }).unwrap();
    assert!(!is_robbed(&mut site, "s1:5", mac(12)) && site.talks());
}
