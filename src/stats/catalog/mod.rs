//! The catalog estimator: reads `pg_statistic`, extended statistics and keys, and applies the core's formulas.
//!
//! A value from the statistics reaches a function only if the user may read the column or the function is leakproof.

mod column;
mod extended;
mod filter;
mod join;
mod keys;
mod operator;
mod predicate;
mod range;
mod skew;
mod values;

pub use crate::pg::statistics::correlation;
pub use column::ColumnStatistics;
pub use filter::filter_selectivity;
pub use join::{composite_selectivity, distinct_values, equality_selectivity, null_fraction};
pub use skew::{commonest_and_rare_value, self_join_selectivity};
