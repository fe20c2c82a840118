//! A link's life: heard, vetted, then verified or rejected, until it falls silent.
//! Each check is a file of its own, and `vetting` combines their verdicts.

mod bidirectional;
mod bounce;
mod full_size;
mod latency;
mod penalty;
mod plan;
mod port_type;
mod probe;
mod round_trip;
mod stealth;
mod variance;
mod vetting;

use std::{collections::BTreeMap, fmt, time::SystemTime};

pub use vetting::BackOff;

use super::{
    Controller,
    api::{CheckView, LinkState, Role, Severity},
    timers::Timer,
};
use crate::{
    config::{PortId, Profile},
    pipeline::{Cause, Report},
    wire::MacAddr,
};

/// A link's two ports, the lesser first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(PortId, PortId);

impl LinkId {
    pub fn new(one: &PortId, other: &PortId) -> Self {
        Self(one.min(other).clone(), one.max(other).clone())
    }

    pub fn ends(&self) -> [&PortId; 2] {
        [&self.0, &self.1]
    }

    /// Which of [`ends`](Self::ends) a port is.
    fn side(&self, end: &PortId) -> usize {
        usize::from(*end != self.0)
    }

    pub fn far_end(&self, end: &PortId) -> &PortId {
        self.ends()[1 - self.side(end)]
    }
}

impl fmt::Display for LinkId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} - {}", self.0, self.1)
    }
}

pub struct Link {
    pub state: LinkState,
    /// The profile whose checks it passed.
    pub verified_under: Profile,
    pub on_tree: bool,
    /// The last word of each check. It outlives a failed attempt, and the controller.
    pub checks: BTreeMap<String, CheckView>,
    /// What each end has been heard to send.
    heard: [Option<Heard>; 2],
    /// A link that is down keeps its ports from hosts for a while, in case it comes back.
    holds_ports: bool,
    /// The checks that are running.
    variance: Option<variance::Check>,
    round_trip: Option<round_trip::Check>,
    probing: Option<probe::Probing>,
    /// Every check that is on has been started, as far as it can be.
    caught_up: bool,
}

/// What the checks remember of traffic that belongs to no one link.
#[derive(Default)]
pub struct Watch {
    /// The sources of the probes that are on their way, until they expire.
    probes: BTreeMap<MacAddr, probe::Sent>,
    models: stealth::Models,
    bursts: variance::Bursts,
    /// Until when the fast links' round trip stands as last worked out, and that figure.
    fast_links: Option<(SystemTime, Option<f64>)>,
    /// An unknown source that has come in by a link's port, and may yet be learned.
    strangers: BTreeMap<PortId, MacAddr>,
}

#[derive(Clone, Copy)]
struct Heard {
    last: SystemTime,
    /// Frames sent since. Counting them keeps a stalled controller from blaming the link.
    missed: u32,
}

impl Link {
    fn new() -> Self {
        Self {
            state: LinkState::Down,
            verified_under: Profile::None,
            on_tree: false,
            checks: BTreeMap::new(),
            heard: [None; 2],
            holds_ports: false,
            variance: None,
            round_trip: None,
            probing: None,
            caught_up: false,
        }
    }

    fn is_heard_both_ways(&self) -> bool {
        self.heard.iter().all(Option::is_some)
    }
}

impl Controller {
    pub(super) fn link_at(&self, id: &PortId) -> Option<(&LinkId, &Link)> {
        self.links.get_key_value(self.ports.get(id)?.link.as_ref()?)
    }

    /// A link, to be changed.
    pub(super) fn touch_link(&mut self, id: &LinkId) -> Option<&mut Link> {
        self.stale.ports.extend(id.ends().map(PortId::clone));
        self.stale.links.insert(id.clone());
        self.links.get_mut(id)
    }

    /// Whether the port itself hears the far end of its link, and is not merely named by it.
    fn has_received(&self, end: &PortId) -> bool {
        self.link_at(end).is_some_and(|(id, link)| link.heard[1 - id.side(end)].is_some())
    }

    fn is_in_touch(&self, id: &LinkId) -> bool {
        id.ends().iter().all(|end| self.is_ready(&end.switch))
    }

    /// The role that links give a port, if any. Only a port that has itself received our frames
    /// is closed for vetting, so nobody can close another's.
    pub(super) fn link_role(&self, id: &PortId) -> Option<Role> {
        if self.is_blocked_for_a_time(id) {
            return Some(Role::Blocked);
        }
        let planned = self.planned_peer(id).map(|_| Role::Vetting);
        let Some((_, link)) = self.link_at(id) else { return planned };
        match link.state {
            LinkState::Verified => Some(Role::Link),
            _ if self.has_received(id) || link.holds_ports => Some(Role::Vetting),
            _ => planned,
        }
    }

    /// Makes a link that is down, if both ports exist and have no other.
    pub(super) fn add_link(&mut self, id: &LinkId) -> Option<&mut Link> {
        let is_free = |end| self.ports.get(end).is_some_and(|port| port.link.is_none());
        if id.ends().into_iter().all(is_free) {
            for end in id.ends() {
                self.ports.get_mut(end)?.link = Some(id.clone());
            }
            self.links.insert(id.clone(), Link::new());
        }
        self.touch_link(id)
    }

    /// Takes a link as verified on the word of an earlier controller.
    pub(super) fn resume_link(&mut self, id: &LinkId, on_tree: bool, under: Profile) {
        let heard = Some(Heard { last: self.now, missed: 0 });
        if let Some(link) = self.add_link(id).filter(|link| link.state != LinkState::Verified) {
            (link.state, link.verified_under) = (LinkState::Verified, under);
            (link.on_tree, link.heard) = (on_tree, [heard; 2]);
            self.stale.topology = true;
        }
    }

    /// Whether a link that is down still keeps its ports from hosts.
    pub(super) fn is_held(&self, id: &LinkId) -> bool {
        self.links.get(id).is_some_and(|link| link.holds_ports && link.state != LinkState::Verified)
    }

    /// Takes up such a hold from an earlier controller.
    pub(super) fn resume_hold(&mut self, id: &LinkId) {
        if let Some(link) = self.touch_link(id) {
            link.holds_ports = true;
            self.set_timer(Timer::Link(id.clone()), self.config.links.timeout);
        }
    }

    pub(super) fn inherit_link(&mut self, end: &PortId, peer: &PortId, on_tree: bool) {
        self.add_port(peer);
        self.resume_link(&LinkId::new(end, peer), on_tree, self.defences.profile);
    }

    pub(super) fn remove_link_at(&mut self, end: &PortId) {
        let Some(id) = self.ports.get(end).and_then(|port| port.link.clone()) else { return };
        self.set_link_state(&id, LinkState::Down);
        self.links.remove(&id);
        self.timers.cancel(&Timer::Link(id.clone()));
        for end in id.ends() {
            if let Some(port) = self.ports.get_mut(end) {
                port.link = None;
            }
        }
    }

    fn set_link_state(&mut self, id: &LinkId, state: LinkState) {
        let Some(link) = self.touch_link(id) else { return };
        let was = std::mem::replace(&mut link.state, state);
        if state != LinkState::Verified {
            (link.on_tree, link.variance, link.round_trip) = (false, None, None);
            link.probing = None;
        }
        if (was == LinkState::Verified) != (state == LinkState::Verified) {
            self.stale.topology = true;
            // Only under a profile with no port history can a link's port have hosts.
            for mac in
                id.ends().into_iter().flat_map(|end| self.hosts.macs_at(end)).collect::<Vec<_>>()
            {
                self.hosts.touch_station(mac);
            }
        }
    }

    /// A discovery frame from `from` has reached `to`. Says whether they may be a link.
    pub(super) fn link_heard(&mut self, from: &PortId, to: &PortId, report: &Report) -> bool {
        let id = LinkId::new(from, to);
        if !self.may_link(&id, to) {
            return false;
        }
        let heard = Heard { last: self.now, missed: 0 };
        let Some(link) = self.links.get_mut(&id) else { return false };
        let is_news = link.heard[id.side(from)].replace(heard).is_none();
        let is_one_way = link.heard[id.side(to)].is_none();
        let is_behind = link.state == LinkState::Verified && (is_news || !link.caught_up);
        if is_news {
            self.touch_link(&id);
            if is_one_way {
                self.hello_due(to);
            }
            self.consider(&id);
        }
        if is_behind && self.is_in_touch(&id) {
            self.catch_up(&id);
        }
        self.variance_reported(&id, to, report);
        true
    }

    /// Takes the report of a frame that is one of our own probes, and says whether it was.
    pub(super) fn concerns_a_probe(&mut self, at: &PortId, report: &Report, frame: &[u8]) -> bool {
        match report.cause {
            Cause::LinkProbe | Cause::Bounce => {
                self.probe_caught(at, report, frame);
                true
            }
            Cause::Drop | Cause::Learn | Cause::Service | Cause::Stranger => {
                self.probe_strayed(at, report)
            }
            _ => false,
        }
    }

    /// Shows the checks a report of some host's frame.
    pub(super) fn watch_traffic(&mut self, at: &PortId, report: &Report, frame: &[u8]) {
        self.watch_port_type(at, report);
        if matches!(report.cause, Cause::Learn | Cause::Service) {
            self.observe(at, frame);
        }
    }

    /// Makes room for a link that has been heard at `to`, if it may have any.
    fn may_link(&mut self, id: &LinkId, to: &PortId) -> bool {
        if self.links.get(id).is_some_and(|link| link.state == LinkState::Verified) {
            return true;
        }
        for end in id.ends() {
            let Some(port) = self.ports.get(end).filter(|port| !port.settings.blocked) else {
                return false;
            };
            let other = self.link_at(end).filter(|(other, _)| *other != id);
            let objection = match other {
                _ if port.settings.history && self.defences.port_history() => {
                    format!("{end} has had a host; `secap unlock {end}` lets it become a link")
                }
                // One that is only being vetted keeps its ports too, until it falls silent; but
                // not a port that it merely names, which any forger can do.
                Some((other, link))
                    if link.state == LinkState::Verified || self.has_received(end) =>
                {
                    format!("{end} is already part of {other}")
                }
                _ => continue,
            };
            self.tell_once(Severity::Alert, "link_refused", to, format!("{id}: {objection}"));
            return false;
        }
        if !self.links.contains_key(id) {
            id.ends().into_iter().for_each(|end| self.remove_link_at(end));
            self.add_link(id);
        }
        true
    }

    /// A port has had its turn to send a discovery frame.
    pub(super) fn hello_sent(&mut self, from: &PortId) {
        let Some(id) = self.ports.get(from).and_then(|port| port.link.clone()) else { return };
        // A switch that is out of touch cannot tell us what it hears.
        let audible = self.is_ready(&id.far_end(from).switch);
        let Some(Heard { last, missed }) = self.links.get_mut(&id).and_then(|link| {
            let heard = link.heard[id.side(from)].as_mut()?;
            heard.missed = if audible { heard.missed + 1 } else { 0 };
            Some(*heard)
        }) else {
            return;
        };
        let config = &self.config.links;
        if self.since(last) >= config.timeout
            && config.interval.saturating_mul(missed.saturating_sub(1)) >= config.timeout
        {
            return self.link_lost_at(from, "its discovery frames no longer arrive");
        }
        self.variance_sent(&id);
    }

    pub(super) fn link_lost_at(&mut self, end: &PortId, cause: &str) {
        let Some((id, link)) = self.link_at(end).filter(|(_, link)| link.state != LinkState::Down)
        else {
            return;
        };
        let (id, state) = (id.clone(), link.state);
        if state == LinkState::Vetting {
            self.abandon_attempt(&id);
        }
        self.set_link_state(&id, LinkState::Down);
        if let Some(link) = self.touch_link(&id) {
            (link.heard, link.holds_ports) = ([None; 2], state == LinkState::Verified);
        }
        self.set_timer(Timer::Link(id.clone()), self.config.links.timeout);
        let severity =
            if state == LinkState::Verified { Severity::Warning } else { Severity::Info };
        self.tell(severity, "link_down", end, format!("{id} is down: {cause}"));
    }

    /// The end of a hold, of a back-off, or of the wait to hear the other direction.
    pub(super) fn link_timer(&mut self, id: &LinkId) {
        // A switch that is out of touch may still flood over it, and an edge port would flood back.
        let in_touch = id.ends().iter().all(|end| self.is_ready(&end.switch));
        match self.touch_link(id) {
            Some(link) if link.state == LinkState::Down && !in_touch => {
                self.set_timer(Timer::Link(id.clone()), self.config.links.timeout);
            }
            Some(link) if link.state == LinkState::Down => link.holds_ports = false,
            Some(link) if link.state == LinkState::Rejected => self.consider(id),
            _ => self.other_direction_overdue(id),
        }
    }

    /// A port has its first host.
    pub(super) fn host_appeared(&mut self, id: &PortId) {
        if let Some(port) = self.touch(id) {
            port.settings.history = true;
        }
        if self.defences.port_history() && self.role(id) != Role::Link {
            self.remove_link_at(id);
        }
    }

    /// Vets again the verified links that the present profile or plan has not passed.
    pub(super) fn review_links(&mut self) {
        let profile = self.defences.profile;
        for id in self.links.keys().cloned().collect::<Vec<_>>() {
            let Some(link) = self.links.get(&id).filter(|link| link.state != LinkState::Down)
            else {
                continue;
            };
            let trusted = profile == Profile::None
                || [profile, Profile::Layered].contains(&link.verified_under);
            let stays = trusted && self.is_planned(&id) && !self.owes_a_gate(&id);
            if link.state == LinkState::Verified && stays {
                self.links.entry(id).and_modify(|link| link.caught_up = false);
                continue;
            }
            // As if it were new, so that its ports' history counts.
            self.set_link_state(&id, LinkState::Down);
            if let Some(link) = self.touch_link(&id) {
                link.heard = [None; 2];
            }
            id.ends().into_iter().for_each(|end| self.hello_now(end));
        }
    }
}
