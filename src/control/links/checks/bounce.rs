//! Bounced probes (LINK-GUARD). One probe goes to and fro, from an end and for a count that are
//! drawn at random. A relay that returns it early, to seem fast, leaves the two switches' counters
//! at odds.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use rand::RngExt;

use super::{Check, Cx, full_size, view};
use crate::control::{
    api::{CheckView, Verdict},
    links::{
        LinkId,
        prober::{Fate, Probe, SMALL, Tally, Turn, made_up_echo},
    },
};

pub const NAME: &str = "bounce";
const LOST: &str = "it keeps being lost";
const ARRIVALS: RangeInclusive<u8> = 10..=20;
/// An overloaded controller sends a probe again that was only late, which also leaves the counters
/// at odds. An alert for that takes this many failures in a row, with pauses between.
const TRIES: u32 = 3;
const PAUSE: Duration = Duration::from_secs(1);

/// Each link's failures in a row.
#[derive(Default)]
pub struct Bounce(BTreeMap<LinkId, u32>);

pub fn bouncing_probe(cx: &mut Cx, id: &LinkId, turn: &mut Turn) -> Probe {
    // A tunnel that carries a full-size frame in pieces takes the longer for it.
    let fits = cx.links.get(id).and_then(|it| it.verdict(full_size::NAME)) == Some(Verdict::Pass);
    let size = if fits { full_size::frame_size(cx.config()) } else { SMALL };
    let shape = made_up_echo(cx.net, size);
    (turn.origin, turn.lost_in_a_row) = (cx.net.env.rng.random_range(0..2), 0);
    Probe { arrivals: cx.net.env.rng.random_range(ARRIVALS), ..Probe::once(shape) }
}

/// What is wrong with the counters of the sending and the far end, if anything.
fn fault(tally: &Tally, near: u8, far: u8) -> Option<&'static str> {
    // Over a cable, each arrival at one end comes of one at the other, or of our sending.
    if u32::from(far) > u32::from(near) + tally.sends || near > far.min(tally.asked - 1) {
        Some("something between them returns it")
    } else if far < tally.asked || tally.round_trips.len() < usize::from(tally.asked / 3) {
        Some(LOST)
    } else {
        None
    }
}

impl Check for Bounce {
    fn sends_probes(&self) -> bool {
        true
    }

    fn stop(&mut self, _: &mut Cx, id: &LinkId) {
        self.0.remove(id);
    }

    fn next_probe(&mut self, cx: &mut Cx, id: &LinkId, turn: &mut Turn) -> Option<Probe> {
        cx.awaits(id).then(|| bouncing_probe(cx, id, turn))
    }

    fn probe_ended(&mut self, cx: &mut Cx, id: &LinkId, turn: &mut Turn, fate: &Fate) -> Duration {
        let &Fate::Counted { ref tally, near, far } = fate else { return Duration::ZERO };
        let (from, fault) = (id.ends()[turn.origin], fault(tally, near, far));
        let failures = self.0.remove(id).unwrap_or(0) + 1;
        let may_be_load = far > 0 && (tally.sends > 1 || fault == Some(LOST));
        if fault.is_some() && may_be_load && !cx.gates() && failures < TRIES {
            self.0.insert(id.clone(), failures);
            return PAUSE * failures;
        }
        let evidence = format!(
            "a probe from {from} reached {} {far} times of {} and came back {near} times{}",
            id.far_end(from),
            tally.asked,
            fault.map(|fault| format!(": {fault}")).unwrap_or_default(),
        );
        let figures = [("asked", tally.asked), ("far_count", far), ("near_count", near)];
        let verdict = if fault.is_none() { Verdict::Pass } else { Verdict::Fail };
        let view = view(verdict, evidence, &figures.map(|(name, count)| (name, count.into())));
        cx.conclude(id, CheckView { samples_us: tally.round_trips.clone(), ..view });
        Duration::ZERO
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counters_must_agree_but_for_what_was_sent_again() {
        let tally = |sends| Tally { asked: 10, sends, last: None, round_trips: vec![100; 6] };
        assert_eq!(fault(&tally(1), 9, 10), None);
        assert_eq!(fault(&tally(3), 7, 10), None);
        for (near, far) in [(0, 10), (8, 10), (10, 10), (64, 10), (4, 5), (0, 0)] {
            assert!(fault(&tally(1), near, far).is_some(), "{near} and {far}");
        }
    }
}
