//! The ways to read one relation.

pub mod access;
pub mod candidates;
pub mod parameterization;
pub mod single;
