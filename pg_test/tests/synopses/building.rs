//! What ANALYZE builds.

use crate::stored::{Stored, create, heavy};
use cardinal_core::synopsis::{Dictionary, Value, from_integer};
use cardinal_test::postgres::error::ErrorPosition;
use cardinal_test::{database, q_error};

/// Half of the parcels belong to the carriers 1000, 2000 and so on. No foreign key says so.
const PARCELS: &str = "
    SET cardinal.sample_rows = 500;
    CREATE TABLE carriers (id int PRIMARY KEY);
    CREATE TABLE parcels (id int PRIMARY KEY, carrier_id bigint);
    CREATE INDEX ON parcels (carrier_id);
    INSERT INTO carriers SELECT generate_series(1, 10000);
    INSERT INTO parcels SELECT i, CASE i % 2 WHEN 0 THEN (i / 2 % 10 + 1) * 1000 ELSE i / 2 + 1 END
    FROM generate_series(1, 20000) i";

#[test]
fn every_form_of_analyze_builds_the_tables_that_it_names() {
    let mut db = database();
    create(&mut db, &["a", "b"]);
    db.run(
        "CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p DEFAULT;
         CREATE MATERIALIZED VIEW m AS TABLE a; CREATE MATERIALIZED VIEW unfilled AS TABLE a WITH NO DATA;
         CREATE UNLOGGED TABLE u AS TABLE a; CREATE TEMP TABLE t AS TABLE a; CREATE VIEW v AS TABLE a",
    );
    for (statement, built) in [
        ("VACUUM a", ""),
        ("VACUUM (ANALYZE false) a", ""),
        ("ANALYZE pg_class, cardinal.synopsis_parts", ""),
        ("BEGIN; ANALYZE a; ROLLBACK", ""),
        ("ANALYZE a", "a"),
        ("ANALYZE a (note), b, a", "a b"),
        ("VACUUM ANALYZE b", "b"),
        ("VACUUM (FULL, ANALYZE, SKIP_LOCKED) a, p", "a p1"),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; ANALYZE a; ANALYZE a; COMMIT", "a"),
        ("DO $$ BEGIN ANALYZE m, u, t; END $$", "m t u"),
        ("SELECT cardinal.analyze('p')", "p1"),
        ("SELECT cardinal.analyze()", "a b m p1 t u"),
        ("ANALYZE", "a b m p1 t u"),
    ] {
        db.run("SELECT cardinal.purge()");
        db.run(statement);
        assert_eq!((db.listed(), db.notices()), (built.into(), vec![]), "{statement}");
    }
    db.client.execute("ANALYZE a, b", &[]).unwrap();
    assert_eq!(db.another().listed(), "a b m p1 u");
}

#[test]
fn locked_table_is_skipped_on_request_and_earlier_locks_are_not_kept() {
    let mut db = database();
    create(&mut db, &["a", "b"]);
    let mut other = db.another();
    other.run("BEGIN; LOCK b");
    db.run("ANALYZE (SKIP_LOCKED) a, b");
    assert_eq!(db.listed(), "a");
    other.run("COMMIT");

    // The server's own ANALYZE gets through, and ours stops where it looks for the first table's label.
    other.run("BEGIN; LOCK pg_seclabel");
    let analyze = std::thread::spawn(move || db.run("ANALYZE a, b"));
    cardinal_test::wait_until("ANALYZE waits", || {
        other.text("SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'pg_seclabel'::regclass") == "1"
    });
    other.run("LOCK b NOWAIT; COMMIT");
    analyze.join().unwrap();
}

#[test]
fn rows_with_heavy_keys_are_sampled_in_whatever_order_tables_are_analyzed() {
    let mut samples = Vec::new();
    for order in [
        &["ANALYZE"][..],
        &["ANALYZE carriers", "ANALYZE parcels"],
        &["ANALYZE parcels", "ANALYZE carriers"],
        &["ANALYZE carriers; ANALYZE parcels"],
    ] {
        let mut db = database();
        db.run(PARCELS);
        for statement in order {
            db.run(statement);
        }
        let (ids, weights) = (db.column("carriers", 1), db.weights("carriers"));
        for id in (1..=10).map(|n| n * 1000) {
            let row = (0..500).find(|&row| ids.dictionary.get(ids.codes.get(row)) == Value::Word(id));
            assert_eq!(row.map(|row| weights[row]), Some(1.0), "{order:?}");
        }
        assert!(q_error(weights.iter().sum(), 10_000.0) < 1.2);
        let key = db.key("parcels", &[2]);
        assert!(heavy(&key).contains(&(from_integer(3000), 1001.0)));
        samples.push((ids, key));
    }
    assert!(samples.iter().all(|sample| *sample == samples[0]));
}

#[test]
fn neighbour_is_sampled_again_only_when_the_heavy_values_have_moved() {
    let mut db = database();
    db.run(PARCELS);
    db.run("ANALYZE");
    let before = db.header("carriers").built_at;
    db.run("ANALYZE parcels");
    assert_eq!(db.header("carriers").built_at, before);
    let old = db.key("carriers", &[1]);
    let light = (1..).find(|&id| heavy(&old).iter().all(|entry| entry.0 != from_integer(id))).unwrap();
    db.run(&format!("UPDATE parcels SET carrier_id = {light} WHERE id % 2 = 0"));
    db.run("ANALYZE parcels");
    assert!(heavy(&db.key("carriers", &[1])).contains(&(from_integer(light), 1.0)));
}

#[test]
fn key_without_a_profile_is_counted_when_its_table_is_sampled_again() {
    let mut db = database();
    db.run(PARCELS);
    db.run("ANALYZE carriers");
    db.run("ALTER TABLE carriers ADD region int DEFAULT 3; CREATE INDEX ON carriers (region)");
    db.run("ANALYZE parcels");
    assert_eq!(heavy(&db.key("carriers", &[2])), [(from_integer(3), 10_000.0)]);
}

#[test]
fn composite_keys_of_any_type_agree_across_a_foreign_key() {
    let mut db = database();
    db.run(
        "CREATE DOMAIN code AS varchar(9);
         CREATE TABLE heads (name text, amount numeric, n smallint, PRIMARY KEY (name, amount, n));
         CREATE TABLE lines (n bigint, name code, amount numeric(9, 3),
                             FOREIGN KEY (n, amount, name) REFERENCES heads (n, amount, name));
         INSERT INTO heads SELECT 'h' || i, i / 2.0, -i FROM generate_series(1, 50) i;
         INSERT INTO lines SELECT n, name, amount FROM heads, generate_series(1, 3) UNION ALL SELECT 1, NULL, 1;
         ANALYZE",
    );
    let (heads, lines) = (db.key("heads", &[1, 2, 3]), db.key("lines", &[2, 3, 1]));
    assert_eq!(heavy(&lines), heads.values.iter().map(|&value| (value, 3.0)).collect::<Vec<_>>());
    assert_eq!(heads.values.len(), 50);
}

#[test]
fn odd_tables_and_values_never_fail_a_build() {
    let mut db = database();
    db.run(
        r#"CREATE TYPE mood AS ENUM ('z', 'a'); CREATE TYPE pair AS (a int, b json);
           CREATE TABLE "no ""columns""" (); INSERT INTO "no ""columns""" DEFAULT VALUES;
           CREATE TABLE empty (a int PRIMARY KEY);
           CREATE TABLE odd (f float8, nothing text, wide text, gone int, m mood, p pair, j json, n name, a int[],
                             u uuid, g point, "Größe" numeric);
           CREATE INDEX ON odd (f, m); CREATE INDEX ON odd (nothing); CREATE INDEX ON odd ((f + 1), m);
           CREATE INDEX ON odd USING gist (g); CREATE INDEX ON odd USING gin (a); CREATE INDEX ON odd ("Größe");
           INSERT INTO odd SELECT f, NULL, repeat('x', CASE WHEN f = 0 THEN 1000000 ELSE 3 END), 1, m, (1, '{}')::pair,
               '[]', 'n', '{1}', gen_random_uuid(), '(1,2)', 'NaN'
           FROM unnest('{NaN,Infinity,-Infinity,0}'::float8[]) f, unnest('{a,z}'::mood[]) m;
           ALTER TABLE odd DROP gone, ADD late int DEFAULT 7; ANALYZE"#,
    );
    assert_eq!(db.notices(), Vec::<String>::new());
    assert_eq!(
        db.text("SELECT relation, rows, sample_rows, keys FROM cardinal.synopses ORDER BY rows"),
        "empty|0|0|{a}\n\"no \"\"columns\"\"\"|1|1|{}\nodd|8|8|{f,nothing,a,\"\\\"Größe\\\"\",\"f, m\"}"
    );
    let floats = [f64::NEG_INFINITY, 0.0, f64::INFINITY, f64::NAN].map(f64::to_bits);
    assert_eq!(db.column("odd", 1).dictionary, Dictionary::Words(floats.to_vec().into()));
    assert!(db.column("odd", 2).dictionary.is_empty() && !db.column("odd", 2).has_unknown);
    assert!(db.column("odd", 3).dictionary.len() == 1 && db.column("odd", 3).has_unknown);
    assert!(db.column("odd", 5).sorted && !db.column("odd", 6).sorted && !db.column("odd", 7).sorted);
    assert_eq!(db.column("odd", 13).dictionary, Dictionary::Words(vec![7].into()));
}

#[test]
fn only_live_rows_are_sampled() {
    let mut db = database();
    create(&mut db, &["a"]);
    let mut other = db.another();
    other.run("BEGIN; INSERT INTO a VALUES (500)");
    db.run("BEGIN; DELETE FROM a WHERE id > 2; INSERT INTO a VALUES (300); ANALYZE a; COMMIT");
    assert_eq!(db.column("a", 1).dictionary, Dictionary::Words(vec![1, 2, 300].into()));
}

#[test]
fn wide_tables_have_bounded_synopses() {
    let mut db = database();
    let columns: Vec<_> = (0..480).map(|n| format!("i + {n} AS c{n}")).collect();
    db.run(&format!("CREATE TABLE many AS SELECT {} FROM generate_series(1, 1000) i", columns.join(", ")));
    db.run(
        "CREATE TABLE long AS SELECT i % 2 || '' AS short, repeat(md5(i::text), 30) FROM generate_series(1, 2000) i",
    );
    db.run("SET cardinal.sample_rows = 2000; SET maintenance_work_mem = '1MB'; ANALYZE many, long");
    assert_eq!((db.header("many").sample_rows, db.weights("many").iter().sum()), (200, 1000.0));
    assert_eq!(db.column("many", 1).codes, db.column("many", 480).codes);
    assert!(db.column("long", 2).has_unknown && db.column("long", 2).dictionary.bytes() <= 2000 * 80);
    assert!(!db.column("long", 1).has_unknown);
}

#[test]
fn table_past_the_scan_limit_is_sampled_by_pages() {
    let mut db = database();
    db.run(PARCELS);
    db.run("SET cardinal.scan_limit = 27; ANALYZE parcels");
    let header = db.header("parcels");
    assert!(header.pages_read == 27 && header.pages > 100);
    assert!(q_error(header.rows, 20_000.0) < 1.05 && q_error(db.weights("parcels").iter().sum(), 20_000.0) < 1.2);
    let counts = heavy(&db.key("parcels", &[2]));
    assert!(counts.len() == 10 && counts.iter().all(|entry| q_error(entry.1.into(), 1001.0) < 1.1));
    assert!(q_error(db.key("parcels", &[1]).tail_values, 20_000.0) < 1.05);
}

#[test]
fn concurrent_builds_leave_one_synopsis() {
    let mut db = database();
    create(&mut db, &["a", "b"]);
    std::thread::scope(|scope| {
        for statement in ["ANALYZE a, b", "ANALYZE b, a", "SELECT cardinal.analyze('a')", "VACUUM ANALYZE b"] {
            let mut session = db.another();
            scope.spawn(move || {
                for _ in 0..20 {
                    session.run(statement);
                }
                assert_eq!(session.notices(), Vec::<String>::new());
            });
        }
    });
    assert_eq!([db.parts("a"), db.parts("b")], [[0, 1, 2, 10001, 10002, 20000, 30000, 30001]; 2]);
}

#[test]
fn errors_of_utility_statements_keep_their_position_and_context() {
    let mut db = database();
    assert_eq!(db.error("CREATE TABLE t (a no_such_type)").position(), Some(&ErrorPosition::Original(19)));
    assert!(db.error("DO $$ BEGIN PERFORM 1 / 0; END $$").where_().unwrap().contains("line 1 at PERFORM"));
}
