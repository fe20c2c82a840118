//! `secap doctor`.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    os::fd::OwnedFd,
    process::{Command, Stdio},
};

use serde_json::Value;

use crate::rig::*;

crate::on_each_target!(each_fault_of_a_switch_is_found, a_running_controller_is_left_in_place);

/// The findings, a line each: subject, check, result, detail and help.
#[track_caller]
pub fn findings(secap: &Controller, code: i32) -> String {
    let findings: Vec<Value> =
        serde_json::from_str(&secap.exits(code, "doctor -c secap.yaml --json")).unwrap();
    let line = |finding: &Value| {
        let fields = ["subject", "check", "result", "detail", "help"];
        fields.map(|field| finding[field].as_str().unwrap_or_default()).join("|") + "\n"
    };
    findings.iter().map(line).collect()
}

fn each_fault_of_a_switch_is_found(target: Target) {
    let (good, deaf) = (Switch::start(target), Switch::with_wrong_cpu_port(target));
    let mut secap = Controller::start(&config(&[good.address, deaf.address]));
    until("both have the pipeline", || secap.metric("pipeline_pushes_total") == 2);
    secap.process = None;

    let other = Switch::start(target);
    let addresses = config(&[good.address, deaf.address, free_address()]);
    secap.configure(&format!("{addresses}  s4: {{address: {}, device_id: 7}}", other.address));
    let report = findings(&secap, 1);
    for wanted in [
        "s1|pipeline|ok|ours",
        "s1|CPU port|ok",
        "s2|CPU port|failed",
        if target == Target::Stratum { "-cpu_port=255" } else { "--cpu-port 255" },
        "s3|reachable|failed",
        "s4|device ID|failed",
    ] {
        assert_has(&report, wanted);
    }
}

fn a_running_controller_is_left_in_place(target: Target) {
    let switch = Switch::start(target);
    let secap = Controller::of(&[&switch]);
    let events = secap.json("events");
    assert_has(&findings(&secap, 0), "s1|primary|ok|our controller");
    let elsewhere = Controller::prepare(&config(&[switch.address]));
    assert_has(&findings(&elsewhere, 0), "s1|primary|warning|another controller");
    assert_has(&secap.secap("doctor"), "ready");
    assert_eq!(secap.json("events"), events);
}

#[test]
fn a_bad_file_and_a_damaged_store_are_findings() {
    let secap = Controller::prepare("mdoe: open");
    fs::create_dir(secap.path("state")).unwrap();
    fs::write(secap.path("state/store.db"), [0x55; 8192]).unwrap();
    let report = findings(&secap, 1);
    assert_has(
        &report,
        "configuration|file|failed|secap.yaml:1:1: unknown key `mdoe`|did you mean",
    );
    assert_has(&report, "machine|state|failed");
}

/// A build without Thrift is handed a socket at Thrift's port, which is all that `doctor` sees.
#[test]
#[ignore = "needs simple_switch_grpc"]
fn the_thrift_port_of_bmv2_is_found() {
    let address = free_address();
    let mut command = Command::new("simple_switch_grpc");
    let line = format!("--no-p4 --device-id 1 -- --cpu-port 255 --grpc-server-addr {address}");
    command.args(line.split(' ')).stdout(Stdio::null()).stderr(Stdio::null());
    command.stdin(OwnedFd::from(TcpListener::bind((address.ip(), 9090)).unwrap()));
    let _switch = Process(command.spawn().unwrap());
    until("the switch listens", || TcpStream::connect(address).is_ok());
    let report = findings(&Controller::prepare(&config(&[address])), 0);
    assert_has(&report, "s1|listeners|warning|Thrift, at ");
    assert_has(&report, "built without Thrift");
}

#[test]
#[ignore = "needs root, simple_switch_grpc, ip and ethtool"]
fn offloads_of_a_host_behind_bmv2_are_found() {
    let secap = Controller::prepare(&config(&["127.0.0.1:9559".parse().unwrap()]));
    // The PID namespace ends BMv2 and the host with the script.
    let script = r#"
        ip link set lo up
        unshare --net sleep 600 & host=$!
        while [ "$(readlink /proc/$host/ns/net)" = "$(readlink /proc/self/ns/net)" ]; do :; done
        ip link add sw1 up type veth peer name eth7 netns $host
        simple_switch_grpc --no-p4 --device-id 1 -i 1@sw1 -- --cpu-port 255 >/dev/null &
        for _ in $(seq 600); do ss -ltn | grep -q 9559 && break; sleep 0.1; done
        ip link set sw1 down
        "$0" --dir state doctor -c secap.yaml && exit 1
        ip link set sw1 up
        echo MENDED
        nsenter --net -t $host ethtool -K eth7 tx off tso off gso off
        "$0" --dir state doctor -c secap.yaml"#;
    let mut unshare = Command::new("unshare");
    unshare.args(["--net", "--pid", "--fork", "--mount-proc", "sh", "-c", script, SECAP]);
    let output = unshare.current_dir(secap.path("")).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{output:?}");
    let (before, after) = text.split_once("MENDED").unwrap();
    assert_has(before, "run `ethtool -K eth7 tx off tso off gso off`");
    assert_has(before, "run `ip link set sw1 up`");
    assert_has(after, "it listens at port 9559 of every address");
    assert_has(after, "no host on a veth pair has them on");
}
