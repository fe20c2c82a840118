//! The commands, their output and their refusals.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::MetadataExt,
    process::Stdio,
};

use nix::sys::signal::Signal;
use secap::daemon::Client;
use serde_json::{Value, json};

use crate::rig::*;

crate::on_each_target!(an_operator_binds_blocks_and_reads_back);

const MAC: &str = "02:00:00:00:00:0a";

fn an_operator_binds_blocks_and_reads_back(target: Target) {
    let switch = Switch::start(target);
    let secap = Controller::of(&[&switch]);
    assert_has(&secap.secap("status"), "1 of 1 ready");

    secap.secap("mode set s1 secure");
    secap.secap("mode set s1:4 multi-host");
    secap.secap("bind s1:1 --mac 0200.0000.000A --ip 10.0.0.1 --ip fd00::1");
    secap.secap("block s1:2");
    let bound = secap.port("s1:1");
    assert_eq!([&bound["role"], &bound["mode"], &bound["mac"]], ["edge", "secure", MAC]);
    assert_eq!((&bound["ips"], &bound["drops"]), (&json!(["10.0.0.1", "fd00::1"]), &json!({})));
    assert_eq!(secap.port("s1:2")["role"], "blocked");
    assert_eq!(secap.port("s1:4")["mode"], "multi-host");
    assert_has(&secap.secap("hosts"), MAC);
    assert_has(&secap.secap("links --dot"), &format!("\"s1\" -- \"{MAC}\" [taillabel=1]"));
    assert_has(&secap.secap("registers s1 --port 1 --raw"), "2000000000a");

    let cells = secap.json("registers s1 --port 1");
    let lock = cells.as_array().unwrap().iter().find(|cell| cell["value"] == MAC).unwrap();
    let name = lock["name"].as_str().unwrap();
    secap.secap("mode set s1:3 open");
    secap.secap(&format!("registers s1 {name} --port 3 --set 02:00:00:00:00:0b"));
    assert!(secap.s1_holds(3, "02:00:00:00:00:0b"));

    let taken = secap.secap("bind s1:4 --mac 02:00:00:00:00:0c --ip fd00::1");
    assert_eq!(taken, "done: bind s1:4 to 02:00:00:00:00:0c, fd00::1\ns1:1 has lost fd00::1\n");

    secap.secap("unlock s1:1");
    secap.secap("unblock s1:2");
    assert!(!secap.s1_holds(1, MAC));
    assert_eq!(secap.port("s1:2")["role"], "edge");

    secap.secap("profile set none");
    secap.secap("variance set --samples 50 --tolerance 10");
    secap.secap("variance set --baseline 900");
    assert_has(&secap.secap("status"), "none\nvariance    S = 50, B = 900 µs², TV = 10%");
}

#[test]
fn a_refusal_is_status_1_and_wrong_usage_status_2() {
    let mut secap = Controller::prepare(&config(&[free_address()]));
    assert_has(&secap.exits(1, "ports"), "error: no controller runs in");
    secap.run("");
    assert_has(&secap.exits(1, "block s9:1"), "s9");
    assert_has(&secap.exits(1, "variance set --samples 2"), "from 3 to 1000");
    assert_has(&secap.exits(1, "registers s1"), "s1");
    for line in ["block s1:4-1", "mode set s1 shut", "variance set", "registers s1 --set 1", "nope"]
    {
        secap.exits(2, line);
    }
}

#[test]
fn a_bad_configuration_is_named_before_anything_is_created() {
    let secap = Controller::prepare("switches:\n  s1:\n    adress: 127.0.0.1:1");
    for line in ["check secap.yaml", "run -c secap.yaml"] {
        assert_has(&secap.exits(1, line), "error: secap.yaml:3:5: unknown key `adress`");
    }
    assert_has(&secap.exits(1, "check absent.yaml"), "absent.yaml: cannot read it: No such file");
    secap.configure(&(config(&[free_address()]) + "tls: {ca: absent.pem}"));
    assert_has(&secap.exits(1, "run -c secap.yaml"), "absent.pem: No such file");
    assert!(!secap.path("state").exists());

    secap.configure("switches: {s1: {address: 192.0.2.1:9559}}");
    assert_has(&secap.secap("check secap.yaml"), "warning: the control channel to s1");
}

#[test]
fn a_state_directory_is_private_and_has_one_controller() {
    let mut secap = Controller::start(&config(&[free_address()]));
    let mode = |name: &str| fs::metadata(secap.path("state").join(name)).unwrap().mode() & 0o777;
    assert_eq!(mode(""), 0o700);
    for entry in fs::read_dir(secap.path("state")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(secap::daemon::FILES.contains(&&*name), "{name} is not listed");
        assert_eq!(mode(&name), 0o600, "{name}");
    }
    let pid = secap.overview().pid;
    assert_has(&secap.exits(1, "run -c secap.yaml"), &format!("(process {pid}) already runs"));
    assert_eq!(secap.overview().pid, pid);

    secap.signal(Signal::SIGTERM);
    assert!(secap.process.as_mut().unwrap().0.wait().unwrap().success());
    assert!(!secap.path("state/api.sock").exists());
    assert_has(&secap.log(), "kind=stopped");
}

#[test]
fn a_directory_too_deep_for_a_socket_address_works() {
    let secap = Controller::prepare(&config(&[free_address()]));
    let deep = "d".repeat(150);
    let mut run = secap.command(&format!("--dir {deep} run -c secap.yaml"));
    let _running = Process(run.stderr(Stdio::null()).spawn().unwrap());
    until("it listens", || Client::connect(&secap.path(&deep)).is_ok());
    assert_has(&secap.secap(&format!("status --dir {deep}")), "primary");
}

#[test]
fn events_are_followed_filtered_and_logged_as_json() {
    let mut secap = Controller::prepare(&config(&[free_address()]));
    secap.run("--log-format json");
    let mut follow = secap.command("events --follow --json");
    let mut follower = Process(follow.stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(follower.0.stdout.take().unwrap()).lines();
    let mut events = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert!(events.any(|event| event["kind"] == "started"));
    secap.secap("block s1:2");
    let blocked = events.find(|event| event["port"] == "s1:2").unwrap();
    assert_eq!(secap.json("events --port s1:2 -n 1"), json!([blocked]));
    assert!(!secap.secap("events --severity warning").contains("started"));

    drop(events);
    secap.secap("unblock s1:2");
    assert!(follower.0.wait().unwrap().success(), "a closed pipe is no failure");

    until("it is logged", || secap.log().contains("s1:2"));
    let log = secap.log();
    let mut entries = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert!(entries.any(|entry| entry["id"] == blocked["id"] && entry["port"] == "s1:2"));
}

#[test]
fn completions_and_man_pages_know_the_commands() {
    let secap = Controller::prepare("");
    assert_has(&secap.secap("completions bash"), "multi-host");
    assert_has(&secap.secap("man"), "secap\\-doctor(1)");
    secap.secap("man pages");
    assert_has(&fs::read_to_string(secap.path("pages/secap-run.1")).unwrap(), "standby");
}

#[test]
fn a_value_that_is_probably_not_meant_is_a_warning_from_check_and_at_the_start() {
    let dhcp = "dhcp: {server: 10.0.0.1, lease: 30M, pools: [{subnet: 10.0.0.0/24, first: 10.0.0.2, last: 10.0.0.9}]}";
    let [one, other] = [(); 2].map(|()| free_address());
    let switches = format!(
        "switches: {{s1: {{address: {one}, ports: 1-48}}, s2: {{address: {other}, ports: 48}}}}"
    );
    let secap =
        Controller::start(&format!("{switches}\n{dhcp}\nports: {{s1:60: {{mode: secure}}}}"));
    for cause in [
        "dhcp.lease: 30M is 30 months",
        "switches.s2.ports: 48 is the one port",
        "s1:60 is not among",
    ] {
        assert_has(&secap.secap("check secap.yaml"), &format!("warning: {cause}"));
        until(cause, || secap.log().contains(cause));
    }
    secap.configure(&(config(&[one]) + "tls: {ca: absent.pem}"));
    assert_has(&secap.secap("check secap.yaml"), "absent.pem: No such file");
}

#[test]
fn a_list_may_be_one_value_and_an_address_may_have_its_prefix_length() {
    let secap = Controller::prepare("");
    let ports = [
        "{ips: [10.0.0.1], trust: [dhcp]}",
        "{ips: 10.0.0.1, trust: dhcp}",
        "{ips: [10.0.0.1/24], trust: DHCP}",
    ];
    let [clean, rest @ ..] = ports.map(|port| {
        secap.configure(&format!(
            "switches: {{s1: {{address: 127.0.0.1:1}}}}\nports: {{s1:1: {port}}}"
        ));
        secap.json("check secap.yaml")
    });
    assert_eq!(clean["ports"]["s1:1"], json!({"ips": ["10.0.0.1"], "trust": ["dhcp"]}));
    assert_eq!(rest, [clean.clone(), clean]);
}

#[test]
fn check_tells_a_topology_from_a_configuration() {
    let secap = Controller::prepare("");
    fs::write(
        secap.path("net.yaml"),
        "hosts: {web: {port: s1:1, ips: 10.0.0.1}}\nlinks: [[s1:2, s2:1]]",
    )
    .unwrap();
    assert_has(&secap.secap("check net.yaml"), "web   s1:1  02:00:00:00:00:01  10.0.0.1/24");
    fs::write(secap.path("net.yaml"), "hosts: {a: {port: s1:1}, b: {port: s1:1}}").unwrap();
    assert_has(&secap.exits(1, "check net.yaml"), "s1:1 has two cables");
}

#[test]
fn a_replay_shows_vlans_where_the_configuration_has_them() {
    let secap =
        Controller::prepare("switches: {s1: {address: 127.0.0.1:1}}\nports: {s1:1: {vlan: 7}}");
    let host = (MAC.parse().unwrap(), [10, 0, 0, 1].into());
    let frame = secap::lab::frames::datagram(
        host,
        (secap::wire::MacAddr::BROADCAST, [10, 0, 0, 255].into()),
    );
    let length = frame.len() as u32;
    // A pcap file's header, and that of its one record.
    let words = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1, 0, 0, length, length];
    fs::write(secap.path("one.pcap"), [words.map(u32::to_le_bytes).concat(), frame].concat())
        .unwrap();
    let line = "replay one.pcap -c secap.yaml --place 10.0.0.1=s1:1";
    assert_eq!(secap.json(line)[0]["vlan"], 7);
    assert_has(&secap.secap(line), "s1:1     7     02:00");
    assert!(!secap.secap("replay one.pcap").contains("VLAN"));
}
