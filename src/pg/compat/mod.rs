//! All that differs between the server's major versions.

mod maintenance;
mod planner;

pub use maintenance::*;
pub use planner::*;
