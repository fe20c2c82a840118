//! B, the variance of a cable, and what follows from it.

use crate::config::VarianceRule;

/// Jitter counts for at most this many of a cable's standard deviations. A stall of the switch is
/// then one poor sample among many, where it would outweigh them all.
const CAP: f64 = 1.5;
/// Added to a learned B, in µs². Two cables of a software switch differ by this much, however
/// steady they are.
const ALLOWANCE: u64 = 30;
/// B for jitter while too few links are up to learn it from, in µs².
pub const FIRST_BASELINE: u64 = 1000 * 1000;

/// The most that one sample counts for, in µs.
pub fn cap(baseline: u64) -> u32 {
    (CAP * (baseline as f64).sqrt()).ceil().max(1.0) as u32
}

/// What a link's two ends have received, in µs, before any cap.
#[derive(Default, Clone)]
pub struct Samples(pub [Vec<f64>; 2]);

impl Samples {
    /// The count at the end that has fewer.
    pub fn fewest(&self) -> usize {
        self.0[0].len().min(self.0[1].len())
    }

    pub fn latest(&self, count: usize) -> Self {
        Self(self.0.each_ref().map(|all| all[all.len().saturating_sub(count)..].to_vec()))
    }

    /// The B that this link alone would give.
    pub fn own_baseline(&self, rule: VarianceRule) -> u64 {
        match rule {
            VarianceRule::Paper => self.mean(|samples| variance(samples.iter().copied())),
            VarianceRule::Jitter => self.mean(own_variance),
        }
    }

    /// The B that it gives if its samples are capped as another link's were.
    pub fn capped_baseline(&self, cap: u32) -> u64 {
        self.mean(|samples| capped_variance(samples, cap.into()))
    }

    fn mean(&self, figure: impl Fn(&[f64]) -> f64) -> u64 {
        let [a, b] = self.0.each_ref().map(|samples| figure(samples));
        (a.midpoint(b).round() as u64).saturating_add(ALLOWANCE)
    }
}

fn variance(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let count = values.clone().count().max(1) as f64;
    let mean = values.clone().sum::<f64>() / count;
    values.map(|value| (value - mean).powi(2)).sum::<f64>() / count
}

fn capped_variance(jitter: &[f64], cap: f64) -> f64 {
    variance(jitter.iter().map(|value| value.clamp(-cap, cap)))
}

/// The B that these samples give back as their variance when they are capped for that same B.
/// This is Huber's estimate of scale, which a large share of outliers leaves near the truth.
fn own_variance(jitter: &[f64]) -> f64 {
    let mut estimate = variance(jitter.iter().copied());
    for _ in 0..100 {
        let next = capped_variance(jitter, CAP * estimate.sqrt());
        if next > estimate * 0.999 {
            break;
        }
        estimate = next;
    }
    estimate
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalls_hardly_change_a_links_own_baseline() {
        let steady: Vec<f64> = (-20..=20).cycle().take(410).map(f64::from).collect();
        let stalled = [steady.clone(), [5000.0, -5000.0].repeat(10)].concat();
        let own_baseline =
            |it: &[f64]| Samples([it.to_vec(), it.to_vec()]).own_baseline(VarianceRule::Jitter);
        let [steady, stalled] = [steady, stalled].map(|it| own_baseline(&it));
        assert!((150..=170).contains(&steady) && (steady..steady * 3 / 2).contains(&stalled));
        assert_eq!(own_baseline(&[0.0; 9]), ALLOWANCE);
    }
}
