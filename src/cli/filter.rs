//! Choosing ports, for every command that lists or changes them.

use anyhow::{Result, bail};
use clap::{Args, value_parser};

use crate::{
    config::{PortId, PortSet, SwitchName, suggest},
    control::{
        api::Refusal,
        detail::{PortDetail, Snapshot},
    },
};

/// Every command that lists takes these. With none, it lists all.
#[derive(Args, Default)]
pub struct Places {
    /// Only these ports: s1:2, s1:1-24 or s1
    #[arg(value_name = "PORTS")]
    named: Vec<PortSet>,
    /// The same, as an option
    #[arg(long, value_name = "PORTS")]
    port: Vec<PortSet>,
    /// Only this switch
    #[arg(long)]
    switch: Vec<SwitchName>,
    /// Only this VLAN
    #[arg(long, value_parser = value_parser!(u16).range(1..4095))]
    pub vlan: Option<u16>,
}

impl Places {
    pub fn sets(&self) -> Vec<PortSet> {
        let switches = self.switch.iter().cloned().map(PortSet::from);
        self.named.iter().chain(&self.port).cloned().chain(switches).collect()
    }

    /// The port, if exactly one is named.
    pub fn single(&self) -> Option<PortId> {
        match self.sets().as_slice() {
            [only] => only.single(),
            _ => None,
        }
    }

    pub fn has(&self, id: &PortId) -> bool {
        let mut sets = self.named.iter().chain(&self.port);
        self.is_everywhere() || sets.any(|set| set.contains(id)) || self.switch.contains(&id.switch)
    }

    pub fn is_everywhere(&self) -> bool {
        self.named.is_empty() && self.port.is_empty() && self.switch.is_empty()
    }

    /// The switches that are named, or `None` for all.
    pub fn switches(&self) -> Option<Vec<SwitchName>> {
        (!self.is_everywhere())
            .then(|| self.sets().iter().map(|set| set.switch().clone()).collect())
    }

    /// Refuses a name that matches nothing, which an empty list would hide.
    pub fn check(&self, snapshot: &Snapshot) -> Result<()> {
        for set in self.sets() {
            if !snapshot.ports.iter().any(|port| set.contains(&port.port)) {
                ports_of(&set, snapshot)?;
            }
        }
        Ok(())
    }

    pub fn carries(&self, port: &PortDetail) -> bool {
        self.vlan.is_none_or(|vlan| port.carries(vlan))
    }
}

/// The ports of a set, all of which must exist.
pub fn ports_of(set: &PortSet, snapshot: &Snapshot) -> Result<Vec<PortId>> {
    let all = || snapshot.ports.iter().map(|port| &port.port);
    let (switch, found) =
        (set.switch(), Vec::from_iter(all().filter(|id| set.contains(id)).cloned()));
    let Some(has) = PortSet::gather(all().filter(|id| id.switch == *switch)).pop() else {
        let switches = PortSet::gather(all());
        let help = suggest(switch.as_str(), switches.iter().map(|set| set.switch().as_str()));
        let refusal = Refusal::new(format!("there is no switch {switch}, or it has no ports yet"));
        bail!(if switches.is_empty() { refusal } else { refusal.help(help) });
    };
    match set.ports().into_iter().flatten().find(|id| !found.contains(id)) {
        Some(id) => bail!(
            Refusal::new(format!("{switch} has no port {}", id.number))
                .help(format!("it has {has}"))
        ),
        None => Ok(found),
    }
}

/// For an argument that must come to one port, however it is written.
pub fn one_port(text: &str) -> Result<PortId, String> {
    let set: PortSet = text.parse().map_err(|error| format!("{error}"))?;
    set.single().ok_or_else(|| format!("this takes one port, such as {}:2", set.switch()))
}
