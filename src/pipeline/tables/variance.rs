//! `variance_rule`: S, B and TV, turned into bounds that the switch can compare without dividing.

use crate::{
    config::{PortNo, VarianceConfig},
    pipeline::{Content, Entry, Slot, p4},
};

/// Measures the discovery frames that reach a port. Each new `round`, never 0, starts afresh.
pub fn variance_rule(port: PortNo, rule: Option<(u32, &VarianceConfig)>) -> Entry {
    let action = rule.map(|(round, config)| {
        // The switch computes S² times the variance.
        let scaled = u128::from(config.samples).pow(2) * u128::from(config.baseline);
        let tolerance = u128::from(config.tolerance);
        let least = if config.two_sided { 100u128.saturating_sub(tolerance) } else { 0 };
        p4::Measure {
            new_round: round.into(),
            intervals: config.samples.into(),
            at_least: scaled.saturating_mul(least).div_ceil(100),
            at_most: scaled.saturating_mul(100 + tolerance) / 100,
        }
    });
    (Slot::row(&p4::VARIANCE_RULE, port.into(), 0), action.map(Content::action))
}
