//! Sending a probe across a link, and learning its fate. The port that is to catch it is first
//! armed with its destination. A port holds one probe at a time, so a link's checks take turns.

use std::time::{Duration, SystemTime};

use rand::RngExt;

use super::{LinkId, bounce::Tally, stealth::Sweep};
use crate::{
    config::{LinkCheck, PortId},
    control::{Controller, api::LinkState, switch::Purpose, timers::Timer},
    pipeline::{Cause, Register, RegisterWrites, Registers, Report},
    wire::{MacAddr, decoy::Decoy},
};

const PROBING: [LinkCheck; 4] =
    [LinkCheck::FullSize, LinkCheck::Bounce, LinkCheck::Latency, LinkCheck::Stealth];
/// Probes that decide nothing leave the link to the checks that do, for this long.
const AFTER_VETTING: Duration = Duration::from_millis(500);
/// How long to wait for a probe. Each loss in a row adds as much again.
const PATIENCE: Duration = Duration::from_millis(150);
/// How long to wait for the switches before asking them again.
const RETRY: Duration = Duration::from_secs(1);
const GLANCE: Duration = Duration::from_millis(1);
/// Losses in a row that are no accident.
pub const MOST_LOSSES: u32 = 6;
/// The sender of a bounced probe returns it this often, so it cannot give the real count away.
const MOST_RETURNS: u8 = 64;

/// A link's probes.
#[derive(Default)]
pub struct Probing {
    flight: Option<Flight>,
    /// The check that sent the last probe.
    turn: Option<LinkCheck>,
    /// The end that sends.
    pub origin: usize,
    pub lost_in_a_row: u32,
    /// The probes that it has completed in this turn.
    pub completed: u32,
    pub sweep: Sweep,
}

/// A probe that may still turn up somewhere.
pub struct Sent {
    link: LinkId,
    expires: SystemTime,
    has_strayed: bool,
}

struct Flight {
    check: LinkCheck,
    macs: [MacAddr; 2],
    frame: Vec<u8>,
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

pub enum Fate {
    Arrived,
    Altered,
    Strayed(PortId),
    Lost,
}

impl Controller {
    pub(super) fn probing(&mut self, id: &LinkId) -> Option<&mut Probing> {
        self.links.get_mut(id)?.probing.as_mut()
    }

    fn flight(&mut self, id: &LinkId) -> Option<&mut Flight> {
        self.probing(id)?.flight.as_mut()
    }

    pub(super) fn start_probing(&mut self, id: &LinkId) {
        let wanted = PROBING.iter().any(|&check| self.defences.runs(check));
        let Some(link) = self.links.get_mut(id).filter(|_| wanted) else { return };
        if link.probing.is_none() {
            let origin = self.rng.random_range(0..2);
            link.probing = Some(Probing { origin, ..Probing::default() });
        }
        if self.flight(id).is_none() {
            let wait = if self.probes_decide() { Duration::ZERO } else { AFTER_VETTING };
            self.probe_after(id, wait);
        }
    }

    fn probes_decide(&self) -> bool {
        PROBING.iter().any(|&check| self.defences.gates(check))
    }

    pub(super) fn probe_after(&mut self, id: &LinkId, wait: Duration) {
        self.set_timer(Timer::Probe(id.clone()), wait);
    }

    /// A check has had its last probe.
    pub(super) fn end_turn(&mut self, id: &LinkId) {
        if let Some(probing) = self.probing(id) {
            probing.turn = None;
        }
        self.probe_after(id, Duration::ZERO);
    }

    pub(in crate::control) fn probe_due(&mut self, id: &LinkId) {
        let is_verified = self.links.get(id).is_some_and(|link| link.state == LinkState::Verified);
        let may_probe = self.is_in_touch(id) && (is_verified || self.probes_decide());
        let Some(probing) = self.probing(id) else { return };
        if !may_probe {
            probing.flight = None;
            return self.probe_after(id, RETRY);
        }
        match probing.flight.as_ref().map(|flight| flight.stage) {
            Some(Stage::Arming(_) | Stage::Counting(_)) => self.ask_switches(id),
            Some(Stage::Waiting(since)) => self.release_probe(id, since),
            Some(Stage::Flying) => self.probe_overdue(id),
            None if self.awaits(id, LinkCheck::FullSize) => self.send_full_size(id),
            None if self.awaits(id, LinkCheck::Bounce) || self.awaits(id, LinkCheck::Latency) => {
                self.send_bounce(id);
            }
            None if self.defences.runs(LinkCheck::Stealth) => self.send_stealthy(id),
            None => {}
        }
    }

    /// Sends a frame of this shape from the link's `origin`, to reach the far end `arrivals` times.
    pub(super) fn launch(&mut self, id: &LinkId, check: LinkCheck, shape: Decoy, arrivals: u8) {
        let macs = shape.macs.map(|mac| self.unused_mac_like(mac));
        let frame = Decoy { macs, ..shape }.emit(|bytes| self.rng.fill(bytes));
        let (Some(frame), Some(probing)) = (frame, self.probing(id)) else {
            return self.probe_after(id, RETRY);
        };
        if probing.turn.replace(check) != Some(check) {
            (probing.completed, probing.lost_in_a_row) = (0, 0);
        }
        let stage = Stage::Arming([0, 1].map(|side| side != probing.origin || arrivals > 1));
        probing.flight = Some(Flight { check, macs, frame, stage, tally: Tally::new(arrivals) });
        self.ask_switches(id);
    }

    /// An address of the same vendor that is no host's, and so has no route.
    fn unused_mac_like(&mut self, mac: MacAddr) -> MacAddr {
        loop {
            let bits = mac.to_bits() & !0xff_ffff | self.rng.random_range(1..=0xff_ffff);
            let mac = MacAddr::from_bits(bits);
            if self.hosts.station(mac).is_none() && !self.hosts.is_reserved_mac(mac) {
                return mac;
            }
        }
    }

    /// Arms the ends that are still to be armed, or reads their counters.
    fn ask_switches(&mut self, id: &LinkId) {
        let Some(Probing { flight: Some(flight), origin, .. }) = self.probing(id) else { return };
        let writes = [0, 1].map(|side| match flight.stage {
            Stage::Arming(unarmed) if unarmed[side] => {
                let limit = if side == *origin { MOST_RETURNS } else { flight.tally.asked };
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
            _ => RegisterWrites::new(),
        });
        for (end, writes) in id.ends().into_iter().zip(writes).filter(|(_, it)| !it.is_empty()) {
            self.exchange(end, Purpose::Probe(id.clone()), writes);
        }
        self.probe_after(id, RETRY);
    }

    pub(in crate::control) fn probe_registers_read(
        &mut self,
        id: &LinkId,
        at: &PortId,
        registers: &Registers,
    ) {
        let value = |register| registers.filled(register).first().copied().unwrap_or(0);
        let (side, now) = (id.side(at), self.now);
        let Some(probing) = self.probing(id) else { return };
        let Some(flight) = &mut probing.flight else { return };
        let is_current = value(Register::ProbeMac) == u128::from(flight.macs[1].to_bits());
        match &mut flight.stage {
            Stage::Arming(unarmed) if is_current => {
                unarmed[side] = false;
                if *unarmed == [false; 2] {
                    self.release_probe(id, now);
                }
            }
            // The switch has restarted, and its count is gone.
            Stage::Counting(_) if !is_current => probing.flight = None,
            Stage::Counting(counts) if value(Register::ProbeLimit) == 0 => {
                counts[side] = Some(value(Register::ProbeCount) as u8);
                if let (Some(near), Some(far)) =
                    (counts[probing.origin], counts[1 - probing.origin])
                    && let Some(flight) = probing.flight.take()
                {
                    self.bounce_counted(id, &flight.tally, near, far);
                }
            }
            _ => {}
        }
    }

    fn release_probe(&mut self, id: &LinkId, waiting_since: SystemTime) {
        let is_written = |end: &&PortId| {
            !self.stale.ports.contains(*end) && !self.sessions.unsettled.contains(&end.switch)
        };
        let may_go = id.ends().iter().all(is_written) || self.since(waiting_since) >= RETRY;
        let Some(flight) = self.flight(id) else { return };
        flight.stage = if may_go { Stage::Flying } else { Stage::Waiting(waiting_since) };
        if may_go { self.send_probe(id) } else { self.probe_after(id, GLANCE) }
    }

    fn send_probe(&mut self, id: &LinkId) {
        let Some(Probing { flight: Some(flight), origin, .. }) = self.probing(id) else { return };
        flight.tally.sent();
        let (from, source, frame) = (id.ends()[*origin], flight.macs[0], flight.frame.clone());
        let expires = self.after(self.config.links.timeout);
        self.watch.probes.retain(|_, sent| self.now < sent.expires);
        self.watch.probes.insert(source, Sent { link: id.clone(), expires, has_strayed: false });
        self.send(from, frame);
        self.await_probe(id);
    }

    fn await_probe(&mut self, id: &LinkId) {
        let losses = self.probing(id).map_or(0, |probing| probing.lost_in_a_row.min(MOST_LOSSES));
        let config = &self.config.links.round_trip;
        let declared = id.ends().map(|end| config.bounds.get(end).map(|bound| **bound));
        let slowness = declared[0].max(declared[1]).or(config.bound).unwrap_or_default();
        self.probe_after(id, PATIENCE * (1 + losses) + slowness);
    }

    fn probe_overdue(&mut self, id: &LinkId) {
        let Some(Probing { flight: Some(flight), lost_in_a_row, .. }) = self.probing(id) else {
            return;
        };
        *lost_in_a_row = lost_in_a_row.saturating_add(1);
        match flight.check {
            // The switches' counts go on from where the probe was lost.
            LinkCheck::Bounce if *lost_in_a_row < MOST_LOSSES => self.send_probe(id),
            LinkCheck::Bounce => self.count_arrivals(id),
            _ => self.probe_ended(id, Fate::Lost),
        }
    }

    fn count_arrivals(&mut self, id: &LinkId) {
        if let Some(flight) = self.flight(id) {
            flight.stage = Stage::Counting([None; 2]);
            self.ask_switches(id);
        }
    }

    /// An armed port has caught a frame.
    pub(super) fn probe_caught(&mut self, at: &PortId, report: &Report, frame: &[u8]) {
        let Some(id) = self.link_at(at).map(|(id, _)| id.clone()) else { return };
        let Some(Probing { flight: Some(flight), origin, lost_in_a_row, .. }) = self.probing(&id)
        else {
            return;
        };
        if flight.stage != Stage::Flying || report.mac != flight.macs[1] || id.side(at) == *origin {
            return;
        }
        *lost_in_a_row = 0;
        if report.cause == Cause::LinkProbe {
            // An interface may pad it.
            let is_whole = frame.starts_with(&flight.frame);
            return self.probe_ended(&id, if is_whole { Fate::Arrived } else { Fate::Altered });
        }
        flight.tally.arrived(report.detail, report.value as u64);
        if report.detail < flight.tally.asked {
            self.await_probe(&id)
        } else {
            self.count_arrivals(&id)
        }
    }

    /// Says whether a report of some host's frame is really that of a probe gone astray.
    pub(super) fn probe_strayed(&mut self, at: &PortId, report: &Report) -> bool {
        let sent = self.watch.probes.get_mut(&report.mac).filter(|sent| self.now < sent.expires);
        let Some(sent) = sent else { return false };
        // One that comes too late to be caught is flooded, and every link reports it. Any other
        // port is believed once for each sending, so that a host cannot hide behind its address.
        if report.cause != Cause::Stranger && std::mem::replace(&mut sent.has_strayed, true) {
            return false;
        }
        let id = sent.link.clone();
        if matches!(report.cause, Cause::Learn | Cause::Service) {
            self.revoke_locks(at);
        }
        let is_awaited = self.flight(&id).is_some_and(|flight| {
            flight.check == LinkCheck::Stealth && flight.macs[0] == report.mac
        });
        if is_awaited && !id.ends().contains(&at) {
            self.probe_ended(&id, Fate::Strayed(at.clone()));
        }
        true
    }

    fn probe_ended(&mut self, id: &LinkId, fate: Fate) {
        let Some(probing) = self.probing(id) else { return };
        let Some(flight) = probing.flight.take() else { return };
        if matches!(fate, Fate::Arrived) {
            // The other direction is tried only once this one has been shown to work.
            (probing.origin, probing.completed) = (1 - probing.origin, probing.completed + 1);
            self.watch.probes.remove(&flight.macs[0]);
        }
        match flight.check {
            LinkCheck::FullSize => self.full_size_ended(id, &fate),
            _ => self.stealthy_ended(id, &fate),
        }
    }
}
