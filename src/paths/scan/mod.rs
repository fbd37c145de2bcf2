//! The ways to read one relation.

pub mod access;
pub mod candidates;
pub mod costing;
mod hinted;
pub mod index_access;
pub mod parameterization;
pub mod single;
