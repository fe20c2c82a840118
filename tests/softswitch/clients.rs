//! Other people's clients. What works against BMv2 works against the embedded switch.
//!
//! finsy and p4runtime-shell need different versions of protobuf, so `SECAP_PYTHON` names a Python
//! with the first and `SECAP_SHELL_PYTHON` one with the second.

use std::{env, process::Command};

use secap::p4rt::v1::ForwardingPipelineConfig;

use crate::{
    bench::Bench,
    script::home,
    support::{Running, block_on, programs::Program},
};

fn python(variable: &str, script: &str, switch: &Running) -> Command {
    let mut command = Command::new(env::var(variable).unwrap_or("python3".into()));
    command.arg(home().join("clients").join(script)).arg(&switch.target.address);
    command
}

/// Runs a script that pushes `features.p4`.
fn run_with_features(variable: &str, script: &str, switch: Running) {
    let mut command = python(variable, script, &switch);
    command.arg(switch.target.device_id.to_string());
    command.args(["p4info.bin", "json"].map(|kind| Program::path("features", kind)));
    assert!(command.status().unwrap().success());
}

#[test]
#[ignore = "needs Python with finsy"]
fn finsy_deletes_all() {
    run_with_features("SECAP_PYTHON", "finsy_delete_all.py", Running::embedded(&[]));
}

#[test]
#[ignore = "needs BMv2, and Python with finsy"]
fn finsy_deletes_all_on_bmv2() {
    run_with_features("SECAP_PYTHON", "finsy_delete_all.py", Running::bmv2(&[], &[]));
}

#[test]
#[ignore = "needs Python with p4runtime-shell"]
fn p4runtime_shell_works() {
    run_with_features("SECAP_SHELL_PYTHON", "shell_session.py", Running::embedded(&[]));
}

#[test]
#[ignore = "needs BMv2, and Python with p4runtime-shell"]
fn p4runtime_shell_works_on_bmv2() {
    run_with_features("SECAP_SHELL_PYTHON", "shell_session.py", Running::bmv2(&[], &[]));
}

#[test]
#[ignore = "needs root, ip and Python with finsy"]
fn finsy_pushes_our_pipeline_and_reads_entries_and_ports() {
    let bench = Bench::new(&[]);
    let mut command = python("SECAP_PYTHON", "finsy_session.py", &bench.switch);
    command.arg(bench.switch.target.device_id.to_string());
    command.arg(home().join("../../p4src/compiled"));
    assert!(bench.net.enter(|| command.status().unwrap()).success());
}

#[test]
#[ignore = "needs root, ip and Python with finsy"]
fn gnmi_answers_in_the_encoding_and_for_the_target_that_were_asked() {
    let bench = Bench::new(&[]);
    let mut command = python("SECAP_PYTHON", "gnmi_forms.py", &bench.switch);
    assert!(bench.net.enter(|| command.status().unwrap()).success());
}

#[test]
fn the_device_config_of_the_tutorials_loads() {
    push_wrapped(Running::embedded(&[]));
}

#[test]
#[ignore = "needs BMv2"]
fn the_device_config_of_the_tutorials_loads_on_bmv2() {
    push_wrapped(Running::bmv2(&[], &[]));
}

/// The tutorials send a `P4DeviceConfig` with `reassign` (field 1) and the JSON (field 3).
fn push_wrapped(switch: Running) {
    let program = Program::load("l2");
    let wrap = |json: &Vec<u8>| {
        let mut p4_device_config = Vec::new();
        prost::encoding::bool::encode(1, &true, &mut p4_device_config);
        prost::encoding::bytes::encode(3, json, &mut p4_device_config);
        ForwardingPipelineConfig { p4_device_config, ..program.0.clone() }
    };
    block_on(async {
        let (_, session) = switch.load(wrap(&program.0.p4_device_config)).await;
        assert_eq!(session.writer().write(program.l2_updates(&[1, 2])).await, Ok(vec![]));
        assert!(session.writer().push_pipeline(wrap(&b"not JSON".into())).await.is_err());
    });
}
