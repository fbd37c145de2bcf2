//! Other extensions' indexes, tables and plan nodes.

use cardinal_test::{Cluster, Session, database};
use std::process::Command;

/// A database with the extension. `None` if this server lacks it, unless `REQUIRED_EXTENSIONS` names it, as in CI.
fn with_extension(name: &str) -> Option<Session> {
    let mut db = database();
    if db.count(&format!("SELECT FROM pg_available_extensions WHERE name = '{name}'")) == 0.0 {
        assert!(!std::env::var("REQUIRED_EXTENSIONS").unwrap_or_default().contains(name), "{name} is not installed");
        eprintln!("skipped: {name} is not installed");
        return None;
    }
    db.run(&format!("CREATE EXTENSION {name}; SET max_parallel_workers_per_gather = 0; SET jit = off"));
    Some(db)
}

fn plan(db: &mut Session, query: &str) -> String {
    db.text(&format!("EXPLAIN {query}"))
}

#[track_caller]
fn assert_left_to_stock(db: &mut Session, query: &str, reason: &str) {
    let stocks = db.with_stock(|db| plan(db, query));
    assert_eq!(plan(db, query), stocks);
    let last = db.last_plan();
    assert!(!last.planned && last.reason.contains(reason), "{last:?}");
}

#[test]
fn postgis_join_probes_from_the_small_side() {
    let Some(db) = &mut with_extension("postgis") else { return };
    db.run(
        "CREATE TABLE place AS SELECT i AS id, ST_Point(i % 200 * 50, i / 200 * 50) AS geom FROM generate_series(1, 40000) i;
         CREATE TABLE store AS SELECT id, geom FROM place WHERE id % 101 = 0;
         CREATE INDEX place_geom ON place USING gist (geom); CREATE INDEX store_geom ON store USING gist (geom);
         ANALYZE place, store",
    );
    let query = "SELECT count(*) FROM store s JOIN place p ON ST_DWithin(p.geom, s.geom, 100)";
    assert!(plan(db, query).contains("place_geom"), "{}", plan(db, query));
    db.assert_same_rows(query);
    db.assert_planned();
}

#[test]
fn trigram_indexes_are_exact_and_so_are_ours_to_choose() {
    let Some(db) = &mut with_extension("pg_trgm") else { return };
    db.run(
        "CREATE TABLE word AS SELECT i AS id, md5(i::text) AS a, md5(i::text) AS b FROM generate_series(1, 20000) i;
         CREATE INDEX word_gin ON word USING gin (a gin_trgm_ops); CREATE INDEX word_gist ON word USING gist (b gist_trgm_ops);
         ANALYZE word",
    );
    let nearest = "SELECT b <-> md5('7') FROM word ORDER BY 1 LIMIT 3";
    for (query, index) in [("SELECT id FROM word WHERE a LIKE '%c4ca42%'", "word_gin"), (nearest, "word_gist")] {
        assert!(plan(db, query).contains(index), "{}", plan(db, query));
        assert!(db.assert_same_rows(query) > 0);
        db.assert_planned();
    }
}

#[test]
fn search_that_an_approximate_index_could_serve_is_left_to_stock() {
    let Some(db) = &mut with_extension("vector") else { return };
    db.run(
        "CREATE TABLE chunk AS SELECT i AS id, i % 20 AS a, i % 20 AS b, ARRAY[sin(i), cos(i * 7), sin(i * 3)]::vector(3) AS v
         FROM generate_series(1, 5000) i;
         CREATE INDEX ON chunk (a); CREATE INDEX ON chunk USING hnsw (v vector_l2_ops); ANALYZE chunk",
    );
    let nearest = "SELECT id FROM chunk WHERE a = 1 AND b = 1 ORDER BY v <-> '[0,0,0]' LIMIT 10";
    let lateral =
        "SELECT * FROM chunk x, LATERAL (SELECT id FROM chunk y ORDER BY x.v <-> y.v LIMIT 2) n WHERE x.id < 9";
    for query in [nearest, &format!("SELECT * FROM ({nearest}) n JOIN chunk USING (id)"), lateral] {
        assert_left_to_stock(db, query, "nearest-neighbour index");
    }
    assert_eq!(db.estimate("SELECT id FROM chunk WHERE a = 1 AND b = 1 ORDER BY id"), 250.0);
    db.assert_planned();
}

#[test]
fn table_of_another_access_method_is_left_to_stock_also_as_a_partition() {
    let db = &mut database();
    db.run(
        "CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler;
         CREATE TABLE t (a int) PARTITION BY LIST (a);
         CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1); CREATE TABLE t2 PARTITION OF t FOR VALUES IN (2) USING other;
         INSERT INTO t VALUES (1), (2); ANALYZE",
    );
    assert_left_to_stock(db, "SELECT * FROM t1 JOIN t2 USING (a)", "access method");
    assert_left_to_stock(db, "TABLE t", "access method");
    db.run("SELECT * FROM t WHERE a = 1");
    db.assert_planned();
}

#[test]
fn statement_with_another_extensions_node_is_left_to_stock_whichever_was_loaded_first() {
    let cluster = Cluster::start(&[]);
    let library = cluster.host().join("custom_scan.so").display().to_string();
    let pg_config = std::env::var("PG_CONFIG").expect("make sets PG_CONFIG");
    let headers =
        String::from_utf8(Command::new(pg_config).arg("--includedir-server").output().unwrap().stdout).unwrap();
    let options = ["-shared", "-fPIC", "-I", headers.trim(), "-o", &library, "tests/planner/custom_scan.c"];
    assert!(Command::new("gcc").args(options).status().unwrap().success());

    for order in [format!("{library}, pg_cardinal"), format!("pg_cardinal, {library}")] {
        cluster.configure(&[&format!("shared_preload_libraries = '{order}'")]);
        cluster.restart();
        let db = &mut cluster.database();
        db.run("CREATE TABLE owned AS SELECT generate_series(1, 1000) a; CREATE TABLE t AS TABLE owned; ANALYZE");
        for query in ["TABLE owned", "SELECT count(*) FROM owned JOIN t USING (a)"] {
            assert_left_to_stock(db, query, "plan nodes of its own");
            assert!(plan(db, query).contains("Custom Scan (Owned)"));
        }
        db.run("TABLE t");
        db.assert_planned();
    }
}
