//! Outcomes are counted, and a fault of ours ends in the server's plan.

use crate::plan;
use cardinal_test::{Cluster, Session};

const TABLE: &str =
    "CREATE TABLE t AS SELECT generate_series(1, 100) id; ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t";
const JOIN: &str = "SELECT * FROM t a JOIN t b ON b.id = a.id - 1 WHERE a.id % 2 = 0";

fn counted(db: &mut Session) -> String {
    db.text("SELECT outcome, statements, planning_ms > 0 FROM cardinal.activity_counts() WHERE statements > 0")
}

#[test]
fn statements_of_all_connections_are_counted_by_outcome() {
    let cluster = Cluster::start(&[]);
    let db = &mut cluster.database();
    db.run(TABLE);
    let (_, mut user) = db.reader("user");
    db.run("SELECT cardinal.reset_activity()");
    user.run(&format!("{JOIN}; {JOIN}; SELECT 1; SELECT * FROM t WHERE id = 1; SET cardinal.enabled = off; {JOIN}"));
    assert_eq!(counted(db), "planned|2|t\ndisabled|1|t\nkey_lookup|1|t");
    for forbidden in ["SELECT cardinal.reset_activity()", "SET cardinal.debug_fault = scan"] {
        assert_eq!(user.error(forbidden).code().code(), "42501");
    }
    assert_eq!(user.text("SELECT reason FROM cardinal.activity WHERE outcome = 'disabled'"), "cardinal.enabled is off");
}

#[test]
fn fault_ends_in_the_servers_plan_a_log_line_and_a_counter() {
    let cluster = Cluster::start(&[]);
    let db = &mut cluster.database();
    db.run(TABLE);
    let stock = db.with_stock(|db| db.explain(JOIN));
    assert_ne!(db.explain(JOIN), stock);
    let logged = || cluster.log().matches("after an internal error").count();
    for place in ["admission", "scan", "join", "finish"] {
        let before = logged();
        db.run(&format!("SELECT cardinal.reset_activity(); BEGIN; SET LOCAL cardinal.debug_fault = {place}"));
        assert_eq!(db.explain(JOIN), stock, "{place}");
        assert_eq!(db.rows(&format!("/*+ Set(work_mem 77MB) */ {JOIN}")).len(), 50);
        assert_eq!(db.text("SHOW work_mem; SHOW join_collapse_limit; SHOW enable_hashjoin; COMMIT"), "4MB\n8\non");
        assert_eq!((counted(db), logged() - before), ("fault|2|t".into(), 2), "{place}");
        assert_eq!(db.notices(), [""; 0]);
    }
    db.run("SET cardinal.feedback = on; SET cardinal.debug_fault = recording");
    assert_eq!(db.rows(JOIN).len(), 50);
    assert!(cluster.log().contains("did not record an execution"));
    db.run("RESET ALL");
    plan(db, JOIN);
    db.assert_planned();
}

#[test]
fn users_own_error_while_planning_keeps_its_context_and_is_no_fault() {
    let cluster = Cluster::start(&[]);
    let db = &mut cluster.database();
    db.run(TABLE);
    db.run("CREATE FUNCTION f(code text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE USING errcode = code; END'");
    for code in ["22012", "XX000"] {
        let error = db.error(&format!("SELECT * FROM t WHERE id > f('{code}')"));
        assert!(error.code().code() == code && error.where_().is_some_and(|context| context.contains("at RAISE")));
    }
    assert!(!counted(db).contains("fault"));
}
