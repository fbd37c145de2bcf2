//! The classical selectivity formulas, over the kind of statistics that `ANALYZE` keeps.
//!
//! A selectivity is the fraction of rows that a predicate keeps. The formulas never see a value of a column: the caller
//! compares values, and passes on which common values matched and where a constant cuts the histogram.

pub mod column;
pub mod correlated;
pub mod histogram;
pub mod join;
pub mod logic;
pub mod text;

/// A term of a formula, brought between 0 and 1.
fn clamp_fraction(value: f64) -> f64 {
    crate::Selectivity::clamped(value).get()
}

#[cfg(test)]
#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "found {found}, expected {expected}");
}
