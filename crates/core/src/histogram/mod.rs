//! Histograms whose buckets count their own rows and distinct values, for values too rare for a sample.
//!
//! A value is an `i64` here: a number that keeps its type's order, or else a hash. A [`ValueCounter`] counts a column
//! in the full pass, a [`Kind`] cuts its values into buckets, and a [`HistogramEstimate`] from those is weighed against
//! the sample.

mod buckets;
mod counter;
mod estimate;
mod kinds;
#[cfg(test)]
mod tests;
mod v_optimal;

pub use buckets::Bucket;
pub use counter::{Frequency, ValueCounter};
pub use estimate::HistogramEstimate;
pub use kinds::Kind;

use std::ops::RangeInclusive;

/// One value's rows may well be none or twice its bucket's average.
const VALUE_ERROR: f64 = 1.0;

/// A stretch of a bucket averages over several values, and so is off by less.
const STRETCH_ERROR: f64 = 0.5;

/// Both lists ascend, and within each no two buckets overlap.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Histogram {
    /// Frequent values with a bucket each. Their rows are not in `spans`.
    pub singles: Vec<Bucket>,
    pub spans: Vec<Bucket>,
}

fn overlapping<'a>(buckets: &'a [Bucket], range: &RangeInclusive<i64>) -> &'a [Bucket] {
    let rest = &buckets[buckets.partition_point(|bucket| bucket.values.end() < range.start())..];
    &rest[..rest.partition_point(|bucket| bucket.values.start() <= range.end())]
}

impl Histogram {
    pub fn equal(&self, value: i64) -> HistogramEstimate {
        let found = match overlapping(&self.singles, &(value..=value)) {
            [] => overlapping(&self.spans, &(value..=value)),
            single => single,
        };
        let is_exact = found.iter().all(|bucket| bucket.values.start() == bucket.values.end());
        HistogramEstimate::new(buckets::rows_equal(found, value), if is_exact { 0.0 } else { VALUE_ERROR })
    }

    pub fn between(&self, range: RangeInclusive<i64>) -> HistogramEstimate {
        let (low, high) = (*range.start(), *range.end());
        if low >= high {
            return if low == high { self.equal(low) } else { HistogramEstimate::default() };
        }
        let part = |bucket: &Bucket| {
            let rows = buckets::rows_between(std::slice::from_ref(bucket), range.clone());
            if range.contains(bucket.values.start()) && range.contains(bucket.values.end()) {
                HistogramEstimate::new(rows, 0.0)
            } else {
                // Values may be far apart, as whole days are among microseconds, and a query tends to name one.
                HistogramEstimate::new(rows.max(bucket.rows / bucket.distinct.max(1.0)), STRETCH_ERROR)
            }
        };
        [&self.singles, &self.spans].into_iter().flat_map(|buckets| overlapping(buckets, &range)).map(part).sum()
    }

    pub fn bytes(&self) -> usize {
        (self.singles.len() + self.spans.len()) * size_of::<Bucket>()
    }
}

/// A float as a value of the same order: the zeros are equal, and NaN is greatest.
#[inline]
pub fn from_float(float: f64) -> i64 {
    let magnitude = float.abs().to_bits() as i64;
    match float {
        _ if float.is_nan() => i64::MAX,
        ..0.0 => -magnitude,
        _ => magnitude,
    }
}
