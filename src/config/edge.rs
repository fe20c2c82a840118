//! What edge ports do beyond their modes: monitoring, replacing locks, groups, storms, BPDUs,
//! VLANs and authentication.

use std::{collections::BTreeMap, path::Path};

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use super::{
    Config, Invalid, Method, PortConfig, PortId, RadiusConfig, SwitchName, Vetting, VlanConfig,
    VlanList, keywords,
};
use crate::wire::Vlan;

keywords! {
    /// What an open port gives up once it has gone silent.
    #[non_exhaustive]
    Replace, "a thing to replace" {
        Never = "never",
        /// Its IPv4 lock, for another address of the same host.
        Address = "address",
        /// That, or its whole host for another.
        Host = "host",
    }
}

/// The keys of a configuration that [`Config`](super::Config) has no field for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EdgeConfig {
    /// False counts and reports what the source checks would drop, and lets it pass.
    pub enforce: bool,
    /// `hosts.replace`. Without it, the profile decides.
    pub replace: Option<Replace>,
    /// `hosts.slaac`: the prefixes in which a secure port's host may choose its own addresses.
    pub slaac: Vec<Ipv6Net>,
    /// `meters.storm`: the frames a second that a port may have flooded. Zero is no limit.
    pub storm: u32,
    #[serde(default)]
    pub vetting: Vetting,
    pub vlans: BTreeMap<Vlan, VlanConfig>,
    pub radius: Option<RadiusConfig>,
    pub ports: BTreeMap<PortId, EdgePort>,
    /// The keys under `ports` that name a whole switch, for the ports that it is found to have.
    pub switches: BTreeMap<SwitchName, (PortConfig, EdgePort)>,
}

impl Default for EdgeConfig {
    fn default() -> Self {
        Self {
            enforce: true,
            replace: None,
            slaac: Vec::new(),
            storm: 1000,
            vetting: Vetting::default(),
            vlans: BTreeMap::new(),
            radius: None,
            ports: BTreeMap::new(),
            switches: BTreeMap::new(),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EdgePort {
    /// For people: what is plugged in there.
    pub description: Option<String>,
    pub enforce: Option<bool>,
    /// The ports of one group share their hosts, which move between them at once.
    pub group: Option<String>,
    pub storm: Option<u32>,
    /// `trust: [bpdu]`: its spanning-tree frames are flooded.
    pub bpdu: bool,
    /// The VLAN of its untagged frames.
    pub vlan: Option<Vlan>,
    /// The VLANs that it carries tagged, which make it a trunk.
    pub vlans: VlanList,
    /// How its hosts must authenticate, in the order that is tried.
    pub auth: Vec<Method>,
}

impl EdgeConfig {
    /// Gives a port that has no settings those of its whole switch. Says whether it did.
    pub fn cover(&mut self, config: &mut Config, id: &PortId) -> bool {
        let whole = self.switches.get(&id.switch).filter(|_| !config.ports.contains_key(id));
        let Some((port, edge)) = whole.cloned() else { return false };
        config.ports.insert(id.clone(), port);
        if edge != EdgePort::default() {
            self.ports.insert(id.clone(), edge);
        }
        true
    }

    pub fn description(&self, id: &PortId) -> Option<String> {
        self.ports.get(id)?.description.clone()
    }

    pub fn enforces(&self, id: &PortId) -> bool {
        self.ports.get(id).and_then(|port| port.enforce).unwrap_or(self.enforce)
    }

    pub fn methods(&self, id: &PortId) -> &[Method] {
        self.ports.get(id).map_or(&[], |port| &port.auth)
    }

    pub fn authenticates(&self, id: &PortId) -> bool {
        !self.methods(id).is_empty()
    }

    /// Reads the RADIUS secret, whose path is relative to the `file` that names it.
    pub(crate) fn read_secret(&mut self, file: &Path) -> Result<(), Invalid> {
        let Some(radius) = &mut self.radius else { return Ok(()) };
        let file = std::path::absolute(file).unwrap_or_else(|_| file.into());
        radius.secret_file = file.parent().unwrap_or(&file).join(&radius.secret_file);
        radius.read_secret()
    }

    pub fn enforces_everywhere(&self) -> bool {
        self.enforce && self.ports.values().all(|port| port.enforce != Some(false))
    }

    pub fn storm_limit(&self, id: &PortId) -> u32 {
        self.ports.get(id).and_then(|port| port.storm).unwrap_or(self.storm)
    }

    pub fn group_of(&self, id: &PortId) -> Option<&str> {
        self.ports.get(id)?.group.as_deref()
    }

    /// The other ports of a port's group.
    pub fn siblings(&self, id: &PortId) -> Vec<PortId> {
        let Some(group) = self.group_of(id) else { return Vec::new() };
        let members = self.ports.keys().filter(|other| self.group_of(other) == Some(group));
        members.filter(|&other| other != id).cloned().collect()
    }

    pub fn are_siblings(&self, one: &PortId, other: &PortId) -> bool {
        self.group_of(one).is_some_and(|group| self.group_of(other) == Some(group))
    }
}
