//! Tukey's fence over link latencies (LINK-GUARD): a link whose median round trip is beyond
//! Q3 + 3 IQR of the verified links' round trips is an outlier. A bounced probe times the link.

use std::{collections::BTreeMap, time::Duration};

use super::{Check, Cx, bounce, round_trip::own_bound, view};
use crate::control::{
    api::{CheckView, LinkState, Verdict},
    links::{
        LinkId,
        prober::{Probe, Turn},
    },
};

/// Load only adds delay, so a link that seems slow is timed this often, with pauses between.
const TIMINGS: u32 = 3;
const PAUSE: Duration = Duration::from_millis(100);

/// How often each link has seemed slow in this attempt.
#[derive(Default)]
pub struct Latency(BTreeMap<LinkId, u32>);

/// The value that this many quarters of the samples are below.
fn quartile(sorted: &[u64], quarters: usize) -> Option<u64> {
    sorted.get(sorted.len() * quarters / 4).copied()
}

fn fence(sorted: &[u64]) -> Option<u64> {
    let (lower, upper) = (quartile(sorted, 1)?, quartile(sorted, 3)?);
    // Round trips that are all alike would leave no room for another honest link.
    Some(upper + 3 * (upper - lower).max(upper.div_ceil(10)))
}

fn judge(cx: &Cx, id: &LinkId, round_trips: &[u64]) -> CheckView {
    let mut sorted = round_trips.to_vec();
    sorted.sort();
    let Some(median) = quartile(&sorted, 2) else {
        return view(Verdict::Fail, "no round trip could be timed".into(), &[]);
    };
    let limit = match own_bound(cx.config(), id) {
        Some(bound) => Some((bound.as_micros() as u64, "as declared")),
        None => fence(&yardstick(cx, id)).map(|fence| (fence, "from the other links")),
    };
    let (verdict, against) = match limit {
        Some((limit, basis)) => {
            let verdict = if median <= limit { Verdict::Pass } else { Verdict::Fail };
            (verdict, format!("fence {limit} µs, {basis}"))
        }
        None => (Verdict::Pass, "no other link to compare it with".into()),
    };
    let mut figures = vec![("median_us", median as f64)];
    figures.extend(limit.map(|(limit, _)| ("fence_us", limit as f64)));
    let evidence = format!("median round trip {median} µs; {against}");
    CheckView { samples_us: round_trips.to_vec(), ..view(verdict, evidence, &figures) }
}

/// The round trips of the other links that have passed, in order. Pooling them gives quartiles
/// even where there is only one such link.
fn yardstick(cx: &Cx, id: &LinkId) -> Vec<u64> {
    let others = cx.links.iter().filter(|(other, link)| {
        *other != id && link.is(LinkState::Verified) && own_bound(cx.config(), other).is_none()
    });
    let views = others.filter_map(|(_, link)| {
        let timed = link.checks.get(cx.name()).or(link.checks.get(bounce::NAME));
        timed.filter(|view| view.verdict == Verdict::Pass)
    });
    let mut pooled: Vec<u64> = views.flat_map(|view| view.samples_us.clone()).collect();
    pooled.sort();
    pooled
}

impl Check for Latency {
    fn sends_probes(&self) -> bool {
        true
    }

    fn stop(&mut self, _: &mut Cx, id: &LinkId) {
        self.0.remove(id);
    }

    /// A link that has passed with no samples to show, as an inherited one has, is timed again:
    /// the next link is measured against it.
    fn next_probe(&mut self, cx: &mut Cx, id: &LinkId, turn: &mut Turn) -> Option<Probe> {
        wants_samples(cx, id).then(|| bounce::bouncing_probe(cx, id, turn))
    }

    fn probe_timed(&mut self, cx: &mut Cx, id: &LinkId, round_trips: &[u64]) -> Duration {
        if !wants_samples(cx, id) {
            return Duration::ZERO;
        }
        let (view, timings) = (judge(cx, id, round_trips), self.0.entry(id.clone()).or_default());
        *timings += 1;
        if view.verdict == Verdict::Fail && *timings < TIMINGS {
            return PAUSE;
        }
        cx.conclude(id, view);
        Duration::ZERO
    }
}

fn wants_samples(cx: &Cx, id: &LinkId) -> bool {
    cx.view(id).is_some_and(|view| view.verdict != Verdict::Fail && view.samples_us.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fence_is_three_ranges_above_the_upper_quartile() {
        assert_eq!(fence(&[90, 100, 100, 110, 120, 130, 140, 900]), Some(140 + 3 * 40));
        assert_eq!(fence(&[100; 8]), Some(130));
        assert_eq!(fence(&[]), None);
    }
}
