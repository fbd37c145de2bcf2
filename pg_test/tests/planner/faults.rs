//! Odd data and odd queries, which must come out as they do without us.

use cardinal_test::{Session, database};

#[track_caller]
fn assert_as_stock(db: &mut Session, queries: &[&str]) {
    for query in queries {
        db.assert_same_rows(query);
        db.assert_planned();
    }
}

#[test]
fn switched_off_it_gives_the_plan_of_a_database_without_it() {
    let mut db = database();
    db.run("CREATE TABLE t AS SELECT i AS a, i % 10 AS b, i % 10 AS c FROM generate_series(1, 5000) i; CREATE INDEX ON t (a); ANALYZE");
    let query = "SELECT * FROM t x JOIN t y USING (a) WHERE x.b = 1 AND x.c = 1";
    let (ours, off) = (db.explain(query), db.with_stock(|db| db.explain(query)));
    db.run("DROP EXTENSION pg_cardinal");
    assert_eq!(db.explain(query), off);
    assert_ne!(ours, off);
}

#[test]
fn odd_values_and_changed_columns_are_planned() {
    let mut db = database();
    db.run(
        r#"CREATE TABLE "Odd ""t""" AS SELECT i AS "K", NULL::int AS nothing, (ARRAY['NaN', 'Infinity', '-Infinity', '-0', '0'])[1 + i % 5]::float8 AS f,
               repeat(md5(i::text), CASE WHEN i % 3 = 0 THEN 500 ELSE 1 END) AS wide, i AS old FROM generate_series(1, 300) i;
           CREATE TABLE empty (k int, f float8); CREATE VIEW t AS SELECT "K" AS k, nothing, f, wide FROM "Odd ""t"""; ANALYZE;
           ALTER TABLE "Odd ""t""" ALTER old TYPE text"#,
    );
    assert_as_stock(
        &mut db,
        &[
            "SELECT a.k FROM t a JOIN t b USING (f) WHERE a.f > 0 AND b.f <> 'NaN'",
            "SELECT a.k FROM t a JOIN t b USING (nothing)",
            "SELECT a.k FROM t a JOIN t b USING (wide) WHERE a.wide > 'c' AND b.wide LIKE '%ab%'",
            "SELECT t.k FROM t LEFT JOIN empty USING (k) WHERE nothing IS NULL AND t.f NOT IN (0, 'NaN')",
            r#"SELECT "K" FROM "Odd ""t""" WHERE old LIKE '1%'"#,
        ],
    );
}

#[test]
fn an_index_without_parallel_scans_is_not_scanned_in_parallel() {
    let mut db = database();
    db.run(
        "CREATE TABLE g AS SELECT int4range(i, i + 1) AS r, repeat('x', 300) AS pad FROM generate_series(1, 5000) i; CREATE INDEX ON g USING gist (r);
         CREATE TABLE b AS SELECT ARRAY[int4range(0, 1000000)] AS rs FROM generate_series(1, 20);
         SET parallel_setup_cost = 0; SET min_parallel_index_scan_size = 0; SET min_parallel_table_scan_size = 0; SET enable_seqscan = off",
    );
    db.run("VACUUM ANALYZE");
    let query = "SELECT count(*) FROM g WHERE EXISTS (SELECT FROM b WHERE g.r && ANY (b.rs))";
    assert_as_stock(&mut db, &[query]);
    let plan = db.text(&format!("EXPLAIN {query}"));
    assert!(plan.contains("g_r_idx") && !plan.contains("Parallel Index"), "{plan}");
}

#[test]
fn one_arm_of_an_or_is_never_the_whole_scan() {
    let mut db = database();
    db.run("CREATE TABLE t AS SELECT i AS a, -i AS b FROM generate_series(1, 5000) i; CREATE INDEX ON t (a); CREATE INDEX ON t (b) WHERE b > -9; ANALYZE");
    assert_as_stock(
        &mut db,
        &[
            "SELECT * FROM t WHERE a = 70 OR b = -5",
            "SELECT * FROM t x, t y WHERE x.a < 4 AND (y.a = x.a OR y.a = x.a + 9)",
        ],
    );
}

#[test]
fn estimating_raises_no_error_and_writes_nothing_that_the_query_would_not() {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS a, i AS b FROM generate_series(1, 100) i; CREATE TABLE audit (a int); ANALYZE t;
         CREATE FUNCTION note(int) RETURNS bool LANGUAGE sql AS 'INSERT INTO audit VALUES ($1) RETURNING true';
         CREATE FUNCTION noted(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN note($1); END'",
    );
    assert_as_stock(&mut db, &["SELECT * FROM t WHERE a = coalesce(b, current_setting('app.missing')::int)"]);
    assert_eq!(db.estimate("SELECT * FROM t WHERE noted(a)"), 100.0);
    assert_eq!(db.count("TABLE audit"), 0.0);
}

#[test]
fn an_error_in_planning_keeps_its_context() {
    let mut db = database();
    db.run("CREATE TABLE t (a int); CREATE FUNCTION f() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1 / 0; END'");
    let error = db.error("SELECT * FROM t WHERE a = f()");
    assert_eq!(error.code().code(), "22012");
    assert!(error.where_().unwrap().contains("PL/pgSQL function f()"));
}

#[test]
fn an_error_in_planning_outlives_the_memory_of_a_do_block() {
    let mut db = database();
    db.run("CREATE TABLE t (a int); CREATE FUNCTION f() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM t WHERE a = 1 / 0'");
    let error = db.error("DO $$ DECLARE n bigint; BEGIN n := f(); END $$");
    assert_eq!((error.file(), error.routine()), (Some("int.c"), Some("int4div")));
}

#[test]
fn planning_within_a_command_leaves_its_progress_report() {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS a FROM generate_series(1, 700) i; ANALYZE t; CREATE TABLE copied (a int, seen bigint);
         CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE last record; BEGIN
             PERFORM FROM t WHERE a % 7 = 1;
             SELECT * INTO last FROM cardinal.last_plan();
             ASSERT last.planned;
             NEW.seen := (SELECT count(*) FROM pg_stat_progress_copy WHERE pid = pg_backend_pid());
             RETURN NEW;
         END $$;
         CREATE TRIGGER look BEFORE INSERT ON copied FOR EACH ROW EXECUTE FUNCTION look();
         COPY copied (a) FROM PROGRAM 'echo 1'",
    );
    assert_eq!(db.text("SELECT seen FROM copied"), "1");
}

#[test]
fn a_users_own_error_code_is_not_taken_for_a_fault() {
    let mut db = database();
    db.run(
        "CREATE TABLE t (a int); CREATE FUNCTION f() RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ BEGIN RAISE NOTICE 'called'; RAISE SQLSTATE 'U0001'; END $$",
    );
    assert_eq!(db.error("SELECT * FROM t WHERE a = f()").code().code(), "U0001");
    assert_eq!(db.notices().len(), 1);
}

#[test]
fn crossover_names_what_is_wrong_with_its_argument() {
    let mut db = database();
    db.run("CREATE TABLE t (a int PRIMARY KEY); CREATE INDEX hashed ON t USING hash (a)");
    let mut message = |sql: &str| db.error(sql).message().to_owned();
    assert_eq!(message("SELECT cardinal.crossover('hashed')"), "index \"hashed\" is not a B-tree");
    assert_eq!(message("SELECT cardinal.crossover('t')"), "\"t\" is not an index");
    assert_eq!(message("SET ROLE pg_monitor; SELECT cardinal.crossover('t_pkey')"), "permission denied for table t");
}
