//! Learning B from the links that are up.
//!
//! A software switch's jitter follows the load on its machine, so B is measured again shortly
//! before a new link is. Whoever causes load could widen it that way, and so it has a limit.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use crate::control::{
    api::LinkState,
    links::{
        LinkId,
        checks::{Cx, yardstick::Yardstick},
    },
};

/// How long a measurement of B is used for new links.
const STANDS: Duration = Duration::from_secs(10);
/// The links that are measured for it.
const REFERENCES: usize = 3;
/// B is at most this many times what the links gave at their steadiest.
const MOST_WIDENING: u64 = 16;

#[derive(Default)]
pub struct Calibration {
    /// The B that each link would give by itself: the least ever, and the one since `began`.
    steadiest: Yardstick,
    lately: Yardstick,
    began: Option<SystemTime>,
    /// The links that are being measured for B alone.
    references: BTreeSet<LinkId>,
}

impl Calibration {
    pub fn baseline(&mut self, cx: &Cx, id: &LinkId) -> Option<u64> {
        let steadiest = self.steadiest.typical(cx.config(), id, None)?;
        let lately = self.lately.typical(cx.config(), id, None).unwrap_or(steadiest);
        Some(lately.min(steadiest.saturating_mul(MOST_WIDENING)))
    }

    pub fn steadiest(&self, id: &LinkId) -> Option<u64> {
        self.steadiest.get(id)
    }

    /// Takes what a link that is up has just measured.
    pub fn note(&mut self, cx: &mut Cx, id: &LinkId, own: u64) {
        self.began.get_or_insert(cx.net.env.now);
        self.lately.set(id, own);
        if self.steadiest(id).is_none_or(|steadiest| own < steadiest) {
            self.steadiest.set(id, own);
            cx.set_best(id, own);
        }
    }

    pub fn restore(&mut self, id: &LinkId, steadiest: u64) {
        self.steadiest.set(id, steadiest);
    }

    pub fn forget(&mut self, id: &LinkId) {
        self.steadiest.remove(id);
        self.lately.remove(id);
        self.references.remove(id);
    }

    /// The links to be measured now, if B is stale.
    pub fn renew(&mut self, cx: &Cx) -> Vec<LinkId> {
        if self.is_under_way() || self.began.is_some_and(|began| cx.net.env.since(began) < STANDS) {
            return Vec::new();
        }
        (self.lately, self.began) = Default::default();
        let mut references = self.steadiest.best(REFERENCES);
        references.retain(|id| cx.is_in_touch(id) && cx.links.is(id, LinkState::Verified));
        self.references.extend(references.iter().cloned());
        references
    }

    pub fn is_under_way(&self) -> bool {
        !self.references.is_empty()
    }

    /// Says whether the link was being measured for B.
    pub fn end_reference(&mut self, cx: &Cx, id: &LinkId) -> bool {
        let was = self.references.remove(id);
        if was {
            self.began = Some(cx.net.env.now);
        }
        was
    }
}
