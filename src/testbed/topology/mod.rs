//! What is cabled to what, and the controller's configuration for it.

mod file;
mod pool;
mod shapes;

use std::{
    collections::BTreeMap,
    fmt::Display,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
    str::FromStr,
};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    config::{
        Config, EdgeConfig, Invalid, PortId, SwitchName, Transport, Trust, Vlans, validate_in_vlans,
    },
    wire::{MacAddr, nd},
};

/// The name of the controller among the hosts and switches.
pub const CONTROLLER: &str = "controller";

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
        nd::link_local(self.mac)
    }

    /// Every address of its interface.
    pub fn addresses(&self) -> impl Iterator<Item = IpNet> {
        let link_local = IpNet::new_assert(self.link_local().into(), 64);
        let implied = !self.ips.is_empty() && !self.ips.contains(&link_local);
        self.ips.iter().copied().chain(implied.then_some(link_local))
    }
}

impl Topology {
    /// Checks the cabling, and adds its switches and a DHCP pool to `settings`. An error has the
    /// keys that lead to the fault in a topology file.
    pub fn new(
        name: impl Into<String>,
        hosts: Vec<Host>,
        links: Vec<[PortId; 2]>,
        settings: Config,
    ) -> Result<Self, Invalid> {
        Self::in_vlans(name, hosts, links, settings, &mut EdgeConfig::default())
    }

    /// As [`new`](Self::new). Hosts that `edge` puts in different VLANs may have the same addresses.
    pub(crate) fn in_vlans(
        name: impl Into<String>,
        hosts: Vec<Host>,
        links: Vec<[PortId; 2]>,
        settings: Config,
        edge: &mut EdgeConfig,
    ) -> Result<Self, Invalid> {
        let mut topology =
            Self { name: name.into(), hosts, links, unplugged: Vec::new(), config: settings };
        topology.add_switches()?;
        for port in topology.ports().cloned().collect::<Vec<_>>() {
            edge.cover(&mut topology.config, &port);
        }
        let vlans = Vlans::new(&topology.config, edge);
        topology.check_hosts(&vlans)?;
        let mut declared = vlans.iter().flat_map(|(_, vlan)| vlan.ports.values());
        let outside_server = declared.any(|port| port.trust.contains(&Trust::Dhcp));
        if topology.config.dhcp.is_none() && !outside_server {
            topology.config.dhcp = pool::serving(&topology);
        }
        topology.check_settings(edge).map_err(under_controller)?;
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

    fn add_switches(&mut self) -> Result<(), Invalid> {
        if !self.config.switches.is_empty() {
            let message = "the testbed makes the switches that `hosts` and `links` name";
            return Err(Invalid::new(&[&"controller", &"switches"], message).help("remove it"));
        }
        let mut cabled = BTreeMap::new();
        let mut plug = |port: &PortId, far: String, path: &[&dyn Display]| {
            let message = match cabled.insert(port.clone(), far.clone()) {
                _ if far == port.to_string() => format!("{port} is cabled to itself"),
                _ if port.switch.as_str() == CONTROLLER => "that name is the controller's".into(),
                Some(other) => format!("{port} has two cables, to {other} and to {far}"),
                None => return Ok(()),
            };
            Err(Invalid::new(path, message))
        };
        for host in &self.hosts {
            plug(&host.port, host.name.clone(), &[&"hosts", &host.name, &"port"])?;
        }
        for (index, [a, b]) in self.links.iter().enumerate() {
            plug(a, b.to_string(), &[&"links", &index, &0])?;
            plug(b, a.to_string(), &[&"links", &index, &1])?;
        }
        if cabled.is_empty() {
            let invalid = Invalid::new(&[&"hosts"], "there are no hosts, and no links");
            return Err(invalid.help("write one like `h1: { port: s1:1, ips: [10.0.0.1/24] }`"));
        }
        for port in cabled.into_keys() {
            self.config.switches.entry(port.switch).or_default().ports.push(port.number);
        }
        at(&[&"hosts"], check_size(self.config.switches.len(), self.hosts.len()))?;
        for (number, switch) in (1..).zip(self.config.switches.values_mut()) {
            switch.address = format!("127.0.0.1:{}", GRPC_PORTS + number);
            switch.device_id = number as u64;
        }
        Ok(())
    }

    fn check_hosts(&self, vlans: &Vlans) -> Result<(), Invalid> {
        let mut owners = BTreeMap::new();
        let mut check = |Host { name, mac, ips, port }: &Host| {
            let Ok(as_switch) = name.parse::<SwitchName>() else {
                bail!("this is not a host name; use up to 32 letters, digits, `-`, `_` and `.`");
            };
            ensure!(name != CONTROLLER, "that name is the controller's");
            ensure!(!self.config.switches.contains_key(&as_switch), "that name is a switch's");
            ensure!(mac.is_station(), "{mac} is a group address or zero");
            for ip in ips.iter().map(IpNet::addr) {
                let usable = !(ip.is_multicast() || ip.is_unspecified() || ip.is_loopback());
                ensure!(usable, "{ip} is not an address that a host can have");
            }
            let vlan = vlans.untagged(port).unwrap_or_default();
            let addresses = ips.iter().map(|net| format!("address {}", vlan.with(net.addr())));
            for what in
                addresses.chain([format!("address {}", vlan.with(mac)), format!("name {name}")])
            {
                if let Some(other) = owners.insert(what.clone(), name.clone()) {
                    bail!("{other} already has the {what}");
                }
            }
            Ok(())
        };
        self.hosts.iter().try_for_each(|host| at(&[&"hosts", &host.name], check(host)))
    }

    fn check_settings(&self, edge: &EdgeConfig) -> Result<(), Invalid> {
        if matches!(self.config.tls, Some(Transport::Tls(_))) {
            let message = "a testbed's switches are on a private network, and serve no TLS";
            return Err(Invalid::new(&[&"tls"], message).help("remove it"));
        }
        for port in self.config.ports.keys() {
            at(&[&"ports", port], self.check_port(port))?;
        }
        for (index, shared) in self.config.shared.iter().enumerate() {
            let checked = shared.ports.iter().try_for_each(|port| self.check_port(port));
            at(&[&"shared", &index, &"ports"], checked)?;
        }
        validate_in_vlans(&self.config, edge)
    }
}

/// Places a fault at a key of the topology file.
fn at(path: &[&dyn Display], checked: Result<()>) -> Result<(), Invalid> {
    checked.map_err(|error| Invalid::new(path, error.to_string()))
}

fn under_controller(mut invalid: Invalid) -> Invalid {
    invalid.path.insert(0, "controller".into());
    invalid
}

impl FromStr for Topology {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (topology, edge) = Self::with_edge(text)?;
        ensure!(
            edge == EdgeConfig::default(),
            "{text} has keys that only Topology::with_edge keeps"
        );
        Ok(topology)
    }
}

impl Topology {
    /// Parses a topology, with those of its controller's keys that `config` has no field for.
    pub fn with_edge(text: &str) -> Result<(Self, EdgeConfig)> {
        if let Some(shape) = shapes::parse(text) {
            return Ok((shape?, EdgeConfig::default()));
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
