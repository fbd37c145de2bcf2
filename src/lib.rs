//! The PostgreSQL side of pg_cardinal: hooks, catalog access, synopsis storage and SQL functions.
//!
//! The algorithms live in `cardinal-core`. This crate turns the server's structures into the core's, and back.

#![feature(alloc_error_hook)]

mod activity;
mod calibrate;
mod catalog;
mod feedback;
mod hints;
mod inspect;
mod pg;
mod planner;
mod sampling;
mod settings;
mod synopsis;

pgrx::pg_module_magic!();

/// Runs once, when the server loads the library.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::memory::install();
    pg::surroundings::install();
    settings::define();
    synopsis::install();
    pg::own_table::install();
    planner::install();
    feedback::install();
    activity::install();
    settings::reserve_prefix();
}
