//! `variance_rule`: S, B and TV, turned into bounds that the switch can compare without dividing.

use std::ops::RangeInclusive;

use crate::{
    config::{PortNo, VarianceConfig},
    pipeline::{Content, Entry, Slot, p4},
};

/// B under the paper's rule while nothing better is known, in µs². It is the paper's own scale.
pub(crate) const WIDEST_BASELINE: u64 = 1_000_000_000;

/// Measures the intervals between the discovery frames that reach a port, as the paper does. Each
/// new `round`, never 0, starts afresh.
pub fn variance_rule(port: PortNo, rule: Option<(u32, &VarianceConfig)>) -> Entry {
    let action = rule.map(|(round, config)| measure(round, config));
    (Slot::row(&p4::VARIANCE_RULE, port.into(), 0), action.map(Content::action))
}

/// Measures the jitter of the fastest in each `group` of them, against the sender's stamps. It is
/// capped at so many µs either way.
pub(crate) fn jitter_rule(
    port: PortNo,
    round: u32,
    config: &VarianceConfig,
    cap: u32,
    group: u32,
) -> Entry {
    let p4::Measure { new_round, intervals, at_least, at_most } = measure(round, config);
    let (most, frames) = (cap.into(), group.into());
    let action = p4::MeasureJitter { new_round, intervals, at_least, at_most, most, frames };
    (Slot::row(&p4::VARIANCE_RULE, port.into(), 0), Some(Content::action(action)))
}

/// The values that pass, in the switch's terms: S² times the variance.
pub(crate) fn passing_sums(config: &VarianceConfig) -> RangeInclusive<u128> {
    let baseline = if config.baseline == 0 { WIDEST_BASELINE } else { config.baseline };
    let scaled = u128::from(config.samples).pow(2) * u128::from(baseline);
    let tolerance = u128::from(config.tolerance);
    let least = if config.two_sided { 100u128.saturating_sub(tolerance) } else { 0 };
    scaled.saturating_mul(least).div_ceil(100)..=scaled.saturating_mul(100 + tolerance) / 100
}

fn measure(round: u32, config: &VarianceConfig) -> p4::Measure {
    let (at_least, at_most) = passing_sums(config).into_inner();
    p4::Measure { new_round: round.into(), intervals: config.samples.into(), at_least, at_most }
}
