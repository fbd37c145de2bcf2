//! The extension outlives what happens to its server.

use cardinal_test::postgres::error::SqlState;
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

const HINTS: &str = "TABLE cardinal.hints ORDER BY 1";

/// A database with two hints, whose tables belong to its owner, the role `owner`.
fn owned_database(cluster: &Cluster) -> Session {
    cluster.connect("postgres").run("CREATE ROLE owner LOGIN");
    let mut db = empty_owned_database(cluster);
    db.run("INSERT INTO cardinal.hints VALUES (1, '', 'SeqScan(secret)'), (2, 'shop', E'Leading(a\\tb)\\n')");
    db.another_as("owner").run(&format!(
        "{TABLE}; {FILL}; CREATE TABLE hidden AS TABLE t; SECURITY LABEL FOR cardinal ON TABLE hidden IS 'exclude'"
    ));
    db
}

fn empty_owned_database(cluster: &Cluster) -> Session {
    let mut db = cluster.database();
    db.run(&format!("ALTER DATABASE {} OWNER TO owner", db.database));
    db
}

/// Dumps one database and restores it into another as `user`. The restore must give no error.
#[track_caller]
fn copy(cluster: &Cluster, user: &str, from: &Session, to: &Session, options: &[&str]) {
    let path = cluster.host().join(format!("{}.dump", to.database));
    let path = path.to_str().unwrap();
    cluster.run("pg_dump", &[&["-U", user, "-f", path], options, &[&from.database]].concat());
    if options.iter().any(|option| option.starts_with("-F")) {
        cluster.run("pg_restore", &["-U", user, "--exit-on-error", "-j2", "-d", &to.database, path]);
    } else {
        cluster.run("psql", &["-X", "-U", user, "-v", "ON_ERROR_STOP=1", "-f", path, &to.database]);
    }
}

const DUMP_FORMATS: [&[&str]; 4] = [&[], &["--rows-per-insert=1000"], &["-Fc"], &["-Fd", "-j2"]];

#[test]
fn owner_who_is_no_superuser_dumps_and_restores_in_every_format() {
    let cluster = Cluster::start(&[]);
    let db = owned_database(&cluster);
    let assert_restored = |restored: &Session| {
        let mut owner = restored.another_as("owner");
        owner.run("ANALYZE t, hidden");
        assert_eq!(owner.text("SELECT relation FROM cardinal.synopses"), "t");
        assert_planned_from_synopsis(&mut owner, 200);
        assert_eq!(restored.another().text(HINTS), "");
    };
    for format in DUMP_FORMATS {
        let restored = empty_owned_database(&cluster);
        copy(&cluster, "owner", &db, &restored, &[format, &["-N", "cardinal"]].concat());
        assert_restored(&restored);
    }

    // A dump of everything also creates the extension's schema.
    let path = cluster.host().join("everything");
    let (path, restored) = (path.to_str().unwrap(), empty_owned_database(&cluster));
    cluster.run("pg_dump", &["-U", "owner", "-Fd", "-j2", "-f", path, &db.database]);
    let errors = cluster.run_failing("pg_restore", &["-U", "owner", "-d", &restored.database, path]);
    assert!(errors.contains("schema \"cardinal\" already exists") && errors.contains("on restore: 1\n"), "{errors}");
    assert_restored(&restored);
}

#[test]
fn superusers_dump_keeps_hints_in_every_format() {
    let cluster = Cluster::start(&[]);
    let mut db = owned_database(&cluster);
    for format in DUMP_FORMATS {
        let mut restored = cluster.database();
        restored.run("DROP SCHEMA cardinal CASCADE");
        copy(&cluster, "postgres", &db, &restored, format);
        assert_eq!(restored.text(HINTS), db.text(HINTS), "{format:?}");
        assert_eq!(restored.count("TABLE cardinal.hints_dump"), 0.0);
    }

    let mut restored = cluster.database();
    restored.run(&format!("ALTER DATABASE {} SET session_replication_role = replica", restored.database));
    copy(&cluster, "postgres", &db, &restored, &["--data-only", "--exclude-table=public.*"]);
    assert_eq!(restored.text(HINTS), db.text(HINTS));
}

#[test]
fn dump_of_the_first_version_restores_its_hints() {
    let cluster = Cluster::start(&[]);
    let (mut old, mut restored) = (cluster.database(), cluster.database());
    old.run("DROP EXTENSION pg_cardinal; CREATE EXTENSION pg_cardinal VERSION '0.1.0'");
    old.run("INSERT INTO cardinal.hints VALUES (1, '', 'SeqScan(t)')");
    restored.run("DROP SCHEMA cardinal CASCADE");
    copy(&cluster, "postgres", &old, &restored, &[]);
    assert_eq!(restored.text(HINTS), "1||SeqScan(t)");
}

#[test]
fn dumps_let_nobody_read_or_write_hints_without_the_privilege() {
    let cluster = Cluster::start(&[]);
    let mut db = owned_database(&cluster);
    let mut owner = db.another_as("owner");
    let is_dumped = |db: &Session| cluster.run("pg_dump", &["-U", "owner", &db.database]).contains("secret");
    assert!(!is_dumped(&db));
    assert_eq!(owner.text("TABLE cardinal.hints_dump UNION ALL SELECT * FROM cardinal.dump_hints()"), "");
    let restore = "INSERT INTO cardinal.hints_dump VALUES (3, '', 'SeqScan(t)')";
    assert_eq!(owner.error(restore).message(), "permission denied for table hints");

    db.run("GRANT SELECT (query_id, application_name) ON cardinal.hints TO owner");
    assert!(!is_dumped(&db));
    db.run("GRANT SELECT (hints) ON cardinal.hints TO owner");
    assert!(is_dumped(&db));

    db.run("ALTER TABLE cardinal.hints_dump DISABLE TRIGGER ALL");
    assert_eq!(db.error(restore).code(), &SqlState::CHECK_VIOLATION);
}
