//! A histogram's answer, and how it is weighed against the few sampled rows that pass.
//!
//! Each counts in inverse proportion to its variance. A bucket says 10 rows, give or take 10. One sampled row that
//! stands for 31 has a variance of 10 * 30, and so a quarter of the say: 15.25 rows.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct HistogramEstimate {
    pub rows: f64,
    pub variance: f64,
}

impl HistogramEstimate {
    /// `error` is the standard deviation as a fraction of the rows.
    pub fn new(rows: f64, error: f64) -> HistogramEstimate {
        HistogramEstimate { rows, variance: (rows * error).powi(2) }
    }

    /// For a table that has grown this many times.
    pub fn scaled(self, factor: f64) -> HistogramEstimate {
        HistogramEstimate { rows: self.rows * factor, variance: self.variance * factor * factor }
    }

    /// A number that would be unlucky but no surprise.
    pub fn high(self) -> f64 {
        self.rows + crate::estimate::PESSIMISM * self.variance.sqrt()
    }

    /// Takes in that `hits` sampled rows pass and stand for `rows`, where the average one stands for `mean_weight`.
    pub fn blended(self, hits: f64, rows: f64, mean_weight: f64) -> HistogramEstimate {
        // The rows that were missed are probably like those that were hit; one average row keeps that in doubt.
        let weight = (rows + mean_weight) / (hits + 1.0);
        let sampling_variance = self.rows * (weight - 1.0).max(0.0);
        let say = if self.variance > 0.0 { self.variance / (self.variance + sampling_variance) } else { 0.0 };
        HistogramEstimate {
            rows: (self.rows + say * (rows - self.rows)).max(hits),
            variance: self.variance * (1.0 - say),
        }
    }
}

impl std::iter::Sum for HistogramEstimate {
    fn sum<I: Iterator<Item = HistogramEstimate>>(estimates: I) -> HistogramEstimate {
        estimates.fold(HistogramEstimate::default(), |a, b| HistogramEstimate {
            rows: a.rows + b.rows,
            variance: a.variance + b.variance,
        })
    }
}
