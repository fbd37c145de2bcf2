//! The rows of temporary and unlogged tables stay out of the WAL. Each test has a server, and so a WAL, of its own.

use crate::{assert_none, uses_sample};
use cardinal_test::{Cluster, Session};

/// Their sample takes about 400 kB. A twentieth of the first thousand have `a = 3 AND b = 3`, and no others.
const ROWS: &str = "SELECT i AS id, md5(i::text) AS token, CASE WHEN i <= 1000 THEN i % 20 END AS a,
                           CASE WHEN i <= 1000 THEN i % 20 END AS b FROM generate_series(1, 10000) i";

/// Room for the server's own statistics and catalog rows.
const MAX_BYTES: u64 = 100_000;

fn wal_bytes(db: &mut Session, statement: &str) -> u64 {
    let start = db.text("SELECT pg_current_wal_insert_lsn()");
    db.run(statement);
    db.value(&format!("SELECT pg_current_wal_insert_lsn() - '{start}'"))
}

#[test]
fn only_a_permanent_tables_sample_is_logged() {
    let cluster = Cluster::start(&["full_page_writes = off"]);
    let (mut db, mut findings) = (cluster.database(), Vec::new());
    for create in [
        format!("CREATE TEMP TABLE t AS {ROWS}"),
        format!("CREATE UNLOGGED TABLE t AS {ROWS}"),
        format!("CREATE TABLE t AS {ROWS}; ANALYZE t; ALTER TABLE t SET UNLOGGED"),
        format!(
            "CREATE TABLE t (id int, token text, a int, b int) PARTITION BY RANGE (id);
             CREATE UNLOGGED TABLE part PARTITION OF t DEFAULT; INSERT INTO t {ROWS}"
        ),
    ] {
        db.run(&create);
        for analyze in ["ANALYZE t", "DO 'BEGIN ANALYZE t; END'", "VACUUM ANALYZE t", "SELECT cardinal.analyze('t')"] {
            let bytes = wal_bytes(&mut db, analyze);
            if bytes > MAX_BYTES {
                findings.push(format!("{create}\n{analyze} wrote {bytes} bytes"));
            }
            assert!(uses_sample(&mut db, "t"), "{create}\n{analyze}");
        }
        db.run("DROP TABLE t");
    }
    assert_none(&findings);

    db.run(&format!("CREATE UNLOGGED TABLE t AS {ROWS}; ANALYZE t; ALTER TABLE t SET LOGGED"));
    assert!(wal_bytes(&mut db, "ANALYZE t") > MAX_BYTES);
    assert_eq!(db.text("SELECT count(*) FROM cardinal.unlogged_synopsis_parts"), "0");
}

#[test]
fn concurrent_refresh_logs_no_sample_of_its_temporary_tables() {
    let cluster = Cluster::start(&["full_page_writes = off"]);
    let mut db = cluster.database();
    db.run(&format!(
        "CREATE MATERIALIZED VIEW summary AS {ROWS}; CREATE UNIQUE INDEX ON summary (id); ANALYZE summary"
    ));
    let bytes = wal_bytes(&mut db, "REFRESH MATERIALIZED VIEW CONCURRENTLY summary");
    assert!(bytes <= MAX_BYTES, "{bytes} bytes");
    assert!(uses_sample(&mut db, "summary"));
}

#[test]
fn standby_and_crash_recovery_do_without_the_samples_of_unlogged_tables() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    db.run(&format!("CREATE TABLE kept AS {ROWS}; CREATE UNLOGGED TABLE lost AS {ROWS}; ANALYZE kept, lost"));
    db.run("CREATE TABLE never_analyzed AS SELECT 1 AS id");
    let standby = cluster.standby();
    standby.catch_up_with(&cluster);
    cluster.crash();
    for server in [&standby, &cluster] {
        let mut db = server.connect(&db.database);
        assert!(uses_sample(&mut db, "kept"));
        assert_eq!(db.assert_same_rows("SELECT * FROM kept JOIN never_analyzed USING (id)"), 1);
        db.assert_planned();
        assert_eq!(db.text("SELECT relation FROM cardinal.synopses"), "kept");
    }
}
