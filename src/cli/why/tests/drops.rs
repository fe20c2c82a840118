//! Every reason for which a switch drops a frame.

use super::*;

pub(super) fn who_has(from: MacAddr, claimed: MacAddr, source: &str) -> Vec<u8> {
    Arp::request((claimed, source.parse().unwrap()), [10, 0, 0, 250].into())
        .emit(&Ethernet::new(from, MacAddr::BROADCAST))
}

struct Case {
    reason: &'static str,
    yaml: &'static str,
    command: Option<&'static str>,
    at: &'static str,
    frames: Vec<Vec<u8>>,
    /// Part of the cause.
    says: &'static str,
    has_remedy: bool,
}

fn case(reason: &'static str, frame: Vec<u8>, says: &'static str) -> Case {
    Case {
        reason,
        yaml: "{}",
        command: None,
        at: "s1:3",
        frames: vec![frame],
        says,
        has_remedy: true,
    }
}

fn hopeless(reason: &'static str, frame: Vec<u8>, says: &'static str) -> Case {
    Case { has_remedy: false, ..case(reason, frame, says) }
}

fn discovery(message: Message) -> Vec<u8> {
    lldp::Lldp {
        chassis: mac(9),
        port: 1,
        message: message as u8,
        nonce: 7,
        time_to_live: 120,
        sequence: 0,
        proof: [0; 32],
    }
    .emit("s9")
}

fn cases() -> Vec<Case> {
    let own = to_h3(H4, "10.0.0.4");
    let link_local = nd::link_local(H4);
    let advertisement = nd::router_advertisement(&Ethernet::new(H4, ALL_NODES), link_local, 1800);
    let neighbour =
        nd::Neighbour::advertise(link_local, mac(2)).emit(&Ethernet::new(H4, ALL_NODES));
    let to_bridge =
        |last| Ethernet::new(H4, MacAddr([1, 0x80, 0xc2, 0, 0, last])).emit(38, &[0x42, 0x42, 3]);
    let dhcp_from = |source: [u8; 4], kind, client| {
        dhcp_frame((H4, source.into()), &dhcp(kind, client, vec![]))
    };
    let foreign_lldp = Ethernet::new(H4, lldp::NEAREST_BRIDGE)
        .emit(ethernet::LLDP, b"\x02\x03\x07pc\x04\x02\x071\x06\x02\0\x78\0\0");
    let never = "hosts: {replace: never}";
    let spare = |case| Case { at: "s1:4", ..case };
    vec![
        case("mac_spoof", to_h3(mac(9), "10.0.0.9"), "locked to 02:00:00:00:00:04"),
        case("mac_spoof", to_h3(mac(1), "10.0.0.1"), "belongs to s1:1"),
        Case {
            command: Some("mode set s1:3 secure"),
            ..case("mac_spoof", to_h3(mac(9), "10.0.0.9"), "locked to")
        },
        spare(case("mac_owned", to_h3(mac(1), "10.0.0.1"), "belongs to s1:1")),
        Case {
            yaml: never,
            ..case(
                "ip_spoof",
                to_h3(H4, "10.0.0.44"),
                "as 10.0.0.44: the port is locked to 10.0.0.4",
            )
        },
        Case {
            command: Some("mode set s1:3 secure"),
            ..case("ip_spoof", to_h3(H4, "10.0.0.44"), "locked to 10.0.0.4")
        },
        hopeless("ip_spoof", to_h3(H4, "10.0.0.1"), "10.0.0.1 belongs to the host at s1:1"),
        Case {
            yaml: never,
            ..case("arp_spoof", who_has(H4, H4, "10.0.0.44"), "locked to 10.0.0.4")
        },
        spare(case("ip_owned", to_h3(mac(9), "10.0.0.1"), "10.0.0.1 belongs to the host at s1:1")),
        spare(Case {
            command: Some("mode set s1:4 secure"),
            ..case("unbound", to_h3(mac(9), "10.0.0.9"), "neither a lease nor a binding")
        }),
        Case {
            yaml: "ports: {s1:3: {mode: multi-host, max_addresses: 2}}",
            ..case("port_full", to_h3(mac(9), "10.0.0.9"), "limit of 2 addresses")
        },
        Case {
            command: Some("block s1:3"),
            ..case("blocked", own.clone(), "An operator has blocked s1:3")
        },
        Case {
            at: "s1:9",
            ..case("unconfigured", to_h3(mac(9), "10.0.0.9"), "not in the configuration")
        },
        spare(Case {
            yaml: "links: {plan: [[s1:2, s2:1], [s2:3, s3:2], [s1:4, s3:1]]}",
            ..hopeless("vetting", to_h3(mac(9), "10.0.0.9"), "cabling plan")
        }),
        case(
            "rogue_dhcp",
            dhcp_from([10, 0, 0, 4], MessageType::Offer, mac(1)),
            "not trusted to answer DHCP",
        ),
        case("rogue_router", advertisement.clone(), "not trusted to advertise"),
        case("bpdu", to_bridge(0), "spanning-tree"),
        case("dhcp_client", dhcp_from([0; 4], MessageType::Discover, mac(9)), "another client"),
        Case {
            yaml: "meters: {storm: 20}",
            frames: vec![who_has(H4, H4, "10.0.0.4"); 60],
            ..case("storm", vec![], "over 20 frames a second")
        },
        Case {
            yaml: "meters: {host: 5}",
            frames: vec![dhcp_from([0; 4], MessageType::Discover, H4); 15],
            ..case("rate_limit", vec![], "its meter")
        },
        Case {
            yaml: VLANS,
            ..case("vlan", frames::tagged(&own, &[(0x8100, 20)]), "tagged for VLAN 20")
        },
        Case {
            yaml: VLANS,
            ..hopeless("vlan", frames::tagged(&own, &[(0x8100, 4095)]), "the tag 4095")
        },
        spare(Case {
            yaml: "ports: {s1:4: {vlans: [10, 20]}}",
            ..case("vlan", to_h3(mac(9), "10.0.0.9"), "no native VLAN")
        }),
        spare(Case {
            yaml: "ports: {s1:4: {vlans: [10, 20], mode: secure}}",
            ..case("unbound", frames::tagged(&to_h3(mac(9), "10.0.0.9"), &[(0x8100, 20)]), "secure")
        }),
        spare(Case {
            yaml: DOT1X,
            ..hopeless("unauthenticated", to_h3(mac(9), "10.0.0.9"), "authenticating")
        }),
        Case {
            yaml: "ports: {s1:3: {vlan: 1, vlans: [20]}}",
            ..hopeless("vlan", frames::tagged(&own, &[(0x8100, 20), (0x8100, 30)]), "two tags")
        },
        case("lldp_host_port", discovery(Message::Hello), "has had a host"),
        spare(hopeless("lldp_token", discovery(Message::Challenge), "unknown or used")),
        spare(Case {
            yaml: "links: {discovery: sldp}",
            ..hopeless("sldp_token", discovery(Message::Hello), "SLDP token")
        }),
        hopeless("lldp_chassis", foreign_lldp, "chassis ID"),
        hopeless("reserved_destination", to_bridge(2), "does not forward"),
        hopeless("malformed", own[..20].to_vec(), "cut short"),
        hopeless("encapsulation", frames::in_snap(&own), "encapsulation"),
        hopeless("mac_invalid", to_h3(ALL_NODES, "10.0.0.4"), "group address"),
        hopeless("ip_invalid", to_h3(H4, "127.0.0.1"), "no host can send"),
        hopeless("arp_sender", who_has(H4, mac(2), "10.0.0.4"), "ARP sender's MAC"),
        hopeless("nd_link_layer", neighbour, "link-layer option"),
        hopeless("nd_hidden", behind_extension(&advertisement, 60), "extension header"),
    ]
}

#[test]
fn every_drop_reason_has_a_case() {
    let tried: BTreeSet<_> = cases().iter().map(|case| case.reason).collect();
    assert_eq!(tried, DropReason::all().map(DropReason::name).collect());
}

#[test]
fn each_drop_is_named_and_its_remedy_admits_the_frames() {
    for Case { reason, yaml, command, at, frames, says, has_remedy } in cases() {
        let mut site = Site::new(yaml);
        command.map(|line| site.secap(line));
        assert!(!site.admits(at, &frames), "{reason}");
        let counted = site.why(at).drops.into_iter().find(|drops| drops.reason == reason);
        if reason == "lldp_chassis" {
            // An ordinary LLDP agent is counted, but is no problem.
            assert!(counted.unwrap().meaning.contains(says));
            continue;
        }
        let problem = site.problem(at, reason, says);
        assert!(problem.advice.is_some(), "{problem:?}");
        assert_eq!(
            problem.setting.is_some() || !problem.commands.is_empty(),
            has_remedy,
            "{problem:?}"
        );
        if has_remedy {
            site.mend(&problem);
            assert!(site.admits(at, &frames), "{problem:?}");
            site.wait(if matches!(reason, "rate_limit" | "dhcp_client") { 121 } else { 0 });
            let left = site.why(at).problems;
            assert!(left.iter().all(|it| it.kind != reason), "{left:?}");
        }
    }
}
