//! The extension outlives what happens to its server.

use cardinal_test::{Cluster, database};

const INSTALLED: &str = "SELECT count(*) FROM pg_extension WHERE extname = 'pg_cardinal'";

#[test]
fn extension_can_be_dropped_and_created_again() {
    let mut db = database();
    db.run("CREATE TABLE t AS SELECT generate_series(1, 100) AS a; ANALYZE t; DROP EXTENSION pg_cardinal");
    assert_eq!(db.estimate("SELECT * FROM t"), 100.0);
    db.run("CREATE EXTENSION pg_cardinal; ANALYZE t");
    assert_eq!(db.assert_same_rows("SELECT * FROM t x JOIN t y USING (a) WHERE a <= 10"), 10);
}

#[test]
fn queries_run_after_a_crash_on_a_standby_and_after_its_promotion() {
    let primary = Cluster::start(&[]);
    let mut db = primary.database();
    db.run("CREATE TABLE t AS SELECT generate_series(1, 100) AS a; ANALYZE t");
    primary.crash();
    assert!(primary.log().contains("automatic recovery in progress"));
    assert_eq!(db.another().text(INSTALLED), "1");

    let standby = primary.standby();
    db.another().run("DELETE FROM t WHERE a > 50; ANALYZE t");
    standby.catch_up_with(&primary);
    let mut replica = standby.connect(&db.database);
    assert_eq!(replica.assert_same_rows("SELECT * FROM t x JOIN t y USING (a)"), 50);

    standby.promote();
    replica.run("DELETE FROM t WHERE a > 20; ANALYZE t");
    assert_eq!(replica.estimate("SELECT * FROM t"), 20.0);
}
