//! The server's entry points.

mod callbacks;
mod executor;
mod planner;
mod utility;

pub fn install() {
    utility::install();
    planner::install();
    executor::install();
}
