//! The duplicate detector (SLDP, algorithm 3): a discovery frame is good once, and not for long.

use super::{Check, Cx, view};
use crate::{
    config::PortId,
    control::{
        api::{CheckView, Severity, Verdict},
        links::{LinkId, discovery::Flaw},
    },
};

#[derive(Default)]
pub struct Duplicate;

fn evidence(from: &PortId) -> String {
    format!("discovery from {from} is stale, or was heard before")
}

impl Check for Duplicate {
    fn verdict_at_once(&self, _: &Cx, _: &LinkId) -> Option<CheckView> {
        Some(view(Verdict::Pass, "each discovery frame is fresh, and heard once".into(), &[]))
    }

    /// A forged frame is not a fresh one either.
    fn screen(&mut self, cx: &mut Cx, at: &PortId, flaw: Flaw) -> bool {
        if let Flaw::Stale(from) = flaw {
            cx.net.env.tell(Severity::Alert, "lldp_replayed", at, evidence(from));
        }
        true
    }

    fn flawed_hello_counted(&mut self, cx: &mut Cx, at: &PortId, flaw: Flaw) {
        if let Flaw::Stale(from) = flaw {
            cx.flag(at, evidence(from));
        }
    }
}
