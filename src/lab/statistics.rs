//! Summaries of measurements.

/// The value that `share` of the values do not exceed, or the least for 0. Not a number if there are none.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (share * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// "Median (least–most)" in whole numbers, or nothing if there are no values.
pub fn median_and_range(values: &[f64]) -> String {
    let [least, middle, most] = [0.0, 0.5, 1.0].map(|share| quantile(values, share));
    if values.is_empty() { String::new() } else { format!("{middle:.0} ({least:.0}–{most:.0})") }
}
