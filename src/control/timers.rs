//! Named deadlines.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, SystemTime},
};

use super::{Controller, hosts::Claimed, links::LinkId};
use crate::{
    config::{PortId, SwitchName},
    wire::MacAddr,
};

/// Longer than any wait that matters, and short enough to add to any time.
const LONGEST: Duration = Duration::from_secs(u32::MAX as u64);
const LINKS_A_MILLISECOND: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Gathering,
    Audit(SwitchName),
    Registers(PortId),
    Hello(PortId),
    Link(LinkId),
    Sample(LinkId),
    Probe(LinkId),
    Stranger(PortId),
    Token,
    Address(IpAddr),
    Station(MacAddr),
    Claim(Claimed),
    Query(u64),
    Barriers,
    Topology,
}

#[derive(Default)]
pub struct Timers {
    by_name: BTreeMap<Timer, SystemTime>,
    by_time: BTreeSet<(SystemTime, Timer)>,
}

impl Timers {
    /// Replaces any earlier setting of the same timer.
    pub fn set(&mut self, timer: Timer, at: SystemTime) {
        self.cancel(&timer);
        self.by_name.insert(timer.clone(), at);
        self.by_time.insert((at, timer));
    }

    /// Sets a timer unless it is due sooner.
    pub fn advance(&mut self, timer: Timer, at: SystemTime) {
        if self.by_name.get(&timer).is_none_or(|&due| at < due) {
            self.set(timer, at);
        }
    }

    pub fn cancel(&mut self, timer: &Timer) {
        if let Some((timer, at)) = self.by_name.remove_entry(timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    pub fn next(&self) -> Option<SystemTime> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub fn pop(&mut self, now: SystemTime) -> Option<Timer> {
        self.next().filter(|&at| at <= now)?;
        let (_, timer) = self.by_time.pop_first()?;
        self.by_name.remove(&timer);
        Some(timer)
    }
}

impl Controller {
    pub(super) fn after(&self, wait: Duration) -> SystemTime {
        self.now + wait.min(LONGEST)
    }

    pub(super) fn since(&self, then: SystemTime) -> Duration {
        self.now.duration_since(then).unwrap_or_default()
    }

    /// The least time between two passes over all the links, so that a large network which comes
    /// up does not cost one for each. In a small one it is zero.
    pub(super) fn pause_between_passes(&self) -> Duration {
        Duration::from_millis((self.links.len() / LINKS_A_MILLISECOND) as u64)
    }

    pub(super) fn set_timer(&mut self, timer: Timer, wait: Duration) {
        self.timers.set(timer, self.after(wait));
    }
}
