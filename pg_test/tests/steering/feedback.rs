//! Row counts are learned from executions, kept private, and forgotten.

use cardinal_test::{Cluster, Session, database, q_error};

/// `opaque` keeps one row in a hundred, and no planner may run it.
const SETUP: &str = "
    CREATE TABLE t AS SELECT i id, i % 50 k FROM generate_series(1, 5000) i; ALTER TABLE t ADD PRIMARY KEY (id);
    CREATE TABLE u AS SELECT i id, i % 50 k FROM generate_series(1, 500) i; ANALYZE t, u;
    CREATE FUNCTION opaque(int) RETURNS bool VOLATILE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 100 = 0; END';
    CREATE FUNCTION numbers(int) RETURNS SETOF int LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT generate_series(1, $1); END';
    SET cardinal.feedback = on";
const FILTERED: &str = "SELECT * FROM t WHERE opaque(id)";

fn tables() -> Session {
    let mut db = database();
    db.run(SETUP);
    db
}

fn is_learned(db: &mut Session, query: &str) -> bool {
    db.text(&format!("SELECT source FROM cardinal.estimates($${query}$$)")).contains("feedback")
}

#[track_caller]
fn learns(db: &mut Session, query: &str) {
    db.run("SELECT cardinal.reset_feedback()");
    let (before, actual, after) = (db.estimate(query), db.rows(query).len() as f64, db.estimate(query));
    assert!(q_error(before, actual) > 2.0 && after == actual, "{query}: {before}, then {after}, for {actual}");
}

#[test]
fn one_execution_reveals_what_no_statistics_can() {
    let db = &mut tables();
    db.run(
        "CREATE TABLE p (id int) PARTITION BY HASH (id);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO p SELECT id FROM t; ANALYZE p",
    );
    for query in [
        FILTERED,
        "SELECT * FROM numbers(7)",
        "SELECT * FROM numbers(7) n JOIN t ON t.id = n",
        "SELECT * FROM u, numbers(u.id % 3)",
        "SELECT * FROM t JOIN u ON u.k = t.k AND opaque(t.id + u.id / 7)",
        "SELECT * FROM t LEFT JOIN u ON u.id = t.id WHERE opaque(t.id)",
        "SELECT * FROM t WHERE EXISTS (SELECT FROM u WHERE u.id = t.id AND opaque(u.id + t.k))",
        "SELECT * FROM t WHERE id > (SELECT max(id) - 3 FROM t WHERE opaque(id + 50))",
        "SELECT * FROM u a, u b, u c WHERE a.id = b.id + 50 AND b.k = c.k AND c.id + 50 = a.id AND opaque(a.id + c.k)",
        "WITH w AS MATERIALIZED (SELECT unnest(array_fill(id, ARRAY[100])) n FROM u) SELECT * FROM w WHERE n < 400",
        "SELECT * FROM (SELECT id FROM t GROUP BY id HAVING opaque(min(id))) s JOIN t USING (id)",
        "SELECT * FROM (SELECT id FROM t GROUP BY id HAVING opaque(min(id))) s",
        "SELECT * FROM (SELECT numbers(3) n FROM u) s JOIN t ON t.id = s.n",
        "SELECT id FROM t WHERE opaque(id) UNION ALL SELECT id FROM u WHERE opaque(id)",
        "SELECT id FROM t GROUP BY id HAVING opaque(min(id)) ORDER BY 1",
        "SELECT DISTINCT id + k - (random() * 0)::int - id / 2 * 2 FROM t",
        "SELECT numbers(3) FROM u",
        "SELECT numbers(3)",
        "SELECT id FROM t EXCEPT SELECT id FROM t WHERE NOT opaque(id)",
        "SELECT * FROM t WHERE id IN (SELECT numbers(7))",
        "SELECT * FROM (SELECT numbers(7) n) s JOIN t ON t.id = n",
        "SELECT * FROM t WHERE id NOT IN (SELECT id + 5 FROM t)",
        "SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY id) r FROM t) s WHERE r <= 3",
        "SELECT * FROM t LIMIT (SELECT 7)",
        "SELECT * FROM t ORDER BY k FETCH FIRST 1 ROW WITH TIES",
        "SELECT * FROM p WHERE opaque(id)",
        "SELECT * FROM p JOIN t USING (id) WHERE opaque(p.id)",
    ] {
        learns(db, query);
    }
}

#[test]
fn queries_that_differ_only_in_a_detail_keep_their_own_counts() {
    let db = &mut tables();
    let ranked = "SELECT * FROM (SELECT *, rank() OVER (PARTITION BY k ORDER BY id) r FROM t) s WHERE r ?";
    let framed = "SELECT * FROM (SELECT count(*) OVER (ORDER BY k ? UNBOUNDED PRECEDING) c FROM t) s WHERE c % 100 = 0";
    for (query, details) in [
        ("SELECT k, id % 7 FROM t GROUP BY ? (k, id % 7) HAVING opaque(count(*)::int * 100)", ["ROLLUP", "CUBE"]),
        ("SELECT * FROM (SELECT * FROM t ORDER BY k FETCH FIRST 1 ROW ?) s WHERE id > 0", ["ONLY", "WITH TIES"]),
        (ranked, ["<= 3", "< 3"]),
        (ranked, ["<= 4", "<= 5"]),
        (framed, ["ROWS", "RANGE"]),
    ] {
        let queries = details.map(|detail| query.replace('?', detail));
        let actual = queries.each_ref().map(|query| db.rows(query).len() as f64);
        assert_ne!(actual[0], actual[1], "{query}");
        assert_eq!(queries.each_ref().map(|query| db.estimate(query)), actual, "{query}");
        db.assert_planned();
    }
}

#[test]
fn function_in_a_subquery_without_tables_is_learned_before_its_duplicates_go() {
    let db = &mut tables();
    db.run("SELECT * FROM t WHERE id IN (SELECT regexp_split_to_table('1 1 2 2 3 3 4 4', ' ')::int)");
    db.assert_planned();
    assert_eq!(db.text("SELECT actual_rows FROM cardinal.feedback WHERE relations = '(result)'"), "8");
}

#[test]
fn standby_plans_a_statement_that_names_an_unlogged_table_without_reading_it() {
    let primary = Cluster::start(&[]);
    let mut db = primary.database();
    db.run(&format!("{SETUP}; CREATE UNLOGGED TABLE scratch (a int)"));
    let standby = primary.standby();
    let replica = &mut standby.connect(&db.database);
    replica.run("SET cardinal.feedback = on");
    learns(replica, &format!("WITH unused AS (TABLE scratch) {FILTERED}"));
}

#[test]
fn recursive_walk_is_sized_after_one_execution() {
    let db = &mut tables();
    db.run(
        "CREATE TABLE link AS SELECT i child, i - (i - 1) % 20 parent FROM generate_series(1, 5000) i WHERE i % 20 <> 1;
         CREATE INDEX ON link (parent); ANALYZE link",
    );
    let walk = "WITH RECURSIVE below AS (SELECT child, 1 depth FROM link WHERE parent = 101 UNION ALL
                SELECT l.child, depth + 1 FROM below b JOIN link l ON l.parent = b.child WHERE depth < 5)";
    learns(db, &format!("{walk} SELECT * FROM below JOIN t ON t.id = child"));
    assert_eq!(db.estimate(&format!("{walk} SELECT * FROM below")), 19.0);
}

#[test]
fn foreign_scan_is_learned_but_not_an_aggregate_that_was_pushed_down() {
    let db = &mut tables();
    db.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname '{}');
         CREATE USER MAPPING FOR postgres SERVER here OPTIONS (user 'postgres');
         CREATE FOREIGN TABLE far (id int, k int) SERVER here OPTIONS (table_name 't')",
        db.host.display(),
        db.database
    ));
    learns(db, "SELECT * FROM far WHERE k = 3");
    db.run("SELECT count(*) FROM far WHERE k = 3; SELECT * FROM far WHERE k = 3 LIMIT 2");
    assert_eq!(db.estimate("SELECT * FROM far WHERE k = 3"), 100.0);
}

#[test]
fn parallel_workers_rows_are_added_up() {
    let db = &mut tables();
    let join = "FROM t JOIN u ON u.k = t.k WHERE opaque(t.id)";
    for hints in
        ["Parallel(t 2 hard) Leading((t u))", "Parallel(t 2 hard) Parallel(u 2 hard) Leading((t u)) HashJoin(t u)"]
    {
        db.run("SELECT cardinal.reset_feedback()");
        assert!(db.node_types(&format!("/*+ {hints} */ SELECT count(*) {join}")).contains(&"Gather".into()));
        db.run(&format!("/*+ {hints} */ SELECT count(*) {join}"));
        assert_eq!(
            db.text("SELECT actual_rows FROM cardinal.feedback WHERE relations IN ('t', 't u') ORDER BY 1"),
            "50\n500"
        );
    }
}

#[test]
fn count_serves_other_connections_and_queries_but_not_other_constants() {
    let db = &mut tables();
    db.run("PREPARE q(int) AS SELECT count(*) FROM t x WHERE k = $1 AND opaque(id); EXECUTE q(0)");
    let other = &mut db.another();
    assert!(!is_learned(other, "SELECT * FROM t WHERE k = 0 AND opaque(id)"));
    other.run("SET cardinal.feedback = on");
    assert_eq!(other.estimate("SELECT id FROM t WHERE opaque(id) AND k = 0"), 50.0);
    assert_eq!(other.estimate("SELECT * FROM u JOIN t ON t.k = 0 AND opaque(t.id)"), 25_000.0);
    assert!(!is_learned(other, "SELECT * FROM t WHERE k = 1 AND opaque(id)"));
}

#[test]
fn hint_wins_over_feedback() {
    let (db, query) = (&mut tables(), "SELECT * FROM numbers(7) n JOIN t ON t.id = n");
    learns(db, query);
    assert_eq!(db.estimate(&format!("/*+ Rows(n t #123) */ {query}")), 123.0);
}

#[test]
fn nodes_that_stop_early_or_run_per_key_teach_nothing() {
    let db = &mut tables();
    for statement in [
        format!("{FILTERED} LIMIT 3"),
        format!("SELECT EXISTS ({FILTERED})"),
        format!("WITH w AS MATERIALIZED ({FILTERED}) SELECT * FROM w LIMIT 3"),
        format!("BEGIN; DECLARE c NO SCROLL CURSOR FOR {FILTERED}; FETCH 3 c; COMMIT"),
        format!("BEGIN; DECLARE c SCROLL CURSOR FOR {FILTERED}; FETCH 3 c; FETCH BACKWARD ALL c; COMMIT"),
        format!("SET LOCAL cardinal.feedback = off; {FILTERED}"),
        "/*+ Leading((u t)) NestLoop(u t) IndexScan(t) */ SELECT * FROM u JOIN t USING (id) WHERE opaque(t.id)".into(),
        "/*+ MergeJoin(u t) IndexScan(t) */ SELECT * FROM u JOIN t USING (id) WHERE opaque(t.id)".into(),
    ] {
        db.run(&statement);
        assert!(!is_learned(db, FILTERED), "{statement}");
    }
    db.run(&format!("{FILTERED} ORDER BY k LIMIT 3"));
    assert_eq!(db.estimate(FILTERED), 50.0);
}

#[test]
fn explain_analyze_teaches_and_keeps_its_own_counts() {
    let db = &mut tables();
    assert_eq!(db.explain_analyze(FILTERED)["Actual Rows"], 50.0);
    assert_eq!(db.estimate(FILTERED), 50.0);
}

#[test]
fn counts_are_forgotten_when_the_data_changes() {
    let db = &mut tables();
    for change in [
        "DELETE FROM t WHERE id > 4000",
        "UPDATE t SET id = -id WHERE id > 3000",
        "INSERT INTO t SELECT generate_series(6001, 9000)",
        "TRUNCATE t",
    ] {
        db.run(FILTERED);
        db.run("UPDATE t SET k = 0 WHERE id = 1");
        assert!(is_learned(db, FILTERED), "before {change}");
        db.run(change);
        assert!(!is_learned(db, FILTERED), "{change}");
    }
}

#[test]
fn counts_from_a_connection_that_cannot_see_writes_serve_the_others_until_the_data_changes() {
    let db = &mut tables();
    db.run("SELECT pg_stat_force_next_flush()");
    let other = &mut db.another();
    db.run("SET stats_fetch_consistency = snapshot");
    learns(db, FILTERED);
    other.run("SET cardinal.feedback = on");
    assert!(is_learned(other, FILTERED));
    other.run("DELETE FROM t WHERE k < 10");
    assert!(!is_learned(other, FILTERED));
}

#[test]
fn cached_plan_is_made_again_once_it_has_proved_far_off() {
    let db = &mut tables();
    db.run(&format!("PREPARE q AS {FILTERED}; EXECUTE q"));
    assert_eq!(db.estimate("EXECUTE q"), 50.0);
}

#[test]
fn views_show_the_worst_misestimates_without_any_literal() {
    let db = &mut tables();
    db.run("SELECT * FROM numbers(2) n WHERE n::text <> 'secret'; SELECT * FROM u; SELECT * FROM numbers(100) m");
    assert_eq!(db.text("SELECT relations, actual_rows FROM cardinal.misestimates"), "n|2\nm|100");
    assert_eq!(db.text("SELECT estimated_rows, executions FROM cardinal.feedback WHERE relations = 'u'"), "500|1");
    assert!(!db.text("SELECT * FROM cardinal.feedback; SELECT * FROM cardinal.recurring").contains("secret"));
    db.run("SET cardinal.feedback = off; SELECT cardinal.reset_feedback()");
    assert_eq!(db.count("TABLE cardinal.feedback") + db.count("TABLE cardinal.recurring"), 0.0);
}

#[test]
fn one_roles_counts_neither_inform_nor_show_to_another() {
    let db = &mut tables();
    let (role, mut user) = db.reader("user");
    let seen = "SELECT role FROM cardinal.feedback WHERE relations = 't' ORDER BY 1";
    db.run(FILTERED);
    user.run("SET cardinal.feedback = on; SELECT cardinal.reset_feedback()");
    assert!(!is_learned(&mut user, FILTERED) && is_learned(db, FILTERED));
    assert_eq!(user.text(seen), "");
    assert_eq!(database().text(seen), "");
    user.run(FILTERED);
    assert_eq!((user.text(seen), db.text(seen)), (role.clone(), format!("postgres\n{role}")));
}

#[test]
fn nothing_is_learned_under_row_security_or_behind_a_barrier() {
    let db = &mut tables();
    db.run(
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (k = current_setting('app.tenant')::int);
         CREATE VIEW v WITH (security_barrier) AS SELECT * FROM u WHERE k = current_setting('app.tenant')::int",
    );
    let (_, mut user) = db.reader("user");
    user.run("SET cardinal.feedback = on; SET app.tenant = 0");
    for table in ["t", "v"] {
        user.run(&format!("SELECT * FROM {table} WHERE opaque(id); SELECT * FROM {table} a JOIN {table} b USING (k)"));
        user.run(&format!("WITH w AS MATERIALIZED (TABLE {table}) SELECT * FROM w, (TABLE {table} OFFSET 0) s"));
    }
    // The same role does learn from a table that hides nothing.
    user.run("SELECT * FROM u open WHERE opaque(id)");
    assert_eq!(user.text("SELECT relations FROM cardinal.feedback_counts()"), "open");
}

#[test]
fn store_is_per_connection_when_the_library_is_not_preloaded() {
    let cluster = Cluster::start(&["shared_preload_libraries = ''", "session_preload_libraries = 'pg_cardinal'"]);
    let db = &mut cluster.database();
    db.run(SETUP);
    learns(db, FILTERED);
    assert!(db.value::<i64>("SELECT statements FROM cardinal.activity WHERE outcome = 'planned'") > 0);
    let other = &mut db.another();
    other.run("SET cardinal.feedback = on");
    assert!(!is_learned(other, FILTERED));
}
