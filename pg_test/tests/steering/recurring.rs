//! A statement that recurs goes to the planner whose plan is faster.

use crate::plan;
use cardinal_test::{Session, database};

/// Scanning the table sleeps on each of its first ten rows; the index reaches the one wanted row at once.
const QUERY: &str = "SELECT * FROM t WHERE nap(id) AND id BETWEEN 900 AND 900";

/// With `settings` that make one of the planners scan the table.
fn napping(settings: &str) -> Session {
    let mut db = database();
    db.run(&format!(
        "CREATE TABLE t AS SELECT generate_series(1, 5000) id; CREATE INDEX ON t (id); ANALYZE t;
         CREATE FUNCTION nap(int) RETURNS bool COST 0.001 LANGUAGE plpgsql AS
             'BEGIN PERFORM pg_sleep(0.02) WHERE $1 <= 10; RETURN true; END';
         SET cardinal.feedback = on; {settings}"
    ));
    db
}

const WE_SCAN: &str = "SET cardinal.cost_model = system_r; SET cardinal.cpu_weight = 0; SET cardinal.io_weight = 0";
const VERDICT: &str = "SELECT planner, runs, stock_runs FROM cardinal.recurring WHERE relations = 't'";

#[test]
fn slower_plan_of_ours_gives_way_until_the_data_changes() {
    let db = &mut napping(WE_SCAN);
    assert!(plan(db, QUERY).contains("Seq Scan"));
    for _ in 0..3 {
        assert_eq!(db.text(QUERY), "900");
    }
    // Looking at the plan neither starts the trial nor counts as a run.
    assert!(plan(db, QUERY).contains("Seq Scan"));
    let compared = format!("SELECT item FROM cardinal.compare($${QUERY}$$, true) WHERE planner = 'cardinal'");
    assert!(db.text(&compared).contains("Seq Scan"));
    for _ in 0..2 {
        assert_eq!(db.text(QUERY), "900");
    }
    assert_eq!(db.last_plan().reason, "PostgreSQL's plan for this statement has proved faster");
    assert!(plan(db, QUERY).contains("Index"));
    assert_eq!(db.text(VERDICT), "postgres|3|2");
    db.run("DELETE FROM t WHERE id > 1000");
    assert!(plan(db, QUERY).contains("Seq Scan"));
}

#[test]
fn cached_plan_gives_way_too_even_if_it_never_finishes() {
    let db = &mut napping(WE_SCAN);
    db.run(&format!("PREPARE q AS {QUERY}"));
    db.run("SET statement_timeout = '150ms'");
    for _ in 0..3 {
        assert_eq!(db.error("EXECUTE q").code().code(), "57014");
    }
    db.run("RESET statement_timeout; EXECUTE q");
    assert_eq!(db.text(VERDICT), "postgres|3|1");
}

#[test]
fn slower_plan_of_the_servers_runs_once_and_is_not_cached() {
    let db = &mut napping("SET seq_page_cost = 0; SET cpu_tuple_cost = 0; SET cpu_operator_cost = 1e-9");
    db.run(&format!("PREPARE q AS SELECT *, pg_sleep(0.002) FROM ({QUERY}) s"));
    for _ in 0..6 {
        db.run("EXECUTE q");
    }
    assert_eq!(
        db.text("SELECT planner, runs, stock_runs FROM cardinal.recurring WHERE relations LIKE '%t'"),
        "cardinal|5|1"
    );
}
