//! Runs a query's own filters and join keys on the tables' samples.

mod evaluator;
mod filter;
mod keys;
pub mod privacy;
mod range;
mod table;

pub use evaluator::{Budget, is_evaluating};
pub use filter::Filtered;
pub use keys::paired_keys;
pub use table::SampledTable;
