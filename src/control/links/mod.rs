//! The links between switches. `discovery` finds cables, the `checks` gather evidence about each,
//! and `machine` alone decides a link's state.

mod approval;
mod checks;
mod discovery;
mod machine;
mod prober;
mod records;
mod standing;
mod table;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    time::SystemTime,
};

pub use self::{
    checks::uses,
    table::{LinkId, Table},
};
use self::{
    checks::{Check, Cx, Finding, Word},
    machine::Event,
    table::Heard,
};
use crate::{
    config::{PortHistory, PortId, Profile, SwitchName},
    control::{
        api::{CheckView, LinkState, Role, Severity, Verdict},
        bindings::Table as Hosts,
        io::Key,
        net::Net,
        timers::Timers,
    },
    pipeline::{Cause, Registers, Report},
};

/// A figure of every check: the µs from a link's being heard to that check's first verdict.
const DECIDED_AFTER: &str = "decided_after_us";

pub struct Links {
    table: Table,
    checks: Vec<(&'static str, Box<dyn Check>)>,
    discovery: discovery::Discovery,
    prober: prober::Prober,
    approvals: approval::Approvals,
    agenda: Agenda,
    /// Links to be stored.
    unsaved: BTreeSet<LinkId>,
    /// Whether a link has come into use, or gone out of it.
    topology_changed: bool,
}

/// What the checks have asked for.
#[derive(Default)]
struct Agenda {
    timers: Timers<Timer>,
    findings: VecDeque<Finding>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Hello(PortId),
    /// The end of a hold or of a back-off.
    Link(LinkId),
    Check(&'static str, PortId),
    Probe(LinkId),
    SldpToken,
}

impl Links {
    pub fn new(key: Key) -> Self {
        Self {
            table: Table::default(),
            checks: checks::all(),
            discovery: discovery::Discovery::new(key),
            prober: prober::Prober::default(),
            approvals: approval::Approvals::default(),
            agenda: Agenda::default(),
            unsaved: BTreeSet::new(),
            topology_changed: false,
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn take_topology_change(&mut self) -> bool {
        mem::take(&mut self.topology_changed)
    }

    pub fn set_on_tree(&mut self, net: &mut Net, id: &LinkId, on_tree: bool) {
        if let Some(link) = self.table.get_mut(id) {
            link.on_tree = on_tree;
            self.publish(net, id);
        }
    }

    /// Holds every link to the profile, the plan and the discovery protocol that are now in force.
    pub fn configure(&mut self, net: &mut Net, hosts: &Hosts) {
        self.configure_discovery(net);
        for id in self.table.iter().map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.step(net, hosts, &id, Event::RulesChanged);
        }
    }

    fn step_at(&mut self, net: &mut Net, hosts: &Hosts, end: &PortId, event: Event) {
        if let Some(id) = self.table.id_at(end).cloned() {
            self.step(net, hosts, &id, event);
        }
    }

    pub fn lose_at(&mut self, net: &mut Net, hosts: &Hosts, end: &PortId, cause: &str) {
        self.step_at(net, hosts, end, Event::Lost { at: end, cause });
    }

    pub fn port_went_down(&mut self, net: &mut Net, hosts: &Hosts, end: &PortId) {
        self.lose_at(net, hosts, end, "its port went down");
        let usual =
            (net.env.defences.profile == Profile::Topoguard).then_some(PortHistory::UntilDown);
        if net.env.edge.vetting.port_history.or(usual) == Some(PortHistory::UntilDown) {
            net.ports.forget_host(end);
        }
    }

    /// Has the links of a switch that has connected prove themselves again (rule 10).
    pub fn switch_returned(&mut self, net: &mut Net, hosts: &Hosts, name: &SwitchName) {
        for end in net.ports.of(name) {
            self.step_at(net, hosts, &end, Event::BackInView);
        }
    }

    pub fn port_penalised(&mut self, net: &mut Net, hosts: &Hosts, end: &PortId) {
        self.step_at(net, hosts, end, Event::Evidence);
    }

    pub fn remove_at(&mut self, net: &mut Net, hosts: &Hosts, end: &PortId) {
        self.step_at(net, hosts, end, Event::Removed);
    }

    /// Forgets a port's link and its approval, unless it is in use.
    pub fn remove_unused_at(&mut self, net: &mut Net, hosts: &Hosts, end: &PortId) {
        if net.role(end) != Role::Link {
            self.remove_at(net, hosts, end);
            self.approvals.revoke(&mut net.env.store, end);
        }
    }

    /// Shows a report to the checks. Says whether it was of one of our own frames, so that no
    /// other owner needs to see it.
    pub fn take_report(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        at: &PortId,
        report: &Report,
        frame: &[u8],
    ) -> bool {
        if matches!(report.cause, Cause::Discovery | Cause::RoundTrip) {
            self.discovery.stalls.note_report(&net.env, &at.switch);
        }
        let is_ours = match report.cause {
            Cause::Discovery => {
                self.hello_heard(net, hosts, at, report, frame);
                true
            }
            Cause::RoundTrip => self.standing_answered(net, at, frame),
            _ => self.take_probe_report(net, hosts, at, report, frame),
        };
        if !is_ours {
            self.each_check(net, hosts, |check, cx| check.reported(cx, at, report, frame));
        }
        self.take_findings(net, hosts);
        is_ours
    }

    /// The answer to an exchange that the check of this name began.
    pub fn check_registers_read(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        name: &str,
        at: &PortId,
        registers: &Registers,
    ) {
        self.with_check(net, hosts, name, |check, cx| check.registers_read(cx, at, registers));
        self.take_findings(net, hosts);
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.agenda.timers.next()
    }

    pub fn run_timers(&mut self, net: &mut Net, hosts: &Hosts) {
        while let Some(timer) = self.agenda.timers.pop(net.env.now) {
            match timer {
                Timer::Hello(id) => self.take_hello_turn(net, hosts, &id),
                Timer::Link(id) => self.step(net, hosts, &id, Event::Due),
                Timer::Check(name, at) => {
                    self.with_check(net, hosts, name, |check, cx| check.wake(cx, &at));
                }
                Timer::Probe(id) => self.probe_due(net, hosts, &id),
                Timer::SldpToken => self.rotate_sldp_token(net),
            }
            self.take_findings(net, hosts);
        }
    }

    /// Calls each check that is on.
    fn each_check(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        mut call: impl FnMut(&mut dyn Check, &mut Cx),
    ) {
        for (name, check) in &mut self.checks {
            if net.env.defences.runs(name) {
                call(check.as_mut(), &mut Cx::new(name, net, hosts, &self.table, &mut self.agenda));
            }
        }
    }

    fn with_check(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        name: &str,
        mut call: impl FnMut(&mut dyn Check, &mut Cx),
    ) {
        self.each_check(net, hosts, |check, cx| {
            if cx.name() == name {
                call(check, cx);
            }
        });
    }

    /// Records what the checks have found, and puts each verdict to the link's state machine.
    fn take_findings(&mut self, net: &mut Net, hosts: &Hosts) {
        while let Some(Finding { link: id, check, word }) = self.agenda.findings.pop_front() {
            let Some(link) = self.table.get_mut(&id) else { continue };
            match word {
                Word::Note(view) => drop(link.checks.insert(check.into(), view)),
                Word::Flag(view) => {
                    let decides = net.env.defences.gates(check) && link.is(LinkState::Vetting);
                    if !decides && link.verdict(check) == Some(Verdict::Pass) {
                        link.checks.insert(check.into(), view);
                        self.unsaved.insert(id);
                    }
                }
                Word::Best(figure) => {
                    link.best.insert(check.into(), figure);
                    self.publish(net, &id);
                }
                Word::Answered => {
                    link.answered = Some(net.env.now);
                    link.heard.iter_mut().flatten().for_each(|it| *it = Heard::at(net.env.now));
                }
                Word::Congested => link.congested = Some(net.env.now),
                Word::Suspects(switches) => {
                    link.suspects = switches;
                    self.unsaved.insert(id);
                }
                Word::Verdict(view) => {
                    let is_fatal = view.verdict == Verdict::Fail && net.env.defences.gates(check);
                    let evidence = view.evidence.clone();
                    self.record(net, &id, check, view);
                    let failed = Event::GateFailed { check, evidence: &evidence };
                    self.step(net, hosts, &id, if is_fatal { failed } else { Event::Evidence });
                }
            }
        }
    }

    fn record(&mut self, net: &mut Net, id: &LinkId, check: &str, mut view: CheckView) {
        let Some(link) = self.table.get_mut(id) else { return };
        let is_new_failure =
            view.verdict == Verdict::Fail && link.verdict(check) != Some(view.verdict);
        if is_new_failure && !net.env.defences.gates(check) {
            let message = format!("{id} fails the {check} check: {}", view.evidence);
            net.env.tell(Severity::Alert, "link_suspect", id.ends()[0], message);
        }
        let is_settled = view.verdict != Verdict::Pending;
        if is_settled && let Some(began) = link.attempted {
            let earlier = link.checks.get(check).and_then(|it| it.figures.get(DECIDED_AFTER));
            let micros = earlier.copied().unwrap_or(net.env.since(began).as_micros() as f64);
            view.figures.insert(DECIDED_AFTER.into(), micros);
        }
        link.checks.insert(check.into(), view);
        if is_settled {
            self.publish(net, id);
        }
    }
}
