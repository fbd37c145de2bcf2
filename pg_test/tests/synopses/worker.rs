//! The background worker.

use crate::stored::{Stored, create};
use cardinal_test::{Cluster, Session, wait_until};

const AUTOVACUUM: [&str; 2] = ["autovacuum = on", "autovacuum_naptime = 1"];

fn worker_is_building(db: &mut Session) -> bool {
    let building = "SELECT count(*) FROM pg_stat_progress_analyze JOIN pg_stat_activity USING (pid)
                    WHERE backend_type = 'pg_cardinal worker'";
    db.text(building) == "1"
}

#[test]
fn worker_follows_autovacuum_and_sweeps_the_store() {
    let cluster = Cluster::start(&AUTOVACUUM);
    let mut db = cluster.database();
    db.run("BEGIN");
    create(&mut db, &["t", "manual"]);
    db.run("ALTER TABLE manual SET (autovacuum_enabled = off); ANALYZE manual; SELECT cardinal.purge('manual')");
    db.run("INSERT INTO cardinal.synopsis_parts VALUES (1, 0, 0, ''), ('t'::regclass, 5, 0, ''); COMMIT");
    db.run("SELECT pg_stat_force_next_flush()");
    wait_until("the worker builds", || db.listed() == "t");
    db.run("INSERT INTO t SELECT generate_series(101, 1000); SELECT pg_stat_force_next_flush()");
    wait_until("the worker builds again", || db.text("SELECT rows FROM cardinal.synopses") == "1000");
    assert_eq!(db.text("SELECT count(*) FROM cardinal.synopsis_parts WHERE cluster = 0"), "0");
    assert!(!cluster.log().contains("WARNING") && !cluster.log().contains("ERROR"));
}

#[test]
fn worker_gives_way_to_ddl_and_to_shutdown() {
    // Throttled so that a build takes minutes.
    let slow = ["autovacuum_naptime = 1", "autovacuum_vacuum_cost_delay = 100", "autovacuum_vacuum_cost_limit = 1"];
    let cluster = Cluster::start(&slow);
    let (mut db, mut admin) = (cluster.database(), cluster.connect("postgres"));
    db.run("CREATE TABLE t (a int) WITH (fillfactor = 10); INSERT INTO t SELECT generate_series(1, 50000)");
    db.run("SELECT pg_stat_force_next_flush()");
    db.run("VACUUM ANALYZE");
    db.run("SELECT cardinal.purge()");
    cluster.configure(&AUTOVACUUM);
    db.run("SELECT pg_reload_conf()");

    wait_until("the worker starts", || worker_is_building(&mut admin));
    db.run("SET lock_timeout = '30s'; ALTER TABLE t ADD b int");
    assert_eq!(db.listed(), "");
    let name = db.database.clone();
    drop(db);
    wait_until("the worker tries again", || worker_is_building(&mut admin));
    cluster.restart();
    let mut admin = cluster.connect("postgres");
    wait_until("the worker starts after the restart", || worker_is_building(&mut admin));
    admin.run(&format!("DROP DATABASE {name}"));
}

#[test]
fn worker_does_not_wait_for_a_standby_that_is_away() {
    let cluster = Cluster::start(&["autovacuum_naptime = 1"]);
    let mut db = cluster.database();
    create(&mut db, &["t"]);
    db.run("ANALYZE t; SELECT cardinal.purge()");
    cluster.configure(&["synchronous_standby_names = 'away'"]);
    cluster.configure(&AUTOVACUUM);
    cluster.restart();
    let mut db = db.another();
    wait_until("the worker commits", || db.listed() == "t");
}
