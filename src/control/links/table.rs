//! The links that are known, and what has been heard of each.

use std::{
    collections::BTreeMap,
    fmt,
    time::{Duration, SystemTime},
};

use super::{machine::State, standing::Pass};
use crate::{
    config::{PortId, SwitchName},
    control::{
        api::{CheckView, LinkState, LinkView, Verdict},
        env::Env,
        fabric::Fabric,
    },
};

const LINKS_A_MILLISECOND: usize = 64;
/// In discovery intervals.
const CONGESTION_LASTS: u32 = 3;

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
    pub fn side(&self, end: &PortId) -> usize {
        usize::from(*end != self.0)
    }

    pub fn far_end(&self, end: &PortId) -> &PortId {
        self.ends()[1 - self.side(end)]
    }

    /// Whether both its switches are ready.
    pub fn is_in_touch(&self, fabric: &Fabric) -> bool {
        self.ends().iter().all(|end| fabric.is_ready(&end.switch))
    }
}

impl fmt::Display for LinkId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} - {}", self.0, self.1)
    }
}

#[derive(Default)]
pub(super) struct Link {
    pub state: State,
    pub on_tree: bool,
    /// The last word of each check. It outlives a failed attempt, and the controller.
    pub checks: BTreeMap<String, CheckView>,
    /// The best figure that each timing check has had from it, in any attempt.
    pub best: BTreeMap<String, u64>,
    /// The switches that may be to blame, while its probes do not arrive.
    pub suspects: Vec<SwitchName>,
    /// It has passed every gate, and lacks only an operator's approval.
    pub is_waiting: bool,
    /// What each end has been heard to send.
    pub heard: [Option<Heard>; 2],
    /// When its last attempt began.
    pub attempted: Option<SystemTime>,
    /// When it last answered a challenge.
    pub answered: Option<SystemTime>,
    /// When a challenge last met a full queue, or was lost.
    pub congested: Option<SystemTime>,
    /// A link that was in use keeps its ports from hosts for a while, in case it comes back.
    pub holds_ports: bool,
    /// Every check that is on has been started, as far as it can be.
    pub caught_up: bool,
    /// The pass whose rows the switches were last given.
    pub published: Option<Pass>,
}

#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub last: SystemTime,
    /// Frames sent since. Counting them keeps a stalled controller from blaming the link.
    pub missed: u32,
}

impl Heard {
    pub fn at(now: SystemTime) -> Self {
        Self { last: now, missed: 0 }
    }
}

impl Link {
    pub fn is(&self, state: LinkState) -> bool {
        self.state.get() == state
    }

    pub fn verdict(&self, check: &str) -> Option<Verdict> {
        Some(self.checks.get(check)?.verdict)
    }

    pub fn is_heard_both_ways(&self) -> bool {
        self.heard.iter().all(Option::is_some)
    }

    /// Whether each end's last discovery frame has arrived.
    pub fn loses_nothing(&self) -> bool {
        self.heard.iter().all(|heard| heard.is_some_and(|heard| heard.missed == 0))
    }
}

#[derive(Default)]
pub struct Table {
    links: BTreeMap<LinkId, Link>,
    by_port: BTreeMap<PortId, LinkId>,
}

impl Table {
    /// The links that are in use, each with whether it is on the flood tree.
    pub fn verified(&self) -> impl Iterator<Item = (&LinkId, bool)> {
        let verified = self.iter().filter(|(_, link)| link.is(LinkState::Verified));
        verified.map(|(id, link)| (id, link.on_tree))
    }

    pub fn ids(&self) -> impl ExactSizeIterator<Item = &LinkId> {
        self.links.keys()
    }

    pub fn views(&self) -> Vec<LinkView> {
        let views = self.iter().map(|(id, link)| {
            let [a, b] = id.ends().map(Clone::clone);
            LinkView { a, b, state: link.state.get(), checks: link.checks.clone() }
        });
        views.collect()
    }

    /// Whether the link at a port lacks only an operator's approval.
    pub fn is_waiting(&self, end: &PortId) -> bool {
        self.at(end).is_some_and(|(_, link)| link.is_waiting)
    }

    /// The switches that may be to blame for the probes that the link at a port has lost.
    pub fn suspects(&self, end: &PortId) -> Vec<SwitchName> {
        self.at(end).map(|(_, link)| link.suspects.clone()).unwrap_or_default()
    }

    /// The least time between two passes over all the links, so that a large network which comes
    /// up does not cost one for each. In a small one it is zero.
    pub fn pause_between_passes(&self) -> Duration {
        Duration::from_millis((self.links.len() / LINKS_A_MILLISECOND) as u64)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&LinkId, &Link)> {
        self.links.iter()
    }

    pub(super) fn get(&self, id: &LinkId) -> Option<&Link> {
        self.links.get(id)
    }

    pub(super) fn get_mut(&mut self, id: &LinkId) -> Option<&mut Link> {
        self.links.get_mut(id)
    }

    pub(super) fn id_at(&self, end: &PortId) -> Option<&LinkId> {
        self.by_port.get(end)
    }

    pub(super) fn at(&self, end: &PortId) -> Option<(&LinkId, &Link)> {
        self.links.get_key_value(self.id_at(end)?)
    }

    pub(super) fn is(&self, id: &LinkId, state: LinkState) -> bool {
        self.get(id).is_some_and(|link| link.is(state))
    }

    /// While it is, a lost probe or an unsteady frame is no evidence against the link.
    pub(super) fn is_congested(&self, env: &Env, id: &LinkId) -> bool {
        let when = self.get(id).and_then(|link| link.congested);
        when.is_some_and(|when| env.since(when) < CONGESTION_LASTS * env.config.links.interval)
    }

    pub(super) fn is_heard_both_ways(&self, id: &LinkId) -> bool {
        self.get(id).is_some_and(Link::is_heard_both_ways)
    }

    /// Whether the port itself hears the far end of its link, and is not merely named by it.
    pub(super) fn has_received(&self, end: &PortId) -> bool {
        self.at(end).is_some_and(|(id, link)| link.heard[1 - id.side(end)].is_some())
    }

    /// Adds a link that is down, unless either port is part of another.
    pub(super) fn add(&mut self, id: &LinkId) -> Option<&mut Link> {
        if id.ends().iter().all(|end| self.id_at(end).is_none()) {
            self.by_port.extend(id.ends().map(|end| (end.clone(), id.clone())));
            self.links.insert(id.clone(), Link::default());
        }
        self.get_mut(id)
    }

    pub(super) fn remove(&mut self, id: &LinkId) {
        if self.links.remove(id).is_some() {
            id.ends().iter().for_each(|end| drop(self.by_port.remove(end)));
        }
    }
}
