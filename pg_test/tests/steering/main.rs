//! What steers a plan besides estimates and costs: the guard, hints, feedback, the plan cache, and faults.

mod activity;
mod corrections;
mod feedback;
mod guard;
mod hint_sources;
mod hints;
mod prepared;
mod recurring;

use cardinal_test::Session;

/// The plan on one line, without costs.
fn plan(db: &mut Session, query: &str) -> String {
    db.text(&format!("EXPLAIN (COSTS OFF) {query}")).split_whitespace().collect::<Vec<_>>().join(" ")
}
