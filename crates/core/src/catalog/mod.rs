//! The classical selectivity formulas, over the kind of statistics that `ANALYZE` keeps.
//!
//! A selectivity is the share of rows that a predicate keeps. The formulas never see a value of a column: the caller
//! compares values, and passes on which common values matched and where a constant cuts the histogram.

pub mod buckets;
pub mod column;
pub mod correlated;
pub mod histogram;
pub mod join;
pub mod logic;
pub mod text;

/// `value` as a share between 0 and 1. NaN, which damaged statistics can cause, becomes 0.
pub fn share(value: f64) -> f64 {
    if value > 0.0 { value.min(1.0) } else { 0.0 }
}

#[cfg(test)]
#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "found {found}, expected {expected}");
}
