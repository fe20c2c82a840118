//! B, the variance of a cable, and what follows from it.

/// Jitter counts for at most this many of a cable's standard deviations. A stall of the switch is
/// then one poor sample among many, where it would outweigh them all.
const CAP: f64 = 1.5;
/// The least B that is learned, in µs². A software switch's own jitter varies by this much from
/// one moment to the next.
pub const STEADIEST: u64 = 100;
/// B for jitter while too few links are up to learn it from, in µs².
pub const FIRST_BASELINE: u64 = 1000 * 1000;

/// The most that one sample counts for, in µs.
pub fn cap(baseline: u64) -> u32 {
    (CAP * (baseline as f64).sqrt()).ceil().max(1.0) as u32
}

pub fn variance(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let count = values.clone().count().max(1) as f64;
    let mean = values.clone().sum::<f64>() / count;
    values.map(|value| (value - mean).powi(2)).sum::<f64>() / count
}

/// The B that these samples give back as their variance when they are capped for that same B.
/// This is Huber's estimate of scale, which a large share of outliers leaves near the truth.
pub fn own_baseline(jitter: &[f64]) -> u64 {
    let mut estimate = variance(jitter.iter().copied());
    for _ in 0..100 {
        let cap = CAP * estimate.sqrt();
        let next = variance(jitter.iter().map(|value| value.clamp(-cap, cap)));
        if next > estimate * 0.999 {
            break;
        }
        estimate = next;
    }
    (estimate.round() as u64).max(STEADIEST)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalls_hardly_change_a_links_own_baseline() {
        let steady: Vec<f64> = (-20..=20).cycle().take(410).map(f64::from).collect();
        let stalled = [steady.clone(), [5000.0, -5000.0].repeat(10)].concat();
        let [steady, stalled] = [steady, stalled].map(|it| own_baseline(&it));
        assert!((120..=140).contains(&steady) && (steady..steady * 3 / 2).contains(&stalled));
        assert_eq!(own_baseline(&[0.0; 9]), STEADIEST);
    }
}
