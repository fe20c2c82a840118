//! The per-port counter of discovery frames (LINK-GUARD, algorithm 3; SLDP, algorithm 4).
//! We send out of turn and in bursts, so it counts only the frames that we cannot account for.

use std::time::SystemTime;

use crate::{
    config::{LinkCheck, PortId},
    control::{Controller, api::Severity},
};

/// The frames of one discovery interval.
#[derive(Default)]
pub struct Counter {
    since: Option<SystemTime>,
    frames: u32,
}

impl Controller {
    /// Counts a frame that is forged, stale or a copy. Says whether to pay it no more attention.
    pub(super) fn is_flood(&mut self, at: &PortId) -> bool {
        let (interval, limit) = (self.config.links.interval, self.config.links.flood_limit);
        let ports = self.ports.get_mut(at).filter(|_| self.defences.runs(LinkCheck::Flood));
        let Some(counter) = ports.map(|port| &mut port.hellos.flood) else { return false };
        if counter.since.is_none_or(|since| since + interval <= self.now) {
            *counter = Counter { since: Some(self.now), frames: 0 };
        }
        counter.frames = counter.frames.saturating_add(1);
        let (frames, gates) = (counter.frames, self.defences.gates(LinkCheck::Flood));
        if frames == limit + 1 {
            let evidence = format!(
                "more than {limit} discovery frames in {} that no port of ours has just sent",
                humantime::format_duration(interval)
            );
            self.tell_once(Severity::Alert, "lldp_flood", at, evidence.clone());
            self.flag(at, LinkCheck::Flood, &evidence);
            if gates {
                self.penalise(at, "it floods the controller with discovery frames");
            }
        }
        gates && frames > limit
    }
}
