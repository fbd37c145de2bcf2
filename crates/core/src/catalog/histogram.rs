//! Ranges on a histogram whose buckets hold equal numbers of rows.
//!
//! Of 10 buckets with the bounds 0, 993, 1997, ..., `x < 1000` takes the first and 7 / 1004 of the second: 0.100697.

use super::clamp_fraction;
use crate::Selectivity;

/// Rows beyond the histogram's ends may have been missed or added since, so such a range keeps this part of a bucket.
const BEYOND_THE_ENDS: f64 = 0.01;

/// Where one end of a range cuts the histogram. Cuts compare in the column's order.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Cut {
    BeforeAll,
    /// With this fraction of the rows before it.
    Within(f64),
    AfterAll,
}

impl Cut {
    fn rows_before(self) -> f64 {
        match self {
            Cut::BeforeAll => 0.0,
            Cut::Within(before) => before,
            Cut::AfterAll => 1.0,
        }
    }
}

/// A histogram, known by its size alone.
#[derive(Clone, Copy, Debug)]
pub struct EquiDepthHistogram {
    buckets: usize,
}

impl EquiDepthHistogram {
    /// None with fewer than two bounds.
    pub fn with_bounds(bounds: usize) -> Option<EquiDepthHistogram> {
        (bounds >= 2).then(|| EquiDepthHistogram { buckets: bounds - 1 })
    }

    /// Finds a cut by bisection. `is_before` tells whether a bound lies before it, and `position` how far it lies
    /// into the bucket that starts at a bound.
    pub fn cut(self, mut is_before: impl FnMut(usize) -> bool, position: impl FnOnce(usize) -> f64) -> Cut {
        let (mut before, mut after) = (0, self.buckets + 1);
        while before < after {
            let middle = before.midpoint(after);
            if is_before(middle) { before = middle + 1 } else { after = middle }
        }
        match before.checked_sub(1) {
            None => Cut::BeforeAll,
            Some(bucket) if bucket == self.buckets => Cut::AfterAll,
            Some(bucket) => Cut::Within((bucket as f64 + clamp_fraction(position(bucket))) / self.buckets as f64),
        }
    }

    /// The fraction of the histogram's rows between two cuts, where it describes `values` distinct values.
    pub fn between(self, from: Cut, to: Cut, values: f64) -> Selectivity {
        if from > to {
            Selectivity::NONE
        } else if misses(from, to) {
            Selectivity::new(BEYOND_THE_ENDS / self.buckets as f64)
        } else {
            // However narrow, a range is taken to hold a value: `BETWEEN 5 AND 5` is `= 5`.
            Selectivity::clamped((to.rows_before() - from.rows_before()).max(1.0 / values))
        }
    }
}

/// Whether a range lies wholly outside the histogram.
pub fn misses(from: Cut, to: Cut) -> bool {
    from == Cut::AfterAll || to == Cut::BeforeAll
}

/// How far `value` lies from `low` towards `high`; halfway if infinity, NaN or equal bounds leave no answer.
pub fn position(low: f64, value: f64, high: f64) -> f64 {
    let width = high - low;
    if width.is_finite() && width > 0.0 && !value.is_nan() { clamp_fraction((value - low) / width) } else { 0.5 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::assert_near;

    const BOUNDS: [f64; 11] = [0., 993., 1997., 3050., 4040., 5036., 5957., 7057., 8029., 9016., 9995.];

    fn cut(bounds: &[f64], value: f64) -> Cut {
        let histogram = EquiDepthHistogram::with_bounds(bounds.len()).unwrap();
        histogram.cut(|at| bounds[at] < value, |at| position(bounds[at], value, bounds[at + 1]))
    }

    fn between(bounds: &[f64], from: f64, to: f64) -> f64 {
        EquiDepthHistogram::with_bounds(bounds.len())
            .unwrap()
            .between(cut(bounds, from), cut(bounds, to), 10_000.0)
            .get()
    }

    #[test]
    fn a_range_takes_whole_buckets_and_a_linear_part_of_the_cut_one() {
        assert_near(between(&BOUNDS, f64::MIN, 1000.0), 0.100697, 1e-6);
        let hundreds: Vec<f64> = (0..=100).map(|at| f64::from(at) * 100.0).collect();
        assert_near(between(&hundreds, f64::MIN, 240.0), 0.024, 1e-12);
        assert_near(between(&hundreds, 240.0, 1240.0), 0.1, 1e-12);
    }

    #[test]
    fn a_point_holds_one_value_and_a_reversed_range_none() {
        assert_eq!(between(&BOUNDS, 500.0, 500.0), 1e-4);
        assert_eq!(between(&BOUNDS, 600.0, 500.0), 0.0);
    }

    #[test]
    fn a_range_beyond_the_ends_is_small_but_not_empty() {
        assert_eq!(between(&BOUNDS, 20_000.0, f64::MAX), 0.001);
        assert_eq!(between(&BOUNDS, f64::MIN, -1.0), 0.001);
    }

    #[test]
    fn a_bucket_without_a_finite_width_is_cut_in_half() {
        assert_eq!(cut(&[f64::NEG_INFINITY, 0.0, f64::INFINITY], 7.0), Cut::Within(0.75));
        assert_eq!([position(0.0, 1.0, f64::NAN), position(0.0, f64::NAN, 1.0), position(1.0, 1.0, 1.0)], [0.5; 3]);
    }
}
