//! The arithmetic of the reports.

/// The greater of estimate/actual and actual/estimate, each taken as at least one row.
pub fn q_error(estimate: f64, actual: f64) -> f64 {
    let ratio = estimate.max(1.0) / actual.max(1.0);
    ratio.max(1.0 / ratio)
}

/// Interpolates between the two nearest values, like SQL's `percentile_cont`.
pub fn percentile(values: impl IntoIterator<Item = f64>, fraction: f64) -> Option<f64> {
    let mut sorted: Vec<_> = values.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    let rank = fraction * sorted.len().checked_sub(1)? as f64;
    let (low, high) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    Some(low + (high - low) * rank.fract())
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    percentile(values, 0.5)
}

pub fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let logs: Vec<_> = values.into_iter().map(f64::ln).collect();
    mean(&logs).map(f64::exp)
}

/// The best of a few runs, since the first is cold and noise only adds. Of many it is the median, which repeats better.
pub fn typical_time(times: &[f64]) -> Option<f64> {
    const MANY: usize = 20;
    percentile(times.iter().copied(), if times.len() < MANY { 0.0 } else { 0.5 })
}

/// Keeps the least time seen.
pub fn keep_best(best: &mut Option<f64>, time: f64) {
    *best = Some(best.map_or(time, |best| best.min(time)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn q_error_is_symmetric_and_counts_at_least_one_row() {
        assert_eq!([q_error(2.0, 8.0), q_error(8.0, 2.0), q_error(4.0, 0.0)], [4.0; 3]);
    }

    #[test]
    fn percentiles_interpolate() {
        assert_eq!(median([4.0, 1.0, 2.0, 10.0]), Some(3.0));
        assert_eq!(percentile([4.0, 1.0, 10.0], 1.0), Some(10.0));
        assert_eq!(median([]), None);
    }

    #[test]
    fn a_gain_and_an_equal_loss_cancel() {
        assert!((geometric_mean([8.0, 0.125, 27.0]).unwrap() - 3.0).abs() < 1e-12);
    }
}
