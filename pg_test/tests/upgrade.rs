//! A database of version 0.1.0 works under this library, before and after `ALTER EXTENSION UPDATE`.

use cardinal_test::{Cluster, Session, database};
use std::path::Path;

/// `a` and `b` are always equal, so stock expects 10 of these 200 rows.
const CORRELATED: &str = "SELECT * FROM t WHERE a = 3 AND b = 3";
const HINTED: &str = "SELECT x.a FROM t x JOIN t y ON y.id = x.id + 1 WHERE x.a = 3";
/// An index scan, unless the calibration has made a descent expensive.
const NARROW_RANGE: &str = "SELECT * FROM t WHERE id < 5";
const LISTED: &str = "SELECT string_agg(relation::text, ' ' ORDER BY relation::text) FROM cardinal.synopses";
const VERSION: &str = "SELECT extversion FROM pg_extension WHERE extname = 'pg_cardinal'";
const SETTINGS: &[&str] = &["compute_query_id = on", "cardinal.plan_time_sampling = off"];

/// A database of 0.1.0 with synopses, a hint, a calibration and an exclusion.
fn old_database(cluster: &Cluster) -> Session {
    cluster.connect("postgres").run("CREATE DATABASE old TEMPLATE template0");
    let mut db = cluster.connect("old");
    db.run("CREATE EXTENSION pg_cardinal VERSION '0.1.0'");
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int);
         INSERT INTO t SELECT i, i % 20, i % 20 FROM generate_series(1, 4000) i;
         CREATE UNLOGGED TABLE unlogged AS TABLE t;
         CREATE TABLE hidden AS TABLE t;
         SECURITY LABEL FOR cardinal ON TABLE hidden IS 'exclude';
         ANALYZE t, unlogged, hidden",
    );
    assert_ne!(db.node_types(NARROW_RANGE), ["Seq Scan"]);
    db.run("INSERT INTO cardinal.calibration VALUES ('index_descent', 1e9)");
    assert!(!db.node_types(HINTED).contains(&"Merge Join".into()));
    let explained: serde_json::Value = db.value(&format!("EXPLAIN (VERBOSE, FORMAT JSON) {HINTED}"));
    let query_id = &explained[0]["Query Identifier"];
    db.run(&format!("INSERT INTO cardinal.hints VALUES ({query_id}, '', 'MergeJoin(x y)')"));
    db
}

#[track_caller]
fn assert_uses_what_is_stored(db: &mut Session) {
    assert_eq!(db.text(&format!("SELECT rows, source FROM cardinal.estimates('{CORRELATED}')")), "200|synopsis");
    assert!(db.node_types(HINTED).contains(&"Merge Join".into()));
    assert_eq!(db.assert_same_rows(HINTED), 200);
    db.assert_planned();
    assert_eq!(db.node_types(NARROW_RANGE), ["Seq Scan"]);
    assert_eq!(db.notices(), [""; 0]);
}

fn assert_builds_synopses(db: &mut Session) {
    let built_at = "SELECT built_at FROM cardinal.synopses WHERE relation = 't'::regclass";
    let before = db.text(built_at);
    db.run("CREATE TEMP TABLE temporary AS TABLE t; ANALYZE t, unlogged, hidden, temporary; DROP TABLE temporary");
    assert_ne!(db.text(built_at), before);
    assert!(!db.text(LISTED).contains("hidden"));
    assert_uses_what_is_stored(&mut db.another());
    assert_eq!(db.notices(), [""; 0]);
}

fn assert_works_before_and_after_update(cluster: &Cluster, database: &str) {
    let mut db = cluster.connect(database);
    assert_eq!(db.text(VERSION), "0.1.0");
    assert_uses_what_is_stored(&mut db);
    // A copy takes the writes, so that the update meets the synopses as they were first written.
    drop(db);
    cluster.connect("postgres").run(&format!("CREATE DATABASE not_updated TEMPLATE {database}"));
    assert_builds_synopses(&mut cluster.connect("not_updated"));

    let (mut db, mut connected) = (cluster.connect(database), cluster.connect(database));
    assert_uses_what_is_stored(&mut connected);
    db.run("ALTER EXTENSION pg_cardinal UPDATE");
    assert_eq!(db.text(VERSION), env!("CARGO_PKG_VERSION"));
    assert_uses_what_is_stored(&mut db);
    assert_builds_synopses(&mut connected);
    assert_eq!(db.text(LISTED), "t unlogged");

    assert_eq!(definitions(cluster, &mut db), definitions(cluster, &mut cluster.database()));
    assert!(!cluster.log().contains("internal error"));
}

/// The extension and its objects, with privileges and comments, as pg_upgrade would create them again.
fn definitions(cluster: &Cluster, db: &mut Session) -> Vec<String> {
    let dump = cluster.run("pg_dump", &["--binary-upgrade", "--schema-only", "-N", "public", &db.database]);
    assert!(dump.contains("CREATE UNLOGGED TABLE cardinal.unlogged_synopsis_parts"));
    let differs_by_database =
        ["binary_upgrade_set_next", "create_empty_extension", "relfrozenxid", "oid = '", "restrict "];
    let mut lines: Vec<String> = dump
        .lines()
        .filter(|line| !differs_by_database.iter().any(|text| line.contains(text)))
        .map(String::from)
        .collect();
    lines.push(db.text("SELECT extversion, extconfig::regclass[], extcondition FROM pg_extension ORDER BY extname"));
    lines
}

#[test]
fn database_of_the_first_version_works_before_and_after_its_update() {
    let cluster = Cluster::start(SETTINGS);
    let database = old_database(&cluster).database;
    assert_works_before_and_after_update(&cluster, &database);
}

#[test]
#[ignore = "needs the library of 0.1.0: run scripts/test-update.sh"]
fn database_written_by_the_first_library_works_before_and_after_its_update() {
    let old_library = std::env::var("OLD_LIBRARY").expect("OLD_LIBRARY must name the library of 0.1.0");
    let mut cluster = Cluster::start_with_library(Path::new(&old_library), SETTINGS);
    let database = old_database(&cluster).database;
    let old_hash = installed_hash(&mut cluster.connect("postgres"), "PKGLIBDIR", "pg_cardinal.so");
    cluster.restart_with_new_library();
    assert_ne!(installed_hash(&mut cluster.connect("postgres"), "PKGLIBDIR", "pg_cardinal.so"), old_hash);
    assert_works_before_and_after_update(&cluster, &database);
}

/// The SHA-256 of a file in one of the directories that `pg_config` names.
fn installed_hash(db: &mut Session, directory: &str, file: &str) -> String {
    db.text(&format!(
        "SELECT encode(sha256(pg_read_binary_file(setting || '/{file}')), 'hex') FROM pg_config WHERE name = '{directory}'"
    ))
}

#[test]
fn released_install_script_is_unchanged() {
    assert_eq!(
        installed_hash(&mut database(), "SHAREDIR", "extension/pg_cardinal--0.1.0.sql"),
        "13403b7b1f8c2fdc0d952442d77b6b40e18929bcdefaf3eb9cdc5bca1a48fe56",
        "sql/install is released: change the newest update script instead"
    );
}

#[test]
fn update_keeps_users_grants_and_ignores_default_privileges() {
    let cluster = Cluster::start(SETTINGS);
    let mut db = old_database(&cluster);
    db.run(
        "CREATE ROLE app; GRANT SELECT ON cardinal.hints TO app;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app, PUBLIC;
         ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         ALTER EXTENSION pg_cardinal UPDATE",
    );
    let granted = "SELECT relname, grantee::regrole, privilege_type FROM pg_class, aclexplode(relacl)
                   WHERE relname IN ('hints_dump', 'unlogged_synopsis_parts') AND grantee <> relowner ORDER BY 1, 2, 3";
    assert_eq!(db.text(granted), "hints_dump|-|INSERT\nhints_dump|-|SELECT");
    let dump = cluster.run("pg_dump", &["--role=app", "--exclude-table=public.*", &db.database]);
    assert!(dump.contains("GRANT SELECT ON TABLE cardinal.hints TO app") && dump.contains("MergeJoin(x y)"));
}
