//! A query block and its join graph.

pub mod graph;
