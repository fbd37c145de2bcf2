//! All that differs between the server's major versions.

mod executor;
mod maintenance;
mod planner;

pub use executor::*;
pub use maintenance::*;
pub use planner::*;
