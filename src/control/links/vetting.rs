//! One attempt to verify a link: start the checks that are on, and act on their verdicts.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{LinkId, plan};
use crate::{
    config::{LinkCheck, PortId, Profile, Use},
    control::{
        Controller,
        api::{CheckView, LinkState, Severity, Verdict},
        timers::Timer,
    },
};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// Not a check: SLDP's measure of the link, shown beside them.
const TRANSIT: &str = "transit";
/// The checks of single frames, and what they have seen of a link until one fails.
const FRAME_CHECKS: [(LinkCheck, &str); 3] = [
    (LinkCheck::Signature, "its discovery frames are authentic"),
    (LinkCheck::Duplicate, "each discovery frame is fresh, and heard once"),
    (LinkCheck::Flood, "no flood of discovery frames"),
];

/// A port's failed attempts. They stay with the port, so that no new peer or flap resets them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BackOff {
    pub failures: u32,
    #[serde(with = "humantime_serde")]
    pub until: Option<SystemTime>,
    /// The end of its penalty.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub suspended_until: Option<SystemTime>,
}

pub fn check(verdict: Verdict, evidence: String, figures: &[(&str, f64)]) -> CheckView {
    let figures = figures.iter().map(|&(name, value)| (name.into(), value)).collect();
    CheckView { verdict, evidence, figures, samples_us: Vec::new() }
}

impl Controller {
    /// What the check of this name counts for.
    fn use_of(&self, name: &str) -> Use {
        match LinkCheck::ALL.iter().find(|check| check.as_str() == name) {
            Some(&check) => self.defences.uses(check),
            None if name == plan::NAME && !self.config.links.plan.is_empty() => Use::Gate,
            None => Use::Off,
        }
    }

    fn names_in_use(&self) -> Vec<&'static str> {
        let names = LinkCheck::ALL.iter().map(|check| check.as_str()).chain([plan::NAME]);
        names.filter(|name| self.use_of(name) != Use::Off).collect()
    }

    pub(super) fn verdict(&self, id: &LinkId, check: LinkCheck) -> Option<Verdict> {
        Some(self.links.get(id)?.checks.get(check.as_str())?.verdict)
    }

    pub(super) fn awaits(&self, id: &LinkId, check: LinkCheck) -> bool {
        self.defences.runs(check) && self.verdict(id, check) == Some(Verdict::Pending)
    }

    pub(super) fn failures(&self, id: &LinkId) -> u32 {
        let ends = id.ends().into_iter().filter_map(|end| self.ports.get(end));
        ends.map(|port| port.settings.back_off.failures).max().unwrap_or(0)
    }

    /// Starts an attempt on a link that is being heard, unless it must wait.
    pub(super) fn consider(&mut self, id: &LinkId) {
        if self.links.get(id).is_none_or(|link| link.state == LinkState::Verified) {
            return;
        }
        let names = self.names_in_use();
        let has_gates = names.iter().any(|name| self.use_of(name) == Use::Gate);
        let waits = id.ends().map(|end| {
            self.ports
                .get(end)
                .and_then(|port| port.settings.back_off.until)
                .max(self.suspended_until(end))
        });
        if let Some(until) = waits[0].max(waits[1]).filter(|&until| self.now < until && has_gates) {
            self.set_link_state(id, LinkState::Rejected);
            return self.timers.set(Timer::Link(id.clone()), until);
        }

        self.timers.cancel(&Timer::Link(id.clone()));
        self.set_link_state(id, LinkState::Vetting);
        if let Some(link) = self.touch_link(id) {
            link.checks = names.into_iter().map(|name| (name.into(), waiting())).collect();
        }
        if self.use_of(plan::NAME) != Use::Off {
            self.check_plan(id);
        }
        self.run_checks(id);
        self.judge(id);
    }

    /// Takes up the checks that a verified link has not finished, or that were turned on since.
    pub(super) fn catch_up(&mut self, id: &LinkId) {
        // A link that another profile or controller has passed is timed again only on request.
        let is_due = |check: &&LinkCheck| match check {
            LinkCheck::RoundTrip | LinkCheck::Variance => {
                self.config.links.checks.contains_key(check)
            }
            _ => true,
        };
        let due: Vec<_> = LinkCheck::ALL.iter().filter(is_due).copied().collect();
        let (names, defences) = (self.names_in_use(), self.defences);
        let Some(link) = self.links.get_mut(id) else { return };
        link.checks.remove(TRANSIT);
        link.checks
            .retain(|name, view| view.verdict != Verdict::Pending || names.contains(&&**name));
        for check in due.into_iter().filter(|&check| defences.runs(check)) {
            link.checks.entry(check.as_str().into()).or_insert_with(waiting);
        }
        self.run_checks(id);
    }

    fn run_checks(&mut self, id: &LinkId) {
        for (name, evidence) in FRAME_CHECKS {
            if self.awaits(id, name) {
                self.record(id, name.as_str(), check(Verdict::Pass, evidence.into(), &[]));
            }
        }
        if self.awaits(id, LinkCheck::PortType) {
            self.check_port_types(id);
        }
        if self.defences.runs(LinkCheck::Bidirectional) {
            self.check_directions(id);
        }
        let Some(link) = self.links.get_mut(id) else { return };
        link.caught_up = true;
        if !link.is_heard_both_ways() || link.state == LinkState::Rejected {
            return;
        }
        let (times, measures) = (link.round_trip.is_some(), link.variance.is_some());
        if !times && self.awaits(id, LinkCheck::RoundTrip) {
            self.start_round_trip(id);
        }
        if !measures && self.awaits(id, LinkCheck::Variance) {
            self.start_variance(id);
        }
        self.start_probing(id);
    }

    /// Takes a check's latest word.
    pub(super) fn record(&mut self, id: &LinkId, name: &'static str, view: CheckView) {
        let used = self.use_of(name);
        let Some(link) = self.links.get_mut(id).filter(|_| used != Use::Off) else { return };
        let (verdict, evidence) = (view.verdict, view.evidence.clone());
        let was = link.checks.insert(name.into(), view).map(|view| view.verdict);
        if verdict != Verdict::Pending {
            self.stale.links.insert(id.clone());
        }
        if verdict == Verdict::Fail && was != Some(verdict) && used == Use::Alert {
            let message = format!("{id} fails the {name} check: {evidence}");
            self.tell(Severity::Alert, "link_suspect", id.ends()[0], message);
        }
        self.judge(id);
    }

    /// Shows on a port's link what was wrong with one frame. A frame decides no link's state.
    pub(in crate::control) fn flag(&mut self, at: &PortId, name: LinkCheck, evidence: &str) {
        let Some((id, link)) = self.link_at(at) else { return };
        let decides = self.defences.gates(name) && link.state == LinkState::Vetting;
        let id = id.clone();
        if !decides && self.defences.runs(name) && self.verdict(&id, name) == Some(Verdict::Pass) {
            self.show(&id, name.as_str(), check(Verdict::Fail, evidence.into(), &[]));
            self.stale.links.insert(id);
        }
    }

    /// Updates what `secap links` shows, and nothing else: not even the store.
    pub(super) fn show(&mut self, id: &LinkId, name: &str, view: CheckView) {
        if let Some(link) = self.links.get_mut(id) {
            link.checks.insert(name.into(), view);
        }
    }

    pub(in crate::control) fn show_transit(&mut self, from: &PortId, time: Duration) {
        let Some(id) = self.link_at(from).map(|(id, _)| id.clone()) else { return };
        let micros = time.as_micros();
        let evidence = format!("{micros} µs from the controller, across the link and back to it");
        self.show(&id, TRANSIT, check(Verdict::Pass, evidence, &[("latency_us", micros as f64)]));
    }

    fn judge(&mut self, id: &LinkId) {
        let Some(link) = self.links.get(id).filter(|link| link.state == LinkState::Vetting) else {
            return;
        };
        let mut gates = link.checks.iter().filter(|(name, _)| self.use_of(name) == Use::Gate);
        if let Some((name, view)) = gates.clone().find(|(_, view)| view.verdict == Verdict::Fail) {
            self.reject(id, &name.clone(), &view.evidence.clone());
        } else if gates.all(|(_, view)| view.verdict == Verdict::Pass) {
            self.verify(id);
        }
    }

    pub(super) fn reject(&mut self, id: &LinkId, name: &str, evidence: &str) {
        let wait = self.back_off(id);
        self.set_link_state(id, LinkState::Rejected);
        self.set_timer(Timer::Link(id.clone()), wait);
        let message = format!(
            "{id} is rejected by the {name} check: {evidence}; next try in {}",
            humantime::format_duration(wait)
        );
        self.tell(Severity::Alert, "link_rejected", id.ends()[0], message);
        // One failure may be a moment of load.
        for end in id.ends().into_iter().filter(|end| self.has_received(end)).collect::<Vec<_>>() {
            if self.failures(id) > 1 {
                self.penalise(end, "its link keeps failing");
            }
        }
    }

    fn verify(&mut self, id: &LinkId) {
        let profile = self.defences.profile;
        self.set_link_state(id, LinkState::Verified);
        if let Some(link) = self.touch_link(id) {
            link.verified_under = profile;
        }
        for end in id.ends() {
            self.lift_penalty(end);
            if let Some(port) = self.touch(end).filter(|_| profile != Profile::None) {
                port.settings.back_off = BackOff::default();
            }
        }
        self.tell(Severity::Info, "link_verified", id.ends()[0], format!("{id} is verified"));
    }

    /// Whether a verified link has yet to pass a check that the configuration makes a gate.
    pub(super) fn owes_a_gate(&self, id: &LinkId) -> bool {
        let judges_links = |name| FRAME_CHECKS.iter().all(|&(other, _)| other != name);
        self.config.links.checks.iter().any(|(&name, &used)| {
            used == Use::Gate && judges_links(name) && self.verdict(id, name) != Some(Verdict::Pass)
        })
    }

    /// Falling silent halfway through a statistical check must not buy a fresh try.
    pub(super) fn abandon_attempt(&mut self, id: &LinkId) {
        let measuring = self.links.get(id).is_some_and(|link| link.variance.is_some());
        if measuring && self.defences.gates(LinkCheck::Variance) {
            self.back_off(id);
        }
    }

    fn back_off(&mut self, id: &LinkId) -> Duration {
        let failures = self.failures(id);
        let wait = FIRST_WAIT.saturating_mul(1 << failures.min(20)).min(LONGEST_WAIT);
        let until = Some(self.after(wait));
        for end in id.ends() {
            if let Some(back_off) = self.touch(end).map(|port| &mut port.settings.back_off) {
                (back_off.failures, back_off.until) = (failures + 1, until);
            }
        }
        wait
    }
}

fn waiting() -> CheckView {
    check(Verdict::Pending, "waiting".into(), &[])
}
