//! One attempt to verify a link: start the profile's checks, and act on their verdicts.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use super::{LinkId, plan, round_trip, variance};
use crate::control::{
    Controller,
    api::{CheckView, LinkState, Severity, Verdict},
    profile::Use,
    timers::Timer,
};

const BIDIRECTIONAL: &str = "bidirectional";
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// A port's failed attempts. They stay with the port, so that no new peer or flap resets them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BackOff {
    pub failures: u32,
    #[serde(with = "humantime_serde")]
    pub until: Option<SystemTime>,
}

pub fn check(verdict: Verdict, evidence: String, figures: &[(&str, f64)]) -> CheckView {
    let figures = figures.iter().map(|&(name, value)| (name.into(), value)).collect();
    CheckView { verdict, evidence, figures, samples_us: Vec::new() }
}

impl Controller {
    /// What each check counts for under the present profile.
    fn uses(&self) -> BTreeMap<&'static str, Use> {
        let gate = |on| if on { Use::Gate } else { Use::Off };
        BTreeMap::from([
            (BIDIRECTIONAL, gate(self.defences.bidirectional)),
            (plan::NAME, gate(!self.config.links.plan.is_empty())),
            (round_trip::NAME, self.defences.round_trip),
            (variance::NAME, self.defences.variance),
        ])
    }

    pub(super) fn failures(&self, id: &LinkId) -> u32 {
        let ends = id.ends().into_iter().filter_map(|end| self.ports.get(end));
        ends.map(|port| port.settings.back_off.failures).max().unwrap_or(0)
    }

    /// Starts an attempt on a link that is being heard, unless it must wait.
    pub(super) fn consider(&mut self, id: &LinkId) {
        let Some(link) = self.links.get(id).filter(|link| link.state != LinkState::Verified) else {
            return;
        };
        let both_ways = link.heard.iter().all(Option::is_some);
        let ends = id.ends().into_iter().filter_map(|end| self.ports.get(end));
        let until = ends.filter_map(|port| port.settings.back_off.until).max();
        let uses = self.uses();
        let has_gates = uses.values().any(|&used| used == Use::Gate);
        if let Some(until) = until.filter(|&until| self.now < until && has_gates) {
            self.set_link_state(id, LinkState::Rejected);
            return self.timers.set(Timer::Link(id.clone()), until);
        }

        self.timers.cancel(&Timer::Link(id.clone()));
        self.set_link_state(id, LinkState::Vetting);
        if let Some(link) = self.touch_link(id) {
            link.checks.clear();
            for (&name, _) in uses.iter().filter(|(_, used)| **used != Use::Off) {
                link.checks.insert(name.into(), check(Verdict::Pending, "waiting".into(), &[]));
            }
        }
        if uses[plan::NAME] != Use::Off {
            self.check_plan(id);
        }
        if self.defences.bidirectional {
            let (verdict, ways) = match both_ways {
                true => (Verdict::Pass, "both directions"),
                false => (Verdict::Pending, "one direction only"),
            };
            self.record(id, BIDIRECTIONAL, check(verdict, format!("heard in {ways}"), &[]));
        }
        if both_ways && self.links.get(id).is_some_and(|link| link.state != LinkState::Rejected) {
            if self.defences.round_trip != Use::Off {
                self.start_round_trip(id);
            }
            if self.defences.variance != Use::Off {
                self.start_variance(id);
            }
        }
        self.judge(id);
    }

    /// Takes a check's latest word.
    pub(super) fn record(&mut self, id: &LinkId, name: &'static str, view: CheckView) {
        let alerts = view.verdict == Verdict::Fail && self.uses()[name] == Use::Alert;
        let message = format!("{id} fails the {name} check: {}", view.evidence);
        let Some(link) = self.links.get_mut(id) else { return };
        let decided = view.verdict != Verdict::Pending;
        link.checks.insert(name.into(), view);
        if decided {
            self.stale.links.insert(id.clone());
        }
        if alerts {
            self.tell(Severity::Alert, "link_suspect", id.ends()[0], message);
        }
        self.judge(id);
    }

    fn judge(&mut self, id: &LinkId) {
        let Some(link) = self.links.get(id).filter(|link| link.state == LinkState::Vetting) else {
            return;
        };
        let uses = self.uses();
        let mut gates =
            link.checks.iter().filter(|(name, _)| uses.get(&***name) == Some(&Use::Gate));
        if let Some((name, view)) = gates.clone().find(|(_, view)| view.verdict == Verdict::Fail) {
            let cause = format!("{id} is rejected by the {name} check: {}", view.evidence);
            let wait = self.back_off(id);
            self.set_link_state(id, LinkState::Rejected);
            self.set_timer(Timer::Link(id.clone()), wait);
            let message = format!("{cause}; next try in {}", humantime::format_duration(wait));
            self.tell(Severity::Alert, "link_rejected", id.ends()[0], message);
        } else if gates.all(|(_, view)| view.verdict == Verdict::Pass) {
            self.verify(id);
        }
    }

    fn verify(&mut self, id: &LinkId) {
        let profile = self.defences.profile;
        self.set_link_state(id, LinkState::Verified);
        if let Some(link) = self.touch_link(id) {
            link.verified_under = profile;
        }
        for end in id.ends() {
            if let Some(port) = self.touch(end).filter(|_| profile != crate::config::Profile::None)
            {
                port.settings.back_off = BackOff::default();
            }
        }
        self.tell(Severity::Info, "link_verified", id.ends()[0], format!("{id} is verified"));
    }

    /// Falling silent halfway through a statistical check must not buy a fresh try.
    pub(super) fn abandon_attempt(&mut self, id: &LinkId) {
        let measuring = self.links.get(id).is_some_and(|link| link.variance.is_some());
        if measuring && self.defences.variance == Use::Gate {
            self.back_off(id);
        }
    }

    fn back_off(&mut self, id: &LinkId) -> Duration {
        let failures = self.failures(id);
        let wait = FIRST_WAIT.saturating_mul(1 << failures.min(20)).min(LONGEST_WAIT);
        let back_off = BackOff { failures: failures + 1, until: Some(self.after(wait)) };
        for end in id.ends() {
            if let Some(port) = self.touch(end) {
                port.settings.back_off = back_off.clone();
            }
        }
        wait
    }
}
