//! Who gets in, on what terms, and for how long.

use secap::{
    control::{ask::Asks, detail::AuthState},
    wire::{
        eapol::{self, Code, Eapol},
        radius::*,
    },
};

use super::support::*;
use crate::{support::*, vlans::lease};

#[test]
fn nothing_but_eapol_passes_either_way_until_the_server_accepts() {
    let mut site = Site::new();
    assert_eq!(site.net.verdict("s2:2", &who_has(mac(2), "10.0.0.2")), "unauthenticated");
    assert!(!site.log_in("h2", mac(2), "alice", "wrong") && !site.talks());
    site.assert_failed("s2:2", "first:1812 rejected \"alice\"");
    site.net.tap("h2").unwrap();
    assert!(!site.net.reaches("h1", "10.0.0.2"));
    assert_eq!(site.net.receive("h2").unwrap().len(), 0);

    // Rule 7.
    assert!(!site.log_in("h2", mac(2), "alice", PASSWORD));
    let mut site = site.with_alice();
    assert!(site.net.reaches("h1", "10.0.0.2"));
    assert_eq!(site.net.verdict("s2:2", &who_has(mac(9), "10.0.0.9")), "unauthenticated");
    assert_eq!(site.net.verdict("s2:2", &who_has(mac(2), "10.0.0.1")), "arp_spoof");
    let (_, request) = site.server().asked.pop().unwrap();
    assert_eq!(request.value(CALLING_STATION_ID), Some(&b"02-00-00-00-00-02"[..]));
    assert_eq!(request.value(NAS_PORT_ID), Some(&b"s2:2"[..]));
}

#[test]
fn a_network_with_no_vlans_authenticates_too() {
    let yaml = "hosts: {h1: {port: s1:1, ips: [10.0.0.1]}, h2: {port: s1:2, ips: [10.0.0.2]}}\n\
        controller: {ports: {s1:2: {auth: mab}}, radius: {servers: 'a:1', secret_file: secret}}";
    let mut net = crate::vlans::load(yaml, Options::default()).unwrap();
    assert!(!net.reaches("h2", "10.0.0.1"));
    net.serve_radius(|_, datagram| {
        let request = Packet::parse(datagram, SECRET, None).unwrap();
        Packet::new(ACCESS_ACCEPT, request.id, request.authenticator, vec![]).emit(SECRET, true)
    });
    net.run(11 * SECOND);
    assert!(net.reaches("h2", "10.0.0.1") && net.reaches("h1", "10.0.0.2"));
}

#[test]
fn the_server_gives_the_vlan_by_number_or_name_and_the_address() {
    for vlan in [&b"20"[..], b"\x0120", b"staff"] {
        let mut site = Site::new();
        site.accept(
            "alice",
            &[(TUNNEL_PRIVATE_GROUP_ID, vlan), (FRAMED_IP_ADDRESS, &[10, 0, 0, 77])],
        );
        site.net.set_mode("s3:1", Mode::Secure);
        assert!(site.log_in("x3", mac(13), "alice", PASSWORD));
        assert_eq!(site.hosts_at("s3:1")[0].vlan, Some(20));
        assert_eq!(lease(&mut site.net, "x3", mac(13), &[]).unwrap().0, "10.0.0.77");
        let frame = who_has(mac(13), "10.0.0.77");
        assert!(site.net.pass("x3", &frame, "h3").contains(&frame));
        assert!(!site.net.pass("x3", &frame, "h1").contains(&frame));
        assert_eq!(site.net.verdict("s3:1", &frames::tagged(&frame, &[(0x8100, 10)])), "vlan");
    }
}

#[test]
fn terms_that_cannot_be_met_keep_the_host_out_and_are_named() {
    for (terms, cause) in [
        ((TUNNEL_PRIVATE_GROUP_ID, &b"5000"[..]), "5000 is not a VLAN"),
        ((TUNNEL_PRIVATE_GROUP_ID, b"30"), "VLAN 30, which is not listed"),
        ((SESSION_TIMEOUT, &[1]), "Session-Timeout is not 4 bytes"),
    ] {
        let mut site = Site::new();
        site.accept("alice", &[terms]);
        assert!(!site.log_in("h2", mac(2), "alice", PASSWORD) && !site.talks());
        site.assert_failed("s2:2", cause);
    }
}

#[test]
fn each_mac_of_a_multi_host_port_is_authorised_by_itself_and_methods_go_in_order() {
    let mut site = Site::new();
    site.accept("020000000015", &[(TUNNEL_PRIVATE_GROUP_ID, b"20")]);
    assert!(site.log_in("x1", mac(20), "alice", PASSWORD));
    let pass = |site: &mut Site| {
        [20, 21, 22].map(|n| site.passes("s1:4", &who_has(mac(n), &format!("10.0.0.{n}"))))
    };
    assert_eq!(pass(&mut site), [true, false, false]);
    site.net.run(5 * SECOND);
    assert_eq!(pass(&mut site), [true, false, false]);
    site.net.run(2 * SECOND);
    assert_eq!(pass(&mut site), [true, true, false]);
    site.assert_failed("s1:4", "dot1x: no supplicant answers; mab: first:1812 rejected its MAC");
    // A supplicant that starts late need not wait out the quiet time.
    assert!(site.log_in("x1", mac(22), "mallory", PASSWORD));
    site.net.send("x1", &eapol(mac(20), Eapol::Logoff)).unwrap();
    site.net.run(10 * MILLISECOND);
    assert_eq!(pass(&mut site), [false, true, true]);
}

#[test]
fn a_session_ends_with_a_log_off_a_port_down_a_block_or_another_host() {
    let endings: [fn(&mut Site); 4] = [
        |site| site.net.send("h2", &eapol(mac(2), Eapol::Logoff)).unwrap(),
        |site| {
            [false, true].into_iter().for_each(|up| site.net.set_link(&port("s2:2"), up).unwrap())
        },
        |site| {
            site.net.request(Request::Block { port: port("s2:2") }).unwrap();
            site.net.request(Request::Unblock { port: port("s2:2") }).unwrap();
        },
        |site| {
            assert!(
                site.log_in("h2", mac(9), "mallory", PASSWORD)
                    && site.passes("s2:2", &who_has(mac(9), "10.0.0.9"))
            )
        },
    ];
    for end in endings {
        let mut site = Site::new().with_alice();
        end(&mut site);
        site.net.run(20 * MILLISECOND);
        assert!(!site.talks() && site.net.said("session_ended"));
        site.with_alice();
    }
}

#[test]
fn a_host_proves_itself_again_with_no_gap_and_is_put_out_if_it_cannot() {
    let mut site = Site::with("reauthenticate: 5s", Options::default()).with_alice();
    site.net.tap("h2").unwrap();
    site.net.run(5 * SECOND);
    assert!(site.talks());
    assert_eq!(site.answer_for("h2", mac(2), "alice", PASSWORD, SECOND), Some(Code::Success));
    site.server().users.clear();
    assert_eq!(site.answer_for("h2", mac(2), "alice", PASSWORD, 6 * SECOND), Some(Code::Failure));
    site.net.run(10 * MILLISECOND);
    assert!(!site.talks());

    let mut site = Site::with("reauthenticate: 5s", Options::default()).with_alice();
    site.net.run(12 * SECOND);
    assert!(!site.talks());
}

#[test]
fn a_session_timeout_ends_the_session_unless_the_server_asks_for_a_new_proof() {
    for (action, stays) in [(0, false), (1, true)] {
        let site = Site::new();
        site.accept(
            "alice",
            &[(SESSION_TIMEOUT, &[0, 0, 0, 3]), (TERMINATION_ACTION, &[0, 0, 0, action])],
        );
        let mut site = site.with_alice();
        site.net.tap("h2").unwrap();
        site.net.run(3 * SECOND);
        assert_eq!(site.talks(), stays);
        assert_eq!(site.answer_for("h2", mac(2), "alice", PASSWORD, SECOND), Some(Code::Success));
    }
}

#[test]
fn the_second_server_serves_while_the_first_is_dead() {
    let site = Site::new();
    site.server().dead = vec!["first"];
    let mut site = site.with_alice();
    assert!(site.net.said("radius_dead"));
    let ask = |site: &mut Site| {
        site.server().asked.clear();
        assert!(site.log_in("h2", mac(2), "alice", PASSWORD));
        site.server().asked[0].0.clone()
    };
    site.server().dead.clear();
    assert_eq!(ask(&mut site), "second:1812");
    site.net.run(30 * SECOND);
    assert_eq!(ask(&mut site), "first:1812");
}

#[test]
fn with_no_server_hosts_that_are_in_stay_in_and_new_ones_get_in_only_if_so_configured() {
    for (when_dead, gets_in) in [("closed", false), ("open", true)] {
        let mut site =
            Site::with(&format!("when_dead: {when_dead}"), Options::default()).with_alice();
        site.server().dead = vec!["first", "second"];
        assert!(!site.log_in("h2", mac(2), "alice", PASSWORD) && site.talks());
        let stranger = who_has(mac(14), "10.0.0.14");
        site.passes("s3:4", &stranger);
        site.net.run(7 * SECOND);
        assert_eq!(site.passes("s3:4", &stranger), gets_in);
        site.server().dead.clear();
        site.net.run(40 * SECOND);
        assert!(!site.passes("s3:4", &stranger) && site.talks());
    }
}

#[test]
fn a_reply_that_is_forged_unsigned_or_malformed_lets_nobody_in() {
    let tamperings: [(Tamper, &str); 4] = [
        (|reply| reply[0] = ACCESS_ACCEPT, "another secret"),
        (|reply| reply[20] = 26, "exactly one Message-Authenticator"),
        (|reply| reply[21] = 1, "attribute's length"),
        (|reply| reply.truncate(25), "does not fit the datagram"),
    ];
    for (tamper, cause) in tamperings {
        let mut site = Site::new();
        site.server().tamper = Some(tamper);
        assert!(!site.log_in("h2", mac(2), "alice", PASSWORD) && !site.talks());
        let events = site.net.take_events();
        assert!(
            events.iter().any(|it| it.kind == "radius_bad_reply" && it.message.contains(cause)),
            "{cause}"
        );
    }
}

#[test]
fn sessions_outlast_the_controller_and_even_its_store() {
    let site = Site::new();
    site.accept("alice", &[(TUNNEL_PRIVATE_GROUP_ID, b"10")]);
    let mut site = site.with_alice();
    site.server().dead = vec!["first", "second"];
    for keeps_store in [true, false] {
        site.net.kill_controller();
        if !keeps_store {
            site.net.lose_store();
        }
        assert!(site.talks());
        site.net.start_controller().unwrap();
        assert!((0..300).all(|_| site.talks()));
        site.net.settle().unwrap();
        let host = site.hosts_at("s2:2").remove(0);
        assert_eq!(
            (host.state, host.identity),
            (AuthState::Authorised, keeps_store.then(|| "alice".into()))
        );
    }
}

#[test]
fn eapol_is_metered_and_one_port_cannot_keep_another_from_the_server() {
    let mut site = Site::new();
    let start = site.net.counters().packet_ins;
    site.net.run(SECOND);
    let before = site.net.counters().packet_ins;
    for n in 0..2000u64 {
        let own = MacAddr::from_bits(0x0200_0001_0000 + n);
        site.net.send("x1", &eapol(own, Eapol::Start)).unwrap();
        site.net.send("x4", &who_has(own, "10.0.0.9")).unwrap();
        site.net.run(MILLISECOND / 2);
    }
    // Each of the two ports has its burst of 50, and 50 more in the second.
    let more = (site.net.counters().packet_ins - before).saturating_sub(before - start);
    assert!(more < 250, "{more}");
    assert!(site.server().asked.len() < 40 && site.net.view("s1:4").drops["rate_limit"] > 1800);
    site.with_alice();
}

#[test]
fn malformed_eapol_is_named_and_ends_no_session() {
    let mut site = Site::new().with_alice();
    let frame = Ethernet::new(mac(2), eapol::GROUP).emit(eapol::TYPE, &[1, 0, 9, 9]);
    assert_eq!(site.net.verdict("s2:2", &frame), "controller");
    assert!(site.net.said("eapol_malformed") && site.talks());
}

#[test]
fn a_port_that_authenticates_never_becomes_a_link() {
    for profile in [Profile::Layered, Profile::None] {
        let mut site = Site::new();
        site.net.request(Request::SetProfile { profile }).unwrap();
        let ends = ["s1:5", "s3:1"].map(port);
        ends.iter().for_each(|end| site.net.unplug(end).unwrap());
        site.accept(&hex::encode(secap::control::chassis(&ends[0].switch).0), &[]);
        site.net.plug(&ends[0], &ends[1], Default::default()).unwrap();
        site.net.run(20 * SECOND);
        assert_eq!((site.net.role("s3:1"), site.net.link("s3:1")), (Role::Edge, None));
    }
}

#[test]
fn the_secret_is_in_nothing_that_is_shown_or_stored() {
    let mut site = Site::new().with_alice();
    let settings = site.net.settings();
    let shown = format!(
        "{settings:?} {} {:?} {:?} {:?}",
        serde_saphyr::to_string(&settings).unwrap(),
        site.net.snapshot(None).unwrap(),
        site.net.take_events(),
        Vec::from_iter(site.net.saved()),
    );
    assert!(
        shown.contains("secret_file")
            && !shown.contains("a secret")
            && !shown.contains("97, 32, 115")
    );
}

#[test]
fn no_terms_and_no_eapol_upset_the_authenticator() {
    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
    let kinds = [
        USER_NAME,
        FRAMED_IP_ADDRESS,
        SESSION_TIMEOUT,
        TERMINATION_ACTION,
        TUNNEL_PRIVATE_GROUP_ID,
        FRAMED_IPV6_ADDRESS,
    ];
    let (mut site, mut rng) =
        (Site::with("quiet: 1s", Options::default()).with_alice(), StdRng::seed_from_u64(1));
    for _ in 0..40 {
        let mut bytes = |lengths: &[usize]| -> Vec<u8> {
            let length = *lengths.choose(&mut rng).unwrap();
            (0..length).map(|_| *[0, 0, 1, 2, 10, b'2', 255].choose(&mut rng).unwrap()).collect()
        };
        let (values, noise) = ([(); 2].map(|()| bytes(&[1, 2, 4, 4, 4, 16, 300])), bytes(&[9, 40]));
        let terms =
            values.each_ref().map(|value| (kinds[rng.random_range(0..kinds.len())], &value[..]));
        site.accept("mallory", &terms);
        site.log_in("x3", mac(13), "mallory", PASSWORD);
        site.net
            .send("x3", &Ethernet::new(mac(13), eapol::GROUP).emit(eapol::TYPE, &noise))
            .unwrap();
        site.net.run(SECOND);
        assert!(site.talks(), "{terms:?}");
    }
}
