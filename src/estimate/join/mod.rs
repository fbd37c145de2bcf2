//! The rows of joins: gives the core estimator what it asks of a query block.

pub mod block;
mod conditions;
mod statistics;
mod stock;
mod wander_join;
