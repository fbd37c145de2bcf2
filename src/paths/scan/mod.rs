//! The ways to read one relation.

pub mod access;
pub mod candidates;
pub mod costing;
pub mod head_start;
mod hinted;
pub mod index_access;
pub mod parameterization;
pub mod single;
