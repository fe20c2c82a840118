//! What is cabled to what, and the controller's configuration for it.

mod file;
mod pool;
mod shapes;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
    str::FromStr,
};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    config::{Config, PortId, SwitchName, Trust},
    wire::MacAddr,
};

const MAX_SWITCHES: usize = 2_000;
const MAX_HOSTS: usize = 30_000;

/// Switch N serves P4Runtime on this port plus N.
const GRPC_PORTS: usize = 50_000;

/// Parsed from `paper`, `linear,N`, `tree,DEPTH,FANOUT`, `fattree,K` or the path of a YAML file.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    pub name: String,
    pub hosts: Vec<Host>,
    /// The cables between switches.
    pub links: Vec<[PortId; 2]>,
    /// Ports whose cable is out at the start.
    pub unplugged: Vec<PortId>,
    /// What the controller runs with. It names the switches and their ports.
    pub config: Config,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    pub port: PortId,
    pub mac: MacAddr,
    /// A host with any has a link-local IPv6 address too. One with none sends nothing by itself.
    pub ips: Vec<IpNet>,
}

impl Host {
    /// Its first IPv4 address.
    pub fn ipv4(&self) -> Option<Ipv4Addr> {
        self.ips.iter().find_map(|net| match net.addr() {
            IpAddr::V4(address) => Some(address),
            IpAddr::V6(_) => None,
        })
    }

    /// The address that follows from its MAC (RFC 4291, appendix A).
    pub fn link_local(&self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.mac.0;
        Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
    }

    /// Every address of its interface.
    pub fn addresses(&self) -> impl Iterator<Item = IpNet> {
        let link_local = IpNet::new_assert(self.link_local().into(), 64);
        let implied = !self.ips.is_empty() && !self.ips.contains(&link_local);
        self.ips.iter().copied().chain(implied.then_some(link_local))
    }
}

impl Topology {
    /// Checks the cabling, and adds its switches and a DHCP pool to `settings`.
    pub fn new(
        name: impl Into<String>,
        hosts: Vec<Host>,
        links: Vec<[PortId; 2]>,
        settings: Config,
    ) -> Result<Self> {
        let mut topology =
            Self { name: name.into(), hosts, links, unplugged: Vec::new(), config: settings };
        topology.add_switches()?;
        topology.check_hosts()?;
        topology.check_settings()?;
        let outside_server =
            topology.config.ports.values().any(|port| port.trust.contains(&Trust::Dhcp));
        if topology.config.dhcp.is_none() && !outside_server {
            topology.config.dhcp = pool::serving(&topology);
        }
        Ok(topology)
    }

    /// The three switches in a line of the SECAP paper.
    pub fn paper() -> Self {
        shapes::paper()
    }

    pub fn switches(&self) -> impl ExactSizeIterator<Item = &SwitchName> {
        self.config.switches.keys()
    }

    pub fn host(&self, name: &str) -> Result<&Host> {
        Ok(&self.hosts[self.host_index(name)?])
    }

    pub(super) fn host_index(&self, name: &str) -> Result<usize> {
        self.hosts.iter().position(|host| host.name == name).with_context(|| {
            let hosts = some_of(self.hosts.iter().map(|host| host.name.as_str()));
            format!("there is no host {name:?}; the hosts are {hosts}")
        })
    }

    /// The ports that have a cable.
    pub fn ports(&self) -> impl Iterator<Item = &PortId> {
        self.hosts.iter().map(|host| &host.port).chain(self.links.iter().flatten())
    }

    pub(super) fn check_port(&self, port: &PortId) -> Result<()> {
        if self.ports().any(|known| known == port) {
            return Ok(());
        }
        let Some(switch) = self.config.switches.get(&port.switch) else {
            let switches = some_of(self.switches().map(SwitchName::as_str));
            bail!("there is no switch {}; the switches are {switches}", port.switch);
        };
        bail!("{port} has no cable; {} has ports {}", port.switch, some_of(switch.ports.iter()))
    }

    fn add_switches(&mut self) -> Result<()> {
        ensure!(
            self.config.switches.is_empty(),
            "`controller` cannot list switches; the testbed makes those that hosts and links name"
        );
        let hosts = self.hosts.iter().map(|host| (&host.port, host.name.clone()));
        let links = self.links.iter().flat_map(|[a, b]| [(a, b.to_string()), (b, a.to_string())]);
        let mut cabled = BTreeMap::new();
        for (port, far) in hosts.chain(links) {
            ensure!(far != port.to_string(), "{port} is cabled to itself");
            if let Some(other) = cabled.insert(port, far.clone()) {
                bail!("{port} has two cables, to {other} and to {far}");
            }
        }
        for port in cabled.keys() {
            self.config.switches.entry(port.switch.clone()).or_default().ports.push(port.number);
        }
        ensure!(
            !cabled.is_empty(),
            "there are no switches; name their ports in `hosts` or `links`"
        );
        check_size(self.config.switches.len(), self.hosts.len())?;
        for (number, (name, switch)) in (1..).zip(&mut self.config.switches) {
            ensure!(name.as_str() != "controller", "a switch cannot be named `controller`");
            switch.address = format!("127.0.0.1:{}", GRPC_PORTS + number);
            switch.device_id = number as u64;
        }
        Ok(())
    }

    fn check_hosts(&self) -> Result<()> {
        let mut owners = BTreeMap::new();
        for Host { name, mac, ips, .. } in &self.hosts {
            let Ok(as_switch) = name.parse::<SwitchName>() else {
                bail!(
                    "{name:?} is not a host name; use up to 32 letters, digits, `-`, `_` and `.`"
                );
            };
            ensure!(name != "controller", "a host cannot be named `controller`");
            ensure!(
                !self.config.switches.contains_key(&as_switch),
                "{name} names both a host and a switch"
            );
            ensure!(mac.is_station(), "{name} cannot have {mac}, which is a group address or zero");
            for ip in ips.iter().map(IpNet::addr) {
                let usable = !(ip.is_multicast() || ip.is_unspecified() || ip.is_loopback());
                ensure!(usable, "{name} cannot have {ip}, which is not a host's address");
            }
            let addresses = ips.iter().map(|net| format!("address {}", net.addr()));
            for what in addresses.chain([format!("address {mac}"), format!("name {name}")]) {
                if let Some(other) = owners.insert(what.clone(), name) {
                    bail!("{other} and {name} both have the {what}");
                }
            }
        }
        Ok(())
    }

    fn check_settings(&self) -> Result<()> {
        let shared = self.config.shared.iter().flat_map(|shared| &shared.ports);
        let mut named = self.config.ports.keys().chain(shared);
        named.try_for_each(|port| self.check_port(port)).context("in `controller`")
    }
}

impl FromStr for Topology {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some(shape) = shapes::parse(text) {
            return shape;
        }
        ensure!(
            Path::new(text).exists(),
            "there is no topology or file named {text:?}\n  \
             help: use paper, linear,N, tree,DEPTH,FANOUT, fattree,K or the path of a YAML file"
        );
        file::read(Path::new(text))
    }
}

fn check_size(switches: usize, hosts: usize) -> Result<()> {
    ensure!(switches <= MAX_SWITCHES, "a topology can have at most {MAX_SWITCHES} switches");
    ensure!(hosts <= MAX_HOSTS, "a topology can have at most {MAX_HOSTS} hosts");
    Ok(())
}

/// The first few of a list, for a message.
pub(super) fn some_of(mut items: impl Iterator<Item = impl ToString>) -> String {
    let first: Vec<_> = items.by_ref().take(12).map(|item| item.to_string()).collect();
    match items.count() {
        _ if first.is_empty() => "none".into(),
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}
