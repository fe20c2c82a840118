//! What a cable of this network measures, judged from the links that are up.

use std::collections::BTreeMap;

use crate::{config::Config, control::links::LinkId};

/// One figure for each link, of which less is better.
#[derive(Default)]
pub struct Yardstick {
    figures: BTreeMap<LinkId, u64>,
    /// As last worked out.
    typical: Option<u64>,
}

impl Yardstick {
    pub fn set(&mut self, id: &LinkId, figure: u64) {
        if self.figures.insert(id.clone(), figure) != Some(figure) {
            self.typical = None;
        }
    }

    pub fn remove(&mut self, id: &LinkId) {
        if self.figures.remove(id).is_some() {
            self.typical = None;
        }
    }

    pub fn get(&self, id: &LinkId) -> Option<u64> {
        self.figures.get(id).copied()
    }

    /// The links with the best figures, among those that are `wanted`.
    pub fn best(&self, count: usize, wanted: impl Fn(&LinkId) -> bool) -> Vec<LinkId> {
        let mut best: Vec<(u64, &LinkId)> = Vec::new();
        for (id, &figure) in &self.figures {
            let place = best.partition_point(|&(other, _)| other <= figure);
            if place < count && wanted(id) {
                best.insert(place, (figure, id));
                best.truncate(count);
            }
        }
        best.into_iter().map(|(_, id)| id.clone()).collect()
    }

    /// The figure to hold a link to. Where too few others are up, the link's own `earlier` figure
    /// counts as one of them, so a link that was removed cannot come back on easier terms.
    pub fn typical(&mut self, config: &Config, id: &LinkId, earlier: Option<u64>) -> Option<u64> {
        let figures = self.figures.values().copied();
        if self.figures.len() <= 2 {
            let earlier = earlier.filter(|_| self.figures.len() < 2 && self.get(id).is_none());
            return lower_quartile(figures.chain(earlier).collect(), config.switches.len());
        }
        if self.typical.is_none() {
            self.typical = lower_quartile(figures.collect(), config.switches.len());
        }
        self.typical
    }
}

/// A few slow links cannot raise it. One very short cable cannot lower it either: the best figure
/// is passed over, unless one cable is all that the network needs.
pub fn lower_quartile(mut figures: Vec<u64>, switches: usize) -> Option<u64> {
    let rank = if switches <= 2 && figures.len() <= 2 { 0 } else { (figures.len() / 4).max(1) };
    (rank < figures.len()).then(|| *figures.select_nth_unstable(rank).1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_one_short_cable_nor_a_slow_majority_sets_it() {
        assert_eq!(lower_quartile(vec![100, 2, 101], 4), Some(100));
        assert_eq!(lower_quartile(vec![900, 900, 100, 900, 101], 4), Some(101));
        assert_eq!(lower_quartile(vec![2], 3), None);
        assert_eq!(lower_quartile(vec![900, 100], 2), Some(100));
    }
}
