//! How `stratum_bmv2` is started.

use std::{net::SocketAddrV4, path::Path};

use anyhow::{Result, bail};

use super::{Plan, plan::SIDE_PORTS};
use crate::{
    config::{CPU_PORT, SwitchName},
    testbed::Topology,
};

/// The device ID of every switch. Each is a chassis with one node, and Stratum takes only IDs
/// from 1 to 255.
pub const NODE: u64 = 1;

/// The name of the chassis configuration in a switch's directory.
pub const CHASSIS: &str = "chassis.pb.txt";

pub fn check(topology: &Topology) -> Result<()> {
    match topology.ports().find(|port| port.number == 0) {
        Some(port) => bail!("Stratum numbers its ports from 1, so it cannot have {port}"),
        None => Ok(()),
    }
}

/// A `ChassisConfig` in protobuf text. Stratum opens the interface that a port is named for, and
/// gNMI gives the port's ID as its `ifindex`.
pub fn chassis(plan: &Plan, switch: &SwitchName) -> String {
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

/// Its package supplies the pipeline it starts with, at the default path.
pub fn flags(address: SocketAddrV4, dir: &Path) -> Vec<String> {
    let dir = dir.display();
    vec![
        format!("-device_id={NODE}"),
        format!("-cpu_port={CPU_PORT}"),
        format!("-external_stratum_urls={address}"),
        format!("-local_stratum_url=127.0.0.1:{}", address.port() + SIDE_PORTS),
        format!("-persistent_config_dir={dir}"),
        format!("-chassis_config_file={dir}/{CHASSIS}"),
        format!("-forwarding_pipeline_configs_file={dir}/pipeline.pb.txt"),
        // Left empty, these keep it from logging every request to a file.
        "-write_req_log_file=".into(),
        "-read_req_log_file=".into(),
        "-bmv2_log_level=warn".into(),
        "-logtostderr=true".into(),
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
