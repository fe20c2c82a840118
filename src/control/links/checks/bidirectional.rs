//! Bidirectional verification (LINK-GUARD, algorithm 1; SLDP, algorithm 3): one host can make a
//! link seem to lead to its own port, but cannot make the other end hear it.

use super::{Check, Cx, view};
use crate::{
    config::{Penalty, PortId},
    control::{
        api::{CheckView, LinkState, Severity, Verdict},
        links::LinkId,
    },
    pipeline::Report,
};

#[derive(Default)]
pub struct Bidirectional;

/// Well before a link that was heard only once falls silent.
fn await_other_direction(cx: &mut Cx, id: &LinkId) {
    cx.wake_after(id.ends()[0], cx.config().links.timeout / 2);
}

impl Check for Bidirectional {
    fn verdict_at_once(&self, cx: &Cx, id: &LinkId) -> Option<CheckView> {
        let passed = || view(Verdict::Pass, "heard in both directions".into(), &[]);
        cx.links.is_heard_both_ways(id).then(passed)
    }

    fn start(&mut self, cx: &mut Cx, id: &LinkId) {
        cx.note(id, view(Verdict::Pending, "heard in one direction only".into(), &[]));
        await_other_direction(cx, id);
    }

    /// Where it only alerts, a link can be in use with one direction, and gain the other later.
    fn hello_heard(&mut self, cx: &mut Cx, id: &LinkId, _: &PortId, _: &Report) {
        if cx.verdict(id) == Some(Verdict::Fail)
            && let Some(passed) = self.verdict_at_once(cx, id)
        {
            cx.conclude(id, passed);
        }
    }

    fn wake(&mut self, cx: &mut Cx, first: &PortId) {
        let link = cx.links.at(first).filter(|(_, link)| !link.is(LinkState::Rejected));
        let Some((id, _)) = link.filter(|(id, _)| cx.awaits(id)) else { return };
        let receivers: Vec<_> =
            id.ends().into_iter().filter(|it| cx.links.has_received(it)).collect();
        let [at] = receivers[..] else { return };
        if !cx.is_in_touch(id) {
            return await_other_direction(cx, id);
        }
        let evidence = format!("{at} hears {}, which does not hear it", id.far_end(at));
        let failed = view(Verdict::Fail, evidence.clone(), &[]);
        if !cx.gates() {
            cx.conclude(id, failed);
        } else if cx.net.env.defences.penalty == Penalty::None {
            // It may be a cable with one dead fibre, which is let in as soon as it is mended.
            cx.net.env.tell(Severity::Warning, "link_one_way", at, evidence);
        } else {
            // The other port has only been named in a frame, so nothing is held against it.
            cx.note(id, failed);
            cx.net.env.tell(Severity::Alert, "link_one_way", at, evidence);
            cx.net.ports.penalise(&mut cx.net.env, at, "its link leads one way only");
        }
    }
}
