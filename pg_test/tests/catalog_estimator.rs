//! The catalog estimator against true counts and worked values. The tables are small enough for ANALYZE to read whole.

use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Session, database, q_error};

fn with(setup: &str) -> Session {
    let mut db = database();
    db.run("SET cardinal.estimator = catalog");
    db.run(setup);
    db
}

#[track_caller]
fn estimate(db: &mut Session, query: &str) -> f64 {
    let rows = db.estimate(query);
    db.assert_planned();
    rows
}

/// Asserts that the estimate for each `SELECT * FROM <prefix> <rest>` is within `factor` of the true count.
#[track_caller]
fn assert_close(db: &mut Session, factor: f64, prefix: &str, rests: &[&str]) {
    for rest in rests {
        let query = format!("SELECT * FROM {prefix} {rest}");
        let (estimated, actual) = (estimate(db, &query), db.count(&query));
        assert!(q_error(estimated, actual) <= factor, "{query}: estimated {estimated}, actual {actual}");
    }
}

const TYPES: &str = "
    CREATE DOMAIN score AS int;
    CREATE TABLE t AS SELECT i, i::int8 * 1e10::int8 AS big, i / 7.0 AS num, -i::float4 AS real, i::score AS dom,
        date '2000-01-01' + i AS day, timestamptz '2000-01-01' + i * interval '1 hour' AS at, i * interval '1 day' AS span,
        'k' || lpad(i::text, 5, '0') AS key, md5(i::text)::varchar AS word,
        CASE WHEN i % 4 = 0 THEN NULL WHEN i % 4 = 1 THEN 7 ELSE i END AS skewed, i % 10 AS digit
    FROM generate_series(1, 10000) i;
    ANALYZE t";

#[test]
fn ranges_interpolate_within_a_bucket_for_numbers_times_and_text() {
    let filters = [
        "i <= 240",
        "240 > i",
        "i BETWEEN 5010 AND 5039",
        "i > 10 AND i > 9000 AND i < 9030 AND i < 9900",
        "i BETWEEN 77 AND 77",
        "big < 30e10::int8",
        "num BETWEEN 100 AND 104",
        "real > -30",
        "dom < 30",
        "day < '2000-01-31'",
        "day < timestamp '2000-01-31'",
        "at >= '2000-06-01' AND at < '2000-06-02'",
        "span < interval '1 month'",
        "key < 'k00330'",
        "skewed < 100",
    ];
    assert_close(&mut with(TYPES), 1.1, "t WHERE", &filters);
}

#[test]
fn equality_lists_nulls_and_logic_count_common_values_and_nulls_apart() {
    let filters = [
        "skewed = 7",
        "skewed = 10",
        "skewed <> 7",
        "skewed IN (7, 7, 10, NULL)",
        "skewed NOT IN (7, 10)",
        "skewed NOT IN (7, NULL)",
        "skewed IS NULL",
        "skewed IS NOT NULL",
        "digit = 11",
        "digit = ANY ('{}')",
        "digit = 3 AND i < 5000",
        "digit = 3 OR i < 5000",
        "NOT (digit = 3 OR i < 5000)",
        "digit = 3 OR (i > 1000 AND i < 5000)",
        "digit = length(current_setting('cardinal.estimator'))",
    ];
    assert_close(&mut with(TYPES), 1.02, "t WHERE", &filters);
}

#[test]
fn a_prefix_is_a_range() {
    let mut db = with(TYPES);
    assert_close(&mut db, 1.1, "t WHERE", &["key LIKE 'k%'", "key LIKE 'k01%'", "key LIKE 'k012%'", "word LIKE 'a%'"]);
    assert_close(&mut db, 3.0, "t WHERE", &["key LIKE 'k0123%'", "word LIKE 'ab%'", "key LIKE 'z%'"]);
}

#[test]
fn other_clauses_get_postgresqls_own_estimate() {
    let mut db = with(TYPES);
    for filter in
        ["i + 1 = 5", "word LIKE '%ab%'", "i < digit", "i > (SELECT 1) AND i < (SELECT 9)", "key COLLATE \"C\" < 'k1'"]
    {
        let query = format!("SELECT * FROM t WHERE {filter}");
        assert_eq!(estimate(&mut db, &query), db.with_stock(|db| db.estimate(&query)), "{filter}");
    }
}

#[test]
fn a_column_without_statistics_gets_system_rs_guesses_unless_a_key_says_more() {
    let mut db = with(
        "CREATE TABLE t AS SELECT i AS a, i AS b, i AS id, i AS seen FROM generate_series(1, 1200) i;
         CREATE UNIQUE INDEX ON t (id); CREATE UNIQUE INDEX ON t (a, b); ANALYZE t (seen)",
    );
    for (filter, rows) in [
        ("a = 1", 120.0),
        ("a <> 1", 1080.0),
        ("a IN (1, 2)", 240.0),
        ("a < 1", 400.0),
        ("a BETWEEN 1 AND 2", 300.0),
        ("id = 1", 1.0),
        ("a = 1 AND b = 1", 1.0),
    ] {
        assert_eq!(estimate(&mut db, &format!("SELECT * FROM t WHERE {filter}")), rows, "{filter}");
    }
}

#[test]
fn extended_statistics_find_the_twenty_unlicensed_minors() {
    let mut db = with(
        "CREATE TABLE p AS SELECT 17 + (i > 20)::int * i AS age, (i > 40)::int AS licence FROM generate_series(1, 100) i",
    );
    for (statistics, filter, rows) in [
        ("(ndistinct) ON age, licence", "age < 18 AND licence = 0", 8.0),
        ("(mcv) ON age, licence", "age < 18 AND licence = 0", 20.0),
        ("(mcv) ON age, licence", "age < 18 OR licence = 0", 40.0),
        ("(mcv) ON (age / 18), licence", "age / 18 = 0 AND licence = 0", 20.0),
        ("(dependencies) ON age, licence", "age = 17 AND licence = 0", 20.0),
        ("(dependencies) ON (age + 1), licence", "age + 1 = 18 AND licence = 0", 20.0),
    ] {
        db.run(&format!("DROP STATISTICS IF EXISTS s; CREATE STATISTICS s {statistics} FROM p; ANALYZE p"));
        assert_eq!(estimate(&mut db, &format!("SELECT * FROM p WHERE {filter}")), rows, "{statistics}: {filter}");
    }
}

#[test]
fn joins_match_common_values_across_types_and_leave_out_nulls() {
    let mut db = with(
        "CREATE TABLE a AS SELECT nullif(greatest(i % 1000 - 500, 0), 1) AS k, (i % 3)::text AS s FROM generate_series(1, 2000) i;
         CREATE TABLE b AS SELECT greatest(i % 700 - 200, 0)::int8 AS k, (i % 5)::varchar AS s FROM generate_series(1, 1400) i;
         CREATE TABLE parent (k int PRIMARY KEY); INSERT INTO parent SELECT generate_series(0, 99);
         CREATE TABLE child AS SELECT nullif(i % 2, 0) AS k FROM generate_series(1, 1000) i;
         ALTER TABLE child ADD FOREIGN KEY (k) REFERENCES parent; ANALYZE",
    );
    let joins =
        ["a JOIN b ON a.k = b.k", "a JOIN b ON b.k = a.k", "a JOIN b ON a.s = b.s", "parent JOIN child USING (k)"];
    assert_close(&mut db, 1.02, "", &joins);
}

#[test]
fn a_column_joined_to_several_tables_loses_its_nulls_once() {
    let mut db = with(
        "CREATE TABLE sparse AS SELECT CASE WHEN i <= 50 THEN i END AS k FROM generate_series(1, 1000) i;
         CREATE TABLE dense AS SELECT generate_series(1, 100) AS k; ANALYZE",
    );
    assert_close(&mut db, 1.0, "sparse JOIN dense a USING (k)", &["JOIN dense b USING (k) JOIN dense c USING (k)"]);
}

#[test]
fn a_key_of_several_columns_counts_once() {
    for knowledge in [
        "CREATE UNIQUE INDEX ON head (b, a)",
        "ALTER TABLE head ADD UNIQUE (a, b); ALTER TABLE line ADD FOREIGN KEY (a, b) REFERENCES head (a, b)",
        "CREATE STATISTICS s (ndistinct) ON a, b FROM line",
    ] {
        let mut db = with(&format!(
            "CREATE TABLE head AS SELECT i / 2 AS a, i / 4 * 2 + i % 2 AS b FROM generate_series(0, 999) i;
             CREATE TABLE line AS SELECT head.* FROM head, generate_series(1, 3); {knowledge}; ANALYZE"
        ));
        assert_close(&mut db, 1.0, "head JOIN line", &["USING (a, b)", "ON head.a = line.a AND line.b = head.b"]);
    }
}

#[test]
fn nan_infinity_nulls_wide_values_and_empty_tables_give_possible_estimates() {
    let mut db = with(
        "CREATE TABLE odd AS SELECT (CASE i WHEN 1 THEN 'NaN' WHEN 2 THEN 'Infinity' WHEN 3 THEN '-Infinity' ELSE i::text END)::float8 AS f,
             CASE i WHEN 1 THEN 'NaN' WHEN 2 THEN 1e1000 ELSE i::numeric END AS n,
             CASE i WHEN 1 THEN 'infinity' WHEN 2 THEN '-infinity' ELSE date '2000-01-01' + i END AS d,
             NULL::int AS nothing, repeat(md5(i::text), 20 + i % 30) AS wide
         FROM generate_series(1, 500) i;
         CREATE TABLE empty (LIKE odd); CREATE STATISTICS s ON f, nothing FROM odd; ANALYZE",
    );
    let mut filters =
        vec!["nothing = 1 AND f < 3".into(), "nothing IS NULL AND f > 3".into(), "wide LIKE 'a%'".to_string()];
    for (column, values) in [
        ("f", ["NaN", "Infinity", "-Infinity", "1e308"]),
        ("n", ["NaN", "Infinity", "1e999", "-1e999"]),
        ("d", ["infinity", "-infinity", "1900-01-01", "9999-01-01"]),
        ("nothing", ["0", "1", "-2147483648", "2147483647"]),
        ("wide", ["", "a", "é", "zzz"]),
    ] {
        filters.extend(
            values.iter().flat_map(|value| ["=", "<>", "<", ">="].map(|op| format!("{column} {op} '{value}'"))),
        );
    }
    for filter in &filters {
        let query = format!("SELECT * FROM odd WHERE {filter}");
        let (estimated, actual) = (estimate(&mut db, &query), db.count(&query));
        assert!((estimated - actual).abs() <= 25.0, "{filter}: estimated {estimated}, actual {actual}");
        assert_eq!(estimate(&mut db, &format!("SELECT * FROM empty WHERE {filter}")), 1.0, "{filter}");
    }
    assert_close(&mut db, 1.0, "odd a JOIN", &["odd b USING (nothing)", "odd b USING (f)", "empty b USING (n)"]);
}

#[test]
fn a_leaky_operator_sees_statistics_only_if_the_user_may_read_every_row() {
    let mut db = with(
        "CREATE TABLE secret AS SELECT CASE WHEN i % 2 = 0 THEN i % 6 ELSE i END AS a, i % 3 AS b FROM generate_series(1, 300) i;
         CREATE STATISTICS s ON a, b, (a + b) FROM secret; ANALYZE secret;
         CREATE FUNCTION leak(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT
             AS $$ BEGIN RAISE NOTICE 'saw % %', $1, $2; RETURN $1 = $2; END $$;
         CREATE OPERATOR === (FUNCTION = leak, LEFTARG = int, RIGHTARG = int, RESTRICT = eqsel, JOIN = eqjoinsel);
         CREATE OPERATOR <<< (FUNCTION = leak, LEFTARG = int, RIGHTARG = int, RESTRICT = scalarltsel);
         CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM secret WHERE b = 0;
         CREATE ROLE catalog_reader; GRANT SELECT ON barrier TO catalog_reader",
    );
    let leaks = |db: &mut Session, table: &str| {
        let filters =
            ["a === 2", "a <<< 2", "a === ANY ('{1,2}')", "a === 2 AND b = 1", "b = 1 OR a === 2", "a + b === 2"];
        let queries = filters.map(|filter| format!("EXPLAIN SELECT * FROM {table} WHERE {filter}"));
        let join = format!("EXPLAIN SELECT * FROM {table} x JOIN {table} y ON x.a === y.a");
        db.run("SET ROLE catalog_reader");
        let leaked = queries.iter().chain([&join]).filter(|query| {
            // Privileges are checked after planning, so a refused query can leak too.
            if let Err(error) = db.client.batch_execute(query) {
                assert_eq!(error.code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE), "{query}");
            }
            db.notices().iter().any(|notice| notice.contains("saw"))
        });
        let count = leaked.count();
        db.run("RESET ROLE");
        count
    };
    assert_eq!((leaks(&mut db, "secret"), leaks(&mut db, "barrier")), (0, 0));
    db.run("GRANT SELECT (b) ON secret TO catalog_reader");
    assert_eq!(leaks(&mut db, "secret"), 0);
    db.run("GRANT SELECT ON secret TO catalog_reader");
    assert_eq!(leaks(&mut db, "secret"), 7);
    db.run("ALTER TABLE secret ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON secret USING (b = 0)");
    assert_eq!(leaks(&mut db, "secret"), 0);
}
