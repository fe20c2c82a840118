//! How the tests start a Stratum that has no interfaces.

use std::{fmt::Display, process::Command};

/// Listens only at `address`, and writes no file. A flag that is given again replaces these.
pub fn command(address: impl Display, device_id: u64) -> Command {
    let initial = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/stratum/initial.json");
    let mut command = Command::new("stratum_bmv2");
    command.args([
        format!("-device_id={device_id}"),
        format!("-initial_pipeline={initial}"),
        format!("-external_stratum_urls={address}"),
        format!("-local_stratum_url=unix-abstract:secap-test-{:x}", rand::random::<u64>()),
    ]);
    command.args(["-cpu_port=255", "-persistent_config_dir=/"]);
    command.arg("-forwarding_pipeline_configs_file=/dev/null");
    command.args(["-write_req_log_file=", "-read_req_log_file=", "-logtostderr"]);
    command
}
