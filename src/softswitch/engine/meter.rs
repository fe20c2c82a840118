//! The two-rate three-colour marker of RFC 2698, colour-blind.

use crate::p4rt::v1::MeterConfig;

pub const GREEN: u128 = 0;
const YELLOW: u128 = 1;
const RED: u128 = 2;

/// Tokens are counted in millionths, so that a microsecond at any rate adds a whole number.
const UNIT: u64 = 1_000_000;

#[derive(Debug, Clone)]
pub struct Meter {
    pub config: MeterConfig,
    committed: u64,
    peak: u64,
    last_micros: u64,
}

impl Meter {
    /// `config` has no negative number, and bursts that fit 32 bits. The buckets start full.
    pub fn new(config: MeterConfig) -> Self {
        Self { config, committed: u64::MAX, peak: u64::MAX, last_micros: 0 }
    }

    pub fn mark(&mut self, size: u64, now_micros: u64) -> u128 {
        let elapsed = now_micros.saturating_sub(self.last_micros);
        self.last_micros += elapsed;
        let refill = |tokens: u64, rate: i64, burst: i64| {
            tokens.saturating_add(elapsed.saturating_mul(rate as u64)).min(burst as u64 * UNIT)
        };
        self.committed = refill(self.committed, self.config.cir, self.config.cburst);
        self.peak = refill(self.peak, self.config.pir, self.config.pburst);

        let cost = size * UNIT;
        let Some(peak) = self.peak.checked_sub(cost) else { return RED };
        self.peak = peak;
        let Some(committed) = self.committed.checked_sub(cost) else { return YELLOW };
        self.committed = committed;
        GREEN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bursts_run_out_and_refill_at_the_rate() {
        let mut meter = Meter::new(MeterConfig { cir: 10, cburst: 2, pir: 20, pburst: 3 });
        let mut burst = |now| [(); 4].map(|()| meter.mark(1, now));
        assert_eq!(burst(0), [GREEN, GREEN, YELLOW, RED]);
        assert_eq!(burst(49_999), [RED; 4]);
        assert_eq!(burst(100_000), [GREEN, YELLOW, RED, RED]);
        assert_eq!(burst(u64::MAX), [GREEN, GREEN, YELLOW, RED]);
    }
}
