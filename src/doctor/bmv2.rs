//! What only this machine can tell about a BMv2 that runs on it: its flags and its interfaces.

use std::fs;

use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};

use super::{Outcome, Report, kernel};
use crate::config::{CPU_PORT, SwitchConfig};

const DEFAULT_GRPC_PORT: u16 = 9559;

struct CommandLine(Vec<String>);

impl CommandLine {
    /// Of the BMv2 in our network namespace that serves P4Runtime on this port.
    fn serving(port: u16) -> Option<Self> {
        let ours = fs::read_link("/proc/self/ns/net").ok()?;
        fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
            let line = Self::parse(&fs::read_to_string(process.path().join("cmdline")).ok()?)?;
            let here = || fs::read_link(process.path().join("ns/net")).is_ok_and(|net| net == ours);
            (line.grpc_port() == Some(port) && here()).then_some(line)
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let is_bmv2 = text.split('\0').next()?.ends_with("simple_switch_grpc");
        is_bmv2.then(|| Self(text.split(['\0', '=']).map(Into::into).collect()))
    }

    fn values(&self, flags: &[&str]) -> impl Iterator<Item = &str> {
        self.0.windows(2).filter(|pair| flags.contains(&&*pair[0])).map(|pair| &*pair[1])
    }

    fn grpc_port(&self) -> Option<u16> {
        match self.values(&["--grpc-server-addr"]).next() {
            Some(address) => address.rsplit(':').next()?.parse().ok(),
            None => Some(DEFAULT_GRPC_PORT),
        }
    }

    fn interfaces(&self) -> Vec<&str> {
        self.values(&["-i", "--interface"]).filter_map(|port| port.rsplit('@').next()).collect()
    }
}

pub fn examine(report: &mut Report, switch: &SwitchConfig) {
    let port = switch.host_and_port().filter(|_| switch.is_local());
    let Some(line) = port.and_then(|(_, port)| CommandLine::serving(port)) else {
        report.add("offloads", Outcome::Skipped, "only for a BMv2 of this user on this machine");
        return;
    };
    // BMv2 takes calls for any device, and a switch without a pipeline cannot be probed.
    let device_id = line.values(&["--device-id"]).next().unwrap_or("0");
    if device_id.parse() != Ok(switch.device_id) {
        report.findings.retain(|finding| finding.check != "device ID");
        report.advise(
            "device ID",
            Outcome::Failed,
            format!("BMv2 was started as device {device_id}"),
            format!("set `device_id: {device_id}`"),
        );
    }
    report.findings.retain(|finding| finding.check != "CPU port");
    match line.values(&["--cpu-port"]).next() {
        Some(port) if port.parse() == Ok(CPU_PORT) => report.add("CPU port", Outcome::Ok, port),
        port => report.advise(
            "CPU port",
            Outcome::Failed,
            format!("BMv2 was started with {}", port.unwrap_or("none")),
            format!("start it with `-- --cpu-port {CPU_PORT}`"),
        ),
    }
    interfaces(report, &line.interfaces());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_are_read_in_either_spelling() {
        let text = "/bin/simple_switch_grpc -i 1@a --interface=2@b -- --grpc-server-addr [::1]:50";
        let line = CommandLine::parse(&text.replace(' ', "\0")).unwrap();
        assert_eq!((line.interfaces(), line.grpc_port()), (vec!["a", "b"], Some(50)));
        assert!(CommandLine::parse("gdb\0simple_switch_grpc").is_none());
    }
}
