//! All that differs between the server's major versions.

mod executor;
mod maintenance;
mod planner;
mod rewrite;

pub use executor::*;
pub use maintenance::*;
pub use planner::*;
pub use rewrite::*;
