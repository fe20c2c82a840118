//! Telling the operator what was decided. Every event is raised here. Those that a port's traffic
//! can cause are limited for each port, so that no host can push the others' out of the log.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    time::{Duration, SystemTime},
};

use crate::{
    config::{PortId, SwitchName},
    control::{
        api::{Event, Severity},
        bucket::{Bucket, Rate},
        detail::{EventDetail, RecentDrop, Sender},
    },
    pipeline::DropReason,
};

const EACH_KIND: Rate = Rate { burst: 4, period: Duration::from_secs(2) };
/// Each severity has its own limit, so that noise cannot hide an alert.
const EACH_SEVERITY: Rate = Rate { burst: 32, period: Duration::from_secs(1) };
/// The drops that are remembered for each port.
const RECENT_DROPS: usize = 16;

/// What an event is about.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Network,
    Switch(&'a SwitchName),
    Port(&'a PortId),
    /// A frame that the port dropped, or would have. Each reason is limited as a kind of its own.
    Drop(&'a PortId, DropReason),
    /// What an operator did to the port, which is never left out.
    Command(&'a PortId),
}

#[derive(Default)]
pub struct Events {
    throttles: BTreeMap<PortId, Throttle>,
    drops: BTreeMap<PortId, VecDeque<RecentDrop>>,
    raised: Vec<EventDetail>,
}

#[derive(Default)]
struct Throttle {
    /// Each with the events that it has left out since the last.
    kinds: BTreeMap<&'static str, (Bucket, u64)>,
    severities: BTreeMap<Severity, Bucket>,
}

impl Throttle {
    /// `None` to leave the event out. Otherwise, how many were left out before it.
    fn admit(&mut self, now: SystemTime, severity: Severity, kind: &'static str) -> Option<u64> {
        let (of_kind, left_out) = self.kinds.entry(kind).or_default();
        let of_severity = self.severities.entry(severity).or_default();
        if !of_kind.has_token(EACH_KIND, now) || !of_severity.has_token(EACH_SEVERITY, now) {
            *left_out += 1;
            return None;
        }
        of_kind.spend(EACH_KIND, now);
        of_severity.spend(EACH_SEVERITY, now);
        Some(mem::take(left_out))
    }
}

impl Events {
    pub fn raise(
        &mut self,
        time: SystemTime,
        severity: Severity,
        kind: &'static str,
        subject: Subject,
        message: String,
    ) {
        self.raise_from(time, severity, kind, subject, Sender::default(), message);
    }

    /// As [`raise`](Self::raise), for an event about a frame or a host.
    pub fn raise_from(
        &mut self,
        time: SystemTime,
        severity: Severity,
        kind: &'static str,
        subject: Subject,
        Sender { mac, ip, vlan }: Sender,
        mut message: String,
    ) {
        let (switch, port, reason) = match subject {
            Subject::Network => (None, None, None),
            Subject::Switch(name) => (Some(name), None, None),
            Subject::Port(id) | Subject::Command(id) => (Some(&id.switch), Some(id), None),
            Subject::Drop(id, reason) => (Some(&id.switch), Some(id), Some(reason.name())),
        };
        if let Subject::Port(id) | Subject::Drop(id, _) = subject {
            let throttle = self.throttles.entry(id.clone()).or_default();
            match throttle.admit(time, severity, reason.unwrap_or(kind)) {
                None => return,
                Some(0) => {}
                Some(count) => message += &format!(" ({count} more of this kind were left out)"),
            }
        }
        let (switch, port, reason) = (switch.cloned(), port.cloned(), reason.map(Into::into));
        let view = Event { time, severity, kind: kind.into(), switch, port, reason, message };
        self.raised.push(EventDetail { view, mac, ip, vlan });
    }

    /// Keeps the last drop of each reason and sender, whether or not it makes an event.
    pub fn note_drop(&mut self, id: &PortId, drop: RecentDrop) {
        let drops = self.drops.entry(id.clone()).or_default();
        drops.retain(|old| (&old.reason, old.sender) != (&drop.reason, drop.sender));
        drops.push_front(drop);
        drops.truncate(RECENT_DROPS);
    }

    /// Newest first.
    pub fn recent_drops(&self, id: &PortId) -> Vec<RecentDrop> {
        self.drops.get(id).into_iter().flatten().cloned().collect()
    }

    pub fn forget_drops(&mut self, id: &PortId) {
        self.drops.remove(id);
    }

    /// Gives a port its full allowance again.
    pub fn reset_limits(&mut self, id: &PortId) {
        self.throttles.remove(id);
    }

    pub fn take(&mut self) -> Vec<EventDetail> {
        mem::take(&mut self.raised)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: SystemTime = SystemTime::UNIX_EPOCH;

    fn flood(events: &mut Events, severity: Severity, subject: Subject) -> usize {
        (0..100).for_each(|_| events.raise(START, severity, "kind", subject, "text".into()));
        events.take().len()
    }

    #[test]
    fn a_port_is_limited_and_later_says_what_was_left_out() {
        let [one, other]: [PortId; 2] = ["s1:1", "s1:2"].map(|it| it.parse().unwrap());
        let mut events = Events::default();
        assert_eq!(flood(&mut events, Severity::Info, Subject::Port(&one)), 4);
        assert_eq!(flood(&mut events, Severity::Info, Subject::Port(&other)), 4);
        assert_eq!(flood(&mut events, Severity::Info, Subject::Command(&one)), 100);
        let later = START + EACH_KIND.period;
        events.raise(later, Severity::Info, "kind", Subject::Port(&one), "text".into());
        assert_eq!(events.take()[0].message, "text (96 more of this kind were left out)");
    }

    #[test]
    fn warnings_of_every_kind_share_a_limit_and_hide_no_alert() {
        let (id, mut events) = ("s1:1".parse().unwrap(), Events::default());
        let drops = DropReason::all().map(|reason| Subject::Drop(&id, reason));
        assert_eq!(drops.map(|it| flood(&mut events, Severity::Warning, it)).sum::<usize>(), 32);
        assert_eq!(flood(&mut events, Severity::Alert, Subject::Port(&id)), 4);
    }
}
