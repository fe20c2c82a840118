//! Tukey's fence over link latencies (LINK-GUARD): a link whose median round trip is beyond
//! Q3 + 3 IQR of the verified links' round trips is an outlier.

use super::{LinkId, vetting::check};
use crate::{
    config::LinkCheck,
    control::{
        Controller,
        api::{CheckView, LinkState, Verdict},
    },
};

/// The value that this many quarters of the samples are below.
fn quartile(sorted: &[u64], quarters: usize) -> Option<u64> {
    sorted.get(sorted.len() * quarters / 4).copied()
}

fn fence(sorted: &[u64]) -> Option<u64> {
    let (lower, upper) = (quartile(sorted, 1)?, quartile(sorted, 3)?);
    // Round trips that are all alike would leave no room for another honest link.
    Some(upper + 3 * (upper - lower).max(upper.div_ceil(10)))
}

impl Controller {
    pub(super) fn judge_latency(&self, id: &LinkId, round_trips: &[u64]) -> CheckView {
        let mut sorted = round_trips.to_vec();
        sorted.sort();
        let Some(median) = quartile(&sorted, 2) else {
            return check(Verdict::Fail, "no round trip could be timed".into(), &[]);
        };
        let limit = match self.own_bound(id) {
            Some(bound) => Some((bound, "as declared")),
            None => fence(&self.yardstick(id)).map(|fence| (fence, "from the other links")),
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
        CheckView { samples_us: round_trips.to_vec(), ..check(verdict, evidence, &figures) }
    }

    /// In µs, for a link that is declared to be of another medium than the rest.
    fn own_bound(&self, id: &LinkId) -> Option<u64> {
        let bounds = &self.config.links.round_trip.bounds;
        id.ends().into_iter().filter_map(|end| Some(bounds.get(end)?.as_micros() as u64)).max()
    }

    /// The round trips of the other links that have passed, in order. Pooling them gives quartiles
    /// even where there is only one such link.
    fn yardstick(&self, id: &LinkId) -> Vec<u64> {
        let others = self.links.iter().filter(|(other, link)| {
            *other != id && link.state == LinkState::Verified && self.own_bound(other).is_none()
        });
        let views = others.filter_map(|(_, link)| {
            let view = |check: LinkCheck| link.checks.get(check.as_str());
            let timed = view(LinkCheck::Latency).or(view(LinkCheck::Bounce));
            timed.filter(|view| view.verdict == Verdict::Pass)
        });
        let mut pooled: Vec<u64> = views.flat_map(|view| view.samples_us.clone()).collect();
        pooled.sort();
        pooled
    }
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
