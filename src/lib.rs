//! The PostgreSQL side of pg_cardinal. The algorithms live in `cardinal-core`; this crate turns the server's structures
//! into the core's, and back.
//!
//! The modules are layers, listed here from the top. Each imports only from those below it. Start at [`planner`].

#![feature(alloc_error_hook)]

mod api;
mod hooks;

mod planner;

mod guard;

mod rewrite;

mod paths;

mod cost;

mod estimate;

mod feedback;
mod hints;

mod executor;

mod query;

mod sampling;

mod stats;

mod settings;
mod trace;

mod pg;

pgrx::pg_module_magic!();

/// Runs once, when the server loads the library.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::memory::install();
    pg::surroundings::install();
    settings::define();
    stats::synopsis::install();
    feedback::install();
    guard::install();
    trace::activity::install();
    executor::install();
    hooks::install();
    settings::reserve_prefix();
}
