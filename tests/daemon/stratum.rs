//! What only Stratum has: the manual's command, its listeners and its saved pipeline.

use std::process::Command;

use crate::{doctor::findings, rig::*};

/// The block of `docs/deployment.md` that starts Stratum.
fn manuals_command() -> &'static str {
    let mut blocks = include_str!("../../docs/deployment.md").split("```");
    blocks
        .find_map(|block| block.strip_prefix("sh\n").filter(|it| it.starts_with("stratum_bmv2")))
        .unwrap()
}

/// Starts Stratum with `line` on a network of its own, which has only loopback and two loose
/// cables. Returns what `then` prints, and the switch's log.
fn with_stratum(line: &str, config: &str, then: &str) -> (String, String) {
    let secap = Controller::prepare(config);
    // The PID namespace ends Stratum and the controller with the script.
    let script = format!(
        r#"secap() {{ "$0" --dir state "$@"; }}
        await() {{ for _ in $(seq 600); do eval "$1" && return; sleep 0.1; done; exit 1; }}
        ln -s "$1/packaging" .
        mount -t sysfs sysfs /sys
        ip link set lo up
        for n in 1 2; do ip link add eth$n up type veth peer name host$n; ip link set host$n up; done
        {{ {line}
        }} >switch.log 2>&1 &
        await 'ss -ltn | grep -q .:[0-9]'
        {then}"#
    );
    let mut unshare = Command::new("unshare");
    unshare.args(["--net", "--pid", "--fork", "--mount-proc", "sh", "-ec", &script, SECAP]);
    let output =
        unshare.arg(env!("CARGO_MANIFEST_DIR")).current_dir(secap.path("")).output().unwrap();
    let log = std::fs::read_to_string(secap.path("switch.log")).unwrap_or_default();
    assert!(output.status.success(), "{output:?}\n{log}");
    (String::from_utf8(output.stdout).unwrap(), log)
}

const SHOW: &str = r#"secap run -c secap.yaml 2>log &
    await 'secap status 2>&1 | grep -q "1 of 1 ready"'
    secap status; secap registers s1; secap doctor -c secap.yaml || :"#;

/// A table's cells, with one space between them.
fn squeezed(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
#[ignore = "needs root, stratum_bmv2 and ip"]
fn the_manuals_command_starts_a_quiet_switch_with_its_ports() {
    let config = "switches: {s1: {address: 127.0.0.1:50001, device_id: 1}}";
    let (text, log) = with_stratum(manuals_command(), config, SHOW);
    for wanted in
        ["s1 127.0.0.1:50001 ready 2", "s1:2", "2 by gNMI, 2 up", "listeners ok 127.0.0.1:50001"]
    {
        assert_has(&squeezed(&text), wanted);
    }
    assert!(!text.contains("problem:"), "{text}");
    assert!(log.lines().count() < 20 && !log.contains('\x1b'), "{log}");
}

#[test]
#[ignore = "needs root, stratum_bmv2 and ip"]
fn named_ports_that_the_chassis_lacks_are_pointed_out() {
    let config = config(&["127.0.0.1:50001".parse().unwrap()]);
    let text = squeezed(&with_stratum(manuals_command(), &config, SHOW).0);
    assert_has(&text, "ready 2 problem: s1 does not have the named ports [3, 4]");
    assert_has(&text, "warning it does not have the named ports [3, 4]");
}

#[test]
#[ignore = "needs root, stratum_bmv2 and ip"]
fn its_default_listeners_are_found() {
    let line = "stratum_bmv2 -cpu_port=255 -logtostderr -persistent_config_dir=/ \
        -forwarding_pipeline_configs_file=/dev/null \
        -initial_pipeline=packaging/stratum/initial.json";
    let config = config(&["127.0.0.1:9339".parse().unwrap()]);
    let then = "await 'ss -ltn | grep -q :9339'; secap doctor -c secap.yaml";
    let text = squeezed(&with_stratum(line, &config, then).0);
    assert_has(&text, "listeners warning it listens at port 9339 of every address");
    assert_has(&text, "-external_stratum_urls");
}

#[test]
#[ignore = "needs stratum_bmv2"]
fn a_restart_with_the_saved_pipeline_gets_its_locks_back() {
    const MAC: &str = "02:00:00:00:00:0a";
    let dir = tempfile::tempdir().unwrap();
    let flag = format!("-forwarding_pipeline_configs_file={}/saved", dir.path().display());
    let mut switch = Switch::with(Target::Stratum, &flag);
    let secap = Controller::of(&[&switch]);
    secap.secap(&format!("bind s1:1 --mac {MAC}"));
    switch.restart();
    until("the lock is back", || secap.s1_holds(1, MAC));
    assert_eq!(secap.metric("pipeline_pushes_total"), 1);
    assert_has(&findings(&secap, 0), "s1|pipeline|ok|ours");
}
