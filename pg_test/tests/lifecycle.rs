//! The extension outlives what happens to its server.

use cardinal_test::{Cluster, Session, database, q_error, wait_until};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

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

/// `a` and `b` are always equal, so only a plan made from a synopsis expects the 200 rows of [`QUERY`].
const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, a int, b int)";
const FILL: &str = "INSERT INTO t SELECT i, i % 20, i % 20 FROM generate_series(1, 4000) i; ANALYZE t";
const QUERY: &str = "SELECT x.id FROM t x JOIN t y USING (id) WHERE x.a = 3 AND x.b = 3";

#[track_caller]
fn assert_planned_from_synopsis(db: &mut Session, rows: usize) {
    assert!(q_error(db.estimate(QUERY), rows as f64) < 1.1);
    assert_eq!(db.assert_same_rows(QUERY), rows);
    db.assert_planned();
}

#[test]
fn standby_plans_with_its_primarys_synopses_and_then_with_its_own() {
    let primary = Cluster::start(&[]);
    let mut db = primary.database();
    db.run(&format!("{TABLE}; {FILL}"));
    let standby = primary.standby();
    let mut replica = standby.connect(&db.database);
    assert_planned_from_synopsis(&mut replica, 200);
    db.run("UPDATE t SET b = 4 WHERE a = 3 AND id > 2000; ANALYZE t");
    standby.catch_up_with(&primary);
    assert_planned_from_synopsis(&mut replica, 100);

    standby.promote();
    assert_planned_from_synopsis(&mut replica, 100);
    replica.run("UPDATE t SET b = 4 WHERE a = 3 AND id > 1000; ANALYZE t");
    assert_planned_from_synopsis(&mut replica, 50);
}

#[test]
fn logical_subscriber_to_all_tables_keeps_up_and_builds_its_own_synopses() {
    let publisher = Cluster::start(&["wal_level = logical"]);
    let subscriber = Cluster::start(&["wal_retrieve_retry_interval = 100ms"]);
    let (mut source, mut copy) = (publisher.database(), subscriber.database());
    source.run(&format!("{TABLE}; {FILL}; CREATE PUBLICATION everything FOR ALL TABLES"));
    copy.run(&format!("{TABLE}; ANALYZE t"));
    let connection = format!("host={} dbname={} user=postgres", publisher.host().display(), source.database);
    copy.run(&format!("CREATE SUBSCRIPTION copy CONNECTION '{connection}' PUBLICATION everything"));
    let copied = "SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel";
    wait_until("the first copy is done", || copy.text(copied) == "t");
    copy.run("ANALYZE t");
    assert_planned_from_synopsis(&mut copy, 200);

    source.run("ANALYZE t; DELETE FROM t WHERE id > 2000");
    wait_until("the change arrives", || copy.count("TABLE t") == 2000.0);
    copy.run("ANALYZE t");
    assert_planned_from_synopsis(&mut copy, 100);
    assert!(!subscriber.log().contains("ERROR"));
}

#[test]
fn dropping_the_extension_under_load_fails_no_query() {
    let mut db = database();
    db.run(&format!("{TABLE}; {FILL}"));
    let (done, answered) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let users = ["ANALYZE t", "", ""].map(|before| {
            let (mut user, done, answered) = (db.another(), &done, &answered);
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    user.run(before);
                    assert_eq!(user.count(QUERY), 200.0);
                    answered.fetch_add(1, Relaxed);
                }
            })
        });
        let changed = ["DROP EXTENSION pg_cardinal", "CREATE EXTENSION pg_cardinal"]
            .repeat(10)
            .into_iter()
            .try_for_each(|change| {
                let enough = answered.load(Relaxed) + 10;
                wait_until("queries have run", || {
                    answered.load(Relaxed) >= enough || users.iter().any(|it| it.is_finished())
                });
                db.client.batch_execute(change)
            });
        done.store(true, Relaxed);
        changed.unwrap();
    });
    db.run("ANALYZE t");
    assert_planned_from_synopsis(&mut db, 200);
}

#[test]
fn pg_stat_statements_and_auto_explain_see_our_plans_in_either_order_of_loading() {
    let cluster = Cluster::start(&["pg_stat_statements.track_planning = on", "pg_stat_statements.save = off"]);
    for libraries in ["pg_cardinal, pg_stat_statements, auto_explain", "auto_explain, pg_stat_statements, pg_cardinal"]
    {
        cluster.configure(&[&format!("shared_preload_libraries = '{libraries}'")]);
        cluster.restart();
        let mut db = cluster.database();
        db.run(&format!("CREATE EXTENSION pg_stat_statements; {TABLE}; {FILL}"));
        db.run("SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice");
        db.run(QUERY);
        assert!(db.notices()[0].lines().nth(2).unwrap().contains(" rows=200 "));
        let counted = "SELECT plans, calls, rows FROM pg_stat_statements WHERE query LIKE 'SELECT x.id%'";
        assert_eq!(db.text(counted), "1|1|200");
        assert_eq!(db.text("SELECT calls FROM pg_stat_statements WHERE query = 'ANALYZE t'"), "1");
    }
}

#[test]
fn load_serves_one_connection_without_preloading() {
    let cluster = Cluster::start(&["shared_preload_libraries = ''"]);
    let (mut db, mut other) = {
        let first = cluster.database();
        (first.another(), first.another())
    };
    db.run("LOAD 'pg_cardinal'");
    db.run(&format!("{TABLE}; {FILL}"));
    assert_planned_from_synopsis(&mut db, 200);
    assert_eq!(other.estimate(QUERY), 10.0);
    other.run("LOAD 'pg_cardinal'");
    assert_planned_from_synopsis(&mut other, 200);
}
