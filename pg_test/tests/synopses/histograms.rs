//! Rare values and narrow ranges, which a sample of 100 rows misses.

use crate::stored::Stored;
use cardinal_test::{Session, database, q_error};

/// 20,000 rows in which the value `n` of 1..=140 has `2n - 1` rows, in several types. The server's statistics know
/// only one common value.
fn skewed() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS id, n, n::int8 << 40 AS big, -n::float4 / 4 AS f, n::numeric AS exact,
             ('v' || n)::varchar AS word, date '2020-01-01' + n AS day, timestamp '2020-01-01' + i * interval '1 min' AS at
         FROM generate_series(1, 20000) i, LATERAL (SELECT ceil(sqrt(i))::int) v (n);
         SET cardinal.sample_rows = 100; SET default_statistics_target = 1; ANALYZE t",
    );
    db
}

fn source(db: &mut Session, filter: &str) -> String {
    db.text(&format!("SELECT source FROM cardinal.estimates($$SELECT * FROM t WHERE {filter}$$)"))
}

fn error(db: &mut Session, filter: &str) -> f64 {
    let query = format!("SELECT * FROM t WHERE {filter}");
    let estimate = db.estimate(&query);
    db.assert_planned();
    q_error(estimate, db.count(&query))
}

#[test]
fn every_kind_estimates_rare_values_of_every_type() {
    let mut db = skewed();
    for kind in ["equi_width", "equi_depth", "compressed", "v_optimal"] {
        db.run(&format!("SET cardinal.histogram = {kind}; ANALYZE t"));
        for filter in [
            "n = 5",
            "5::int8 = n",
            "n IN (3, 4, 4, NULL, 900)",
            "n > 3 AND n < 6",
            "n = -1",
            "big = 7::int8 << 40",
            "f >= -1.5::float8",
            "exact = 6.00",
            "word = 'v9'",
            "word IN ('v2', 'v8')",
            "day = '2020-01-11'",
            "at BETWEEN '2020-01-05 10:00' AND '2020-01-05 11:30'",
            "n = 4 + 0 * length(current_user)",
        ] {
            assert!(error(&mut db, filter) < 1.25, "{kind}: {filter}");
            assert_eq!(source(&mut db, filter), "synopsis + histogram", "{kind}: {filter}");
        }
    }
    for filter in ["n > 70", "word < 'v1'", "day = timestamp '2020-01-11'"] {
        assert_eq!(source(&mut db, filter), "synopsis", "{filter}");
    }
    db.run("SET cardinal.histogram = none; ANALYZE t");
    assert!(error(&mut db, "n = 2") > 3.0);
}

#[test]
fn full_pass_counts_distinct_values_of_tables_that_are_not_kept_whole() {
    let mut db = skewed();
    let counts: Vec<f64> = db.header("t").distinct.iter().map(|column| column.1).collect();
    assert_eq!(counts, [20_000.0, 142.0, 142.0, 142.0, 142.0, 142.0, 142.0, 20_000.0]);
    db.run("SET maintenance_work_mem = '1MB'; ANALYZE t");
    assert!(db.header("t").distinct.iter().zip(counts).all(|(found, count)| q_error(found.1, count) < 1.03));
    db.run("SET cardinal.sample_rows = 20000; ANALYZE t");
    assert!(db.header("t").distinct.is_empty() && !db.parts("t").iter().any(|part| (15000..20000).contains(part)));
}

#[test]
fn histogram_serves_only_those_who_may_read_its_column_and_goes_with_it() {
    let mut db = skewed();
    let role = format!("reader_{}", db.text("SELECT current_database()"));
    db.run(&format!("CREATE ROLE {role}; GRANT SELECT ON t TO {role}; SET ROLE {role}"));
    assert_eq!(source(&mut db, "n = 5"), "synopsis + histogram");
    db.run("RESET ROLE; ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id % 2 = 0)");
    db.run(&format!("SET ROLE {role}"));
    assert_eq!(source(&mut db, "n = 5"), "synopsis + policy");
    db.run("RESET ROLE; ALTER TABLE t ALTER n SET STATISTICS 0, DROP big");
    assert!(db.parts("t").windows(2).any(|pair| pair == [15001, 15004]));
    assert_eq!(source(&mut db, "n = 5"), "synopsis + catalog");
}

#[test]
fn column_of_wide_values_has_no_histogram() {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT repeat('x', 9000) || i AS wide, NULL::int AS nothing FROM generate_series(1, 300) i;
         SET cardinal.sample_rows = 100; ANALYZE t",
    );
    assert_eq!(db.header("t").distinct, [(2, 0.0)]);
    assert_eq!(error(&mut db, "nothing = 1"), 1.0);
}
