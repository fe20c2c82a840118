//! Topologies written in YAML.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    path::Path,
    str::FromStr,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::Deserialize;

use super::{Host, Topology, shapes::numbered_mac};
use crate::{
    config::{Config, PortId},
    wire::MacAddr,
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct TopologyFile {
    hosts: BTreeMap<String, HostEntry>,
    links: Vec<[PortId; 2]>,
    unplugged: Vec<PortId>,
    controller: Config,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HostEntry {
    port: PortId,
    mac: Option<MacAddr>,
    #[serde(default)]
    ips: Vec<Address>,
}

/// An address with its prefix length, which is 24 or 64 when left out.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Address(IpNet);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let usual = |ip: IpAddr| IpNet::new_assert(ip, if ip.is_ipv4() { 24 } else { 64 });
        let net = IpNet::from_str(&text).or_else(|_| text.parse().map(usual));
        net.map(Self).map_err(|_| format!("{text:?} is not an address; write it like 10.0.0.1/24"))
    }
}

pub fn read(path: &Path) -> Result<Topology> {
    let name = path.display().to_string();
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {name}"))?;
    let file: TopologyFile = serde_saphyr::from_str(&text).with_context(|| name.clone())?;
    file.into_topology(&name).context(name)
}

impl TopologyFile {
    fn into_topology(self, name: &str) -> Result<Topology> {
        let given: BTreeSet<_> = self.hosts.values().filter_map(|host| host.mac).collect();
        let mut unused = (1..).map(numbered_mac).filter(|mac| !given.contains(mac));
        let mut entries: Vec<_> = self.hosts.into_iter().collect();
        // Puts h2 before h10, so that hosts h1 to hN get the MACs of the built-in topologies.
        entries.sort_by_cached_key(|(name, _)| {
            (name.trim_end_matches(|c: char| c.is_ascii_digit()).to_owned(), name.len())
        });
        let hosts = entries.into_iter().map(|(name, entry)| Host {
            name,
            port: entry.port,
            mac: entry.mac.or_else(|| unused.next()).unwrap_or_default(),
            ips: entry.ips.into_iter().map(|address| address.0).collect(),
        });
        let mut topology = Topology::new(name, hosts.collect(), self.links, self.controller)?;
        for port in &self.unplugged {
            topology.check_port(port).context("in `unplugged`")?;
        }
        topology.unplugged = self.unplugged;
        Ok(topology)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Mode;

    fn load(text: &str) -> Result<Topology> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read(file.path())
    }

    #[test]
    fn settings_are_merged_with_what_the_cabling_implies() {
        let topology = load(
            "hosts:\n  h1: {port: a:1, ips: [192.168.7.254]}\n  h2: {port: b:1}\n\
             links: [[a:2, b:2]]\ncontroller: {mode: secure}",
        )
        .unwrap();
        assert_eq!(topology.config.mode, Mode::Secure);
        assert!(topology.config.switches.values().all(|switch| switch.ports == [1, 2]));
        assert_eq!(topology.host("h2").unwrap().mac, numbered_mac(2));
        assert_eq!(topology.config.dhcp.unwrap().server.to_string(), "192.168.7.253");
    }

    #[test]
    fn a_port_trusted_for_dhcp_replaces_the_built_in_server() {
        let text = "hosts: {h1: {port: s1:1}}\ncontroller: {ports: {'s1:1': {trust: [dhcp]}}}";
        assert_eq!(load(text).unwrap().config.dhcp, None);
    }

    #[test]
    fn a_bad_file_is_refused_with_the_cause() {
        for (text, cause) in [
            ("hosts: {}", "no switches"),
            ("hosts: {h1: {port: s1:1}, h2: {port: s1:1}}", "s1:1 has two cables, to h1 and to h2"),
            ("links: [[s1:1, s1:1]]", "cabled to itself"),
            ("hosts: {s1: {port: s1:1}}", "both a host and a switch"),
            ("hosts: {../h: {port: s1:1}}", "not a host name"),
            ("hosts: {h1: {port: s1:1, ips: [10.0.0.256]}}", "not an address"),
            ("hosts: {h1: {port: s1:1, mac: 'ff:ff:ff:ff:ff:ff'}}", "group address"),
            (
                "hosts: {a: {port: s1:1, ips: [10.0.0.1]}, b: {port: s1:2, ips: [10.0.0.1/8]}}",
                "a and b both have the address 10.0.0.1",
            ),
            ("hosts: {h1: {prot: s1:1}}", "prot"),
            ("links: [[s1:1, s2:1]]\nunplugged: [s1:2]", "s1:2 has no cable; s1 has ports 1"),
            ("links: [[s1:1, s2:1]]\ncontroller: {ports: {'s3:1': {}}}", "no switch s3"),
        ] {
            let error = format!("{:#}", load(text).unwrap_err());
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
