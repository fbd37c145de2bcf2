//! The rows of one relation after its own filters.
//!
//! [`table`] chooses the source. Where that is a sample, [`filters`] counts the rows that pass in it, and has the
//! [`histogram`] fallback, an [`index_dive`] and the [`staleness`] correction improve on that count.

mod extremes;
mod filters;
mod histogram;
mod index_dive;
mod scalar_subqueries;
mod staleness;
mod subplans;
pub mod subquery;
pub mod table;
