//! Stored, merged and plan-time synopses as the planner gets them.

use cardinal_test::{Cluster, Session, database, q_error};

/// `a` and `b` are always equal, which statistics on single columns cannot tell.
const ROWS: &str = "SELECT i AS id, i % 20 AS a, 'v' || i % 20 AS b FROM generate_series(1, 4000) i";
const QUERY: &str = "SELECT * FROM t x JOIN t y USING (id) WHERE x.a = 3 AND x.b = 'v3'";

fn error(db: &mut Session) -> f64 {
    let estimate = db.estimate(QUERY);
    db.assert_planned();
    q_error(estimate, 200.0)
}

#[test]
fn damaged_or_mixed_parts_make_the_planner_fall_back() {
    let mut db = database();
    db.run(&format!("CREATE TABLE t AS {ROWS}; ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t"));
    db.run("CREATE TABLE old AS TABLE cardinal.synopsis_parts");
    for (change, warnings) in [
        ("data = substr(data, 1, 40) WHERE part IN (10002, 10003)", 1),
        ("data = (SELECT data FROM cardinal.synopsis_parts WHERE part = 10002) WHERE part = 10003", 1),
        ("data = (SELECT data FROM old WHERE old.part = p.part) WHERE part IN (10002, 10003)", 0),
    ] {
        db.run("ANALYZE t");
        assert!(error(&mut db) < 1.05);
        db.run(&format!("UPDATE cardinal.synopsis_parts p SET {change}"));
        let mut other = db.another();
        assert!(error(&mut other) > 2.0, "{change}");
        assert_eq!((other.assert_same_rows(QUERY), other.notices().len()), (200, warnings), "{change}");
    }
}

#[test]
fn build_replaces_the_cached_plans_of_other_connections() {
    let mut db = database();
    db.run(&format!("CREATE TABLE t AS {ROWS}; ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t"));
    let mut other = db.another();
    other.run(&format!("PREPARE q AS {QUERY}"));
    assert_eq!(other.estimate("EXECUTE q"), 200.0);
    db.run("UPDATE t SET b = 'other' WHERE a = 3 AND id > 400; SELECT cardinal.analyze('t')");
    assert!(q_error(other.estimate("EXECUTE q"), 20.0) < 1.1);
}

#[test]
fn parent_gets_its_partitions_samples_by_column_name() {
    let mut db = database();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b text) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (1000);
         CREATE TABLE empty PARTITION OF t FOR VALUES FROM (9000) TO (9999);
         CREATE TABLE high (b text, a int, id int NOT NULL);
         ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (1000) TO (9000)",
    );
    db.run(&format!("INSERT INTO t {ROWS}; ANALYZE low, high, empty"));
    assert!(error(&mut db) < 1.1);
}

#[test]
fn table_that_was_never_analyzed_is_sampled_while_planning() {
    let mut db = database();
    db.run(&format!("CREATE TEMP TABLE t AS {ROWS}"));
    let query = "SELECT * FROM t JOIN (VALUES (1), (2)) v (n) ON true WHERE a = 3 AND b = 'v3'";
    assert!(q_error(db.estimate(query), 400.0) < 1.5);
    db.assert_planned();
    db.run("UPDATE t SET a = 3, b = 'v3'");
    assert!(q_error(db.estimate(query), 8000.0) < 1.5);
    assert_eq!(db.text("SELECT count(*) FROM cardinal.synopsis_parts"), "0");
}

#[test]
fn servers_guess_at_a_table_that_it_never_analyzed_is_not_taken_for_growth() {
    let mut db = database();
    db.run(
        "CREATE TABLE t (id int, a int, b text) PARTITION BY RANGE (id);
         CREATE TABLE filled PARTITION OF t FOR VALUES FROM (0) TO (5000);
         CREATE TABLE small AS SELECT generate_series(1, 1000) AS id",
    );
    db.run(&format!("INSERT INTO t {ROWS}; ANALYZE t; CREATE TABLE empty PARTITION OF t DEFAULT"));
    assert!(error(&mut db) < 1.05);
    db.run("SELECT cardinal.analyze('small')");
    assert_eq!(db.estimate("SELECT * FROM small WHERE id % 2 = 0"), 500.0);
}

#[test]
fn filter_on_a_lateral_column_is_not_run_on_the_column_of_that_number_in_a_union_arm() {
    let mut db = database();
    db.run(
        "CREATE TABLE words AS SELECT 'v' || i % 5 AS v, 'w' || i % 5 AS w FROM generate_series(1, 10) i;
         CREATE TABLE t AS SELECT 1 + i % 5 AS p, 1 + i % 5 AS q, i AS id FROM generate_series(1, 2000) i;
         CREATE INDEX ON t (p); CREATE INDEX ON t (id); CREATE STATISTICS s (mcv) ON p, q FROM t",
    );
    db.run("SET cardinal.sample_rows = 200; ANALYZE");
    let arms = "SELECT FROM words, LATERAL (SELECT v, w, id FROM t UNION ALL SELECT v, w, id FROM t) u";
    for estimator in ["synopsis", "catalog"] {
        db.run(&format!("SET cardinal.estimator = {estimator}"));
        for (filter, rows) in [
            ("u.v = 'v1'", 8000),
            ("u.v IN ('v1', 'v2')", 16000),
            ("u.v = 'v1' AND u.w = 'w1'", 8000),
            ("u.v IS NULL", 0),
            ("u.id < 3 AND u.v LIKE '%1'", 8),
            ("u.id < 3 AND u.v = 'v1'", 8),
        ] {
            assert_eq!(db.assert_same_rows(&format!("{arms} WHERE {filter}")), rows, "{filter}");
            db.assert_planned();
        }
    }
}

/// Its rows came after the sample was taken, so only an index can count them.
const NEW_ROWS: &str = "SELECT * FROM t WHERE 77 = a";

fn grow_past_the_sample(db: &mut Session) {
    db.run(&format!("CREATE TABLE t WITH (autovacuum_enabled = off) AS {ROWS}; CREATE INDEX t_a ON t (a); ANALYZE t"));
    db.run("INSERT INTO t SELECT i, 77 + i % 2, 'new' FROM generate_series(5001, 8000) i");
}

#[track_caller]
fn counts_in_the_index(db: &mut Session) -> bool {
    let estimate = db.estimate(NEW_ROWS);
    db.assert_planned();
    estimate == 1500.0
}

#[test]
fn index_is_read_with_the_locks_of_stocks_planner_and_waits_for_no_row() {
    let mut db = database();
    grow_past_the_sample(&mut db);
    let mut writer = db.another();
    writer.run("BEGIN ISOLATION LEVEL SERIALIZABLE; DELETE FROM t WHERE a = 77");
    let locks = "SELECT DISTINCT relation::regclass::text, mode FROM pg_locks
                 WHERE pid = pg_backend_pid() AND relation IN ('t'::regclass, 't_a'::regclass) ORDER BY 1, 2";
    db.run("SET lock_timeout = '10s'; BEGIN ISOLATION LEVEL SERIALIZABLE");
    assert!(counts_in_the_index(&mut db));
    assert_eq!(db.text(locks), "t|AccessShareLock\nt_a|AccessShareLock");
    // Had planning counted as reading the deleted rows, this would close a cycle with the writer's own read.
    db.run("INSERT INTO t VALUES (0, 77, 'last'); COMMIT");
    writer.run("COMMIT");
}

#[test]
fn index_that_was_never_finished_is_not_read() {
    let mut db = database();
    grow_past_the_sample(&mut db);
    db.run("DROP INDEX t_a");
    assert_eq!(db.error("CREATE UNIQUE INDEX CONCURRENTLY unfinished ON t (a)").code().code(), "23505");
    assert!(!counts_in_the_index(&mut db));
    db.run("CREATE INDEX ON t (a)");
    // Building it has brought the server's row count up to date, but not the sample.
    assert!(counts_in_the_index(&mut db));
}

#[test]
fn index_is_read_on_a_standby() {
    let primary = Cluster::start(&[]);
    let mut db = primary.database();
    grow_past_the_sample(&mut db);
    let standby = primary.standby();
    standby.catch_up_with(&primary);
    assert!(counts_in_the_index(&mut standby.connect(&db.database)));
}
