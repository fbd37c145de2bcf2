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

/// A new role that may read the tables of `public`, and its connection.
fn reader(db: &mut Session, name: &str) -> (String, Session) {
    let role = format!("{}_{name}", db.database);
    db.run(&format!("CREATE ROLE {role} LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}"));
    let session = db.another_as(&role);
    (role, session)
}
