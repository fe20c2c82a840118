//! The per-port counter of discovery frames (LINK-GUARD, algorithm 3; SLDP, algorithm 4).
//! We send out of turn and in bursts, so it counts only the frames that we cannot account for.

use std::{collections::BTreeMap, time::SystemTime};

use super::{Check, Cx, view};
use crate::{
    config::PortId,
    control::{
        api::{CheckView, Severity, Verdict},
        links::{LinkId, discovery::Flaw},
    },
};

/// When each port's present discovery interval began, and its flawed frames since.
#[derive(Default)]
pub struct Flood(BTreeMap<PortId, (SystemTime, u32)>);

impl Check for Flood {
    fn verdict_at_once(&self, _: &Cx, _: &LinkId) -> Option<CheckView> {
        Some(view(Verdict::Pass, "no flood of discovery frames".into(), &[]))
    }

    fn screen(&mut self, cx: &mut Cx, at: &PortId, flaw: Flaw) -> bool {
        if matches!(flaw, Flaw::HeldUp) {
            return false;
        }
        let (interval, limit) = (cx.config().links.interval, cx.config().links.flood_limit);
        let now = cx.net.env.now;
        let (since, frames) = self.0.entry(at.clone()).or_insert((now, 0));
        if cx.net.env.since(*since) >= interval {
            (*since, *frames) = (now, 0);
        }
        if *frames == limit {
            let evidence = format!(
                "more than {limit} discovery frames in {} that no port of ours has just sent",
                humantime::format_duration(interval)
            );
            cx.net.env.tell(Severity::Alert, "lldp_flood", at, evidence.clone());
            cx.flag(at, evidence);
            if cx.gates() {
                let why = "it floods the controller with discovery frames";
                cx.net.ports.penalise(&mut cx.net.env, at, why);
            }
        }
        *frames = frames.saturating_add(1);
        *frames > limit
    }
}
