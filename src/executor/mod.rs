//! Our plan nodes. Each is a `CustomScan` that drives nodes of the server, which test all conditions and compute all
//! columns. So a node only decides which rows its inputs are asked for, and in which order those are passed on.
//!
//! An error in an input jumps over our frames, so that it reaches the user whole. No frame that runs an input may
//! therefore hold a value with a destructor. All such values are in the node, which the query's memory context drops.

mod adaptive_join;
mod callbacks;
mod fed_rows;
mod index_scan;
mod input;
mod merge_keys;
mod ordered_merge;
mod plan;
mod prefixes;
mod row_order;
mod skip_scan;

pub use ordered_merge::max_cursors;
pub use plan::{Operator, Skipping, Tail, expected_nodes, install};
