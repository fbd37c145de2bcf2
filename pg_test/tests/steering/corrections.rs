//! A role's executions correct its estimates for constants that it has not used.

use cardinal_test::{Cluster, Session, q_error, wait_until};

fn start() -> (Cluster, Session) {
    let cluster = Cluster::start(&["cardinal.feedback = on", "cardinal.guard = off", "jit = off"]);
    let mut db = cluster.database();
    db.run(
        "CREATE TABLE t AS SELECT i AS id FROM generate_series(1, 2000) i;
         CREATE FUNCTION is_below(int, int) RETURNS bool VOLATILE LANGUAGE plpgsql AS 'BEGIN RETURN $1 <= $2; END';
         CREATE FUNCTION any_number(int) RETURNS SETOF int LANGUAGE plpgsql
             AS 'BEGIN RETURN QUERY SELECT generate_series(1, (100 * 100 ^ ((hashint4($1) & 1023) / 1023.0))::int); END'",
    );
    db.run("SELECT pg_stat_force_next_flush()");
    db.run("ANALYZE t");
    (cluster, db)
}

fn below(limit: u32) -> String {
    format!("SELECT * FROM t WHERE is_below(id, {limit})")
}

/// Runs a query with the even constants up to 240.
fn teach(db: &mut Session, query: impl Fn(u32) -> String) {
    for constant in 1..=120 {
        db.run(&query(2 * constant));
    }
    let state = "SELECT NOT is_training FROM cardinal.corrections WHERE executions > 100";
    wait_until("the training ends", || db.text(state) == "t");
}

fn is_corrected(db: &mut Session, query: &str) -> bool {
    db.text(&format!("SELECT source FROM cardinal.estimates($${query}$$)")).contains("learned")
}

#[test]
fn new_constants_are_corrected_for_the_role_alone_until_the_data_changes() {
    let (_cluster, mut db) = start();
    let (_, mut other) = db.reader("other");
    teach(&mut db, below);
    for limit in [31, 77, 151] {
        assert!(is_corrected(&mut db.another(), &below(limit)));
        assert!(q_error(db.estimate(&below(limit)), limit.into()) < 1.5, "{limit}");
    }
    assert!(!is_corrected(&mut db, &below(100_000)), "it has seen nothing like this constant");
    assert!(!is_corrected(&mut other, &below(77)));
    assert_eq!(other.text("SELECT count(*) FROM cardinal.corrections"), "0");

    db.run("SET cardinal.feedback = off");
    assert!(!is_corrected(&mut db, &below(77)));
    db.run("RESET cardinal.feedback; INSERT INTO t TABLE t");
    assert!(!is_corrected(&mut db, &below(77)));
}

#[test]
fn a_reset_forgets_the_correction() {
    let (_cluster, mut db) = start();
    teach(&mut db, below);
    assert!(is_corrected(&mut db, &below(77)));
    db.run("SELECT cardinal.reset_feedback()");
    assert!(!is_corrected(&mut db, &below(77)));
}

#[test]
fn what_has_no_pattern_is_not_corrected() {
    let (_cluster, mut db) = start();
    let query = |constant| format!("SELECT * FROM any_number({constant})");
    teach(&mut db, query);
    assert_eq!(db.text("SELECT gain IS NULL FROM cardinal.corrections WHERE executions > 100"), "t");
    assert!(!is_corrected(&mut db, &query(77)));
}
