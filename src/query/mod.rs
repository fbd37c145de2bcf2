//! A query block and its join graph.

#![forbid(unsafe_code)]

mod block;
mod graph;
pub mod subquery;

pub use block::{Origin, QueryBlock};
pub use graph::{TableCounts, join_kind};
