//! Each port's status, mode, history and penalties. Its role is derived from those and from the
//! state of its link, and is never assigned.

mod admission;
mod penalty;
mod program;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

pub use self::{admission::Admission, program::Bound};
use crate::{
    config::{Config, Mode, Penalty, PortId, PortNo, SwitchName},
    control::{
        api::{Refusal, Role, Severity},
        env::Env,
        timers::Timers,
    },
    pipeline::{DropReason, Slot},
    wire::MacAddr,
};

const PORT_RECORD: &str = "port";
const SWITCH_RECORD: &str = "switch";

/// What a port's link makes of it.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Attachment {
    #[default]
    None,
    /// Closed to hosts, while its link is vetted or may come back.
    Closed,
    Verified {
        peer: PortId,
        on_tree: bool,
    },
}

/// What the other owners need to hear.
#[derive(Debug, PartialEq)]
pub enum News {
    Added(PortId),
    FirstHost(PortId),
    /// There is reason to think that the port has a new cable.
    MayHaveCable(PortId),
    Penalised(PortId),
    PenaltyEnded(PortId),
}

#[derive(Default)]
pub struct Ports {
    ports: BTreeMap<PortId, Port>,
    switches: BTreeMap<SwitchName, SwitchSettings>,
    /// Ports and flood groups whose entries are to be derived again.
    stale: BTreeSet<PortId>,
    stale_floods: BTreeSet<SwitchName>,
    /// Each port's rows for its VLANs and its authorised hosts.
    admission_slots: BTreeMap<PortId, BTreeSet<Slot>>,
    /// The ends of penalties.
    timers: Timers<PortId>,
    news: VecDeque<News>,
}

/// What is stored about a switch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct SwitchSettings {
    /// Set by an operator, for ports that have no other.
    mode: Option<Mode>,
    /// We have run it before, so our records overrule its tables.
    known: bool,
}

/// What is stored about a port.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Settings {
    /// Set by an operator, in place of the configured one.
    mode: Option<Mode>,
    blocked: bool,
    /// It has had a host, so it is no link until an operator unlocks it.
    history: bool,
    /// The switch may hold locks that we have revoked: write over them, and adopt none.
    revoked: bool,
    back_off: penalty::BackOff,
}

#[derive(Default)]
struct Port {
    settings: Settings,
    /// Unknown where the switch reports no port status.
    up: Option<bool>,
    attachment: Attachment,
    /// It is closed, because it completes a loop.
    looped: bool,
    /// The time between its discovery frames, while a check needs a burst of them.
    burst: Option<Duration>,
    /// The system name in another vendor's LLDP.
    neighbour: Option<String>,
    drops: BTreeMap<DropReason, u64>,
    /// With `auth`, the only hosts that may use it.
    admitted: BTreeMap<MacAddr, Admission>,
    programmed: program::Programmed,
}

/// Every port that a configuration names.
fn named_in(config: &Config) -> BTreeSet<PortId> {
    let switches = config.switches.iter();
    let listed = switches.flat_map(|(name, it)| it.ports.iter().map(|&number| name.port(number)));
    listed
        .chain(config.ports.keys().cloned())
        .chain(config.shared.iter().flat_map(|shared| shared.ports.clone()))
        .chain(config.links.plan.iter().flatten().cloned())
        .collect()
}

impl Ports {
    /// Records of switches that are not configured are left alone: they may come back.
    pub fn restore(&mut self, env: &Env) -> Result<(), Refusal> {
        self.switches.extend(env.store.read(SWITCH_RECORD)?);
        named_in(&env.config).iter().for_each(|id| self.add(env, id));
        for (id, settings) in env.store.read::<PortId, Settings>(PORT_RECORD)? {
            self.add(env, &id);
            self.resume_penalty(&id, &settings.back_off);
            self.change(&id, |port| port.settings = settings);
        }
        Ok(())
    }

    /// Takes on the configuration that has replaced `old`. Returns the ports that it removes.
    pub fn configure(&mut self, env: &mut Env, old: &Config) -> Vec<PortId> {
        let (named, was_named) = (named_in(&env.config), named_in(old));
        // A port that the switch itself reported stays as long as its switch does.
        let is_gone = |id: &PortId, port: &mut Port| {
            !env.config.switches.contains_key(&id.switch)
                || (was_named.contains(id) && !named.contains(id) && port.up.is_none())
        };
        let gone: Vec<_> = self.ports.extract_if(.., is_gone).map(|(id, _)| id).collect();
        self.stale.extend(gone.iter().cloned());
        for name in old.switches.keys().filter(|name| !env.config.switches.contains_key(name)) {
            self.switches.remove(name);
            env.store.save(SWITCH_RECORD, name, None::<SwitchSettings>);
        }
        self.stale_floods.extend(env.config.switches.keys().cloned());
        named.iter().for_each(|id| self.add(env, id));
        // A mode newly written in the file is the operator's latest word.
        for (id, declared) in &env.config.ports {
            if old.ports.get(id).and_then(|port| port.mode) != declared.mode {
                self.change(id, |port| port.settings.mode = None);
            }
        }
        gone
    }

    /// Adds a port of a configured switch, unless it is known.
    pub fn add(&mut self, env: &Env, id: &PortId) {
        if env.config.switches.contains_key(&id.switch) && !self.contains(id) {
            self.ports.insert(id.clone(), Port::default());
            self.mark_stale(id);
            self.news.push_back(News::Added(id.clone()));
        }
    }

    fn change(&mut self, id: &PortId, change: impl FnOnce(&mut Port)) {
        if let Some(port) = self.ports.get_mut(id) {
            change(port);
            self.stale.insert(id.clone());
        }
    }

    fn change_switch(
        &mut self,
        env: &mut Env,
        name: &SwitchName,
        change: impl FnOnce(&mut SwitchSettings),
    ) {
        if env.config.switches.contains_key(name) {
            let settings = self.switches.entry(name.clone()).or_default();
            change(settings);
            env.store.save(SWITCH_RECORD, name, Some(&*settings));
        }
    }

    fn settings(&self, id: &PortId) -> Option<&Settings> {
        Some(&self.ports.get(id)?.settings)
    }

    pub fn contains(&self, id: &PortId) -> bool {
        self.ports.contains_key(id)
    }

    pub fn all(&self) -> Vec<PortId> {
        self.ports.keys().cloned().collect()
    }

    pub fn of(&self, switch: &SwitchName) -> Vec<PortId> {
        let range = switch.port(0)..=switch.port(PortNo::MAX);
        self.ports.range(range).map(|(id, _)| id.clone()).collect()
    }

    pub fn role(&self, env: &Env, id: &PortId) -> Role {
        let Some(port) = self.ports.get(id) else { return Role::Blocked };
        let is_penalised =
            env.defences.penalty == Penalty::Block && self.penalised_until(env, id).is_some();
        match port.attachment {
            _ if port.settings.blocked || is_penalised => Role::Blocked,
            // Whatever discovery makes of it, a port that authenticates never skips its checks.
            _ if env.edge.authenticates(id) && !port.looped => Role::Edge,
            Attachment::Verified { .. } => Role::Link,
            Attachment::Closed => Role::Vetting,
            // A port in the cabling plan never takes a host.
            _ if env.config.links.plan.iter().flatten().any(|end| end == id) => Role::Vetting,
            Attachment::None if port.looped => Role::Blocked,
            Attachment::None => Role::Edge,
        }
    }

    /// For the link state machine alone.
    pub fn attach(&mut self, id: &PortId, attachment: Attachment) {
        if self.ports.get(id).is_some_and(|port| port.attachment != attachment) {
            self.change(id, |port| port.attachment = attachment);
        }
    }

    pub fn mode(&self, env: &Env, id: &PortId) -> Mode {
        (self.settings(id).and_then(|settings| settings.mode))
            .or_else(|| env.config.ports.get(id)?.mode)
            .or_else(|| self.switches.get(&id.switch)?.mode)
            .unwrap_or(match env.config.mode {
                // A group's hosts use one another's ports, so one lock a port would not do.
                Mode::Open if env.edge.group_of(id).is_some() => Mode::MultiHost,
                // Nor would it on a trunk, whose host has an address in each VLAN.
                Mode::Open if env.vlans.is_trunk(id) => Mode::MultiHost,
                mode => mode,
            })
    }

    pub fn set_mode(&mut self, id: &PortId, mode: Mode) {
        self.change(id, |port| port.settings.mode = Some(mode));
    }

    /// Sets the mode of the ports that a switch gains later.
    pub fn set_default_mode(&mut self, env: &mut Env, name: &SwitchName, mode: Mode) {
        self.change_switch(env, name, |switch| switch.mode = Some(mode));
    }

    /// Whether our records of a switch are newer than its tables.
    pub fn is_known(&self, name: &SwitchName) -> bool {
        self.switches.get(name).is_some_and(|switch| switch.known)
    }

    pub fn set_known(&mut self, env: &mut Env, name: &SwitchName, known: bool) {
        self.change_switch(env, name, |switch| switch.known = known);
    }

    /// Unknown where the switch reports no port status.
    pub fn is_up(&self, id: &PortId) -> Option<bool> {
        self.ports.get(id)?.up
    }

    /// Says whether that is a change.
    pub fn set_status(&mut self, env: &mut Env, id: &PortId, up: bool) -> bool {
        self.add(env, id);
        let Some(port) = self.ports.get_mut(id).filter(|port| port.up != Some(up)) else {
            return false;
        };
        if port.up.replace(up).is_some() {
            let (kind, state) = if up { ("port_up", "up") } else { ("port_down", "down") };
            env.tell(Severity::Info, kind, id, format!("the port is {state}"));
        }
        true
    }

    pub fn forget_status(&mut self, id: &PortId) {
        self.ports.entry(id.clone()).and_modify(|port| port.up = None);
    }

    /// Whether an operator has blocked it.
    pub fn is_blocked(&self, id: &PortId) -> bool {
        self.settings(id).is_some_and(|settings| settings.blocked)
    }

    pub fn set_blocked(&mut self, id: &PortId, blocked: bool) {
        self.change(id, |port| port.settings.blocked = blocked);
    }

    pub fn set_looped(&mut self, id: &PortId, looped: bool) {
        self.change(id, |port| port.looped = looped);
    }

    pub fn has_had_host(&self, id: &PortId) -> bool {
        self.settings(id).is_some_and(|settings| settings.history)
    }

    /// Whether its history (rule 6) or its `auth` keeps the port from becoming a link.
    pub fn is_barred_from_links(&self, env: &Env, id: &PortId) -> bool {
        (env.defences.port_history() && self.has_had_host(id)) || env.edge.authenticates(id)
    }

    pub fn note_host(&mut self, id: &PortId) {
        if self.contains(id) && !self.has_had_host(id) {
            self.change(id, |port| port.settings.history = true);
            self.news.push_back(News::FirstHost(id.clone()));
        }
    }

    /// Lets a port that has had a host become a link again.
    pub fn forget_host(&mut self, id: &PortId) {
        self.change(id, |port| port.settings.history = false);
    }

    /// Makes a port as new, but for its mode and any block.
    pub fn unlock(&mut self, env: &mut Env, id: &PortId, has_host: bool) {
        self.lift_penalty(env, id);
        self.clear_failures(id);
        self.change(id, |port| (port.settings.history, port.neighbour) = (has_host, None));
    }

    /// Forgets what another controller may have undone. The switch tells what still holds.
    pub fn defer_to_switch(&mut self, id: &PortId) {
        self.change(id, |Port { settings, .. }| {
            (settings.blocked, settings.history, settings.revoked) = (false, false, false);
        });
    }

    pub fn is_revoked(&self, id: &PortId) -> bool {
        self.settings(id).is_some_and(|settings| settings.revoked)
    }

    pub fn set_revoked(&mut self, id: &PortId, revoked: bool) {
        if revoked || self.is_revoked(id) {
            self.change(id, |port| port.settings.revoked = revoked);
        }
    }

    pub fn suspect_cable(&mut self, id: &PortId) {
        self.news.push_back(News::MayHaveCable(id.clone()));
    }

    pub fn burst(&self, id: &PortId) -> Option<Duration> {
        self.ports.get(id)?.burst
    }

    pub fn set_burst(&mut self, id: &PortId, interval: Option<Duration>) {
        self.change(id, |port| port.burst = interval);
    }

    pub fn neighbour(&self, id: &PortId) -> Option<String> {
        self.ports.get(id)?.neighbour.clone()
    }

    pub fn note_neighbour(&mut self, env: &mut Env, id: &PortId, name: String) {
        let Some(port) = self.ports.get_mut(id) else { return };
        if port.neighbour.as_ref() != Some(&name) {
            let message = format!("LLDP from {name:?}, which is not a switch of ours");
            port.neighbour = Some(name);
            env.tell(Severity::Info, "neighbour", id, message);
        }
    }

    /// The counts that were last read, by the name of their reason.
    pub fn drops(&self, id: &PortId) -> BTreeMap<String, u64> {
        let drops = self.ports.get(id).into_iter().flat_map(|port| &port.drops);
        drops.map(|(reason, &count)| (reason.name().into(), count)).collect()
    }

    pub fn note_drops(&mut self, id: &PortId, reason: DropReason, count: u64) {
        match self.ports.get_mut(id) {
            Some(port) if count == 0 => port.drops.remove(&reason),
            Some(port) => port.drops.insert(reason, count),
            None => None,
        };
    }

    /// Has a port's entries derived again.
    pub fn mark_stale(&mut self, id: &PortId) {
        self.stale.insert(id.clone());
    }

    pub fn mark_all_stale(&mut self) {
        self.stale.extend(self.ports.keys().cloned());
    }

    pub fn is_stale(&self, id: &PortId) -> bool {
        self.stale.contains(id)
    }

    pub fn take_stale(&mut self) -> BTreeSet<PortId> {
        mem::take(&mut self.stale)
    }

    pub fn take_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, env: &mut Env) {
        while let Some(id) = self.timers.pop(env.now) {
            self.lift_penalty(env, &id);
        }
    }
}
