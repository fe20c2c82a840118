//! Real captures of ordinary traffic, through `secap replay`. They are not part of the project:
//! `SECAP_CAPTURES` names their directory.

use std::{fs, path::PathBuf, process::Command};

use secap::lab::replay::{Replay, Setup};
use serde_json::Value;

use crate::support::*;

fn capture(name: &str) -> PathBuf {
    PathBuf::from(std::env::var("SECAP_CAPTURES").unwrap_or("../shared/captures".into())).join(name)
}

pub fn secap(file: &std::path::Path, options: &[&str]) -> std::process::Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_secap"));
    command.args(["replay", "--json"]).arg(file).args(options).output().unwrap()
}

/// Each frame's verdict, or its reason where it is dropped.
fn replay(name: &str, options: &[&str]) -> Vec<String> {
    verdicts(&capture(name), options)
}

pub fn verdicts(file: &std::path::Path, options: &[&str]) -> Vec<String> {
    let output = secap(file, options);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let frames: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let word = |frame: &Value| {
        frame[if frame["verdict"] == "drop" { "reason" } else { "verdict" }].clone()
    };
    assert!(!frames.is_empty());
    frames.iter().map(|frame| word(frame).as_str().unwrap().into()).collect()
}

fn count(verdicts: &[String], word: &str) -> usize {
    verdicts.iter().filter(|verdict| *verdict == word).count()
}

fn all(verdicts: &[String], words: &[&str]) {
    assert!(verdicts.iter().all(|verdict| words.contains(&verdict.as_str())), "{verdicts:?}");
}

/// The network that a capture leaves behind.
fn after(name: &str, setup: Setup) -> Vec<PortView> {
    let mut replay = Replay::open(&capture(name), setup).unwrap();
    while replay.step().unwrap().is_some() {}
    replay.network().run(SECOND);
    let Response::Ports(ports) = replay.network().ask(Request::Ports) else { unreachable!() };
    ports
}

#[test]
#[ignore = "needs the shared captures"]
fn shared_plain_tagged_and_fragmented_traffic_is_admitted() {
    for name in ["arp.pcapng", "icmp-fragments.pcap", "vlan-icmp.pcap", "qinq-arp.pcap"] {
        all(&replay(name, &[]), &["admit"]);
    }
}

#[test]
#[ignore = "needs the shared captures"]
fn shared_servers_and_routers_are_admitted_only_when_trusted() {
    for (name, server, reason, refused) in [
        ("dhcp.pcap", "cc:01:0a:c4:00:00", "rogue_dhcp", 6),
        ("ipv6-nd.pcap", "c2:00:54:f5:00:00", "rogue_router", 4),
        ("dhcpv6.pcap", "08:00:27:d4:10:bb", "rogue_dhcp", 3),
    ] {
        let untrusted = replay(name, &[]);
        all(&untrusted, &["admit", "controller", reason]);
        assert_eq!(count(&untrusted, reason), refused, "{name}");
        all(&replay(name, &["--trust", server]), &["admit"]);
    }
    all(&replay("dhcp.pcap", &["--mode", "secure", "--trust", "cc:01:0a:c4:00:00"]), &["admit"]);

    for trusted in [vec![], vec!["cc:01:0a:c4:00:00".parse().unwrap()]] {
        let ports = after("dhcp.pcap", Setup { trusted, ..Setup::default() });
        let client =
            ports.iter().find(|view| view.mac == "cc:00:0a:c4:00:00".parse().ok()).unwrap();
        assert_eq!(client.ips, [ip("192.168.0.3")]);
    }
}

#[test]
#[ignore = "needs the shared captures"]
fn shared_virtual_macs_are_admitted_once_declared() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = "switches: {s1: {address: '127.0.0.1:1'}}\nshared:\n\
                  - {ports: [s1:1, s1:2, s1:3], mac: '00:00:5e:00:01:01'}\n\
                  - {ports: [s1:4, s1:5], mac: '00:00:0c:07:ac:01', ips: [10.0.0.6]}";
    fs::write(&file, config).unwrap();
    for name in ["vrrp-failover.pcap", "hsrp-garp.pcap"] {
        all(&replay(name, &["-c", file.path().to_str().unwrap()]), &["admit"]);
    }
    let places =
        ["--place=192.168.0.10=s1:1", "--place=192.168.0.20=s1:2", "--place=192.168.0.30=s1:3"];
    assert!(count(&replay("vrrp-failover.pcap", &places), "mac_owned") > 0);
}

#[test]
#[ignore = "needs the shared captures"]
fn shared_lldp_of_other_vendors_makes_no_link_and_costs_nothing() {
    all(&replay("lldp-cdp.pcap", &[]), &["admit", "controller"]);
    assert!(after("lldp-cdp.pcap", Setup::default()).iter().all(|view| view.role == Role::Edge));
    for name in ["lldp-nic.pcap", "lldp-poe-switch.pcap"] {
        all(&replay(name, &[]), &["lldp_chassis"]);
        let port = after(name, Setup::default()).remove(0);
        assert_eq!((port.role, port.mac), (Role::Edge, None));
        assert!(port.drops["lldp_chassis"] > 0);
    }
}

#[test]
#[ignore = "needs the shared captures"]
fn shared_capture_of_another_link_type_is_refused_by_name() {
    let output = secap(&capture("cisco-hdlc.pcap"), &[]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("Cisco HDLC"));
}

#[test]
#[ignore = "needs the shared captures"]
fn shared_captures_lose_only_foreign_lldp_under_their_suggested_configurations() {
    let files = fs::read_dir(capture("")).unwrap().map(|entry| entry.unwrap().file_name());
    let names = files.map(|name| name.into_string().unwrap());
    for name in names.filter(|name| name.contains(".pcap") && name != "cisco-hdlc.pcap") {
        let suggested: Value =
            serde_json::from_slice(&secap(&capture(&name), &["--suggest"]).stdout).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, suggested["configuration"].to_string()).unwrap();
        let verdicts = replay(&name, &["-c", file.path().to_str().unwrap()]);
        println!("{name}: {suggested}");
        match name.as_str() {
            // No bridge forwards LLDP. Theirs is also counted, for its chassis ID.
            "lldp-nic.pcap" | "lldp-poe-switch.pcap" => all(&verdicts, &["lldp_chassis"]),
            "lldp-cdp.pcap" => all(&verdicts, &["admit", "controller"]),
            _ => all(&verdicts, &["admit"]),
        }
    }
}

pub fn pcap(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut writer = pcap_file::pcap::PcapWriter::new(Vec::new()).unwrap();
    for (n, frame) in (0..).zip(frames) {
        let packet =
            pcap_file::pcap::PcapPacket::new(n * MILLISECOND, frame.len() as u32, frame).unwrap();
        writer.write_packet(&packet).unwrap();
    }
    writer.into_inner()
}

#[test]
fn a_damaged_file_gives_the_verdicts_so_far_and_then_the_cause() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let whole = pcap([
        to_h3(mac(1), "10.0.0.1"),
        to_h3(mac(1), "10.0.0.2"),
        vec![1, 2],
        to_h3(mac(1), "10.0.0.1"),
    ]);
    fs::write(&file, &whole[..whole.len() - 5]).unwrap();
    let output = secap(file.path(), &[]);
    let frames: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let reasons: Vec<_> = frames.iter().map(|frame| frame["reason"].as_str()).collect();
    assert_eq!(reasons, [None, Some("ip_spoof"), Some("malformed")]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("at frame 4: the file is cut short"));

    for (bytes, cause) in [(&b""[..], "too short"), (b"hello, world", "neither pcap nor pcapng")] {
        fs::write(&file, bytes).unwrap();
        assert!(String::from_utf8_lossy(&secap(file.path(), &[]).stderr).contains(cause));
    }
}

#[test]
fn more_senders_than_ports_take_turns() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let sender = |n: u16| {
        to_h3(
            MacAddr::from_bits(0x0200_0001_0000 + u64::from(n)),
            &format!("10.1.{}.{}", n / 200, n % 200),
        )
    };
    fs::write(&file, pcap((0..300).map(sender))).unwrap();
    let frames: Vec<Value> = serde_json::from_slice(&secap(file.path(), &[]).stdout).unwrap();
    assert_eq!(frames.iter().filter(|frame| frame["verdict"] == "admit").count(), 300);
}
