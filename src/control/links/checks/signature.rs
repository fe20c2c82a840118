//! Authentic discovery (TopoGuard): no host can make up a frame that names another port.

use super::{Check, Cx, view};
use crate::{
    config::PortId,
    control::{
        api::{CheckView, Severity, Verdict},
        links::{LinkId, discovery::Flaw},
    },
};

#[derive(Default)]
pub struct Signature;

fn evidence(flaw: Flaw) -> Option<String> {
    let Flaw::Forged(from) = flaw else { return None };
    Some(format!("discovery that names {from} has a wrong signature"))
}

impl Check for Signature {
    fn verdict_at_once(&self, _: &Cx, _: &LinkId) -> Option<CheckView> {
        Some(view(Verdict::Pass, "its discovery frames are authentic".into(), &[]))
    }

    fn screen(&mut self, cx: &mut Cx, at: &PortId, flaw: Flaw) -> bool {
        let alert = |message| cx.net.env.tell(Severity::Alert, "lldp_forged", at, message);
        evidence(flaw).map(alert).is_some()
    }

    fn flawed_hello_counted(&mut self, cx: &mut Cx, at: &PortId, flaw: Flaw) {
        if let Some(evidence) = evidence(flaw) {
            cx.flag(at, evidence);
        }
    }
}
