//! A link's state machine. However a link arrives, by discovery, from the store or from another
//! controller's tables, [`Links::judge`] holds it to the plan, the profile and the back-off, and
//! nothing else can make it verified (rule 1).

use std::time::SystemTime;

use super::{
    Links, Timer,
    approval::{self, APPROVAL},
    checks::{self, Cx},
    discovery::TRANSIT,
    standing::Pass,
    table::{Heard, LinkId},
};
use crate::{
    config::{PortId, Profile},
    control::{
        api::{LinkState, Severity, Verdict},
        bindings::Table as Hosts,
        net::Net,
        ports::Attachment,
    },
};

/// Only this file can make any state but the first.
#[derive(Default)]
pub struct State(Stage);

#[derive(Default, Clone, Copy)]
enum Stage {
    #[default]
    Down,
    Vetting,
    Verified(Pass),
    Rejected,
}

impl State {
    pub fn get(&self) -> LinkState {
        match self.0 {
            Stage::Down => LinkState::Down,
            Stage::Vetting => LinkState::Vetting,
            Stage::Verified(_) => LinkState::Verified,
            Stage::Rejected => LinkState::Rejected,
        }
    }

    pub fn pass(&self) -> Option<Pass> {
        if let Stage::Verified(pass) = self.0 { Some(pass) } else { None }
    }
}

pub enum Event<'a> {
    /// One of its ends is heard afresh.
    Heard,
    /// An earlier controller had it verified.
    Resumed(Pass),
    RulesChanged,
    /// One of its switches has connected again.
    BackInView,
    /// A check has a new verdict, one of its ports a penalty, or the link an approval.
    Evidence,
    GateFailed {
        check: &'a str,
        evidence: &'a str,
    },
    Lost {
        at: &'a PortId,
        cause: &'a str,
    },
    /// Its hold or its back-off has ended.
    Due,
    Removed,
}

enum Judgement {
    Passes,
    Unproven,
    Unapproved,
    Fails { check: &'static str, evidence: String },
    MustWait(SystemTime),
}

impl Links {
    pub(super) fn step(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, event: Event) {
        use Stage::{Down, Rejected, Verified, Vetting};
        let Some(link) = self.table.get(id) else { return };
        match (link.state.0, event) {
            (Down | Vetting | Rejected, Event::Heard) | (Rejected, Event::Due) => {
                self.begin_attempt(net, hosts, id);
            }
            (Verified(_), Event::Heard) => self.catch_up(net, hosts, id),
            (Verified(_), Event::BackInView) => self.resume_checks(net, hosts, id),
            (Vetting, Event::Evidence) => self.admit(net, hosts, id, None),
            (_, Event::Resumed(pass)) | (Verified(pass), Event::RulesChanged) => {
                self.review(net, hosts, id, pass);
            }
            (Vetting | Rejected, Event::RulesChanged) => self.start_afresh(net, hosts, id),
            (Vetting | Verified(_), Event::GateFailed { check, evidence }) => {
                self.reject(net, hosts, id, check, evidence);
            }
            (Vetting | Verified(_) | Rejected, Event::Lost { at, cause }) => {
                self.lose(net, hosts, id, at, cause);
            }
            (Down, Event::Due) => self.end_hold(net, id),
            (_, Event::Removed) => {
                self.go_down(net, hosts, id, false);
                self.agenda.timers.cancel(&Timer::Link(id.clone()));
                self.table.remove(id);
            }
            (Down, Event::RulesChanged | Event::Lost { .. })
            | (Down | Vetting | Rejected, Event::BackInView)
            | (Down | Rejected, Event::GateFailed { .. })
            | (Down | Verified(_) | Rejected, Event::Evidence)
            | (Vetting | Verified(_), Event::Due) => {}
        }
    }

    /// When the link may next be tried, unless it may now. With no gate, there is nothing to retry.
    fn must_wait(net: &Net, id: &LinkId) -> Option<SystemTime> {
        net.ports.next_attempt(&net.env, id.ends()).filter(|_| net.env.defences.has_gates())
    }

    /// Whether a link may be in use: on the evidence of this attempt, or of an `earlier` pass.
    fn judge(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        id: &LinkId,
        earlier: Option<Pass>,
    ) -> Judgement {
        if let Some(until) = Self::must_wait(net, id) {
            return Judgement::MustWait(until);
        }
        let profile = net.env.defences.profile;
        let under = earlier.map_or(profile, |pass| pass.profile);
        // `layered` is at least as strict as any other profile, though its gates differ.
        let is_stricter = under == Profile::Layered && profile != under;
        let mut is_proven = under == profile || is_stricter || profile == Profile::None;
        let mut failure = None;
        self.each_check(net, hosts, |check, cx| {
            if !cx.gates() {
                return;
            }
            let present = earlier.and_then(|_| check.verdict_at_once(cx, id));
            match present.as_ref().or(cx.view(id)) {
                Some(view) if view.verdict == Verdict::Pass => {}
                Some(view)
                    if view.verdict == Verdict::Fail
                        && (present.is_some() || earlier.is_none()) =>
                {
                    let (check, evidence) = (cx.name(), view.evidence.clone());
                    failure.get_or_insert(Judgement::Fails { check, evidence });
                }
                _ => is_proven &= is_stricter && !cx.is_configured(),
            }
        });
        // A link that is in use already is not new.
        let is_approved =
            earlier.is_some() || !approval::is_required(&net.env) || self.approvals.has(id);
        failure.unwrap_or(match (is_proven, is_approved) {
            (true, true) => Judgement::Passes,
            (true, false) => Judgement::Unapproved,
            (false, _) => Judgement::Unproven,
        })
    }

    /// Acts on the judgement.
    fn admit(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, earlier: Option<Pass>) {
        match (self.judge(net, hosts, id, earlier), earlier) {
            (Judgement::Passes, _) => {
                let pass = earlier.unwrap_or_else(|| self.issue_pass(net, id));
                self.enter(net, hosts, id, Stage::Verified(pass));
                if approval::is_required(&net.env) {
                    self.approvals.grant(&mut net.env.store, id);
                }
                match earlier {
                    Some(_) => self.resume_checks(net, hosts, id),
                    None => announce_verified(net, id),
                }
            }
            (_, Some(_)) => self.start_afresh(net, hosts, id),
            (Judgement::Unproven, None) => {}
            (Judgement::Unapproved, None) => self.await_approval(net, id),
            (Judgement::Fails { check, evidence }, None) => {
                self.reject(net, hosts, id, check, &evidence);
            }
            (Judgement::MustWait(until), None) => self.wait_until(net, hosts, id, until),
        }
    }

    fn begin_attempt(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        // The evidence of the last attempt stays until the next begins.
        if let Some(until) = Self::must_wait(net, id) {
            return self.wait_until(net, hosts, id, until);
        }
        self.enter(net, hosts, id, Stage::Vetting);
        let names = self.checks.iter().map(|(name, _)| *name);
        let running = names.filter(|name| net.env.defences.runs(name));
        if let Some(link) = self.table.get_mut(id) {
            link.checks = running.map(|name| (name.into(), checks::waiting())).collect();
            link.attempted = Some(net.env.now);
        }
        self.run_checks(net, hosts, id);
    }

    /// Holds a link that passed earlier to the rules of today.
    fn review(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, pass: Pass) {
        self.stop_checks(net, hosts, id);
        if let Some(link) = self.table.get_mut(id) {
            link.caught_up = false;
            if !link.is(LinkState::Verified) {
                link.heard = [Some(Heard::at(net.env.now)); 2];
            }
        }
        self.admit(net, hosts, id, Some(pass));
    }

    /// Takes up the checks that a verified link has not finished, or that were turned on since.
    fn catch_up(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        if !id.is_in_touch(&net.fabric) {
            return;
        }
        let mut due = Vec::new();
        self.each_check(net, hosts, |check, cx| {
            due.extend((!check.is_costly() || cx.is_configured()).then(|| cx.name()));
        });
        let Some(link) = self.table.get_mut(id) else { return };
        link.checks.remove(TRANSIT);
        link.checks
            .retain(|name, it| it.verdict != Verdict::Pending || net.env.defences.runs(name));
        for name in due {
            link.checks.entry(name.into()).or_insert_with(checks::waiting);
        }
        self.run_checks(net, hosts, id);
    }

    /// Takes the verdicts that need no measurement, then starts the other checks.
    fn run_checks(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        let mut verdicts = Vec::new();
        self.each_check(net, hosts, |check, cx| {
            let view = cx.awaits(id).then(|| check.verdict_at_once(cx, id));
            verdicts.extend(view.flatten().map(|view| (cx.name(), view)));
        });
        for (name, view) in verdicts {
            self.record(net, id, name, view);
        }
        self.step(net, hosts, id, Event::Evidence);
        let Some(link) = self.table.get_mut(id).filter(|link| !link.is(LinkState::Rejected)) else {
            return;
        };
        link.caught_up = true;
        self.each_check(net, hosts, |check, cx| {
            if cx.awaits(id) {
                check.start(cx, id);
            }
        });
        self.start_probing(net, id);
    }

    fn resume_checks(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        self.each_check(net, hosts, |check, cx| check.resume(cx, id));
    }

    fn stop_checks(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        // Even one that has been turned off since it started.
        for (name, check) in &mut self.checks {
            check.stop(&mut Cx::new(name, net, hosts, &self.table, &mut self.agenda), id);
        }
        self.prober.stop(id);
    }

    fn reject(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, check: &str, evidence: &str) {
        let wait = net.ports.back_off(&net.env, id.ends());
        self.wait_until(net, hosts, id, net.env.after(wait));
        let message = format!(
            "{id} is rejected by the {check} check: {evidence}; next try in {}",
            humantime::format_duration(wait)
        );
        net.env.tell(Severity::Alert, "link_rejected", id.ends()[0], message);
        // One failure may be a moment of load.
        if net.ports.failures(id.ends()) > 1 {
            for end in id.ends().into_iter().filter(|end| self.table.has_received(end)) {
                net.ports.penalise(&mut net.env, end, "its link keeps failing");
            }
        }
    }

    fn wait_until(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, until: SystemTime) {
        self.enter(net, hosts, id, Stage::Rejected);
        self.agenda.timers.set(Timer::Link(id.clone()), until);
    }

    fn lose(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, at: &PortId, cause: &str) {
        // An attempt that is cut short counts, or a relay could cut each one that goes badly. A
        // link that is heard one way has not been measured yet, and may only name the other port.
        if self.table.is(id, LinkState::Vetting) && self.table.is_heard_both_ways(id) {
            net.ports.back_off(&net.env, id.ends());
        }
        let was_in_use = self.table.is(id, LinkState::Verified);
        self.go_down(net, hosts, id, was_in_use);
        let severity = if was_in_use { Severity::Warning } else { Severity::Info };
        net.env.tell(severity, "link_down", at, format!("{id} is down: {cause}"));
    }

    /// Has a link found and vetted as if it were new, so that its ports' history counts.
    fn start_afresh(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        self.go_down(net, hosts, id, false);
        id.ends().into_iter().for_each(|end| net.ports.suspect_cable(end));
    }

    fn go_down(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, holds_ports: bool) {
        if let Some(link) = self.table.get_mut(id) {
            link.heard = [None; 2];
            link.holds_ports = false;
        }
        self.enter(net, hosts, id, Stage::Down);
        if holds_ports {
            self.hold_ports(net, id);
        }
    }

    pub(super) fn hold_ports(&mut self, net: &mut Net, id: &LinkId) {
        let Some(link) = self.table.get_mut(id) else { return };
        link.holds_ports = true;
        self.agenda
            .timers
            .set(Timer::Link(id.clone()), net.env.after(net.env.config.links.timeout));
        self.publish(net, id);
    }

    fn end_hold(&mut self, net: &mut Net, id: &LinkId) {
        // A switch that is out of touch, or behind with our writes, may still send over it. An edge
        // port would take that for a host, and flood it back.
        let has_closed = |end: &&PortId| net.fabric.is_settled(&end.switch);
        if !id.is_in_touch(&net.fabric) || !id.ends().iter().all(has_closed) {
            return self.hold_ports(net, id);
        }
        if let Some(link) = self.table.get_mut(id) {
            link.holds_ports = false;
            self.publish(net, id);
        }
    }

    fn enter(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, stage: Stage) {
        let Some(link) = self.table.get_mut(id) else { return };
        let is_verified = matches!(stage, Stage::Verified(_));
        self.topology_changed |= link.is(LinkState::Verified) != is_verified;
        (link.state, link.is_waiting, link.answered) = (State(stage), false, None);
        link.checks.remove(APPROVAL);
        if is_verified {
            link.holds_ports = false;
        } else {
            link.on_tree = false;
            self.stop_checks(net, hosts, id);
        }
        self.agenda.timers.cancel(&Timer::Link(id.clone()));
        self.publish(net, id);
    }

    /// Tells the ports, the switches and the store what a link now is. Only a port that has itself
    /// received our frames is closed for vetting, so nobody can close another's.
    pub(super) fn publish(&mut self, net: &mut Net, id: &LinkId) {
        let Some(link) = self.table.get(id) else { return };
        for end in id.ends() {
            let attachment = match link.state.0 {
                Stage::Verified(_) => {
                    Attachment::Verified { peer: id.far_end(end).clone(), on_tree: link.on_tree }
                }
                _ if link.holds_ports || self.table.has_received(end) => Attachment::Closed,
                _ => Attachment::None,
            };
            net.ports.attach(end, attachment);
        }
        self.program_standing(net, id);
        self.unsaved.insert(id.clone());
    }
}

fn announce_verified(net: &mut Net, id: &LinkId) {
    for end in id.ends() {
        net.ports.lift_penalty(&mut net.env, end);
        // Passing no check makes up for no failure.
        if net.env.defences.profile != Profile::None {
            net.ports.clear_failures(end);
        }
    }
    net.env.tell(Severity::Info, "link_verified", id.ends()[0], format!("{id} is verified"));
}
