//! The cabling plan: where there is one, its links are the only ones admitted.

use super::{Check, Cx, view};
use crate::{
    config::{Config, PortId},
    control::{
        api::{CheckView, Verdict},
        links::LinkId,
    },
};

#[derive(Default)]
pub struct Plan;

fn planned_peer<'a>(config: &'a Config, id: &PortId) -> Option<&'a PortId> {
    config.links.plan.iter().find_map(|[a, b]| match id {
        _ if id == a => Some(b),
        _ if id == b => Some(a),
        _ => None,
    })
}

impl Check for Plan {
    fn applies(&self, config: &Config) -> bool {
        !config.links.plan.is_empty()
    }

    fn verdict_at_once(&self, cx: &Cx, id: &LinkId) -> Option<CheckView> {
        let mut ends = id.ends().into_iter();
        let (verdict, evidence) =
            match ends.find_map(|it| Some((it, planned_peer(cx.config(), it)?))) {
                Some((end, peer)) if peer == id.far_end(end) => {
                    (Verdict::Pass, "in the cabling plan".into())
                }
                Some((end, peer)) => {
                    (Verdict::Fail, format!("miscabled: the plan joins {end} to {peer}"))
                }
                None => (Verdict::Fail, "not in the cabling plan".into()),
            };
        Some(view(verdict, evidence, &[]))
    }
}
