//! The guard: who plans a statement that recurs, and what `cardinal.statements` shows of it.
//!
//! It goes by the clock, so wherever two plans differ here, one takes about a hundred times as long as the other.

use crate::plan;
use cardinal_test::{Cluster, Session};

/// Tenant 0 has only the last rows, so a scan in the order of `id` that waits for ten of them reads the whole table.
const EVENTS: &str = "CREATE TABLE event (id int PRIMARY KEY, tenant int NOT NULL, note text);
    INSERT INTO event SELECT i, CASE WHEN i > 796000 THEN 0 ELSE 1 + i % 80000 END FROM generate_series(1, 800000) i;
    CREATE INDEX event_tenant ON event (tenant);
    SET max_parallel_workers_per_gather = 0; ANALYZE event";

/// Under these we take every plan to be free, and scan the table.
const WE_SCAN: &str = "SET cardinal.cost_model = system_r; SET cardinal.cpu_weight = 0; SET cardinal.io_weight = 0";

fn guarded(mut db: Session) -> Session {
    db.run("RESET cardinal.guard");
    db
}

fn database() -> Session {
    guarded(cardinal_test::database())
}

fn events() -> Session {
    let mut db = database();
    db.run(EVENTS);
    db
}

fn first_events(tenant: impl std::fmt::Display) -> String {
    format!("SELECT id FROM event WHERE tenant = {tenant} ORDER BY id LIMIT 10")
}

/// Runs the statements in turn until the guard leaves one to the server, and returns its reason. A hiccup of the machine
/// can put that off by thousands of runs.
#[track_caller]
fn until_left_to_stock(db: &mut Session, statement: impl Fn(usize) -> String) -> String {
    for run in 1..=50_000 {
        db.run(&statement(run));
        let last = db.last_plan();
        if !last.planned {
            assert!(run > 5 && last.reason.starts_with("the guard"), "run {run}: {}", last.reason);
            return last.reason;
        }
    }
    panic!("the guard never left it to the server");
}

fn busiest(db: &mut Session, columns: &str) -> String {
    db.text(&format!("SELECT {columns} FROM cardinal.statements ORDER BY calls DESC LIMIT 1"))
}

#[test]
fn short_shape_goes_to_stock_with_feedback_off_or_on_but_not_with_the_guard_off() {
    let db = &mut events();
    db.run("SET cardinal.guard = off");
    for tenant in 1..20 {
        db.run(&first_events(tenant));
        db.assert_planned();
    }
    db.run("SET cardinal.guard = on");
    for feedback in ["off", "on"] {
        db.run(&format!("SELECT cardinal.reset_statements(); SET cardinal.feedback = {feedback}"));
        until_left_to_stock(db, |_| first_events(7));
        assert_eq!(busiest(db, "runs >= 5, stock_runs, calls - runs"), "t|1|1");
    }
    db.run("SET cardinal.guard = off");
    db.run(&first_events(7));
    db.assert_planned();
}

#[test]
fn constant_that_is_slow_under_stock_gets_our_plan_from_its_second_run_on_and_keeps_it() {
    let db = &mut events();
    until_left_to_stock(db, first_events);
    let expected = db.text(&first_events(0));
    assert_eq!(expected.lines().next(), Some("796001"));
    for round in 0..20 {
        assert!(plan(db, &first_events(0)).contains("event_tenant"));
        assert_eq!(db.text(&first_events(0)), expected);
        db.assert_planned();
        for tenant in 1..50 {
            db.run(&first_events(round * 50 + tenant));
        }
    }
    assert!(db.with_stock(|db| plan(db, &first_events(0))).contains("event_pkey"));
    assert_eq!(busiest(db, "planner, saved_ms > 0"), "cardinal|t");
}

#[test]
fn run_that_times_out_under_stock_counts_as_slow() {
    let db = &mut events();
    let sleeping =
        |tenant| format!("SELECT pg_sleep(CASE WHEN tenant = 0 THEN 60 END) FROM event WHERE tenant = {tenant}");
    until_left_to_stock(db, sleeping);
    db.run("SET statement_timeout = 500");
    assert_eq!(db.error(&sleeping(0)).message(), "canceling statement due to statement timeout");
    db.run("RESET statement_timeout");
    let another = &mut guarded(db.another());
    plan(another, &sleeping(0));
    another.assert_planned();
}

#[test]
fn slow_generic_plan_of_the_server_is_made_again_by_us() {
    let db = &mut database();
    // With an average tenant's ten rows the index is best. Tenant 0 has most of the table, and the first rows.
    db.run(&EVENTS.replace("i > 796000", "i < 600000"));
    let call = |tenant: usize| format!("EXECUTE first({tenant})");
    db.run(&format!("PREPARE first AS {}", first_events("$1")));
    until_left_to_stock(db, |_| format!("DEALLOCATE first; PREPARE first AS {}; {}", first_events("$1"), call(5)));
    let generic_runs = |db: &mut Session| db.value::<u32>("SELECT generic_plans FROM pg_prepared_statements");
    for tenant in 1..20 {
        db.run(&call(tenant));
    }
    db.run(&call(0));
    let before = generic_runs(db);
    assert!(plan(db, &call(0)).contains("event_pkey"));
    assert_eq!(generic_runs(db), before);
}

#[test]
fn slower_plan_of_ours_gives_way_after_five_runs_also_where_it_is_cached() {
    let db = &mut events();
    db.run(WE_SCAN);
    db.run("PREPARE one AS SELECT note FROM event WHERE id BETWEEN 900 AND 900");
    for _ in 0..5 {
        assert!(plan(db, "EXECUTE one").contains("Seq Scan"));
        assert_eq!(db.rows("EXECUTE one"), [[None]]);
    }
    assert_eq!(db.rows("EXECUTE one"), [[None]]);
    assert_eq!(db.last_plan().reason, "the guard found PostgreSQL's plan at least as fast");
    assert_eq!(busiest(db, "runs, stock_runs, saved_ms < 0, running_ms > stock_running_ms"), "5|1|t|t");
}

#[test]
fn faster_plan_of_ours_stays_and_stock_is_stopped_within_its_budget() {
    let db = &mut events();
    for _ in 0..12 {
        assert_eq!(db.rows(&first_events(0)).len(), 10);
        db.assert_planned();
    }
    assert_eq!(busiest(db, "calls, planner, reason, stock_runs"), "12|cardinal|the guard found our plan faster|0");
    assert_eq!(db.notices(), [""; 0]);
}

#[test]
fn statement_that_could_have_an_effect_is_never_run_twice() {
    let db = &mut events();
    db.run(
        "CREATE SEQUENCE calls; CREATE TABLE copy (id int);
         CREATE FUNCTION noisy(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''run''; RETURN $1; END';
         CREATE DOMAIN checked AS int CHECK (noisy(VALUE) > 0); CREATE TYPE pair AS (a checked)",
    );
    db.run(WE_SCAN);
    let from = "FROM event WHERE id BETWEEN 900 AND 900";
    for _ in 0..8 {
        db.run(&format!("SELECT nextval('calls') {from}"));
        db.run(&format!("SELECT noisy(id) {from}"));
        db.run(&format!("SELECT id::checked {from}"));
        db.run(&format!("SELECT jsonb_populate_record(NULL::pair, jsonb_build_object('a', id)) {from}"));
        db.run(&format!("WITH added AS (INSERT INTO copy SELECT id {from} RETURNING id) TABLE added"));
        db.assert_planned();
    }
    assert_eq!(db.text("SELECT last_value, (SELECT count(*) FROM copy) FROM calls"), "8|8");
    assert_eq!(db.notices().len(), 3 * 8);
    assert_eq!(db.text("SELECT count(*) FROM cardinal.statements WHERE calls = 8 AND reason ~ 'no loss'"), "5");
}

#[test]
fn statements_join_to_pg_stat_statements_which_counts_no_comparison() {
    let cluster = Cluster::start(&["shared_preload_libraries = 'pg_stat_statements, pg_cardinal'"]);
    let db = &mut guarded(cluster.database());
    db.run(EVENTS);
    db.run("CREATE EXTENSION pg_stat_statements; SET pg_stat_statements.track = 'all'");
    for _ in 0..8 {
        db.run(&first_events(0));
        db.run("SELECT * FROM event WHERE id = 1");
    }
    let joined = "SELECT s.calls, p.calls, planner, reason FROM cardinal.statements s
        JOIN pg_stat_statements p ON (p.queryid, p.userid) = (s.query_id, s.role) WHERE s.calls = 8 ORDER BY planner";
    assert_eq!(
        db.text(joined),
        "8|8|cardinal|the guard found our plan faster\n8|8|postgres|a look-up by primary key needs no estimate"
    );
}

#[test]
fn role_sees_and_resets_only_the_statements_of_roles_whose_privileges_it_has() {
    let db = &mut database();
    db.run("CREATE TABLE t AS SELECT 1 AS a");
    let ((alice, mut alices), (bob, mut bobs)) = (db.reader("alice"), db.reader("bob"));
    db.run(&format!("GRANT pg_read_all_stats TO {bob}"));
    alices.run("RESET cardinal.guard; TABLE t; SET cardinal.guard = off");
    let roles = "SELECT DISTINCT role FROM cardinal.statements WHERE role <> 'postgres'::regrole";
    assert_eq!([alices.text(roles), bobs.text(roles), db.text(roles)], [alice.clone(), String::new(), alice.clone()]);
    assert_eq!(bobs.text("SELECT cardinal.reset_statements()"), "0");
    assert_eq!(alices.text("SELECT cardinal.reset_statements()"), "1");
    assert_eq!(db.text(roles), "");
}

#[test]
fn store_is_bounded_and_keeps_a_shape_that_recurs_among_many_that_do_not() {
    let cluster = Cluster::start(&[]);
    let db = &mut guarded(cluster.database());
    db.run("CREATE TABLE t AS SELECT 1 AS a, 2 AS b");
    for batch in 0..40 {
        // The bits of a number choose the columns, so that each has a shape of its own.
        let columns = |n: usize| (0..16).map(|bit| ["a", "b"][n >> bit & 1]).collect::<Vec<_>>().join(",");
        db.run(&(0..500).map(|n| format!("SELECT {} FROM t;", columns(batch * 500 + n))).collect::<String>());
        db.run("TABLE t");
    }
    assert_eq!(db.text("SELECT count(*) BETWEEN 14000 AND 16384, max(calls) FROM cardinal.statements"), "t|40");
}
