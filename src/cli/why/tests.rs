//! Each cause is brought about in memory and must be named. Its remedy is then applied as it is
//! printed, and must work.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use clap::Parser;
use dhcproto::v4::MessageType;
use serde_json::Value;

use crate::{
    cli::{Cli, Command, show},
    config::{PortId, Settings},
    lab::frames::{self, behind_extension, datagram, dhcp, dhcp_frame},
    pipeline::{DropReason, p4::Message},
    testbed::{
        Memory, Network, Topology,
        memory::{Cable, Options},
    },
    why::{Explanation, Problem, Subject, Talks, explain},
    wire::{Arp, Ethernet, MacAddr, ethernet, lldp, nd, radius},
};

const SECOND: Duration = Duration::from_secs(1);
const H4: MacAddr = mac(4);
const ALL_NODES: MacAddr = MacAddr([0x33, 0x33, 0, 0, 0, 1]);
/// Every other port is in VLAN 1.
const VLANS: &str = "ports: {s2:2: {vlan: 20}}";
const DOT1X: &str =
    "{ports: {s1:4: {auth: dot1x}}, radius: {servers: ['aaa:1812'], secret_file: secret}}";

const fn mac(n: u8) -> MacAddr {
    MacAddr([2, 0, 0, 0, 0, n])
}

fn port(text: &str) -> PortId {
    text.parse().unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn to_h3(from: MacAddr, source: &str) -> Vec<u8> {
    datagram(
        (from, ip(source)),
        (mac(3), ip(if source.contains(':') { "fd00::3" } else { "10.0.0.3" })),
    )
}

fn who_has(from: MacAddr, claimed: MacAddr, source: &str) -> Vec<u8> {
    Arp::request((claimed, source.parse().unwrap()), [10, 0, 0, 250].into())
        .emit(&Ethernet::new(from, MacAddr::BROADCAST))
}

fn with(settings: Settings, yaml: &str) -> Settings {
    fn merge(base: &mut Value, changes: Value) {
        match changes {
            Value::Object(changes) if base.is_object() => {
                changes.into_iter().for_each(|(key, value)| merge(&mut base[key], value));
            }
            value => *base = value,
        }
    }
    let mut all = serde_json::json!(settings);
    merge(&mut all, serde_saphyr::from_str(yaml).unwrap());
    let settings: Settings = serde_json::from_value(all).unwrap();
    settings.validate().unwrap();
    settings
}

struct Site(Memory);

impl Site {
    /// The paper's topology, where no host has spoken yet.
    fn silent(yaml: &str, options: Options) -> Self {
        let mut topology = Topology::paper();
        let settings = with(topology.config.into(), yaml);
        topology.config = settings.config;
        let mut site = Self(Memory::with_edge(topology, settings.edge, options).unwrap());
        site.wait(3);
        site
    }

    fn new(yaml: &str) -> Self {
        let mut site = Self::silent(yaml, Options::default());
        for (host, address) in [("h1", "10.0.0.3"), ("h4", "10.0.0.2")] {
            site.reaches(host, address);
        }
        site.wait(1);
        site
    }

    fn wait(&mut self, seconds: u32) {
        self.0.wait(seconds * SECOND).unwrap();
    }

    fn reaches(&mut self, host: &str, address: &str) -> bool {
        self.0.ping(host, ip(address)).unwrap()
    }

    /// Runs a command line that changes something, and returns its report.
    fn secap(&mut self, line: &str) -> String {
        let line = line.strip_prefix("secap ").unwrap_or(line);
        let report = match Cli::try_parse_from(["secap"].into_iter().chain(line.split(' ')))
            .unwrap()
            .command
        {
            Command::Change(change) => change.make(&mut self.0),
            Command::Show(show::Command::Links { action: Some(action), .. }) => {
                action.make(&mut self.0)
            }
            _ => panic!("{line} changes nothing"),
        };
        report.unwrap().join("\n")
    }

    fn why(&mut self, line: &str) -> Explanation {
        let names: Vec<_> = line.split(' ').map(Subject::named).collect();
        explain(&mut self.0, &names[0], names.get(1)).unwrap()
    }

    #[track_caller]
    fn problem(&mut self, line: &str, kind: &str, words: &str) -> Problem {
        let explanation = self.why(line);
        let found =
            explanation.problems.iter().find(|it| it.kind == kind && it.cause.contains(words));
        found
            .unwrap_or_else(|| panic!("no {kind} with {words:?} in {:#?}", explanation.problems))
            .clone()
    }

    fn mend(&mut self, problem: &Problem) {
        assert!(problem.setting.is_some() || !problem.commands.is_empty(), "{problem:?}");
        if let Some(yaml) = &problem.setting {
            self.0.apply(with(self.0.settings(), yaml));
        }
        problem.commands.iter().for_each(|line| drop(self.secap(line)));
        self.wait(3);
    }

    /// Whether the switch takes all the frames without counting a drop.
    fn admits(&mut self, at: &str, frames: &[Vec<u8>]) -> bool {
        let counts = |site: &mut Self| {
            let device = site.0.device(port(at).switch.as_str()).unwrap();
            Vec::from_iter(
                crate::pipeline::drop_counters(port(at).number).map(|it| device.read(&it).unwrap()),
            )
        };
        let before = counts(self);
        frames.iter().for_each(|frame| drop(self.0.inject(&port(at), frame).unwrap()));
        let is_admitted = counts(self) == before;
        self.0.wait(SECOND / 50).unwrap();
        is_admitted
    }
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

#[test]
fn where_nothing_is_wrong_it_says_so_and_gives_the_path() {
    let mut site = Site::new("ports: {s1:1: {description: Printer}}");
    let before = site.0.counters().frames;
    for line in
        ["10.0.0.1", "02:00:00:00:00:01", "s1:1", "printer", "s1", "s1:2", "s1:4", "s1:1 s3:1"]
    {
        let explanation = site.why(line);
        assert!(explanation.summary.ends_with("Nothing is wrong."), "{line}: {explanation:#?}");
    }
    let path = site.why("10.0.0.1 10.0.0.3").path;
    let steps: Vec<_> =
        path.iter().map(|hop| format!("{} {}", hop.enters, hop.leaves.as_ref().unwrap())).collect();
    assert_eq!(steps, ["s1:1 s1:2", "s2:1 s2:3", "s3:2 s3:3"]);
    assert!(site.0.counters().frames - before < 100 && site.why("s1:4").hosts.is_empty());
    assert_eq!(site.why("10.0.0.77").talks, Talks::Unknown);
    assert!(
        explain(&mut site.0, &Subject::named("s9:1"), None)
            .unwrap_err()
            .to_string()
            .contains("no switch s9")
    );
}

#[test]
fn the_verdict_is_the_switchs_and_not_the_controllers() {
    let mut site = Site::new("{}");
    let (slot, content) =
        crate::pipeline::tables::port_role(1, Some(crate::pipeline::tables::PortRole::Blocked));
    site.0.device("s1").unwrap().write(&slot.update(true, content.as_ref())).unwrap();
    assert_eq!(site.problem("10.0.0.1", "blocked", "is blocked").talks, Talks::No);
}

#[test]
fn a_host_whose_address_is_forged_still_talks_and_the_forger_is_named() {
    let mut site = Site::new("{}");
    site.admits("s1:3", &[to_h3(H4, "10.0.0.1")]);
    assert_eq!(site.why("10.0.0.1").talks, Talks::Partly);
    assert_eq!(
        site.problem("10.0.0.1", "ip_spoof", "from 02:00:00:00:00:04").port,
        Some(port("s1:3"))
    );
    assert_eq!(site.why("s1:1").talks, Talks::Yes);
}

#[test]
fn a_monitored_port_says_what_it_would_drop() {
    let mut site = Site::new("{enforce: false, hosts: {replace: never}}");
    site.admits("s1:3", &[to_h3(H4, "10.0.0.44")]);
    assert_eq!(site.problem("s1:3", "ip_spoof", "is monitored").talks, Talks::Yes);
}

#[test]
fn a_host_on_a_secure_port_talks_once_it_is_bound() {
    let mut site = Site::new("ports: {s1:3: {mode: secure}}");
    assert!(!site.reaches("h4", "10.0.0.3"));
    assert_eq!(site.why("10.0.0.4 10.0.0.3").summary, "10.0.0.4 cannot talk to 10.0.0.3.");
    assert_eq!(site.why("10.0.0.3 10.0.0.4").talks, Talks::No);
    let problem = site.problem("10.0.0.4", "unbound", "secure");
    assert_eq!(problem.commands, ["secap bind s1:3 --mac 02:00:00:00:00:04 --ip 10.0.0.4"]);
    site.mend(&problem);
    assert!(site.reaches("h4", "10.0.0.3") && site.why("10.0.0.4 10.0.0.3").talks == Talks::Yes);
}

#[test]
fn a_pulled_cable_and_a_lost_switch_are_named() {
    let mut site = Site::new("{}");
    site.0.set_link(&port("s2:3"), false).unwrap();
    site.0.set_link(&port("s1:3"), false).unwrap();
    site.wait(1);
    site.problem("10.0.0.4", "port_down", "s1:3 is down");
    assert_eq!(site.problem("10.0.0.1 10.0.0.3", "link_down", "s2:3 and s3:2").talks, Talks::No);
    assert_eq!(site.why("10.0.0.1 10.0.0.2").talks, Talks::Yes);
    site.0.set_control_channel("s1", false).unwrap();
    assert_eq!(
        site.problem("10.0.0.1", "switch_not_ready", "s1 is disconnected").talks,
        Talks::Unknown
    );
}

#[test]
fn a_long_cable_is_rejected_until_it_has_a_bound_of_its_own() {
    let mut site = Site::new("{}");
    site.0.set_link(&port("s2:3"), false).unwrap();
    site.wait(1);
    site.0.set_cable(&port("s2:3"), Cable { latency: SECOND / 200, ..Cable::default() }).unwrap();
    site.0.set_link(&port("s2:3"), true).unwrap();
    site.wait(20);
    assert!(!site.reaches("h1", "10.0.0.3"));
    while site.why("10.0.0.1 10.0.0.3").problems[0].kind == "link_vetting" {
        site.wait(1);
    }
    let problem = site.problem("10.0.0.1 10.0.0.3", "link_rejected", "round_trip");
    site.mend(&problem);
    assert!(site.reaches("h1", "10.0.0.3") && site.why("10.0.0.1 10.0.0.3").talks == Talks::Yes);
}

#[test]
fn a_waiting_link_carries_traffic_once_it_is_approved() {
    let mut site = Site::new("links: {admit: approve}");
    assert!(
        site.secap("links approve s2 --dry-run").ends_with("s1:2 - s2:1, the link s2:3 - s3:2")
    );
    for (address, end, ends) in
        [("10.0.0.2", "s2:2", "s1:2 and s2:1"), ("10.0.0.3", "s3:3", "s2:3 and s3:2")]
    {
        assert!(!site.reaches("h1", address));
        let problem = site.problem(&format!("10.0.0.1 {end}"), "link_waiting", ends);
        assert_eq!(problem.talks, Talks::No);
        site.mend(&problem);
        assert!(site.reaches("h1", address));
    }
}

#[test]
fn hosts_in_two_vlans_talk_once_they_are_in_one() {
    let mut site = Site::new(VLANS);
    assert!(!site.reaches("h2", "10.0.0.1"));
    assert_eq!(site.why("10.0.0.1 10.0.0.3").path.len(), 3);
    let problem =
        site.problem("10.0.0.2 10.0.0.1", "other_vlan", "s2:2 is in VLAN 20 and s1:1 is in VLAN 1");
    site.mend(&problem);
    assert!(site.reaches("h2", "10.0.0.1") && site.why("10.0.0.2 10.0.0.1").talks == Talks::Yes);
}

#[test]
fn an_address_in_two_vlans_needs_its_vlan_named() {
    let mut site = Site::new(VLANS);
    assert!(site.admits("s1:4", &[to_h3(mac(9), "10.0.0.2")]));
    site.reaches("h2", "10.0.0.1");
    let subject = Subject::named("10.0.0.2");
    assert!(
        explain(&mut site.0, &subject, None).unwrap_err().to_string().contains("at s1:4 and s2:2")
    );
    assert_eq!(
        explain(&mut site.0, &subject.in_vlan(Some(20)), None).unwrap().ports[0].port,
        port("s2:2")
    );
    assert_eq!(site.why("10.0.0.1 10.0.0.2").path[0].leaves, Some(port("s1:4")));
}

#[test]
fn a_refused_host_talks_once_the_server_knows_it() {
    // No file is read in memory, so the secret is empty.
    const SECRET: &[u8] = b"";
    static IS_KNOWN: AtomicBool = AtomicBool::new(false);
    let mut site =
        Site::silent(&DOT1X.replace("s1:4: {auth: dot1x", "s1:3: {auth: mab"), Options::default());
    site.0.serve_radius(|_, datagram| {
        let request = radius::Packet::parse(datagram, SECRET, None).ok()?;
        let code =
            if IS_KNOWN.load(Relaxed) { radius::ACCESS_ACCEPT } else { radius::ACCESS_REJECT };
        radius::Packet::new(code, request.id, request.authenticator, vec![]).emit(SECRET, true)
    });
    assert!(site.reaches("h1", "10.0.0.3") && !site.reaches("h4", "10.0.0.3"));
    let problem =
        site.problem("02:00:00:00:00:04 10.0.0.3", "auth_failed", "failed to authenticate");
    assert_eq!(problem.talks, Talks::No);
    IS_KNOWN.store(true, Relaxed);
    site.mend(&problem);
    assert!(site.reaches("h4", "10.0.0.3") && site.why("10.0.0.4 10.0.0.3").talks == Talks::Yes);
}

#[test]
fn a_closed_loop_is_named_with_its_other_port_and_ends_with_the_cable() {
    let mut site = Site::new("ports: {s1:4: {mode: multi-host}, s3:1: {mode: multi-host}}");
    ["x1", "x3"].iter().for_each(|host| site.0.tap(host).unwrap());
    ["x1", "x3"]
        .iter()
        .for_each(|host| site.0.send(host, &who_has(mac(9), mac(9), "10.0.0.9")).unwrap());
    // A desk switch between the two, which keeps LLDP to itself.
    for _ in 0..1000 {
        site.0.wait(SECOND / 1000).unwrap();
        for (from, to) in [("x1", "x3"), ("x3", "x1")] {
            let got = site
                .0
                .receive(from)
                .unwrap()
                .into_iter()
                .filter(|got| got.frame[12..14] != [0x88, 0xcc]);
            got.for_each(|got| site.0.send(to, &got.frame).unwrap());
        }
    }
    let loops =
        ["s1:4", "s3:1"].map(|at| site.why(at).problems.into_iter().find(|it| it.kind == "loop"));
    let [problem] = &loops.into_iter().flatten().collect::<Vec<_>>()[..] else {
        panic!("not one closed port")
    };
    assert!(problem.cause.contains("s1:4") && problem.cause.contains("s3:1"), "{problem:?}");
    site.wait(4);
    assert!(site.admits(&problem.port.as_ref().unwrap().to_string(), &[to_h3(mac(8), "10.0.0.8")]));
}

#[test]
fn a_dry_run_reports_what_the_change_then_does_and_changes_nothing() {
    let h4 = "s1:3 02:00:00:00:00:04 10.0.0.4";
    for (line, would, did) in [
        ("block s1:3-4", format!("{h4} would be cut off"), format!("{h4} is cut off")),
        (
            "block s2:3",
            "that would cut s3 off from the other switches, with 1 known host".into(),
            "that cuts s3 off".into(),
        ),
        (
            "unlock s1",
            "s1:1 would lose 02:00:00:00:00:01, 10.0.0.1".into(),
            "s1:1 has lost 02:00:00:00:00:01, 10.0.0.1".into(),
        ),
        (
            "bind s1:4 --mac 02:00:00:00:00:09 --ip 10.0.0.4/24",
            "s1:3 would lose 10.0.0.4".into(),
            "s1:3 has lost 10.0.0.4".into(),
        ),
        (
            "mode set s1 secure",
            format!("{h4} would keep talking"),
            "s1:4: no host is bound, so any that is there needs a DHCP lease".into(),
        ),
    ] {
        let mut site = Site::new("{}");
        let stored = |site: &Site| {
            site.0.saved().filter(|it| it.kind != "link").cloned().collect::<Vec<_>>()
        };
        let before = stored(&site);
        let rehearsed = site.secap(&format!("{line} --dry-run"));
        assert!(rehearsed.starts_with("dry run") && rehearsed.contains(&would), "{rehearsed}");
        assert_eq!(stored(&site), before);
        let done = site.secap(line);
        assert!(done.contains(&did) && done.lines().count() == rehearsed.lines().count(), "{done}");
    }
}

#[test]
fn cleared_counters_count_from_then_on() {
    let mut site = Site::new("{}");
    site.admits("s1:3", &vec![to_h3(H4, "10.0.0.1"); 3]);
    assert_eq!(site.why("s1:3").drops[0].count, 3);
    site.secap("counters clear s1:1-3");
    assert!(site.why("s1:3").summary.ends_with("Nothing is wrong."));
    site.admits("s1:3", &[to_h3(H4, "10.0.0.1")]);
    assert_eq!(site.why("s1:3").drops[0].count, 1);
}

#[test]
fn a_whole_switchs_settings_reach_a_port_that_it_reports_later() {
    let mut site = Site::new("ports: {s1: {mode: secure, description: floor 1}}");
    site.0.move_host("x1", &port("s1:7")).unwrap();
    site.wait(1);
    assert!(!site.admits("s1:7", &[to_h3(mac(9), "10.0.0.9")]));
    site.problem("s1:7", "unbound", "secure");
    site.0.apply(site.0.settings());
    assert_eq!(site.why("s1:7").ports[0].description.as_deref(), Some("floor 1"));
}
