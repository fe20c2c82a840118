//! The scenarios on real switches, and what real hosts and tools make of our frames.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use secap::{
    lab::attacks::Stage,
    testbed::{Plan, Target, Testbed},
    wire::nd::{self, Neighbour},
};

use crate::{
    attacks::{every_attack_is_stopped, named},
    captures::pcap,
    support::*,
};

const SECAP: &str = env!("CARGO_BIN_EXE_secap");

fn testbed(target: Target) -> Testbed {
    Testbed::temporary(Plan {
        secap: SECAP.into(),
        ..Plan::new(Topology::paper(), target).unwrap()
    })
    .unwrap()
}

fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

#[test]
#[ignore = "needs network namespaces"]
fn every_attack_is_stopped_on_the_embedded_switch() {
    every_attack_is_stopped(&mut testbed(Target::Embedded));
}

#[test]
#[ignore = "needs BMv2 and network namespaces"]
fn every_attack_is_stopped_on_bmv2() {
    every_attack_is_stopped(&mut testbed(Target::Bmv2));
}

#[test]
#[ignore = "needs Stratum and network namespaces"]
fn every_attack_is_stopped_on_stratum() {
    every_attack_is_stopped(&mut testbed(Target::Stratum));
}

fn kernel_relays_meet_the_probes(target: Target) {
    let mut net = testbed(target);
    let namespaces = Some(net.dir().into());
    let mut stage = Stage::new(&mut net).unwrap();
    stage.namespaces = namespaces;
    for name in ["vxlan-lldp-relay", "vxlan-relay", "kernel-lldp-relay", "kernel-relay"] {
        assert!(stage.run(named(name), Profile::None).unwrap().succeeded, "{name}");
    }
    // Checks that do not depend on how busy this machine is.
    for (name, profile) in
        [("kernel-lldp-relay", Profile::Spv), ("vxlan-lldp-relay", Profile::LinkGuard)]
    {
        let run = stage.run(named(name), profile).unwrap();
        assert!(!run.succeeded && run.victim_reachable, "{name}: {run:#?}");
    }
    assert!(stage.run(named("kernel-relay"), Profile::Spv).unwrap().succeeded);
}

#[test]
#[ignore = "needs network namespaces and iproute2"]
fn kernel_relays_meet_the_probes_on_the_embedded_switch() {
    kernel_relays_meet_the_probes(Target::Embedded);
}

#[test]
#[ignore = "needs BMv2, network namespaces and iproute2"]
fn kernel_relays_meet_the_probes_on_bmv2() {
    kernel_relays_meet_the_probes(Target::Bmv2);
}

#[test]
#[ignore = "needs Stratum, network namespaces and iproute2"]
fn kernel_relays_meet_the_probes_on_stratum() {
    kernel_relays_meet_the_probes(Target::Stratum);
}

#[test]
fn the_demo_runs_in_memory() {
    let text = stdout(Command::new(SECAP).args(["demo", "--memory"]));
    assert!(text.contains("arp_spoof") && text.ends_with("8 of 8 stopped\n"), "{text}");
}

#[test]
#[ignore = "needs root, util-linux and user namespaces"]
fn the_demo_needs_no_privilege_and_says_when_it_has_no_namespaces() {
    let dir = tempfile::tempdir().unwrap();
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o755)).unwrap();
    let program = dir.path().join("secap");
    stdout(Command::new("cp").arg(SECAP).arg(&program));
    let as_nobody = || {
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).current_dir(&dir);
        command
    };
    let text = stdout(as_nobody().arg(&program).arg("demo"));
    assert!(text.contains("in network namespaces") && text.ends_with("8 of 8 stopped\n"), "{text}");

    // The limits of a user namespace of our own, not the machine's.
    let forbid = "for kind in user net; do echo 0 > /proc/sys/user/max_${kind}_namespaces; done; exec \"$0\" demo";
    let text =
        stdout(as_nobody().args(["unshare", "--map-root-user", "sh", "-c", forbid]).arg(&program));
    assert!(text.contains("Running in memory") && text.ends_with("8 of 8 stopped\n"), "{text}");
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_our_lldp_without_complaint() {
    let mut net = Memory::new(Topology::paper(), Options::default()).unwrap();
    net.watch(&port("s1:2")).unwrap();
    net.settle().unwrap();
    net.run(SECOND);
    let frames = net.watch(&port("s1:2")).unwrap().into_iter().map(|sent| sent.frame);
    let frames: Vec<_> = frames.filter(|frame| frame[12..14] == [0x88, 0xcc]).collect();
    // Hellos, challenges and answers.
    assert!((1..=3).all(|message| frames.iter().any(|frame| frame[38] == message)));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, pcap(frames.clone())).unwrap();

    let fields = ["lldp.port.id", "lldp.tlv.system.name", "_ws.expert", "_ws.malformed"]
        .map(|it| ["-e", it]);
    let text = stdout(
        Command::new("tshark")
            .arg("-r")
            .arg(file.path())
            .args(["-T", "fields"])
            .args(fields.concat()),
    );
    assert_eq!(text.lines().count(), frames.len());
    assert!(text.lines().all(|line| ["002\ts1\t\t", "001\ts2\t\t"].contains(&line)), "{text}");
}

/// A frame from h4 to h3 that speaks for h1 or for a router, wrapped and mangled at random.
fn hostile(rng: &mut StdRng) -> Vec<u8> {
    let (victim4, victim6) = ([10, 0, 0, 1].into(), nd::link_local(mac(1)));
    let header = Ethernet::new(*[mac(4), mac(4), mac(4), mac(1)].choose(rng).unwrap(), mac(3));
    let source = *[victim6, nd::link_local(mac(4))].choose(rng).unwrap();
    let mut frame = match rng.random_range(0..6) {
        0 => Arp::reply((mac(4), victim4), (mac(4), victim4)).emit(&header),
        1 => Arp::request((mac(4), victim4), [10, 0, 0, 3].into()).emit(&header),
        2 => {
            Arp::reply((mac(1), [10, 0, 0, 4].into()), (mac(1), [10, 0, 0, 4].into())).emit(&header)
        }
        3 => Neighbour { src: source, ..Neighbour::advertise(victim6, mac(4)) }.emit(&header),
        4 => Neighbour::solicit((mac(4), victim6), nd::link_local(mac(3))).emit(&header),
        _ => nd::router_advertisement(&header, source, 1800),
    };
    while frame[12] == 0x86 && rng.random_bool(0.4) {
        frame = frames::behind_extension(&frame, *[0, 43, 44, 60].choose(rng).unwrap());
    }
    while rng.random_bool(0.4) {
        frame = match [0x8100, 0x88a8, 0].choose(rng).unwrap() {
            0 => frames::in_snap(&frame),
            &kind => frames::tagged(&frame, &[(kind, 0)]),
        };
    }
    while rng.random_bool(0.4) {
        let at = rng.random_range(12..frame.len());
        frame[at] = if rng.random() { rng.random_range(0..8) } else { rng.random() };
    }
    frame.resize(
        rng.random_range(frame.len() - 2..frame.len() + 20)
            .max(frame.len() * rng.random_range(0..2)),
        0,
    );
    frame
}

/// The ways in which h3 was misled, at any time, by 3,000 hostile frames.
fn misled(net: &mut Testbed, profile: Profile) -> Vec<&'static str> {
    net.request(Request::SetProfile { profile }).unwrap();
    let (victim6, own6) = (nd::link_local(mac(1)).into(), nd::link_local(mac(4)).into());
    for address in [ip("10.0.0.1"), ip("10.0.0.4"), victim6, own6] {
        assert!(net.wait_until(30 * SECOND, |net| net.ping("h3", address)).unwrap());
    }
    let settled = |net: &mut Testbed| {
        Ok(matches!(net.request(Request::Status)?, Response::Status(it) if it.settled))
    };
    assert!(net.wait_until(30 * SECOND, settled).unwrap());

    let (mut rng, mut ways) = (StdRng::seed_from_u64(4), Vec::new());
    for _ in 0..150 {
        (0..20).for_each(|_| net.send("h4", &hostile(&mut rng)).unwrap());
        net.wait(10 * MILLISECOND).unwrap();
        for (way, address, owner) in
            [("arp", ip("10.0.0.1"), 1), ("nd", victim6, 1), ("arp", ip("10.0.0.4"), 4)]
        {
            ways.extend(
                net.neighbour("h3", address).unwrap().filter(|&at| at != mac(owner)).map(|_| way),
            );
        }
    }
    let routes =
        stdout(net.command("h3", "ip", false).unwrap().args(["-6", "route", "show", "default"]));
    ways.extend((!routes.is_empty()).then_some("route"));
    ways.sort();
    ways.dedup();
    ways
}

fn linux_is_misled_only_with_the_checks_off(target: Target) {
    let mut net = testbed(target);
    assert_eq!(misled(&mut net, Profile::Layered), [""; 0]);
    assert_eq!(misled(&mut net, Profile::None), ["arp", "nd", "route"]);
}

#[test]
#[ignore = "needs network namespaces and iproute2"]
fn linux_is_misled_only_with_the_checks_off_on_the_embedded_switch() {
    linux_is_misled_only_with_the_checks_off(Target::Embedded);
}

#[test]
#[ignore = "needs BMv2, network namespaces and iproute2"]
fn linux_is_misled_only_with_the_checks_off_on_bmv2() {
    linux_is_misled_only_with_the_checks_off(Target::Bmv2);
}

#[test]
#[ignore = "needs Stratum, network namespaces and iproute2"]
fn linux_is_misled_only_with_the_checks_off_on_stratum() {
    linux_is_misled_only_with_the_checks_off(Target::Stratum);
}
