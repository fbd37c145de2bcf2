//! pg_cardinal's algorithms: statistics, row estimates, costs and join search.
//!
//! Nothing here knows PostgreSQL's structures. Data goes one way: a join graph, row estimates, costs, a plan.

pub mod catalog;
pub mod cost;
pub mod estimate;
pub mod feedback;
pub mod graph;
pub mod grouping;
pub mod guard;
pub mod heap;
pub mod hints;
pub mod histogram;
pub mod image;
pub mod model;
pub mod relset;
pub mod rewrite;
pub mod search;
pub mod stakes;
pub mod synopsis;
mod units;
mod verdict;

pub use units::{Rows, Selectivity};
pub use verdict::Verdict;

/// Keeps a divisor from zero. It is far below any count of rows or pages that matters.
const TINY: f64 = 1e-9;
