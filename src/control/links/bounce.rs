//! Bounced probes (LINK-GUARD). One probe goes to and fro, from an end and for a count that are
//! drawn at random. A relay that returns it early, to seem fast, leaves the two switches' counters
//! at odds. The far switch's clock gives the round trips that `latency` judges.

use std::time::Duration;

use rand::RngExt;

use super::{LinkId, vetting::check};
use crate::{
    config::LinkCheck,
    control::{Controller, api::Verdict},
};

const ARRIVALS: std::ops::RangeInclusive<u8> = 10..=20;
const SMALL: usize = 98;
/// Load only adds delay, so a link that seems slow is timed this often, with pauses between.
const TIMINGS: u32 = 3;
const PAUSE: Duration = Duration::from_millis(100);

/// What has been heard of one probe.
pub struct Tally {
    /// How often it is to reach the far end.
    pub asked: u8,
    sends: u32,
    /// The last arrival since it was sent, and its time.
    last: Option<(u8, u64)>,
    round_trips: Vec<u64>,
}

impl Tally {
    pub fn new(asked: u8) -> Self {
        Self { asked, sends: 0, last: None, round_trips: Vec::new() }
    }

    pub fn sent(&mut self) {
        (self.sends, self.last) = (self.sends + 1, None);
    }

    pub fn arrived(&mut self, count: u8, micros: u64) {
        if let Some((last, then)) = self.last.replace((count, micros))
            && count.checked_sub(last) == Some(1)
        {
            self.round_trips.extend(micros.checked_sub(then));
        }
    }

    /// What is wrong with the counters of the sending and the far end, if anything.
    fn fault(&self, near: u8, far: u8) -> Option<&'static str> {
        // Over a cable, each arrival at one end comes of one at the other, or of our sending.
        if u32::from(far) > u32::from(near) + self.sends || near > far.min(self.asked - 1) {
            Some("something between them returns it")
        } else if far < self.asked || self.round_trips.len() < usize::from(self.asked / 3) {
            Some("it keeps being lost")
        } else {
            None
        }
    }
}

impl Controller {
    pub(super) fn send_bounce(&mut self, id: &LinkId) {
        // A tunnel that carries a full-size frame in pieces takes the longer for it.
        let fits = self.verdict(id, LinkCheck::FullSize) == Some(Verdict::Pass);
        let shape = self.made_up_echo(if fits { self.full_size() } else { SMALL });
        let (origin, arrivals) = (self.rng.random_range(0..2), self.rng.random_range(ARRIVALS));
        if let Some(probing) = self.probing(id) {
            (probing.origin, probing.lost_in_a_row) = (origin, 0);
            self.launch(id, LinkCheck::Bounce, shape, arrivals);
        }
    }

    pub(super) fn bounce_counted(&mut self, id: &LinkId, tally: &Tally, near: u8, far: u8) {
        let Some(probing) = self.probing(id) else { return };
        probing.completed += 1;
        let (from, may_repeat) = (id.ends()[probing.origin], probing.completed < TIMINGS);
        let fault = tally.fault(near, far);
        let evidence = format!(
            "a probe from {from} reached {} {far} times of {} and came back {near} times{}",
            id.far_end(from),
            tally.asked,
            fault.map(|fault| format!(": {fault}")).unwrap_or_default(),
        );
        let figures = [("asked", tally.asked), ("far_count", far), ("near_count", near)];
        let verdict = if fault.is_none() { Verdict::Pass } else { Verdict::Fail };
        let mut view = check(verdict, evidence, &figures.map(|(name, count)| (name, count.into())));
        view.samples_us.clone_from(&tally.round_trips);

        let latency = self.defences.runs(LinkCheck::Latency);
        let latency = latency.then(|| self.judge_latency(id, &tally.round_trips));
        let is_slow = latency.as_ref().is_some_and(|view| view.verdict == Verdict::Fail);
        if is_slow && may_repeat && fault.is_none() {
            return self.probe_after(id, PAUSE);
        }
        self.end_turn(id);
        self.record(id, LinkCheck::Bounce.as_str(), view);
        if let Some(view) = latency {
            self.record(id, LinkCheck::Latency.as_str(), view);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counters_must_agree_but_for_what_was_sent_again() {
        let tally = |sends| Tally { asked: 10, sends, last: None, round_trips: vec![100; 6] };
        assert_eq!(tally(1).fault(9, 10), None);
        assert_eq!(tally(3).fault(7, 10), None);
        for (near, far) in [(0, 10), (8, 10), (10, 10), (64, 10), (4, 5), (0, 0)] {
            assert!(tally(1).fault(near, far).is_some(), "{near} and {far}");
        }
    }
}
