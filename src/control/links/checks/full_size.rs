//! Full-size probes (LINK-GUARD). A tunnel through the network adds headers, so the largest frame
//! that a cable carries does not fit in it.

use std::time::Duration;

use super::{Check, Cx, view};
use crate::{
    config::Config,
    control::{
        api::Verdict,
        links::{
            LinkId,
            prober::{Fate, MOST_LOSSES, Probe, Turn, made_up_echo},
        },
    },
};

pub const NAME: &str = "full_size";
const ETHERNET_HEADER: usize = 14;

#[derive(Default)]
pub struct FullSize;

/// The longest frame that every link carries.
pub fn frame_size(config: &Config) -> usize {
    usize::from(config.links.mtu) + ETHERNET_HEADER
}

impl Check for FullSize {
    fn sends_probes(&self) -> bool {
        true
    }

    fn next_probe(&mut self, cx: &mut Cx, id: &LinkId, _: &mut Turn) -> Option<Probe> {
        let size = frame_size(cx.config());
        cx.awaits(id).then(|| Probe::once(made_up_echo(cx.net, size)))
    }

    fn probe_ended(&mut self, cx: &mut Cx, id: &LinkId, turn: &mut Turn, fate: &Fate) -> Duration {
        let (size, from) = (frame_size(cx.config()), id.ends()[turn.origin]);
        let (verdict, evidence) = match fate {
            Fate::Arrived if turn.completed >= 2 => {
                (Verdict::Pass, format!("frames of {size} bytes cross it both ways"))
            }
            Fate::Altered => {
                (Verdict::Fail, format!("a frame of {size} bytes from {from} was cut or changed"))
            }
            _ if turn.lost_in_a_row >= MOST_LOSSES => {
                let evidence =
                    format!("none of {MOST_LOSSES} frames of {size} bytes from {from} arrived");
                (Verdict::Fail, evidence)
            }
            _ => return Duration::ZERO,
        };
        cx.conclude(id, view(verdict, evidence, &[("frame_bytes", size as f64)]));
        Duration::ZERO
    }
}
