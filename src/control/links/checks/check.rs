//! What a link check is, and what it is given to work with.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    time::Duration,
};

use crate::{
    config::{Config, PortId, SwitchName},
    control::{
        api::{CheckView, Verdict},
        bindings::Table as Hosts,
        fabric::Purpose,
        links::{
            Agenda, LinkId, Table, Timer,
            discovery::Flaw,
            prober::{Fate, Probe, Turn},
        },
        net::Net,
    },
    pipeline::{RegisterWrites, Registers, Report},
};

/// A check gathers evidence and gives verdicts. It never changes a link's state, and it is called
/// only while it is on. The bounds are those of the controller as a whole.
#[allow(unused_variables, reason = "the defaults name their arguments for the reader")]
pub trait Check: Send + Sync + UnwindSafe + RefUnwindSafe {
    /// False where the configuration gives it nothing to check.
    fn applies(&self, config: &Config) -> bool {
        true
    }

    /// A costly check is run on a link that is already verified only if the configuration names it.
    fn is_costly(&self) -> bool {
        false
    }

    /// Its verdict, where that needs no measurement. A link that passed earlier is held to it too.
    fn verdict_at_once(&self, cx: &Cx, id: &LinkId) -> Option<CheckView> {
        None
    }

    /// The link awaits its verdict. This is called again when the other direction is heard.
    fn start(&mut self, cx: &mut Cx, id: &LinkId) {}

    /// The link is in use, and has been out of our view: it passed under an earlier controller or
    /// other rules, or one of its switches has connected again.
    fn resume(&mut self, cx: &mut Cx, id: &LinkId) {}

    /// Drops any measurement of the link.
    fn stop(&mut self, cx: &mut Cx, id: &LinkId) {}

    /// The time has come that it asked for with [`Cx::wake_after`].
    fn wake(&mut self, cx: &mut Cx, at: &PortId) {}

    /// Looks at a flawed discovery frame, and says whether it objects. A gate's objection stops it.
    fn screen(&mut self, cx: &mut Cx, at: &PortId, flaw: Flaw) -> bool {
        false
    }

    /// No gate stopped a flawed frame, so it has counted for the port's link.
    fn flawed_hello_counted(&mut self, cx: &mut Cx, at: &PortId, flaw: Flaw) {}

    fn hello_sent(&mut self, cx: &mut Cx, id: &LinkId) {}

    fn hello_heard(&mut self, cx: &mut Cx, id: &LinkId, at: &PortId, report: &Report) {}

    /// Any report but those of discovery frames and probes.
    fn reported(&mut self, cx: &mut Cx, at: &PortId, report: &Report, frame: &[u8]) {}

    /// The answer to [`Cx::exchange`].
    fn registers_read(&mut self, cx: &mut Cx, at: &PortId, registers: &Registers) {}

    /// Whether it has a [`next_probe`](Self::next_probe).
    fn sends_probes(&self) -> bool {
        false
    }

    /// The probe that it wants sent now. A link carries one at a time.
    fn next_probe(&mut self, cx: &mut Cx, id: &LinkId, turn: &mut Turn) -> Option<Probe> {
        None
    }

    /// Returns the pause before the link's next probe.
    fn probe_ended(&mut self, cx: &mut Cx, id: &LinkId, turn: &mut Turn, fate: &Fate) -> Duration {
        Duration::ZERO
    }

    /// Some check's probe has gone to and fro, with these round trips in µs. Returns the least
    /// pause before the link's next probe.
    fn probe_timed(&mut self, cx: &mut Cx, id: &LinkId, round_trips: &[u64]) -> Duration {
        Duration::ZERO
    }
}

pub struct Finding {
    pub link: LinkId,
    pub check: &'static str,
    pub word: Word,
}

pub enum Word {
    /// Stored, and put to the link's state machine.
    Verdict(CheckView),
    /// Only shown by `secap links`.
    Note(CheckView),
    /// What was wrong with one frame. It is stored, but a frame decides no link's state (rule 4).
    Flag(CheckView),
    /// The link's best figure, which is stored and outlives its attempts.
    Best(u64),
    /// The link has answered a challenge, which shows that it works in both directions.
    Answered,
    /// A challenge has met a full queue, or was lost.
    Congested,
    /// The switches that may be to blame for a failure, in place of any named before.
    Suspects(Vec<SwitchName>),
}

pub fn view(verdict: Verdict, evidence: String, figures: &[(&str, f64)]) -> CheckView {
    let figures = figures.iter().map(|&(name, value)| (name.into(), value)).collect();
    CheckView { verdict, evidence, figures, samples_us: Vec::new() }
}

pub fn waiting() -> CheckView {
    view(Verdict::Pending, "waiting".into(), &[])
}

/// One check's context.
pub struct Cx<'a> {
    pub net: &'a mut Net,
    pub hosts: &'a Hosts,
    pub links: &'a Table,
    name: &'static str,
    agenda: &'a mut Agenda,
}

impl<'a> Cx<'a> {
    pub(in crate::control::links) fn new(
        name: &'static str,
        net: &'a mut Net,
        hosts: &'a Hosts,
        links: &'a Table,
        agenda: &'a mut Agenda,
    ) -> Self {
        Self { net, hosts, links, name, agenda }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn config(&self) -> &Config {
        &self.net.env.config
    }

    pub fn gates(&self) -> bool {
        self.net.env.defences.gates(self.name)
    }

    /// Whether the configuration names this check, beyond what the profile says.
    pub fn is_configured(&self) -> bool {
        super::configured(self.config(), self.name).is_some()
    }

    pub fn is_in_touch(&self, id: &LinkId) -> bool {
        id.is_in_touch(&self.net.fabric)
    }

    /// This check's last word on a link.
    pub fn view(&self, id: &LinkId) -> Option<&'a CheckView> {
        self.links.get(id)?.checks.get(self.name)
    }

    pub fn verdict(&self, id: &LinkId) -> Option<Verdict> {
        Some(self.view(id)?.verdict)
    }

    pub fn awaits(&self, id: &LinkId) -> bool {
        self.verdict(id) == Some(Verdict::Pending)
    }

    fn say(&mut self, id: &LinkId, word: Word) {
        self.agenda.findings.push_back(Finding { link: id.clone(), check: self.name, word });
    }

    pub fn conclude(&mut self, id: &LinkId, view: CheckView) {
        self.say(id, Word::Verdict(view));
    }

    pub fn note(&mut self, id: &LinkId, view: CheckView) {
        self.say(id, Word::Note(view));
    }

    /// The last figure that this check gave to [`set_best`](Self::set_best).
    pub fn best(&self, id: &LinkId) -> Option<u64> {
        self.links.get(id)?.best.get(self.name).copied()
    }

    pub fn set_best(&mut self, id: &LinkId, figure: u64) {
        self.say(id, Word::Best(figure));
    }

    pub fn note_answer(&mut self, id: &LinkId) {
        self.say(id, Word::Answered);
    }

    pub fn note_congestion(&mut self, id: &LinkId) {
        self.say(id, Word::Congested);
    }

    pub fn suspect(&mut self, id: &LinkId, switches: Vec<SwitchName>) {
        self.say(id, Word::Suspects(switches));
    }

    /// Shows on a port's link, if it has one, what was wrong with a frame.
    pub fn flag(&mut self, at: &PortId, evidence: String) {
        if let Some(id) = self.links.id_at(at) {
            self.say(id, Word::Flag(view(Verdict::Fail, evidence, &[])));
        }
    }

    /// A check has one timer for each port.
    pub fn wake_after(&mut self, at: &PortId, wait: Duration) {
        self.agenda.timers.set(Timer::Check(self.name, at.clone()), self.net.env.after(wait));
    }

    pub fn exchange(&mut self, at: &PortId, writes: RegisterWrites) {
        self.net.fabric.exchange(&mut self.net.env, at, Purpose::Check(self.name), writes);
    }

    /// Has a port send its discovery frames this far apart, or as usual again.
    pub fn set_burst(&mut self, at: &PortId, interval: Option<Duration>) {
        self.net.ports.set_burst(at, interval);
        if let Some(interval) = interval {
            self.agenda.timers.set(Timer::Hello(at.clone()), self.net.env.after(interval));
        }
    }
}
