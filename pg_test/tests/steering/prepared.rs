//! A prepared statement keeps custom plans where the best plan depends on its parameters.

use crate::plan;
use cardinal_test::{Session, database};

/// `state` is 0 in nine rows of ten, and otherwise rare.
fn pledges() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE pledge AS SELECT i id, 1 + (i - 1) / 5000 fund, i % 5000 = 1 is_host, i % 4000 donor,
             CASE WHEN i % 10 = 0 THEN i ELSE 0 END state, md5(i::text) token FROM generate_series(1, 20000) i;
         CREATE TABLE donor AS SELECT i id, md5(i::text) name FROM generate_series(0, 3999) i;
         ALTER TABLE pledge ADD PRIMARY KEY (id); ALTER TABLE donor ADD PRIMARY KEY (id);
         CREATE INDEX ON pledge (fund); CREATE INDEX hosts ON pledge (fund) WHERE is_host;
         CREATE INDEX ON pledge (donor); CREATE INDEX ON pledge (state); ANALYZE pledge, donor",
    );
    db
}

const HOST: &str = "SELECT id FROM pledge WHERE fund = $1 AND is_host = $2 LIMIT 1";

/// How many of eight executions get the generic plan.
fn generic_runs(db: &mut Session, query: &str, arguments: &str) -> i64 {
    db.run(&format!("DEALLOCATE ALL; PREPARE q AS {query}"));
    for _ in 0..8 {
        db.run(&format!("EXECUTE q({arguments})"));
    }
    db.value("SELECT generic_plans FROM pg_prepared_statements")
}

#[test]
fn custom_plans_stay_where_the_generic_one_cannot_use_a_partial_index() {
    let db = &mut pledges();
    assert_eq!(db.with_stock(|db| generic_runs(db, HOST, "3, true")), 3);
    assert_eq!(generic_runs(db, HOST, "3, true"), 0);
    assert!(plan(db, "EXECUTE q(3, true)").contains("hosts"));
}

#[test]
fn function_keeps_using_the_partial_index() {
    let db = &mut pledges();
    db.run(&format!(
        "CREATE FUNCTION host(int, bool) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN ({HOST}); END'; BEGIN"
    ));
    assert_eq!(db.text("SELECT sum(host(1 + f % 4, true)) FROM generate_series(1, 20) f"), "150020");
    assert_eq!(db.text("SELECT pg_stat_get_xact_numscans('hosts'::regclass)"), "20");
}

#[test]
fn custom_plans_stay_for_a_skewed_column_whichever_values_came_first() {
    let db = &mut pledges();
    assert_eq!(generic_runs(db, "SELECT max(token) FROM pledge WHERE state = $1", "10"), 0);
    assert_eq!(generic_runs(db, "SELECT max(token) FROM pledge WHERE state = $1", "0"), 0);
}

#[test]
fn generic_plan_is_taken_where_the_parameter_makes_no_difference() {
    let db = &mut pledges();
    for query in [
        "SELECT * FROM pledge WHERE id = $1",
        "SELECT * FROM pledge WHERE donor = $1",
        "SELECT * FROM pledge p JOIN donor d ON d.id = p.donor WHERE p.id = $1",
        "SELECT * FROM pledge p JOIN donor d ON d.id = p.donor WHERE d.id = $1",
        "SELECT * FROM pledge ORDER BY id LIMIT $1",
        "SELECT count(*) FROM pledge WHERE length(token) > $1",
        "UPDATE pledge SET token = '' WHERE donor = $1",
    ] {
        assert_eq!(generic_runs(db, query, "7"), 3, "{query}");
    }
}

#[test]
fn generic_plan_is_estimated_like_the_servers() {
    let db = &mut pledges();
    db.run("SET plan_cache_mode = force_generic_plan");
    for filter in
        ["donor = $1", "state = $1", "id > $1", "donor <> $1", "id BETWEEN $1 AND $1 + 9", "donor IN ($1, $1 + 1)"]
    {
        let estimate = |db: &mut Session| {
            db.run(&format!("DEALLOCATE ALL; PREPARE q(int) AS SELECT * FROM pledge WHERE {filter}"));
            db.estimate("EXECUTE q(7)")
        };
        let (stock, ours) = (db.with_stock(estimate), estimate(db));
        db.assert_planned();
        assert!(cardinal_test::q_error(ours, stock) < 1.1, "{filter}: {ours} against {stock}");
    }
}

#[test]
fn plan_cache_mode_is_obeyed() {
    let db = &mut pledges();
    db.run("SET plan_cache_mode = force_generic_plan");
    assert_eq!(generic_runs(db, HOST, "3, true"), 8);
    db.run("SET plan_cache_mode = force_custom_plan");
    assert_eq!(generic_runs(db, "SELECT * FROM pledge WHERE donor = $1", "7"), 0);
}
