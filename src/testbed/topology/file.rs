//! Topologies written in YAML.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    path::Path,
    str::FromStr,
};

use anyhow::Result;
use ipnet::IpNet;
use serde::Deserialize;

use super::{Host, Topology, at, shapes::numbered_mac, under_controller};
use crate::{
    config::{Document, EdgeConfig, Invalid, PortId, Settings},
    wire::{MacAddr, Vlan},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct TopologyFile {
    hosts: BTreeMap<String, HostEntry>,
    links: Vec<[PortId; 2]>,
    #[serde(deserialize_with = "crate::config::lists::ports")]
    unplugged: Vec<PortId>,
    controller: Settings,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HostEntry {
    port: PortId,
    /// Short for `vlan` under its port in the controller's configuration.
    vlan: Option<Vlan>,
    mac: Option<MacAddr>,
    #[serde(default, deserialize_with = "crate::config::lists::list")]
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

pub fn read(path: &Path) -> Result<(Topology, EdgeConfig)> {
    let mut document = Document::read(path)?;
    let file: TopologyFile = document.parse()?;
    let (topology, mut edge) =
        file.into_topology(&path.to_string_lossy()).map_err(|invalid| document.locate(invalid))?;
    edge.read_secret(path).map_err(|invalid| document.locate(under_controller(invalid)))?;
    Ok((topology, edge))
}

impl TopologyFile {
    fn into_topology(self, name: &str) -> Result<(Topology, EdgeConfig), Invalid> {
        let Settings { mut config, mut edge, .. } = self.controller;
        for (name, HostEntry { port, vlan, .. }) in
            self.hosts.iter().filter(|(_, it)| it.vlan.is_some())
        {
            let is_own = config.ports.contains_key(port);
            edge.cover(&mut config, port);
            config.ports.entry(port.clone()).or_default();
            let given =
                std::mem::replace(&mut edge.ports.entry(port.clone()).or_default().vlan, *vlan);
            if let Some(other) = given.filter(|_| is_own && given != *vlan) {
                let message = format!("controller.ports puts {port} in VLAN {other}");
                return Err(Invalid::new(&[&"hosts", name, &"vlan"], message));
            }
        }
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
        let mut topology =
            Topology::in_vlans(name, hosts.collect(), self.links, config, &mut edge)?;
        let settings = Settings::new(topology.config.clone(), edge);
        settings.validate().map_err(under_controller)?;
        for (index, port) in self.unplugged.iter().enumerate() {
            at(&[&"unplugged", &index], topology.check_port(port))?;
        }
        topology.unplugged = self.unplugged;
        Ok((topology, settings.edge))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Mode;

    fn load(text: &str) -> Result<Topology> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Ok(read(file.path())?.0)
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
    fn the_examples_load() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/testbed")).unwrap();
        let paths = files.map(|file| file.unwrap().path());
        let examples = paths.filter(|path| path.extension().is_some_and(|kind| kind == "yaml"));
        let sizes: Vec<_> = examples.map(|path| read(&path).unwrap().0.hosts.len()).collect();
        assert!(sizes.len() >= 3 && !sizes.contains(&0));
    }

    #[test]
    fn a_port_trusted_for_dhcp_replaces_the_built_in_server() {
        let text = "hosts: {h1: {port: s1:1}}\ncontroller: {ports: {'s1:1': {trust: [dhcp]}}}";
        assert_eq!(load(text).unwrap().config.dhcp, None);
    }

    #[test]
    fn a_bad_file_is_refused_with_the_cause() {
        for (text, cause) in [
            ("hosts: {}", "no hosts, and no links"),
            ("hosts: {h1: {port: s1:1}, h2: {port: s1:1}}", "s1:1 has two cables, to h1 and to h2"),
            ("links: [[s1:1, s1:1]]", "cabled to itself"),
            ("hosts: {s1: {port: s1:1}}", "that name is a switch's"),
            ("hosts: {../h: {port: s1:1}}", "not a host name"),
            ("hosts: {h1: {port: s1:1, ips: [10.0.0.256]}}", "not an address"),
            ("hosts: {h1: {port: s1:1, mac: 'ff:ff:ff:ff:ff:ff'}}", "group address"),
            (
                "hosts: {a: {port: s1:1, ips: [10.0.0.1]}, b: {port: s1:2, ips: [10.0.0.1/8]}}",
                "hosts.b: a already has the address 10.0.0.1",
            ),
            ("hosts: {h1: {prot: s1:1}}", "`port`"),
            ("links: [[s1:1, s2:1]]\nunplugged: [s1:2]", ":2:13: unplugged.0: s1:2 has no cable"),
            ("links: [[s1:1, s2:1]]\ncontroller: {ports: {'s3:1': {}}}", "no switch s3"),
            (
                "links: [[s1:1, s2:1]]\ncontroller:\n  links: {timeout: 0s}",
                ":3:11: controller.links",
            ),
        ] {
            let error = format!("{:#}", load(text).unwrap_err());
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
