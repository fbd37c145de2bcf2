//! All that differs between the server's major versions.

mod planner;

pub use planner::*;
