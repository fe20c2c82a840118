//! Attack scenarios. Each sends real frames from a testbed's own hosts, a bounded number of them,
//! and is judged by its effect: what a victim receives or believes, or what the controller does.

mod dhcp;
mod disruption;
mod hosts;
mod links;
mod relays;
mod splices;
mod stage;
mod vlans;

use anyhow::Result;
use serde::Serialize;

pub use stage::{Actor, Evidence, Stage};

use crate::{
    config::Profile,
    testbed::{Memory, Topology, memory::Options},
};

pub struct Attack {
    pub name: &'static str,
    /// What the attacker does.
    pub about: &'static str,
    /// What it means for the attack to succeed.
    pub goal: &'static str,
    needs: Needs,
    /// Why it may end otherwise than stopped, with nothing amiss.
    caveat: Option<Caveat>,
    /// Says whether the goal was reached.
    play: fn(&mut Stage) -> Result<bool>,
}

/// What a scenario needs beyond three hosts with addresses.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    Nothing,
    /// Two hosts on ports that have never been used.
    Spares,
    /// Those, and the built-in DHCP server.
    Dhcp,
    /// Those, on a real kernel.
    Kernel,
    /// The attacker on an access port, and a host in another VLAN.
    Vlans,
}

#[derive(Clone, Copy, PartialEq)]
enum Caveat {
    /// It may be as fast as a cable, which timing cannot tell from one.
    CableSpeed,
    /// The switches and the controller may keep up with it even when they do not defend.
    Outrun,
    /// It is as fast as a cable part of the time.
    PartTime,
    /// Its victim is away, and so looks like a host that has moved.
    Absent,
}

pub fn all() -> impl Iterator<Item = &'static Attack> {
    hosts::ATTACKS
        .iter()
        .chain(vlans::ATTACKS)
        .chain(dhcp::ATTACKS)
        .chain(links::ATTACKS)
        .chain(relays::ATTACKS)
        .chain(splices::ATTACKS)
        .chain(disruption::ATTACKS)
}

/// A network in memory whose switches, like real ones, can be overloaded.
pub fn in_memory(topology: Topology) -> Result<Memory> {
    let options = Options { packet_in_rate: Some(500), ..Options::default() };
    let mut network = Memory::new(topology, options)?;
    network.settle()?;
    Ok(network)
}

/// One run of an attack.
#[derive(Debug, Clone, Serialize)]
pub struct Run {
    pub profile: Profile,
    pub succeeded: bool,
    /// What the switches dropped, and what the controller refused.
    pub evidence: Vec<Evidence>,
    /// Whether the victim could still reach its peer afterwards.
    pub victim_reachable: bool,
}

/// An attack, first with the defences off and then with them on.
#[derive(Debug, Clone, Serialize)]
pub struct Trial {
    pub name: &'static str,
    pub goal: &'static str,
    pub off: Run,
    pub on: Run,
    /// It worked with the defences off; with them on it was seen, stopped and did no harm.
    pub stopped: bool,
    /// Why it was not stopped, where that is one of the documented limits.
    pub limit: Option<&'static str>,
}

impl Attack {
    pub fn trial(&self, stage: &mut Stage) -> Result<Trial> {
        let off = stage.run(self, Profile::None)?;
        let on = stage.run(self, stage.defended())?;
        // To keep up with an attack, nothing has to object to it.
        let was_seen = !on.evidence.is_empty() || self.caveat == Some(Caveat::Outrun);
        let stopped = off.succeeded && !on.succeeded && was_seen && on.victim_reachable;
        let limit = match self.caveat {
            Some(Caveat::CableSpeed) if on.succeeded => {
                Some("timing cannot tell it from a cable; a cabling plan stops it")
            }
            Some(Caveat::Outrun) if !off.succeeded && !on.succeeded && on.victim_reachable => {
                Some("this network keeps up with it even undefended")
            }
            Some(Caveat::PartTime) if on.succeeded => {
                Some("one fast round trip clears a link, or load would remove cables")
            }
            Some(Caveat::Absent) if on.succeeded => {
                Some("it looks like a move; a static binding or authentication stops it")
            }
            _ => None,
        };
        Ok(Trial { name: self.name, goal: self.goal, off, on, stopped, limit })
    }
}
