//! Bidirectional verification (LINK-GUARD, algorithm 1; SLDP, algorithm 3): one host can make a
//! link seem to lead to its own port, but cannot make the other end hear it.

use super::{LinkId, vetting::check};
use crate::{
    config::{LinkCheck, Penalty},
    control::{
        Controller,
        api::{Severity, Verdict},
        timers::Timer,
    },
};

const NAME: &str = LinkCheck::Bidirectional.as_str();

impl Controller {
    pub(super) fn check_directions(&mut self, id: &LinkId) {
        if self.links.get(id).is_some_and(|link| link.is_heard_both_ways()) {
            self.record(id, NAME, check(Verdict::Pass, "heard in both directions".into(), &[]));
        } else if self.awaits(id, LinkCheck::Bidirectional) {
            self.show(id, NAME, check(Verdict::Pending, "heard in one direction only".into(), &[]));
            self.await_other_direction(id);
        }
    }

    /// Well before a link that was heard only once falls silent.
    fn await_other_direction(&mut self, id: &LinkId) {
        self.timers.advance(Timer::Link(id.clone()), self.after(self.config.links.timeout / 2));
    }

    pub(super) fn other_direction_overdue(&mut self, id: &LinkId) {
        let receivers: Vec<_> =
            id.ends().into_iter().filter(|end| self.has_received(end)).collect();
        let ([at], true) = (receivers.as_slice(), self.awaits(id, LinkCheck::Bidirectional)) else {
            return;
        };
        if !self.is_in_touch(id) {
            return self.await_other_direction(id);
        }
        let evidence = format!("{at} hears {}, which does not hear it", id.far_end(at));
        let view = check(Verdict::Fail, evidence.clone(), &[]);
        if !self.defences.gates(LinkCheck::Bidirectional) {
            self.record(id, NAME, view);
        } else if self.defences.penalty == Penalty::None {
            // It may be a cable with one dead fibre, which is let in as soon as it is mended.
            self.tell_once(Severity::Warning, "link_one_way", at, evidence);
        } else {
            // The other port has only been named in a frame, so nothing is held against it.
            self.show(id, NAME, view);
            self.tell_once(Severity::Alert, "link_one_way", at, evidence);
            self.penalise(at, "its link leads one way only");
        }
    }
}
