//! The longest round trip that a link may have.

use std::time::Duration;

use crate::{
    config::{Config, RoundTripConfig},
    control::links::{
        LinkId,
        checks::{Cx, yardstick::Yardstick},
    },
};

/// A round trip passes through a pipeline twice, and is given as much again for the way between.
const TRANSITS_IN_A_ROUND_TRIP: u32 = 4;
const HIGHEST_CEILING: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bound {
    pub micros: u64,
    /// What a new link must meet to pass with no further look.
    pub at_once: u64,
    /// Where the figure comes from.
    pub basis: &'static str,
}

impl Bound {
    fn new(time: Duration, basis: &'static str) -> Self {
        let micros = time.as_micros() as u64;
        Self { micros, at_once: micros, basis }
    }

    fn learned(time: Duration) -> Self {
        let bound = Self::new(time, "from the faster links");
        Self { at_once: bound.micros * 2 / 3, ..bound }
    }

    pub fn is_learned(&self) -> bool {
        self.at_once < self.micros
    }

    /// How far a link in use may drift beyond it. A declared bound allows nothing.
    pub fn slack(&self) -> u64 {
        (self.micros - self.at_once) * 3 / 2
    }

    /// As declared; else from the fastest round trips of the links that are up. Each of those
    /// only ever falls, so load cannot widen the bound.
    pub fn of(cx: &Cx, id: &LinkId, yardstick: &mut Yardstick) -> Self {
        if let Some(declared) = declared_bound(cx.config(), id) {
            return Self::new(declared, "as declared");
        }
        let config = &cx.config().links.round_trip;
        let ceiling = ceiling(config, slower_transit(cx, id));
        let typical = yardstick.typical(cx.config(), id, cx.best(id));
        let learned = typical.map(|micros| micros as f64 * config.factor / 1e6);
        let learned = learned.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let learned = learned.map(|it| Self::learned(it.max(config.floor)));
        learned.filter(|learned| learned.micros < ceiling.micros).unwrap_or(ceiling)
    }
}

/// The bound that is declared for this link alone, as one of another medium than the rest.
pub fn own_bound(config: &Config, id: &LinkId) -> Option<Duration> {
    let bounds = &config.links.round_trip.bounds;
    id.ends().into_iter().filter_map(|end| bounds.get(end).map(|bound| **bound)).max()
}

pub fn declared_bound(config: &Config, id: &LinkId) -> Option<Duration> {
    own_bound(config, id).or(config.links.round_trip.bound)
}

/// The least that the link's slower switch has taken over a message.
pub fn slower_transit(cx: &Cx, id: &LinkId) -> Duration {
    let [a, b] = id.ends().map(|end| cx.net.fabric.transit(&end.switch));
    a.max(b).unwrap_or_default()
}

/// The default ceiling gives way to switches that are too slow to meet it over any cable.
fn ceiling(config: &RoundTripConfig, transit: Duration) -> Bound {
    let needed = transit.saturating_mul(TRANSITS_IN_A_ROUND_TRIP);
    if config.ceiling == RoundTripConfig::default().ceiling && needed > config.ceiling {
        Bound::new(needed.min(HIGHEST_CEILING), "from the speed of its switches")
    } else {
        Bound::new(config.ceiling, "the ceiling")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_default_ceiling_follows_slow_switches_and_only_so_far() {
        let micros = |config: &RoundTripConfig, transit| {
            ceiling(config, Duration::from_micros(transit)).micros
        };
        let usual = RoundTripConfig::default();
        assert_eq!([5, 250, 900, 90_000].map(|it| micros(&usual, it)), [1000, 1000, 3600, 20_000]);
        assert_eq!(micros(&RoundTripConfig { ceiling: usual.ceiling / 2, ..usual }, 900), 500);
    }
}
