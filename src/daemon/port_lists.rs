//! The ports that a switch lists by gNMI, set against those that the configuration names.

use std::collections::BTreeSet;

use crate::{
    config::PortNo,
    control::api::{Refusal, SwitchView},
};

const GIVE_IT_PORTS: &str =
    "start it with its interfaces: `-chassis_config_file` on Stratum, `-i` on the embedded switch";
const MAKE_THEM_AGREE: &str = "give it those interfaces, or remove them from `ports`";

#[derive(Debug, Default)]
pub struct PortLists {
    pub named: BTreeSet<PortNo>,
    /// `None` while the switch does not tell.
    pub listed: Option<BTreeSet<PortNo>>,
}

impl PortLists {
    /// What the switch lacks, in words that follow its name.
    pub fn shortfall(&self) -> Option<Refusal> {
        let listed = self.listed.as_ref()?;
        if listed.is_empty() {
            return Some(Refusal::new("reports no ports").help(GIVE_IT_PORTS));
        }
        let absent: Vec<_> = self.named.difference(listed).collect();
        let message = format!("does not have the named ports {absent:?}");
        (!absent.is_empty()).then(|| Refusal::new(message).help(MAKE_THEM_AGREE))
    }

    /// The controller counts every named port, and serves the switch whatever it lacks.
    pub fn correct(&self, view: &mut SwitchView) {
        let Some(Refusal { message, help }) = self.shortfall() else { return };
        view.ports = self.listed.as_ref().map_or(0, BTreeSet::len);
        view.problem.get_or_insert(Refusal { message: format!("{} {message}", view.name), help });
    }
}

/// Whether a switch's problem is only that it lacks ports.
pub fn is_shortfall(problem: &Refusal) -> bool {
    matches!(problem.help.as_deref(), Some(GIVE_IT_PORTS | MAKE_THEM_AGREE))
}
