//! Our own plan nodes: where each is chosen, what it reads, and how it behaves beside other transactions.

mod choice;
mod concurrency;
mod execution;

use cardinal_test::Session;
use serde_json::Value;

const SKIP_SCAN: &str = "Skip Scan";
const MERGE: &str = "Ordered Merge";
const ADAPTIVE: &str = "Adaptive Join";

/// 100,000 events of 20 sources, and a list that names six of those.
const TABLES: &str = "
    CREATE TABLE event (id int PRIMARY KEY, source int, at int, note text);
    INSERT INTO event SELECT i, i % 20, i / 7, 'n' || i % 1000 FROM generate_series(1, 100000) i;
    CREATE INDEX ON event (source, at);
    CREATE TABLE followed AS SELECT i * 3 AS source, i AS rank FROM generate_series(1, 6) i";

const LATEST: &str = "SELECT DISTINCT ON (source) source, at FROM event ORDER BY source, at DESC";
const FEED: &str = "SELECT at FROM event JOIN followed USING (source) ORDER BY at DESC LIMIT 30";

/// The events after a cut-off that planning cannot see, each with the next.
fn recent(cut_off: u32) -> String {
    format!("SELECT count(b.note) FROM event a JOIN event b ON b.id = a.id + 1 WHERE a.id > (SELECT {cut_off})")
}

fn fill(mut db: Session) -> Session {
    db.run(TABLES);
    db.run("VACUUM ANALYZE");
    db.run("SET max_parallel_workers_per_gather = 0");
    db
}

fn events() -> Session {
    fill(cardinal_test::database())
}

fn find(plan: &Value, node: &str) -> Option<Value> {
    let is_it = plan["Custom Plan Provider"] == format!("Cardinal {node}");
    is_it.then(|| plan.clone()).or_else(|| plan["Plans"].as_array()?.iter().find_map(|input| find(input, node)))
}

#[track_caller]
fn has(db: &mut Session, query: &str, node: &str) -> bool {
    let found = find(&db.explain(query), node).is_some();
    db.assert_planned();
    found
}

/// The node as `EXPLAIN ANALYZE` shows it. The query gives stock's rows.
#[track_caller]
fn run(db: &mut Session, query: &str, node: &str) -> Value {
    db.assert_same_rows(query);
    let plan = db.explain_analyze(query);
    db.assert_planned();
    assert_eq!(db.notices().iter().find(|notice| notice.starts_with("WARNING")), None, "{query}");
    find(&plan, node).unwrap_or_else(|| panic!("no {node} for {query}: {plan:#}"))
}
