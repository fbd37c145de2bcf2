//! Access paths, join search and cost models, as they show in the plans that run.

mod costs;
mod effort;
mod extensions;
mod faults;
mod jit;
mod search;
mod settings;

use cardinal_test::{Session, database};

/// A database with a case's tables, and its query.
fn case(text: &str) -> (Session, String) {
    let (setup, query) = text.split_once("-- query").unwrap();
    let mut db = database();
    db.run(setup);
    (db, query.trim().trim_end_matches(';').into())
}

/// The node types of our plan for a query.
#[track_caller]
fn nodes(db: &mut Session, query: &str) -> Vec<String> {
    let types = db.node_types(query);
    db.assert_planned();
    types
}

#[track_caller]
fn has(db: &mut Session, query: &str, node: &str) -> bool {
    nodes(db, query).iter().any(|found| found == node)
}
