//! The cabling plan: where there is one, its links are the only ones admitted.

use super::{LinkId, vetting::check};
use crate::{
    config::PortId,
    control::{Controller, api::Verdict},
};

pub const NAME: &str = "plan";

impl Controller {
    pub(super) fn planned_peer(&self, id: &PortId) -> Option<&PortId> {
        self.config.links.plan.iter().find_map(|[a, b]| match id {
            _ if id == a => Some(b),
            _ if id == b => Some(a),
            _ => None,
        })
    }

    pub(super) fn is_planned(&self, id: &LinkId) -> bool {
        let [a, b] = id.ends();
        self.config.links.plan.is_empty() || self.planned_peer(a) == Some(b)
    }

    pub(super) fn check_plan(&mut self, id: &LinkId) {
        let miscabled = id.ends().into_iter().find_map(|end| Some((end, self.planned_peer(end)?)));
        let view = match miscabled {
            _ if self.is_planned(id) => check(Verdict::Pass, "in the cabling plan".into(), &[]),
            Some((end, peer)) => {
                check(Verdict::Fail, format!("miscabled: the plan joins {end} to {peer}"), &[])
            }
            None => check(Verdict::Fail, "not in the cabling plan".into(), &[]),
        };
        self.record(id, NAME, view);
    }
}
