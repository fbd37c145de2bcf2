//! The server's entry points.

mod callbacks;
mod executor;
mod functions;
mod invalidation;
mod object_access;
mod planner;
mod shared_memory;
mod utility;
mod workers;

pub fn install() {
    invalidation::install();
    object_access::install();
    workers::install();
    shared_memory::install();
    utility::install();
    planner::install();
    callbacks::install();
    executor::install();
    functions::install();
}
