//! Synopses through crashes, replication, dumps, other encodings and other servers.

use crate::stored::{Stored, create};
use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Cluster, database, wait_until};

#[test]
fn synopses_survive_a_crash_and_follow_to_a_standby() {
    let primary = Cluster::start(&[]);
    let mut db = primary.database();
    create(&mut db, &["t"]);
    db.run("ANALYZE t");
    primary.crash();
    let mut db = db.another();
    assert_eq!(db.listed(), "t");

    let standby = primary.standby();
    let mut replica = standby.connect(&db.database);
    assert_eq!(replica.text("SELECT rows FROM cardinal.synopses"), "100");
    db.run("DELETE FROM t WHERE id > 10; SELECT cardinal.analyze('t')");
    standby.catch_up_with(&primary);
    assert_eq!(replica.text("SELECT rows FROM cardinal.synopses"), "10");
    assert_eq!(replica.error("SELECT cardinal.analyze('t')").code(), &SqlState::READ_ONLY_SQL_TRANSACTION);
    standby.promote();
    replica.run("DELETE FROM t WHERE id > 5; ANALYZE t");
    assert_eq!(replica.text("SELECT rows FROM cardinal.synopses"), "5");
}

#[test]
fn dumps_keep_exclusions_and_logical_decoding_and_dumps_carry_no_samples() {
    let cluster = Cluster::start(&["wal_level = logical"]);
    let mut db = cluster.database();
    create(&mut db, &["t", "hidden"]);
    db.run("ALTER TABLE t ALTER note SET STATISTICS 0; SECURITY LABEL FOR cardinal ON TABLE hidden IS 'exclude'");
    let dump = cluster.host().join("dump.sql");
    db.run("CREATE PUBLICATION everything FOR ALL TABLES");
    db.run("SELECT pg_create_logical_replication_slot('slot', 'pgoutput')");
    let changes = "SELECT count(*) FROM pg_logical_slot_get_binary_changes('slot', NULL, NULL,
                   'proto_version', '1', 'publication_names', 'everything') WHERE chr(get_byte(data, 0)) IN ('I', 'D')";
    db.run("ANALYZE t; ANALYZE t; INSERT INTO t VALUES (0)");
    assert_eq!(db.text(changes), "1");

    cluster.run("pg_dump", &["-f", dump.to_str().unwrap(), &db.database]);
    assert!(!std::fs::read_to_string(&dump).unwrap().contains("synopsis_parts"));
    db.run("CREATE DATABASE restored");
    cluster.run("psql", &["-v", "ON_ERROR_STOP=1", "-f", dump.to_str().unwrap(), "restored"]);
    let mut restored = cluster.connect("restored");
    assert_eq!(restored.listed(), "");
    restored.run("ANALYZE");
    assert_eq!(restored.listed(), "t");
    assert_eq!(restored.parts("t"), [0, 1, 2, 10001, 20000, 30000, 30001]);
}

#[test]
fn names_and_values_need_not_be_utf8() {
    let cluster = Cluster::start(&[]);
    for encoding in ["LATIN1", "EUC_JP"] {
        let create = format!("CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0");
        cluster.connect("postgres").run(&create);
        let mut db = cluster.connect(encoding);
        db.run("CREATE EXTENSION pg_cardinal; CREATE TABLE \"a×b\" (\"c÷d\" text PRIMARY KEY)");
        db.run("INSERT INTO \"a×b\" VALUES ('§'), ('°'); ANALYZE");
        assert_eq!(db.text("SELECT relation, rows, keys[1] FROM cardinal.synopses"), "\"a×b\"|2|\"c÷d\"");
        db.run("UPDATE cardinal.synopsis_parts SET data = ''");
        let mut other = db.another();
        assert_eq!(other.listed(), "");
        assert!(other.notices()[0].contains("table \"a×b\""));
    }
}

#[test]
fn foreign_table_gets_the_sample_that_its_wrapper_draws() {
    let mut db = database();
    let (host, name) = (db.host.display().to_string(), db.database.clone());
    db.run(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE TABLE t AS SELECT i, i % 3 || '' AS s FROM generate_series(1, 1000) i;
         CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{host}', port '5432', dbname '{name}');
         CREATE USER MAPPING FOR postgres SERVER here;
         CREATE FOREIGN TABLE f (i int, s text) SERVER here OPTIONS (table_name 't')"
    ));
    db.run("ANALYZE");
    assert_eq!(db.listed(), "t");
    db.run("SET cardinal.sample_rows = 200; ANALYZE f");
    assert_eq!((db.header("f").rows, db.weights("f").iter().sum::<f64>().round()), (1000.0, 1000.0));
    assert_eq!(db.column("f", 2).dictionary.len(), 3);
    assert!((100..=200).contains(&db.column("f", 1).dictionary.len()));
}

#[test]
fn synopsis_built_during_a_concurrent_reindex_of_the_store_is_found_afterwards() {
    let mut db = database();
    create(&mut db, &["t"]);
    let (mut old, mut reindexer) = (db.another(), db.another());
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    let reindex = std::thread::spawn(move || reindexer.run("REINDEX INDEX CONCURRENTLY cardinal.synopsis_parts_index"));
    let phase = "SELECT phase FROM pg_stat_progress_create_index WHERE datname = current_database()";
    wait_until("the new index is filled", || db.text(phase) == "waiting for old snapshots");
    db.run("ANALYZE t");
    old.run("COMMIT");
    reindex.join().unwrap();
    assert_eq!(db.another().listed(), "t");
}

#[test]
fn table_that_only_has_the_stores_name_gets_no_samples() {
    let mut db = database();
    create(&mut db, &["t"]);
    db.run(
        "ALTER SCHEMA cardinal RENAME TO elsewhere; CREATE SCHEMA cardinal;
         CREATE TABLE cardinal.synopsis_parts (LIKE elsewhere.synopsis_parts);
         CREATE INDEX synopsis_parts_index ON cardinal.synopsis_parts (relid, part)",
    );
    db.another().run("ANALYZE t");
    assert_eq!(db.count("TABLE cardinal.synopsis_parts"), 0.0);
}
