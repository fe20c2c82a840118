//! How `stratum_bmv2` is started.

use std::{fs, net::SocketAddrV4, path::Path};

use anyhow::{Result, bail};

use super::{Plan, plan::SIDE_PORTS};
use crate::{
    config::{CPU_PORT, SwitchName},
    testbed::Topology,
};

/// The device ID of every switch. Each is a chassis with one node, and Stratum takes only IDs
/// from 1 to 255.
pub const NODE: u64 = 1;

/// The files in a switch's directory.
const CHASSIS: &str = "chassis.pb.txt";
const INITIAL_PIPELINE: &str = "initial.json";

pub fn check(topology: &Topology) -> Result<()> {
    match topology.ports().find(|port| port.number == 0) {
        Some(port) => bail!("Stratum numbers its ports from 1, so it cannot have {port}"),
        None => Ok(()),
    }
}

/// Writes the files without which Stratum does not start, or has no ports.
pub fn write_files(plan: &Plan, switch: &SwitchName, dir: &Path) -> Result<()> {
    fs::write(dir.join(CHASSIS), chassis(plan, switch))?;
    fs::write(dir.join(INITIAL_PIPELINE), include_str!("../../../packaging/stratum/initial.json"))?;
    Ok(())
}

/// A `ChassisConfig` in protobuf text. Stratum opens the interface that a port is named for, and
/// gNMI gives the port's ID as its `ifindex`.
fn chassis(plan: &Plan, switch: &SwitchName) -> String {
    let mut lines = vec![
        format!("description: \"SECAP testbed switch {switch}\""),
        format!("chassis {{ platform: PLT_P4_SOFT_SWITCH name: \"{switch}\" }}"),
        format!("nodes {{ id: {NODE} name: \"{switch}\" slot: 1 index: 1 }}"),
    ];
    lines.extend(plan.topology.config.switches[switch].ports.iter().map(|&number| {
        format!(
            "singleton_ports {{ id: {number} name: \"{}\" node: {NODE} slot: 1 port: {number} \
             channel: 1 speed_bps: 10000000000 \
             config_params {{ admin_state: ADMIN_STATE_ENABLED }} }}",
            plan.interface(&switch.port(number))
        )
    }));
    lines.join("\n") + "\n"
}

/// `dir` is where the switch sees the files of [`write_files`].
pub fn flags(address: SocketAddrV4, dir: &Path) -> Vec<String> {
    let dir = dir.display();
    vec![
        format!("-device_id={NODE}"),
        format!("-cpu_port={CPU_PORT}"),
        format!("-external_stratum_urls={address}"),
        format!("-local_stratum_url=127.0.0.1:{}", address.port() + SIDE_PORTS),
        format!("-persistent_config_dir={dir}"),
        format!("-chassis_config_file={dir}/{CHASSIS}"),
        format!("-initial_pipeline={dir}/{INITIAL_PIPELINE}"),
        // It starts empty each time, as the other targets do.
        "-forwarding_pipeline_configs_file=/dev/null".into(),
        // Left empty, these keep it from logging every request to a file.
        "-write_req_log_file=".into(),
        "-read_req_log_file=".into(),
        "-bmv2_log_level=warn".into(),
        "-logtostderr=true".into(),
        "-colorlogtostderr=false".into(),
        // Below this, it logs every report that finds no primary.
        "-minloglevel=2".into(),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testbed::Target;

    #[test]
    fn the_chassis_has_a_port_for_each_interface() {
        let plan = Plan::new(Topology::paper(), Target::Stratum).unwrap();
        let text = chassis(&plan, &"s2".parse().unwrap());
        let ports: Vec<_> = text.lines().filter(|line| line.starts_with("singleton")).collect();
        assert_eq!(ports.len(), 3);
        assert!(ports[2].contains("id: 3 name: \"s2-eth3\" node: 1 slot: 1 port: 3"), "{text}");
    }
}
