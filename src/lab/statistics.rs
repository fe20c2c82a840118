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

/// The mean, and half the width of its 95% confidence interval if there are two values or more.
pub fn mean_and_error(values: &[f64]) -> (f64, Option<f64>) {
    /// Student's t for 1 to 9 degrees of freedom. From there on, it is near 2 + 2.5 / n.
    const T: [f64; 9] = [12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26];
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    let t = values.len().checked_sub(2).map(|at| T.get(at).copied().unwrap_or(2.0 + 2.5 / count));
    (mean, t.map(|t| t * (squares / (count - 1.0) / count).sqrt()))
}

/// A share in percent, and how far the farther end of Wilson's 95% interval is from it.
pub fn percent_and_error(count: usize, of: usize) -> (f64, f64) {
    const Z: f64 = 1.96;
    let (share, of) = (count as f64 / of as f64, of as f64);
    let centre = (share + Z * Z / (2.0 * of)) / (1.0 + Z * Z / of);
    let reach =
        Z * (share * (1.0 - share) / of + (Z / (2.0 * of)).powi(2)).sqrt() / (1.0 + Z * Z / of);
    (100.0 * share, 100.0 * ((centre - share).abs() + reach))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_intervals_are_those_of_the_tables() {
        let (mean, error) = mean_and_error(&[1.0, 2.0, 3.0]);
        assert!(mean == 2.0 && (error.unwrap() - 2.483).abs() < 0.01);
        assert_eq!(mean_and_error(&[5.0]), (5.0, None));
        let (percent, error) = percent_and_error(0, 200);
        assert!(percent == 0.0 && (error - 1.88).abs() < 0.01);
    }
}
