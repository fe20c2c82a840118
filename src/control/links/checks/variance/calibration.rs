//! Learning B from the links that are up.
//!
//! A software switch's jitter follows the load on its machine from one second to the next, and the
//! bursts are part of that load. So a few links that are up are measured at the same time as the
//! link that is judged. Whoever causes load could widen B that way, and so it has a limit.

use std::collections::BTreeMap;

use super::{
    baseline::Samples,
    burst::{Burst, Order},
};
use crate::{
    config::VarianceRule,
    control::{
        api::LinkState,
        links::{
            LinkId,
            checks::{
                Cx,
                yardstick::{Yardstick, lower_quartile},
            },
        },
    },
    pipeline::Report,
};

/// The links that are measured for B.
const REFERENCES: usize = 3;
/// B is at most this many times what the links gave at their steadiest.
const MOST_WIDENING: u64 = 32;
/// The most intervals that a switch counts in one round.
const ENDLESS: u32 = u16::MAX as u32;

#[derive(Default)]
pub struct Calibration {
    /// The least B that each link has ever given by itself.
    steadiest: Yardstick,
    /// The B that the references last gave.
    latest: Option<u64>,
    references: BTreeMap<LinkId, Burst>,
}

impl Calibration {
    /// What the links that are up gave at their steadiest.
    pub fn typical(&mut self, cx: &Cx, id: &LinkId) -> Option<u64> {
        self.steadiest.typical(cx.config(), id, None)
    }

    /// A guess at B, from earlier measurements.
    pub fn expected(&mut self, cx: &Cx, id: &LinkId) -> Option<u64> {
        let latest = self.latest.or_else(|| self.typical(cx, id))?;
        self.limit_widening(cx, id, latest)
    }

    fn limit_widening(&mut self, cx: &Cx, id: &LinkId, baseline: u64) -> Option<u64> {
        Some(baseline.min(self.typical(cx, id)?.saturating_mul(MOST_WIDENING)))
    }

    /// B, from what each reference gives over its last `count` samples. `None` if none has enough.
    pub fn measured(
        &mut self,
        cx: &Cx,
        id: &LinkId,
        count: usize,
        figure: impl Fn(&Samples) -> u64,
    ) -> Option<u64> {
        let figures: Vec<_> = self.windows(count).map(|(_, samples)| figure(&samples)).collect();
        let only = figures.first().copied();
        let baseline = lower_quartile(figures, cx.config().switches.len()).or(only)?;
        self.limit_widening(cx, id, baseline)
    }

    fn windows(&self, count: usize) -> impl Iterator<Item = (&LinkId, Samples)> {
        let all = self.references.iter().map(move |(id, it)| (id, it.samples().latest(count)));
        all.filter(move |(_, samples)| 2 * samples.fewest() >= count)
    }

    /// Keeps what the references have shown during a whole round.
    pub fn remember(&mut self, cx: &mut Cx, rule: VarianceRule, count: usize, baseline: u64) {
        self.latest = Some(baseline);
        let windows = self.windows(count).map(|(id, it)| (id.clone(), it.own_baseline(rule)));
        for (id, own) in windows.collect::<Vec<_>>() {
            self.note(cx, &id, own);
        }
    }

    pub fn steadiest(&self, id: &LinkId) -> Option<u64> {
        self.steadiest.get(id)
    }

    /// Takes what a link that is up has just measured.
    pub fn note(&mut self, cx: &mut Cx, id: &LinkId, own: u64) {
        if self.steadiest(id).is_none_or(|steadiest| own < steadiest) {
            self.steadiest.set(id, own);
            cx.set_best(id, own);
        }
    }

    pub fn restore(&mut self, id: &LinkId, steadiest: u64) {
        self.steadiest.set(id, steadiest);
    }

    pub fn forget(&mut self, cx: &mut Cx, id: &LinkId) {
        self.steadiest.remove(id);
        self.release(cx, id);
    }

    /// Has the steadiest of the links that are free send bursts, until they are released.
    pub fn engage(&mut self, cx: &mut Cx, order: Order, is_free: impl Fn(&LinkId) -> bool) {
        let may_serve = |id: &LinkId| {
            let is_up = cx.is_in_touch(id) && cx.links.is(id, LinkState::Verified);
            is_up && is_free(id) && !self.references.contains_key(id)
        };
        for id in self.steadiest.best(REFERENCES.saturating_sub(self.references.len()), may_serve) {
            self.references.insert(id.clone(), Burst::start(cx, &id, order.with_samples(ENDLESS)));
        }
    }

    pub fn take(&mut self, cx: &mut Cx, id: &LinkId, side: usize, report: &Report) {
        let Some(burst) = self.references.get_mut(id) else { return };
        burst.take(side, report);
        if burst.results().is_some() {
            burst.renew(cx, id);
        }
    }

    pub fn release(&mut self, cx: &mut Cx, id: &LinkId) {
        if let Some(burst) = self.references.remove(id) {
            burst.end(cx, id);
        }
    }

    pub fn release_all(&mut self, cx: &mut Cx) {
        while let Some((id, burst)) = self.references.pop_first() {
            burst.end(cx, &id);
        }
    }
}
