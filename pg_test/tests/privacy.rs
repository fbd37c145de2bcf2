//! No row that a user may not read reaches their functions or their estimates while a query is planned.

use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Session, database, q_error};

/// `t` has two rows of Ann's and 998 of Bob's. `<<<` shows whatever it is given, to statistics as to samples.
const SCHEMA: &str = "
    CREATE TABLE t AS SELECT i AS id, CASE WHEN i <= 2 THEN 'ann' ELSE 'bob' END AS who, 'secret' || i % 5 AS secret,
                             i % 20 AS a, i % 20 AS b FROM generate_series(1, 1000) i;
    ALTER TABLE t ADD PRIMARY KEY (id);
    CREATE TABLE open AS SELECT i AS id, 'plain' AS word FROM generate_series(1, 1000) i;
    GRANT SELECT ON open TO PUBLIC;
    CREATE FUNCTION show(text) RETURNS text STABLE COST 1 LANGUAGE plpgsql
        AS 'BEGIN RAISE NOTICE ''saw %'', $1; RETURN $1; END';
    CREATE FUNCTION shown_before(text, text) RETURNS bool STABLE COST 1 LANGUAGE plpgsql
        AS 'BEGIN RETURN show($1) < show($2); END';
    CREATE OPERATOR <<< (FUNCTION = shown_before, LEFTARG = text, RIGHTARG = text, RESTRICT = scalarltsel);
    ANALYZE";

/// A superuser's connection and an ordinary user's, after `grants`, in which `$user` stands for the latter.
fn users(grants: &str) -> (Session, Session) {
    let mut db = database();
    let name = db.database.clone();
    db.run(&format!("CREATE ROLE {name} LOGIN; {SCHEMA}; {}", grants.replace("$user", &name)));
    let user = db.another_as(&name);
    (db, user)
}

/// Whether merely planning shows a value of the relation's column `secret`, in a notice or an error.
fn leaks(user: &mut Session, relation: &str) -> bool {
    let mut seen = String::new();
    for estimator in ["synopsis", "catalog"] {
        user.run(&format!("SET cardinal.estimator = {estimator}"));
        for query in [
            "SELECT 1 FROM $r WHERE show(secret) = 'x'",
            "SELECT 1 FROM $r WHERE secret <<< 'x'",
            "SELECT 1 FROM $r WHERE secret::int = 1",
            "SELECT 1 FROM $r x JOIN open USING (id) WHERE show(secret || x.id) = 'x'",
            "SELECT 1 FROM $r JOIN open ON show(secret) = word",
            "SELECT 1 FROM open WHERE word IN (SELECT show(secret) FROM $r)",
            "SELECT show(secret) FROM $r GROUP BY 1",
            "WITH w AS MATERIALIZED (SELECT 1 FROM $r WHERE show(secret) = 'x') TABLE w",
            "SELECT 1 FROM (SELECT secret FROM $r UNION ALL SELECT word FROM open) u WHERE show(secret) = 'x'",
        ] {
            let query = query.replace("$r", relation);
            let inspect = |function| format!("SELECT * FROM cardinal.{function}($q${query}$q$)");
            for statement in [format!("EXPLAIN {query}"), inspect("estimates"), inspect("compare")] {
                if let Err(error) = user.client.batch_execute(&statement) {
                    assert_eq!(error.code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE), "{statement}: {error:?}");
                }
                seen += &user.notices().concat();
            }
        }
    }
    user.run("RESET cardinal.estimator");
    seen.contains("saw secret")
}

/// Whether the estimate knows that `a` and `b` are equal, as only a sample can tell.
fn uses_sample(user: &mut Session, relation: &str) -> bool {
    let estimate = user.estimate(&format!("SELECT a FROM {relation} WHERE a = 3 AND b = 3"));
    user.assert_planned();
    estimate == 50.0 && user.estimate(&format!("SELECT a FROM {relation} WHERE a = 3 AND b = 4")) == 1.0
}

#[test]
fn sample_serves_a_user_only_while_they_may_read_the_table() {
    let (mut db, mut user) = users("GRANT SELECT ON t TO $user");
    assert!(leaks(&mut user, "t") && uses_sample(&mut user, "t"));
    db.run(&format!("REVOKE SELECT ON t FROM {}", db.database));
    assert!(!leaks(&mut user, "t"));
}

#[test]
fn elements_of_arrays_that_a_view_leaves_out_stay_hidden() {
    let (_db, mut user) = users(
        "CREATE TABLE lists AS SELECT id, who, ARRAY[secret] AS secrets, a, b FROM t; ANALYZE lists;
         CREATE VIEW every AS SELECT id, secret FROM lists, unnest(secrets) secret;
         CREATE VIEW own AS SELECT id, secret FROM lists, unnest(secrets) secret WHERE who = 'nobody';
         GRANT SELECT ON every, own TO $user",
    );
    assert!(leaks(&mut user, "every") && !leaks(&mut user, "own"));
}

#[test]
fn row_security_hides_stored_samples_and_those_taken_while_planning() {
    let (mut db, mut user) = users("CREATE TABLE fresh AS TABLE t; GRANT SELECT ON t, fresh TO $user");
    for table in ["t", "fresh"] {
        assert!(leaks(&mut user, table));
        db.run(&format!("ALTER TABLE {table} ENABLE ROW LEVEL SECURITY"));
        assert!(!leaks(&mut user, table));
        db.run(&format!("CREATE POLICY own ON {table} USING (who = 'ann')"));
        assert!(!leaks(&mut user, table) && !uses_sample(&mut user, table));
        db.run(&format!("ALTER TABLE {table} OWNER TO {}", db.database));
        assert!(leaks(&mut user, table));
        db.run(&format!("ALTER TABLE {table} FORCE ROW LEVEL SECURITY"));
        assert!(!leaks(&mut user, table));
    }
}

#[test]
fn security_barrier_hides_its_rows_at_any_depth_and_from_updates() {
    let (_, mut user) = users(
        "CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM t WHERE id <= 600;
         CREATE VIEW above AS TABLE barrier;
         CREATE VIEW plain AS SELECT * FROM t WHERE id <= 600;
         CREATE VIEW deep WITH (security_barrier) AS TABLE plain;
         CREATE VIEW united WITH (security_barrier) AS TABLE plain UNION ALL SELECT * FROM t WHERE who = 'nobody';
         GRANT ALL ON barrier, above, deep, united TO $user",
    );
    for view in ["barrier", "above", "deep", "united"] {
        // The server merges a UNION ALL despite its barrier, and shows its own statistics to `<<<`.
        assert!(view == "united" || !leaks(&mut user, view), "{view}");
        user.run(&format!("EXPLAIN SELECT 1 FROM {view} WHERE show(secret) = 'x'"));
        assert!(user.notices().is_empty(), "{view}");
        let estimate = user.estimate(&format!("SELECT a FROM {view} v WHERE a = 3 AND b = 3"));
        // The table has 50 such rows, and the views show 30.
        assert!(estimate == 30.0 || (view == "united" && estimate < 30.0), "{view}: {estimate}");
    }
    user.run(
        "EXPLAIN UPDATE barrier SET a = 1 WHERE show(secret) = 'x'; EXPLAIN DELETE FROM above WHERE secret <<< 'x'",
    );
    assert!(!user.notices().concat().contains("saw secret"));
}

#[test]
fn ordinary_view_needs_privileges_on_it_and_its_owners_on_the_table() {
    let (mut db, mut user) = users(
        "CREATE VIEW plain AS TABLE t; CREATE VIEW invoker WITH (security_invoker) AS TABLE t;
         CREATE VIEW own AS TABLE plain; ALTER VIEW own OWNER TO $user; GRANT SELECT ON invoker TO $user",
    );
    for view in ["plain", "invoker", "own"] {
        assert!(!leaks(&mut user, view), "{view}");
    }
    db.run(&format!("GRANT SELECT (id, a, b) ON plain TO {}", db.database));
    assert!(!leaks(&mut user, "plain") && uses_sample(&mut user, "plain"));
    db.run(&format!("GRANT SELECT ON plain TO {}", db.database));
    assert!(leaks(&mut user, "plain"));
}

#[test]
fn column_privileges_open_those_columns_only() {
    let (_, mut user) = users("GRANT SELECT (id, a, b) ON t TO $user");
    assert!(!leaks(&mut user, "t") && uses_sample(&mut user, "t"));
}

#[test]
fn dropped_column_does_not_get_in_the_way_of_column_privileges() {
    let (_, mut user) = users("ALTER TABLE t DROP who; GRANT SELECT (a, b) ON t TO $user");
    assert!(uses_sample(&mut user, "t"));
}

#[test]
fn children_are_judged_by_the_table_that_the_query_names() {
    let (mut db, mut user) = users(
        "CREATE TABLE parent (b int, a int, secret text, who text, id int); ALTER TABLE t INHERIT parent;
         CREATE TABLE whole (LIKE parent) PARTITION BY RANGE (id); CREATE TABLE part (LIKE t);
         ALTER TABLE whole ATTACH PARTITION part DEFAULT; INSERT INTO part TABLE t; ANALYZE;
         GRANT SELECT (id, a, b) ON parent, whole TO $user",
    );
    for (parent, child) in [("parent", "t"), ("whole", "part")] {
        assert!(!leaks(&mut user, parent) && !leaks(&mut user, child), "{parent}");
        db.run(&format!("GRANT SELECT ON {parent} TO {}", db.database));
        assert!(leaks(&mut user, parent) && !leaks(&mut user, child), "{parent}");
        db.run(&format!("GRANT SELECT ON {child} TO {}; ALTER TABLE {parent} ENABLE ROW LEVEL SECURITY", db.database));
        db.run(&format!("CREATE POLICY own ON {parent} USING (who = 'ann')"));
        assert!(!leaks(&mut user, parent) && leaks(&mut user, child), "{parent}");
    }
}

#[test]
fn cached_plan_is_made_again_for_another_role() {
    let (mut db, _) = users(
        "GRANT SELECT ON t TO $user; ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY most ON t USING (id <= 600)",
    );
    db.run("PREPARE q AS SELECT * FROM t WHERE a = 3 AND b = 3");
    db.run("PREPARE shown AS SELECT * FROM open WHERE show(word) = 'x'; EXPLAIN EXECUTE shown");
    assert_eq!(db.estimate("EXECUTE q"), 50.0);
    db.notices();
    db.run("EXPLAIN EXECUTE shown");
    assert!(db.notices().is_empty());

    db.run(&format!("SET ROLE {}", db.database));
    assert_eq!(db.estimate("EXECUTE q"), 30.0);
    db.run("EXPLAIN EXECUTE shown");
    assert_eq!(db.notices(), ["NOTICE: saw plain"]);
    db.run("RESET ROLE");
    assert_eq!(db.estimate("EXECUTE q"), 50.0);
}

#[test]
fn error_on_a_deleted_row_fails_no_query_and_shows_nothing() {
    let (mut db, _) = users("DELETE FROM t WHERE a = 0; UPDATE t SET secret = '7'");
    for query in [
        "SELECT * FROM t WHERE 100 / a > 0",
        "SELECT * FROM t WHERE secret::int = 7",
        "SELECT * FROM t JOIN open ON open.id = 100 / a",
        "SELECT * FROM t JOIN open ON open.id = secret::int WHERE a / b = 1",
    ] {
        assert_eq!(db.assert_same_rows(query), 950);
        db.assert_planned();
    }
    assert_eq!(db.assert_same_rows("SELECT secret::int / a FROM t GROUP BY 1"), 5);
    assert!(db.notices().is_empty());
}

#[test]
fn volatile_functions_and_subqueries_never_run_on_a_sample() {
    let (mut db, _) =
        users("ALTER FUNCTION show VOLATILE; ALTER FUNCTION shown_before VOLATILE; CREATE SEQUENCE calls");
    db.run(
        "EXPLAIN SELECT * FROM t WHERE show(secret) = 'x'; EXPLAIN SELECT * FROM t JOIN open ON show(secret) = word;
         EXPLAIN SELECT show(secret) FROM t GROUP BY 1; EXPLAIN SELECT * FROM t WHERE a < nextval('calls');
         ALTER FUNCTION show STABLE; EXPLAIN SELECT * FROM t WHERE 'x' = (SELECT show(secret) FROM open LIMIT 1)",
    );
    db.assert_planned();
    assert_eq!((db.notices(), db.text("SELECT nextval('calls')")), (vec![], "1".into()));
}

#[test]
fn cancel_or_timeout_in_a_function_on_a_sample_stops_the_statement() {
    let (mut db, _) = users(
        "CREATE FUNCTION stuck(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(600); RETURN true; END';
         CREATE FUNCTION cancels(int) RETURNS bool STABLE LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_cancel_backend(pg_backend_pid()); RETURN stuck($1); END'",
    );
    assert_eq!(db.error("EXPLAIN SELECT * FROM t WHERE cancels(a)").code(), &SqlState::QUERY_CANCELED);
    let timed = "SET LOCAL statement_timeout = '1s'; EXPLAIN SELECT * FROM t JOIN open USING (id) WHERE stuck(a)";
    assert_eq!(db.error(timed).code(), &SqlState::QUERY_CANCELED);
    assert!(q_error(db.estimate("SELECT * FROM t WHERE a = 3 AND b = 3"), 50.0) < 1.01);
}
