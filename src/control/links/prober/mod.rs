//! Sending a probe across a link, and learning its fate. The port that is to catch it is first
//! armed with its destination. A port holds one probe at a time, so a link's checks take turns.

mod probe;

use std::{
    collections::BTreeMap,
    mem,
    time::{Duration, SystemTime},
};

use rand::RngExt;

pub use self::probe::{Fate, MOST_LOSSES, Probe, SMALL, Tally, Turn, made_up_echo};
use super::{LinkId, Links, Timer, checks::round_trip::declared_bound};
use crate::{
    config::{LinkCheck, PortId},
    control::{api::LinkState, bindings::Table as Hosts, fabric::Purpose, net::Net},
    pipeline::{Cause, Register, RegisterWrites, Registers, Report},
    wire::{MacAddr, decoy::Decoy},
};

/// Probes that decide nothing leave the link to the checks that do, for this long.
const AFTER_VETTING: Duration = Duration::from_millis(500);
/// In a network of more links than this, they also start at random times: this far apart on average.
const FEW_LINKS: usize = 32;
const SPACING: Duration = Duration::from_millis(100);
/// How long to wait for a probe. Each loss in a row adds as much again.
const PATIENCE: Duration = Duration::from_millis(150);
/// How long to wait for the switches before asking them again.
const RETRY: Duration = Duration::from_secs(1);
/// How long a probe is known for ours. One from an overloaded switch can be very late.
const REMEMBERED: Duration = Duration::from_secs(60);
const GLANCE: Duration = Duration::from_millis(1);
/// The sender of a bounced probe returns it this often, so it cannot give the real count away.
const MOST_RETURNS: u8 = 64;

#[derive(Default)]
pub struct Prober {
    links: BTreeMap<LinkId, Probing>,
    /// The probes that may still turn up somewhere, by their sources.
    sent: BTreeMap<MacAddr, Sent>,
}

#[derive(Default)]
struct Probing {
    flight: Option<Flight>,
    /// The check that sent the last probe.
    check: &'static str,
    turn: Turn,
}

struct Sent {
    link: LinkId,
    expires: SystemTime,
    has_strayed: bool,
}

struct Flight {
    macs: [MacAddr; 2],
    frame: Vec<u8>,
    ends_astray: bool,
    stage: Stage,
    tally: Tally,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Which ends are still to confirm.
    Arming([bool; 2]),
    /// For the ports' roles to be written, since then. An edge port would take it for a host's.
    Waiting(SystemTime),
    Flying,
    /// The counters of the two ends.
    Counting([Option<u8>; 2]),
}

impl Prober {
    pub fn stop(&mut self, id: &LinkId) {
        self.links.remove(id);
    }

    fn flight(&mut self, id: &LinkId) -> Option<(&mut Flight, &mut Turn)> {
        let Probing { flight, turn, .. } = self.links.get_mut(id)?;
        Some((flight.as_mut()?, turn))
    }
}

/// An address of the same vendor that is no host's, and so has no route.
fn unused_mac_like(net: &mut Net, hosts: &Hosts, mac: MacAddr) -> MacAddr {
    loop {
        let bits = mac.to_bits() & !0xff_ffff | net.env.rng.random_range(1..=0xff_ffff);
        if hosts.is_unused_mac(MacAddr::from_bits(bits)) {
            return MacAddr::from_bits(bits);
        }
    }
}

impl Links {
    fn probing_checks(&self) -> impl Iterator<Item = &'static str> {
        self.checks.iter().filter(|(_, check)| check.sends_probes()).map(|(name, _)| *name)
    }

    fn probes_decide(&self, net: &Net) -> bool {
        self.probing_checks().any(|name| net.env.defences.gates(name))
    }

    pub(super) fn start_probing(&mut self, net: &mut Net, id: &LinkId) {
        let is_wanted = self.probing_checks().any(|name| net.env.defences.runs(name));
        if !is_wanted || !self.table.is_heard_both_ways(id) {
            return;
        }
        let turn = Turn { origin: net.env.rng.random_range(0..2), ..Turn::default() };
        let probing = self.prober.links.entry(id.clone());
        if probing.or_insert(Probing { turn, ..Probing::default() }).flight.is_none() {
            let many = self.table.ids().len().saturating_sub(FEW_LINKS);
            let spread = SPACING.mul_f64(many as f64 * net.env.rng.random::<f64>());
            let wait =
                if self.probes_decide(net) { Duration::ZERO } else { AFTER_VETTING + spread };
            self.probe_after(net, id, wait);
        }
    }

    fn probe_after(&mut self, net: &Net, id: &LinkId, wait: Duration) {
        self.agenda.timers.set(Timer::Probe(id.clone()), net.env.after(wait));
    }

    pub(super) fn probe_due(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        let may_probe = id.is_in_touch(&net.fabric)
            && (self.table.is(id, LinkState::Verified) || self.probes_decide(net));
        let Some(probing) = self.prober.links.get_mut(id) else { return };
        if !may_probe {
            probing.flight = None;
            return self.probe_after(net, id, RETRY);
        }
        match probing.flight.as_ref().map(|flight| flight.stage) {
            None => self.launch_next_probe(net, hosts, id),
            Some(Stage::Arming(_) | Stage::Counting(_)) => self.ask_switches(net, id),
            Some(Stage::Waiting(since)) => self.release_probe(net, id, since),
            Some(Stage::Flying) => self.probe_overdue(net, hosts, id),
        }
    }

    /// Takes a probe from the first check that has one.
    fn launch_next_probe(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        let Some(&Probing { mut turn, check: last, .. }) = self.prober.links.get(id) else {
            return;
        };
        let mut next = None;
        self.each_check(net, hosts, |check, cx| {
            if next.is_none() {
                next = check.next_probe(cx, id, &mut turn).map(|probe| (cx.name(), probe));
            }
        });
        let Some((check, Probe { shape, habits, arrivals, ends_astray })) = next else { return };
        let macs = shape.macs.map(|mac| unused_mac_like(net, hosts, mac));
        let Some(frame) =
            (Decoy { macs, ..shape }).emit_with(habits, |bytes| net.env.rng.fill(bytes))
        else {
            return self.probe_after(net, id, RETRY);
        };
        if check != last {
            turn = Turn { origin: turn.origin, ..Turn::default() };
        }
        let stage = Stage::Arming([0, 1].map(|side| side != turn.origin || arrivals > 1));
        let tally = Tally { asked: arrivals, ..Tally::default() };
        let flight = Some(Flight { macs, frame, ends_astray, stage, tally });
        self.prober.links.insert(id.clone(), Probing { flight, check, turn });
        self.ask_switches(net, id);
    }

    /// Arms the ends that are still to be armed, or reads their counters.
    fn ask_switches(&mut self, net: &mut Net, id: &LinkId) {
        let Some((flight, turn)) = self.prober.flight(id) else { return };
        for (side, end) in id.ends().into_iter().enumerate() {
            let writes = match flight.stage {
                Stage::Arming(unarmed) if unarmed[side] => {
                    let limit = if side == turn.origin { MOST_RETURNS } else { flight.tally.asked };
                    RegisterWrites::from([
                        (Register::ProbeMac, vec![flight.macs[1].to_bits().into()]),
                        (Register::ProbeLimit, vec![limit.into()]),
                        (Register::ProbeCount, vec![]),
                    ])
                }
                // That also ends the bouncing.
                Stage::Counting(counts) if counts[side].is_none() => {
                    RegisterWrites::from([(Register::ProbeLimit, vec![])])
                }
                _ => continue,
            };
            net.fabric.exchange(&mut net.env, end, Purpose::LinkProbe, writes);
        }
        self.probe_after(net, id, RETRY);
    }

    pub fn probe_registers_read(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        at: &PortId,
        registers: &Registers,
    ) {
        let value = |register| registers.filled(register).first().copied().unwrap_or(0);
        let Some(id) = &self.table.id_at(at).cloned() else { return };
        let Some(Probing { flight: slot, turn, .. }) = self.prober.links.get_mut(id) else {
            return;
        };
        let Some(flight) = slot else { return };
        let is_current = value(Register::ProbeMac) == u128::from(flight.macs[1].to_bits());
        match &mut flight.stage {
            Stage::Arming(unarmed) if is_current => {
                unarmed[id.side(at)] = false;
                if *unarmed == [false; 2] {
                    self.release_probe(net, id, net.env.now);
                }
            }
            // The switch has restarted, and its count is gone.
            Stage::Counting(_) if !is_current => *slot = None,
            Stage::Counting(counts) if value(Register::ProbeLimit) == 0 => {
                counts[id.side(at)] = Some(value(Register::ProbeCount) as u8);
                if let (Some(near), Some(far)) = (counts[turn.origin], counts[1 - turn.origin]) {
                    let tally = flight.tally.clone();
                    self.end_probe(net, hosts, id, Fate::Counted { tally, near, far });
                    self.take_findings(net, hosts);
                }
            }
            _ => {}
        }
    }

    fn release_probe(&mut self, net: &mut Net, id: &LinkId, waiting_since: SystemTime) {
        let is_written =
            |end: &&PortId| !net.ports.is_stale(end) && net.fabric.is_settled(&end.switch);
        let may_go = id.ends().iter().all(is_written) || net.env.since(waiting_since) >= RETRY;
        let Some((flight, _)) = self.prober.flight(id) else { return };
        flight.stage = if may_go { Stage::Flying } else { Stage::Waiting(waiting_since) };
        if may_go { self.send_probe(net, id) } else { self.probe_after(net, id, GLANCE) }
    }

    fn send_probe(&mut self, net: &mut Net, id: &LinkId) {
        let Some((flight, turn)) = self.prober.flight(id) else { return };
        flight.tally.note_sent();
        net.fabric.send(id.ends()[turn.origin], flight.frame.clone());
        let (source, expires) = (flight.macs[0], net.env.after(REMEMBERED));
        self.prober.sent.retain(|_, sent| net.env.now < sent.expires);
        self.prober.sent.insert(source, Sent { link: id.clone(), expires, has_strayed: false });
        self.await_probe(net, id);
    }

    fn await_probe(&mut self, net: &Net, id: &LinkId) {
        let losses =
            self.prober.links.get(id).map_or(0, |it| it.turn.lost_in_a_row.min(MOST_LOSSES));
        let slowness = declared_bound(&net.env.config, id).unwrap_or_default();
        self.probe_after(net, id, slowness.saturating_add(PATIENCE * (1 + losses)));
    }

    fn probe_overdue(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId) {
        let is_excused = !self.probes_decide(net) && self.table.is_congested(&net.env, id);
        if is_excused && let Some(probing) = self.prober.links.get_mut(id) {
            (probing.flight, probing.turn.lost_in_a_row) = (None, 0);
            return self.probe_after(net, id, RETRY);
        }
        let hears_of_queues =
            !self.probes_decide(net) && net.env.defences.runs(LinkCheck::RoundTrip.as_str());
        let answered = self.table.get(id).and_then(|link| link.answered);
        // A queue can fill between two challenges. So the last loss waits for the next to be answered.
        if let Some(probing) = self.prober.links.get_mut(id) {
            let turn = &mut probing.turn;
            if turn.lost_in_a_row == 0 {
                turn.first_lost = Some(net.env.now);
            }
            let is_last = turn.lost_in_a_row == MOST_LOSSES - 1;
            if is_last && hears_of_queues && answered < turn.first_lost {
                probing.flight = None;
                return self.probe_after(net, id, RETRY);
            }
        }
        let Some((flight, turn)) = self.prober.flight(id) else { return };
        turn.lost_in_a_row = turn.lost_in_a_row.saturating_add(1);
        match flight.tally.asked {
            1 => self.end_probe(net, hosts, id, Fate::Lost),
            // The switches' counts go on from where the probe was lost.
            _ if turn.lost_in_a_row < MOST_LOSSES => self.send_probe(net, id),
            _ => self.count_arrivals(net, id),
        }
    }

    fn count_arrivals(&mut self, net: &mut Net, id: &LinkId) {
        if let Some((flight, _)) = self.prober.flight(id) {
            flight.stage = Stage::Counting([None; 2]);
            self.ask_switches(net, id);
        }
    }

    /// Says whether the report is of one of our probes.
    pub(super) fn take_probe_report(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        at: &PortId,
        report: &Report,
        frame: &[u8],
    ) -> bool {
        match report.cause {
            Cause::LinkProbe | Cause::Bounce => {
                self.probe_caught(net, hosts, at, report, frame);
                true
            }
            Cause::Drop | Cause::Learn | Cause::Service | Cause::Stranger => {
                self.probe_strayed(net, hosts, at, report)
            }
            _ => false,
        }
    }

    /// An armed port has caught a frame.
    fn probe_caught(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        at: &PortId,
        report: &Report,
        frame: &[u8],
    ) {
        let Some(id) = &self.table.id_at(at).cloned() else { return };
        let Some((flight, turn)) = self.prober.flight(id) else { return };
        if flight.stage != Stage::Flying
            || report.mac != flight.macs[1]
            || id.side(at) == turn.origin
        {
            return;
        }
        turn.lost_in_a_row = 0;
        if report.cause == Cause::LinkProbe {
            // An interface may pad it.
            let fate = if frame.starts_with(&flight.frame) { Fate::Arrived } else { Fate::Altered };
            return self.end_probe(net, hosts, id, fate);
        }
        flight.tally.note_arrival(report.detail, report.value as u64);
        if report.detail < flight.tally.asked {
            self.await_probe(net, id);
        } else {
            self.count_arrivals(net, id);
        }
    }

    /// Says whether a report of some host's frame is really that of a probe gone astray.
    fn probe_strayed(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        at: &PortId,
        report: &Report,
    ) -> bool {
        let sent = self.prober.sent.get_mut(&report.mac).filter(|it| net.env.now < it.expires);
        let Some(sent) = sent else { return false };
        // One that comes too late to be caught is flooded, and every link reports it. Any other
        // port is believed once for each sending, so that a host cannot hide behind its address.
        if report.cause != Cause::Stranger && mem::replace(&mut sent.has_strayed, true) {
            return false;
        }
        let id = sent.link.clone();
        if matches!(report.cause, Cause::Learn | Cause::Service) {
            net.revoke_locks(at);
        }
        let flight = self.prober.flight(&id).map(|(flight, _)| flight);
        if flight.is_some_and(|it| it.ends_astray && it.macs[0] == report.mac)
            && !id.ends().contains(&at)
        {
            self.end_probe(net, hosts, &id, Fate::Strayed(at.clone()));
        }
        true
    }

    fn end_probe(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, fate: Fate) {
        let Some(Probing { flight: Some(flight), check: name, mut turn }) =
            self.prober.links.remove(id)
        else {
            return;
        };
        if matches!(fate, Fate::Arrived) {
            // The other direction is tried only once this one has been shown to work.
            (turn.origin, turn.completed) = (1 - turn.origin, turn.completed.saturating_add(1));
            self.prober.sent.remove(&flight.macs[0]);
        }
        let mut pause = Duration::ZERO;
        self.each_check(net, hosts, |check, cx| {
            if cx.name() == name {
                pause = pause.max(check.probe_ended(cx, id, &mut turn, &fate));
            }
            if let Fate::Counted { tally, .. } = &fate {
                pause = pause.max(check.probe_timed(cx, id, &tally.round_trips));
            }
        });
        self.prober.links.insert(id.clone(), Probing { flight: None, check: name, turn });
        self.probe_after(net, id, pause);
    }
}
