//! The rows of one relation after its own filters.

mod histogram;
mod index_dive;
mod staleness;
mod subplans;
pub mod subquery;
pub mod table;
