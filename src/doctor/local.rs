//! What only this machine can tell about a BMv2 or Stratum that runs on it: its flags, its
//! listeners and its interfaces.

use std::fs;

use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};

use super::{
    Outcome, Report, kernel, listeners,
    process::{Process, Program},
};
use crate::config::{CPU_PORT, SwitchConfig};

/// `listed` are the interfaces that the switch gave by gNMI.
pub fn examine(report: &mut Report, switch: &SwitchConfig, has_tls: bool, listed: &[String]) {
    let Some(process) = switch.is_local().then(|| Process::serving(&switch.address)).flatten()
    else {
        let reason = "only for a BMv2 or Stratum of this user on this machine";
        match switch.is_local() {
            true => report.add("listeners", Outcome::Skipped, reason),
            false => report.advise("listeners", Outcome::Skipped, reason, listeners::USUAL),
        }
        report.add("offloads", Outcome::Skipped, reason);
        return;
    };
    let (name, device_id, cpu_port, cpu_flag) = match process.program {
        Program::Bmv2 => (
            "BMv2",
            process.flag("device-id").unwrap_or("0"),
            process.flag("cpu-port").unwrap_or("none"),
            "-- --cpu-port ",
        ),
        Program::Stratum => (
            "Stratum",
            process.flag("device_id").unwrap_or("1"),
            process.flag("cpu_port").unwrap_or("64"),
            "-cpu_port=",
        ),
    };
    // BMv2 takes calls for any device, and a switch without a pipeline cannot be probed.
    if device_id.parse() != Ok(switch.device_id) {
        report.findings.retain(|finding| finding.check != "device ID");
        report.advise(
            "device ID",
            Outcome::Failed,
            format!("{name} was started as device {device_id}"),
            format!("set `device_id: {device_id}`"),
        );
    }
    report.findings.retain(|finding| finding.check != "CPU port");
    if cpu_port.parse() == Ok(CPU_PORT) {
        report.add("CPU port", Outcome::Ok, cpu_port);
    } else {
        report.advise(
            "CPU port",
            Outcome::Failed,
            format!("{name} was started with {cpu_port}"),
            format!("start it with `{cpu_flag}{CPU_PORT}`"),
        );
    }
    listeners::examine(report, &process, has_tls);
    match process.program {
        Program::Bmv2 => interfaces(report, &process.interfaces()),
        Program::Stratum => interfaces(report, &Vec::from_iter(listed.iter().map(String::as_str))),
    }
}

fn interfaces(report: &mut Report, interfaces: &[&str]) {
    let mut all_off = true;
    let links = getifaddrs().into_iter().flatten();
    let down = links.filter(|link| !link.flags.contains(InterfaceFlags::IFF_UP));
    let down: Vec<_> = down.map(|link| link.interface_name).collect();
    for interface in interfaces {
        if down.iter().any(|name| name == interface) {
            let detail = format!("{interface} is down, which keeps BMv2 from reading any port");
            report.advise(
                "interfaces",
                Outcome::Failed,
                detail,
                format!("run `ip link set {interface} up`"),
            );
        }
        let setting = format!("net/ipv6/conf/{interface}/disable_ipv6");
        if fs::read_to_string(format!("/proc/sys/{setting}")).is_ok_and(|off| off.trim() == "0") {
            let detail = format!("{interface} has it on, so this machine's frames reach the hosts");
            report.advise("IPv6", Outcome::Warning, detail, format!("run `sysctl {setting}=1`"));
        }
        match kernel::peer_offloads(interface) {
            Ok(None) => continue,
            Ok(Some(peer)) => report.advise(
                "offloads",
                Outcome::Failed,
                format!("{peer}, the far end of {interface}, leaves checksums unfinished"),
                format!("on that host, run `ethtool -K {peer} tx off tso off gso off`"),
            ),
            Err(error) => {
                report.add("offloads", Outcome::Skipped, format!("{interface}: {error:#}"))
            }
        }
        all_off = false;
    }
    if all_off {
        report.add("offloads", Outcome::Ok, "no host on a veth pair has them on");
    }
}
