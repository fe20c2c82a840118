//! Full-size probes (LINK-GUARD). A tunnel through the network adds headers, so the largest frame
//! that a cable carries does not fit in it.

use std::time::Duration;

use super::{
    LinkId,
    probe::{Fate, MOST_LOSSES},
    vetting::check,
};
use crate::{
    config::LinkCheck,
    control::{Controller, api::Verdict},
};

const ETHERNET_HEADER: usize = 14;

impl Controller {
    pub(super) fn full_size(&self) -> usize {
        usize::from(self.config.links.mtu) + ETHERNET_HEADER
    }

    pub(super) fn send_full_size(&mut self, id: &LinkId) {
        let shape = self.made_up_echo(self.full_size());
        self.launch(id, LinkCheck::FullSize, shape, 1);
    }

    pub(super) fn full_size_ended(&mut self, id: &LinkId, fate: &Fate) {
        let size = self.full_size();
        let Some(probing) = self.probing(id) else { return };
        let from = id.ends()[probing.origin];
        let (verdict, evidence) = match fate {
            Fate::Arrived if probing.completed >= 2 => {
                (Verdict::Pass, format!("frames of {size} bytes cross it both ways"))
            }
            Fate::Altered => {
                (Verdict::Fail, format!("a frame of {size} bytes from {from} was cut or changed"))
            }
            _ if probing.lost_in_a_row >= MOST_LOSSES => {
                let evidence =
                    format!("none of {MOST_LOSSES} frames of {size} bytes from {from} arrived");
                (Verdict::Fail, evidence)
            }
            _ => return self.probe_after(id, Duration::ZERO),
        };
        self.end_turn(id);
        let view = check(verdict, evidence, &[("frame_bytes", size as f64)]);
        self.record(id, LinkCheck::FullSize.as_str(), view);
    }
}
