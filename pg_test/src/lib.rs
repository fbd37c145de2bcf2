//! The harness of the tests in `pg_test/tests`. `make test-cluster ONLY=file` runs one file of them.
//!
//! [`database()`] gives a test a new database on the server that all tests share. A test that restarts, crashes or
//! reconfigures its server starts a [`Cluster`] of its own. Every helper panics on failure, with the server's message.

mod cluster;
mod session;

pub use cluster::Cluster;
pub use postgres;
pub use session::{LastPlan, Session};

use std::time::{Duration, Instant};

/// A connection to a new database with the extension, on the shared server.
pub fn database() -> Session {
    Session::in_new_database(&cluster::shared_dir())
}

/// The greater of estimate/actual and actual/estimate, each taken as at least one row.
pub fn q_error(estimate: f64, actual: f64) -> f64 {
    let ratio = estimate.max(1.0) / actual.max(1.0);
    ratio.max(1.0 / ratio)
}

/// Polls until another process has made `done` true.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    /// Long enough for a loaded machine: this only keeps a broken test from hanging.
    const PATIENCE: Duration = Duration::from_secs(120);
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Sets up a file of `cases`, and returns its query.
pub fn case(name: &str) -> (Session, String) {
    let text = std::fs::read_to_string(format!("cases/{name}.sql")).unwrap();
    let (set_up, rest) = text.split_once("-- query").unwrap();
    let mut db = database();
    let (before, after) = set_up.split_once("VACUUM ANALYZE;").unwrap();
    for part in [before, "VACUUM ANALYZE", "SET max_parallel_workers_per_gather = 0", after] {
        db.run(part);
    }
    (db, rest.split("-- best").next().unwrap().trim().into())
}
