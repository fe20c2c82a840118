//! VLANs: what crosses between them, what belongs to each, and their configuration.

use dhcproto::v4::{DhcpOption, MessageType};
use secap::{
    config::Settings,
    control::{
        api::Severity,
        ask::{Ask, Asks},
    },
    lab::{
        attacks::{self, Stage},
        frames::{dhcp, dhcp_frame, dhcp_reply, tagged},
    },
    testbed::memory::Cable,
    wire::Vlan,
};

use crate::support::*;

const EXAMPLE: &str = include_str!("../../testbed/vlans.yaml");
const TRUNK: &str = "s2:4: { vlans: [30, 40], trust: [router], prefixes: [0.0.0.0/0] }";
const HOSTS: [&str; 10] = ["h1", "h2", "h3", "h4", "h5", "h6", "h7", "f1", "f3", "gw"];
const TAG: u16 = 0x8100;

/// A topology file, with the file `secret` beside it.
pub fn load(yaml: &str, options: Options) -> anyhow::Result<Memory> {
    let dir = tempfile::tempdir()?;
    std::fs::write(dir.path().join("secret"), "a secret\n")?;
    std::fs::write(dir.path().join("site.yaml"), yaml)?;
    let (topology, edge) = Topology::with_edge(dir.path().join("site.yaml").to_str().unwrap())?;
    let mut net = Memory::with_edge(topology, edge, options)?;
    net.settle()?;
    Ok(net)
}

/// The example, with other settings for its trunk and more keys for its controller.
fn site(trunk: &str, more: &str) -> Memory {
    let yaml = EXAMPLE.replace(TRUNK, &format!("s2:4: {{ {trunk} }}")) + "  " + more;
    load(&yaml, Options::default()).unwrap()
}

fn example() -> Memory {
    let mut net = load(EXAMPLE, Options::default()).unwrap();
    assert!(net.reaches("h1", "10.0.0.2") && net.reaches("h2", "10.0.0.2"));
    assert!(net.reaches("h7", "10.0.0.1"));
    net.run(50 * MILLISECOND);
    net
}

/// Who receives a frame, each with the tags that it then has.
fn receivers(net: &mut Memory, from: &str, frame: &[u8]) -> Vec<String> {
    let (sent, _, payload) = Ethernet::parse(frame).unwrap();
    // The first frame makes its source known.
    for _ in 0..2 {
        HOSTS.iter().for_each(|host| net.tap(host).unwrap());
        net.send(from, frame).unwrap();
        net.run(400 * MILLISECOND);
    }
    let mut receivers = Vec::new();
    for host in HOSTS {
        for got in net.receive(host).unwrap() {
            let (header, _, body) = Ethernet::parse(&got.frame).unwrap();
            if (header.src, body) == (sent.src, payload) {
                receivers.push(format!("{host} {}", hex::encode(header.tags)).trim().into());
            }
        }
    }
    receivers
}

fn broadcast(src: u8, tags: &[(u16, u16)]) -> Vec<u8> {
    tagged(&Ethernet::new(mac(src), MacAddr::BROADCAST).emit(0x88b5, &[7; 46]), tags)
}

/// The address that a host is leased, and the tags on the server's answer.
pub fn lease(
    net: &mut Memory,
    host: &str,
    own: MacAddr,
    tags: &[(u16, u16)],
) -> Option<(String, Vec<u8>)> {
    let mut ask = |kind, options, answer| {
        net.tap(host).unwrap();
        net.send(host, &tagged(&dhcp_frame((own, 0.into()), &dhcp(kind, own, options)), tags))
            .unwrap();
        net.run(100 * MILLISECOND);
        let mut got = net.receive(host).unwrap().into_iter();
        got.find_map(|it| {
            Some((dhcp_reply(&it.frame, answer)?.yiaddr(), Ethernet::parse(&it.frame)?.0.tags))
        })
    };
    let (offer, _) = ask(MessageType::Discover, vec![], MessageType::Offer)?;
    let (ip, tags) =
        ask(MessageType::Request, vec![DhcpOption::RequestedIpAddress(offer)], MessageType::Ack)?;
    Some((ip.to_string(), tags))
}

/// Each host as `port VLAN addresses`, less its IPv6.
pub fn bound(net: &mut Memory) -> Vec<String> {
    let hosts = net.host_details().unwrap().into_iter();
    let line = |host: secap::control::detail::HostDetail| {
        let ips: Vec<_> = host.ips.iter().filter(|ip| ip.is_ipv4()).collect();
        format!(
            "{} {} {ips:?}{}",
            host.port,
            host.vlan.unwrap_or(0),
            if host.away { " away" } else { "" }
        )
    };
    hosts.map(line).collect()
}

#[test]
fn two_vlans_use_the_same_addresses_and_no_frame_crosses() {
    let mut net = example();
    assert_eq!(net.neighbour("h1", ip("10.0.0.2")).unwrap(), Some(mac(6)));
    assert_eq!(net.neighbour("h2", ip("10.0.0.2")).unwrap(), Some(mac(3)));
    assert!(!net.reaches("h2", "10.0.0.7"));
    assert_eq!(receivers(&mut net, "h1", &broadcast(1, &[])), ["h6", "h7", "f1", "f3"]);
    assert_eq!(receivers(&mut net, "h2", &broadcast(1, &[])), ["h3"]);
    // To the other VLAN's MAC, it is an unknown destination of its own.
    let to_h6 = datagram((mac(1), ip("10.0.0.1")), (mac(6), ip("10.0.0.2")));
    assert_eq!(receivers(&mut net, "h2", &to_h6), ["h3"]);
    assert_eq!(receivers(&mut net, "h1", &to_h6), ["h6"]);
    assert!(net.port_details().unwrap().iter().all(|port| port.drops.is_empty()));
    assert_eq!(net.verdict("s3:5", &who_has(mac(11), "10.0.0.1")), "ip_owned");
    let events = net.take_events();
    assert!(events.last().is_some_and(|it| it.message.contains("in VLAN 10")), "{events:?}");
}

#[test]
fn a_trunk_tags_its_vlans_but_the_native_one_and_keeps_the_priority() {
    let mut net = site("vlan: 20, vlans: 30-40", "");
    assert_eq!(receivers(&mut net, "h4", &broadcast(4, &[])), ["gw 8100001e"]);
    assert_eq!(receivers(&mut net, "h4", &broadcast(4, &[(TAG, 0xa000)])), ["gw 8100a01e"]);
    assert_eq!(receivers(&mut net, "h3", &broadcast(3, &[(TAG, 0xa000)])), ["h2", "gw"]);
    assert_eq!(receivers(&mut net, "gw", &broadcast(254, &[])), ["h2", "h3"]);
    assert_eq!(receivers(&mut net, "gw", &broadcast(254, &[(TAG, 40)])), ["h5"]);
    assert_eq!(net.view("s2:4").mode, Mode::MultiHost);
}

#[test]
fn a_frame_with_any_other_tags_is_dropped_under_every_profile_but_none() {
    for profile in Profile::ALL.iter().filter(|&&it| it != Profile::None) {
        let mut net = example();
        Shorthand::ask(&mut net, Request::SetProfile { profile: *profile });
        let kinds = [TAG, 0x88a8, 0x9100, 0x9200, 0x9300];
        let tags: Vec<_> =
            kinds.iter().flat_map(|&kind| [0, 10, 20, 30, 4095].map(|id| (kind, id))).collect();
        for (at, src, allowed) in [("s1:1", 1, (TAG, 0)), ("s2:4", 254, (TAG, 30))] {
            let single = tags.iter().filter(|&&tag| tag != allowed).map(|&tag| vec![tag]);
            let double = tags.iter().map(|&inner| vec![allowed, inner]);
            for tags in single.chain(double).chain([vec![allowed; 5]]) {
                let sent = net.inject(&port(at), &broadcast(src, &tags)).unwrap().frames;
                assert_eq!(sent, [], "{profile} {at} {tags:x?}");
            }
            assert_eq!(net.view(at).drops["vlan"], 24 + 25 + 1);
        }
        assert_eq!(net.verdict("s2:4", &broadcast(254, &[])), "vlan");
        assert_eq!(net.verdict("s2:1", &broadcast(1, &[])), "vlan");
    }
}

#[test]
fn every_profiles_link_checks_work_on_links_that_carry_vlans() {
    for profile in Profile::ALL {
        let yaml = format!("{EXAMPLE}  profile: {profile}");
        let mut net = load(&yaml, Options::default()).unwrap();
        for _ in 0..4 {
            assert!(net.reaches("h1", "10.0.0.2") && net.reaches("h2", "10.0.0.2"), "{profile}");
            net.run(5 * SECOND);
        }
        let events = net.take_events().into_iter();
        let troubles: Vec<_> = events.filter(|it| it.severity > Severity::Info).collect();
        assert_eq!(troubles, [], "{profile}");
    }
}

#[test]
fn a_capture_is_replayed_in_the_vlans_that_its_tags_name() {
    use pcap_file::pcap::{PcapPacket, PcapWriter};
    use secap::lab::replay::{Replay, Setup};
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = PcapWriter::new(file.as_file()).unwrap();
    for (turn, (src, vlan)) in (1..).zip([(31, 10), (32, 20), (33, 10), (34, 99)]) {
        let frame = tagged(&who_has(mac(src), "10.0.0.1"), &[(TAG, vlan)]);
        let packet = PcapPacket::new(turn * SECOND, frame.len() as u32, &frame[..]).unwrap();
        writer.write_packet(&packet).unwrap();
    }
    let settings: Settings = serde_saphyr::from_str("vlans: {10: , 20: }").unwrap();
    let mut replay = Replay::with_edge(file.path(), Setup::default(), settings.edge).unwrap();
    let next = || replay.step().unwrap().map(|it| (it.reason, replay.vlan().unwrap().number()));
    let judged: Vec<_> = std::iter::from_fn(next).collect();
    assert_eq!(judged, [(None, 10), (None, 20), (Some("ip_owned"), 10), (Some("vlan"), 99)]);
}

#[test]
fn every_hopping_scenario_works_undefended_and_is_stopped() {
    let mut net = example();
    let mut stage = Stage::new(&mut net).unwrap();
    let hops: Vec<_> = attacks::all().filter(|it| it.name.starts_with("vlan-hop")).collect();
    assert_eq!(hops.len(), 5);
    for attack in hops {
        let trial = attack.trial(&mut stage).unwrap();
        assert!(trial.stopped && trial.on.evidence[0].reason == "vlan", "{trial:#?}");
    }
    stage.restore().unwrap();
    Shorthand::ask(&mut net, Request::SetProfile { profile: Profile::None });
    let hidden = broadcast(1, &[(TAG, 0), (TAG, 20)]);
    assert!(receivers(&mut net, "h1", &hidden).contains(&"h6 81000014".into()));
}

#[test]
fn each_vlan_has_its_own_leases_and_may_have_its_own_pool() {
    let pool = "{subnet: 10.0.30.0/24, first: 10.0.30.50, last: 10.0.30.60}";
    let mut net = site(
        "vlans: [10, 20, 30]",
        &format!("vlans: {{30: {{dhcp: {{server: 10.0.30.254, pools: [{pool}]}}}}}}"),
    );
    let mut on_trunk = |vlan| lease(&mut net, "gw", mac(254), &[(TAG, vlan)]);
    for (vlan, address) in [(10, "10.0.0.100"), (20, "10.0.0.100"), (30, "10.0.30.50")] {
        assert_eq!(on_trunk(vlan), Some((address.into(), Vlan::new(vlan).unwrap().tag().into())));
    }
    assert_eq!(lease(&mut net, "f1", mac(10), &[]), Some(("10.0.0.101".into(), vec![])));
    assert!(
        net.reaches("h4", "10.0.30.254")
            || net.neighbour("h4", ip("10.0.30.254")).unwrap().is_some()
    );
}

#[test]
fn trust_and_shared_addresses_hold_in_their_own_vlan_only() {
    let shared = "[{ports: [s2:4], mac: '00:00:5e:00:01:01', ips: [10.0.0.250]}]";
    let mut net = site(
        "vlans: [10, 20]",
        &format!("vlans: {{10: {{ports: {{s2:4: {{trust: [dhcp]}}}}, shared: {shared}}}}}"),
    );
    let offer =
        dhcp_frame((mac(254), [10, 0, 0, 9].into()), &dhcp(MessageType::Offer, mac(10), vec![]));
    assert_eq!(net.verdict("s2:4", &tagged(&offer, &[(TAG, 20)])), "rogue_dhcp");
    assert_eq!(net.verdict("s2:4", &tagged(&offer, &[(TAG, 10)])), "controller");
    let discover =
        |own| dhcp_frame((mac(own), 0.into()), &dhcp(MessageType::Discover, mac(own), vec![]));
    assert_eq!(receivers(&mut net, "f1", &discover(10)), ["gw 8100000a"]);
    assert_eq!(receivers(&mut net, "h3", &discover(3)), [""; 0]);

    let claim = who_has("00:00:5e:00:01:01".parse().unwrap(), "10.0.0.250");
    assert_eq!(net.verdict("s3:5", &claim), "mac_owned");
    assert_eq!(
        receivers(&mut net, "gw", &tagged(&claim, &[(TAG, 10)])),
        ["h1", "h6", "h7", "f1", "f3"]
    );
    assert_eq!(receivers(&mut net, "h2", &claim), ["h3", "gw 81000014"]);
}

#[test]
fn a_router_on_a_trunk_forwards_between_two_vlans_and_claims_no_host() {
    let mut net = example();
    for (host, own, address) in [("h4", 4, "10.0.30.4"), ("h5", 5, "10.0.40.5")] {
        receivers(&mut net, host, &who_has(mac(own), address));
    }
    let routed = datagram((mac(254), ip("10.0.30.4")), (mac(5), ip("10.0.40.5")));
    assert_eq!(receivers(&mut net, "gw", &tagged(&routed, &[(TAG, 40)])), ["h5"]);
    assert_eq!(
        net.verdict("s2:4", &tagged(&who_has(mac(254), "10.0.40.5"), &[(TAG, 40)])),
        "ip_owned"
    );
}

#[test]
fn bindings_outlast_a_restart_with_and_without_the_store() {
    let mut net = example();
    let before = bound(&mut net);
    assert!(before.starts_with(&["s1:1 10 [10.0.0.1]".into(), "s1:3 20 [10.0.0.1]".into()]));
    for keeps_store in [true, false] {
        net.kill_controller();
        assert!(net.reaches("h2", "10.0.0.2"));
        if !keeps_store {
            net.lose_store();
        }
        net.start_controller().unwrap();
        net.settle().unwrap();
        assert_eq!(bound(&mut net), before);
    }
}

#[test]
fn a_running_network_gains_its_first_vlan_and_loses_its_last_with_no_binding_lost() {
    let mut net = paper();
    net.set_mode("s1:4", Mode::Secure);
    lease(&mut net, "x1", mac(9), &[]).unwrap();
    let (plain, before) = (net.settings(), bound(&mut net));
    let mut with_vlans = plain.clone();
    with_vlans.edge.ports.entry(port("s1:3")).or_default().vlan = Vlan::new(20);
    net.apply(with_vlans);
    net.settle().unwrap();
    let moved = before
        .iter()
        .map(|line| line.replace(" 0 ", if line.starts_with("s1:3") { " 20 " } else { " 1 " }));
    assert_eq!(bound(&mut net), moved.collect::<Vec<_>>());
    assert!(net.reaches("h1", "10.0.0.3") && !net.reaches("h1", "10.0.0.4"));
    net.apply(plain);
    net.settle().unwrap();
    assert_eq!(bound(&mut net), before);
    net.greet();
}

#[test]
fn a_port_that_changes_its_vlan_keeps_only_what_the_operator_bound() {
    let mut net = example();
    Shorthand::ask(
        &mut net,
        Request::Bind { port: port("s2:2"), mac: mac(7), ips: vec![ip("10.0.0.7")] },
    );
    let mut settings = net.settings();
    for at in ["s2:2", "s3:1"] {
        settings.edge.ports.get_mut(&port(at)).unwrap().vlan = Vlan::new(30);
    }
    net.apply(settings);
    net.settle().unwrap();
    let hosts = bound(&mut net);
    assert!(hosts.contains(&"s2:2 30 [10.0.0.7]".into()) && !hosts.concat().contains("s3:1"));
    assert!(net.reaches("h7", "10.0.0.2"));
}

#[test]
fn the_operator_names_the_vlan_of_a_host_on_a_trunk() {
    let mut net = example();
    let (port, mac, ips) = (port("s2:4"), mac(254), vec![ip("10.0.30.1")]);
    let refusal = net.request(Request::Bind { port: port.clone(), mac, ips: ips.clone() });
    assert!(refusal.unwrap_err().to_string().contains("--vlan"));
    let bind = |vlan| Ask::BindInVlan {
        port: port.clone(),
        vlan: Vlan::new(vlan).unwrap(),
        mac,
        ips: ips.clone(),
    };
    assert!(Asks::ask(&mut net, bind(10)).unwrap_err().to_string().contains("not in VLAN 10"));
    Asks::ask(&mut net, bind(30)).unwrap();
    assert!(bound(&mut net).contains(&"s2:4 30 [10.0.30.1]".into()));
}

#[test]
fn a_new_cable_between_ports_of_two_vlans_becomes_a_link() {
    let yaml = EXAMPLE.replace("s3:5, vlan: 10", "s3:5, vlan: 30");
    let mut net = load(&yaml, Options { port_status: false, ..Options::default() }).unwrap();
    assert!(net.reaches("h1", "10.0.0.2"));
    let ends = ["s1:5", "s3:5"].map(port);
    ends.iter().for_each(|end| net.unplug(end).unwrap());
    net.plug(&ends[0], &ends[1], Cable::default()).unwrap();
    for _ in 0..100 {
        net.send("h1", &who_has(mac(1), "10.0.0.1")).unwrap();
        net.run(3 * MILLISECOND);
    }
    assert!(net.settle().is_ok(), "{:#?}", net.take_events());
    assert_eq!(net.link("s3:5"), Some(LinkState::Verified));
    assert!(!bound(&mut net).concat().contains("s3:5"));
}

#[test]
fn monitor_mode_suggests_settings_for_each_vlan_and_lets_nothing_hop() {
    let mut net = site("vlans: [30, 40]", "enforce: false");
    let advertisement = secap::wire::nd::router_advertisement(
        &Ethernet::new(mac(254), mac(4)),
        "fe80::1".parse().unwrap(),
        9,
    );
    receivers(&mut net, "gw", &tagged(&advertisement, &[(TAG, 30)]));
    assert_eq!(net.verdict("s1:1", &broadcast(1, &[(TAG, 20)])), "vlan");
    net.apply(net.suggested().unwrap());
    net.settle().unwrap();
    assert_eq!(receivers(&mut net, "gw", &tagged(&advertisement, &[(TAG, 30)])), ["h4"]);
    assert_eq!(net.verdict("s2:4", &tagged(&advertisement, &[(TAG, 40)])), "rogue_router");
}

#[test]
fn a_bad_setting_is_refused_with_its_cause() {
    let read = |yaml: &str| -> Result<Settings, String> {
        let yaml = format!("switches: {{s1: {{address: 'a:1'}}}}\n{yaml}");
        let settings: Settings = serde_saphyr::from_str(&yaml).map_err(|it| it.to_string())?;
        settings.validate().map_err(|it| it.to_string())?;
        let written = serde_saphyr::to_string(&settings).unwrap();
        assert_eq!(serde_saphyr::from_str::<Settings>(&written).unwrap(), settings);
        Ok(settings)
    };
    let twins = |vlan| {
        format!(
            "ports: {{s1:1: {{vlan: 5, ips: [10.0.0.1]}}, s1:2: {{vlan: {vlan}, ips: [10.0.0.1]}}}}"
        )
    };
    let radius = "radius: {servers: 'a:1812', secret_file: x}\n";
    read(&twins(6)).unwrap();
    read(&format!("{radius}ports: {{s1: {{auth: dot1x}}, s1:9: {{auth: [], vlans: '1-4094'}}}}\nvlans: {{7: }}")).unwrap();
    for (yaml, cause) in [
        ("ports: {s1:1: {vlan: 5000}}", "5000 is not a VLAN; use a number from 1 to 4094"),
        ("ports: {s1:1: {vlan: 0}}", "0 is not a VLAN"),
        ("ports: {s1:1: {vlans: [10, 4095]}}", "4095 is not a VLAN"),
        ("ports: {s1:1: {vlans: 20-10}}", "runs backwards"),
        ("ports: {s1:1-9: {vlans: 1-4094}}", "list only the VLANs"),
        ("ports: {s1:1: {vlans: 10, ips: [10.0.0.1]}}", "no native VLAN"),
        (&twins(5), "already belongs to s1:1, in VLAN 5"),
        ("vlans: {10: {ports: {s1:1: {trust: [dhcp]}}}}", "s1:1 is not in VLAN 10"),
        (
            "vlans: {10: {dhcp: {server: 10.0.0.1, pools: []}}}",
            "vlans.10.dhcp.pools: there is no pool",
        ),
        ("ports: {s1:1: {auth: [dot1x]}}", "no `radius` section"),
        ("ports: {s1:1: {auth: [dot1q]}}", "dot1x"),
        (
            &format!("{radius}ports: {{s1:1: {{auth: mab, vlans: 3}}}}"),
            "a trunk cannot authenticate",
        ),
        ("radius: {servers: [radius.example], secret_file: x}", "is not host:port"),
        ("radius: {servers: ['a:1']}", "no `secret_file`"),
    ] {
        let error = read(yaml).unwrap_err();
        assert!(error.contains(cause), "{yaml}: {error}");
    }
    let error = load(&EXAMPLE.replace("s1:3, vlan: 20", "s1:3, vlan: 10"), Options::default());
    assert!(
        error.err().unwrap().to_string().contains("h1 already has the address 10.0.0.1 in VLAN 10")
    );
}
