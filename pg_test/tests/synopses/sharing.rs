//! The shared cache: a part is loaded once for the server, and serves only those who could load it themselves.

use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Cluster, Session, q_error, wait_until};

/// 1,000 of 20,000 rows pass. `a` and `b` are always equal, so without the sample 50 are expected.
const QUERY: &str = "SELECT * FROM t x JOIN t y ON y.id = x.other WHERE x.a = 3 AND x.b = 'v3'";

fn fill(db: &mut Session, table: &str) {
    db.run(&format!(
        "INSERT INTO {table} SELECT i, i % 5000 + 1, i % 20, 'v' || i % 20 FROM generate_series(1, 20000) i;
         CREATE INDEX ON {table} (other); SET cardinal.sample_rows = 8000; ANALYZE {table}"
    ));
}

fn create(db: &mut Session, table: &str) {
    db.run(&format!("CREATE TABLE {table} (id int PRIMARY KEY, other int, a int, b text)"));
    fill(db, table);
}

fn estimate(db: &mut Session, query: &str) -> f64 {
    let estimate = db.estimate(query);
    db.assert_planned();
    estimate
}

fn uses_sample(db: &mut Session) -> bool {
    q_error(estimate(db, QUERY), 1000.0) < 1.3
}

fn figure(db: &mut Session, column: &str) -> u64 {
    db.value(&format!("SELECT {column} FROM cardinal.shared_cache"))
}

fn wait_for_no_pins(db: &mut Session) {
    wait_until("no connection has a pin", || figure(db, "pinned_bytes") == 0);
}

#[test]
fn second_connection_loads_nothing_and_plans_as_one_without_the_cache_does() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    create(&mut db, "t");
    let mut first = db.another();
    assert!(uses_sample(&mut first));
    let plan = first.explain(QUERY);
    let [additions, hits, used] = ["additions", "hits", "used_bytes"].map(|column| figure(&mut db, column));
    // The weights, two columns, two keys and their imputations.
    assert!(additions >= 7 && used > 8000 * 4 * 5, "{additions} entries, {used} bytes");

    assert_eq!(db.another().explain(QUERY), plan);
    assert_eq!([figure(&mut db, "additions"), figure(&mut db, "used_bytes")], [additions, used]);
    assert!(figure(&mut db, "hits") >= hits + 7);

    cluster.configure(&["cardinal.shared_cache_size = 0"]);
    cluster.restart();
    let mut db = db.another();
    assert_eq!(db.explain(QUERY), plan);
    assert_eq!(db.text("TABLE cardinal.shared_cache"), "0|0|0|0|0|0|0|0");
}

#[test]
fn pins_end_with_an_invalidation_and_with_the_process_however_it_ends() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    create(&mut db.another(), "t");
    let pinning = |db: &mut Session| {
        let mut other = db.another();
        assert!(uses_sample(&mut other) && figure(db, "pinned_bytes") > 0);
        other
    };
    drop(pinning(&mut db));
    wait_for_no_pins(&mut db);

    let mut other = pinning(&mut db);
    other.run("ALTER TABLE t SET (fillfactor = 90)");
    wait_for_no_pins(&mut db);

    // It ends while it is planning, with its parts in use.
    db.run(
        "CREATE FUNCTION quit(a int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS
         'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()); PERFORM pg_sleep(60); RETURN true; END'",
    );
    let mut other = pinning(&mut db);
    assert!(other.client.batch_execute(&format!("EXPLAIN {QUERY} AND quit(x.a)")).is_err());
    wait_for_no_pins(&mut db);
    assert!(cluster.log().contains("terminating connection due to administrator command"));
    assert!(figure(&mut db, "used_bytes") > 0);
}

#[test]
fn full_cache_evicts_what_is_not_pinned_and_otherwise_leaves_parts_to_the_connection() {
    let cluster = Cluster::start(&["cardinal.shared_cache_size = 1MB"]);
    let mut db = cluster.database();
    let tables = ["t0", "t1", "t2", "t3", "t4", "t5"];
    let queries = tables.map(|table| QUERY.replace(" t ", &format!(" {table} ")));
    for table in tables {
        create(&mut db.another(), table);
    }
    let mut holder = db.another();
    let expected = queries.each_ref().map(|query| estimate(&mut holder, query));
    assert!(expected.iter().all(|&rows| q_error(rows, 1000.0) < 1.3), "{expected:?}");
    assert!(figure(&mut db, "overflows") > 0);
    drop(holder);
    wait_for_no_pins(&mut db);

    let evictions = figure(&mut db, "evictions");
    std::thread::scope(|scope| {
        for first in 0..4 {
            let (mut db, queries) = (db.another(), &queries);
            scope.spawn(move || {
                db.run("SET cardinal.cache_size = 0");
                for at in (first..first + 30).map(|step| step % queries.len()) {
                    assert_eq!(estimate(&mut db, &queries[at]), expected[at]);
                }
            });
        }
    });
    wait_for_no_pins(&mut db);
    assert!(figure(&mut db, "evictions") > evictions && figure(&mut db, "used_bytes") <= 1 << 20);
}

#[test]
fn part_that_has_left_the_store_is_not_served_from_the_cache() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    db.run(&format!("ALTER DATABASE {} SET cardinal.plan_time_sampling = off", db.database));
    create(&mut db, "t");
    for removal in [
        "SELECT cardinal.purge('t')",
        "SECURITY LABEL FOR cardinal ON TABLE t IS 'exclude'; SECURITY LABEL FOR cardinal ON TABLE t IS NULL",
        "ALTER TABLE t ALTER b SET STATISTICS 0; ALTER TABLE t ALTER b SET STATISTICS -1",
        "UPDATE cardinal.synopsis_parts SET data = '' WHERE part = 10004",
    ] {
        db.run("ANALYZE t");
        let mut holder = db.another();
        assert!(uses_sample(&mut holder));
        db.run(removal);
        assert!(!uses_sample(&mut db.another()), "{removal}");
    }
}

#[test]
fn build_that_is_not_committed_serves_only_its_own_transaction() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    create(&mut db, "t");
    db.run("BEGIN; UPDATE t SET b = 'other' WHERE a = 3 AND id > 2000; ANALYZE t");
    assert!(q_error(estimate(&mut db, QUERY), 100.0) < 1.5);
    assert!(uses_sample(&mut db.another()));
    db.run("ROLLBACK");
    assert!(uses_sample(&mut db) && uses_sample(&mut db.another()));
}

#[test]
fn temporary_table_stays_out_of_the_cache_and_a_standby_has_its_own() {
    let primary = Cluster::start(&[]);
    let mut db = primary.database();
    db.run("CREATE TEMP TABLE t (id int PRIMARY KEY, other int, a int, b text)");
    fill(&mut db, "t");
    assert!(uses_sample(&mut db));
    assert_eq!(figure(&mut db, "entries"), 0);

    db.run("DROP TABLE t");
    create(&mut db, "t");
    let standby = primary.standby();
    let mut replica = standby.connect(&db.database);
    assert!(uses_sample(&mut replica) && figure(&mut replica, "entries") > 0);
    db.run("UPDATE t SET b = 'other' WHERE a = 3 AND id > 2000; ANALYZE t");
    standby.catch_up_with(&primary);
    assert!(q_error(estimate(&mut replica.another(), QUERY), 100.0) < 1.5);
}

#[test]
fn merges_are_shared_and_kept_for_each_set_of_partitions_and_one_partition_needs_none() {
    const PARTITIONS: usize = 10;
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    db.run("CREATE TABLE t (id int PRIMARY KEY, other int, a int, b text) PARTITION BY RANGE (id)");
    for at in 0..PARTITIONS {
        db.run(&format!(
            "CREATE TABLE t{at} PARTITION OF t FOR VALUES FROM ({}) TO ({})",
            at * 2000 + 1,
            at * 2000 + 2001
        ));
    }
    fill(&mut db, "t");
    let groups = |table: &str, first: usize, last: usize| {
        let (low, high) = (first * 2000 + 1, last * 2000 + 2000);
        format!("SELECT a, b FROM {table} WHERE id BETWEEN {low} AND {high} GROUP BY 1, 2")
    };
    assert_eq!(estimate(&mut db, &groups("t3", 3, 3)), 20.0);
    let additions = figure(&mut db, "additions");
    assert_eq!(estimate(&mut db, &groups("t", 3, 3)), 20.0);
    assert_eq!(figure(&mut db, "additions"), additions);

    let plan_all_ranges = |db: &mut Session| {
        for first in 0..PARTITIONS {
            for last in first + 1..PARTITIONS {
                assert_eq!(estimate(db, &groups("t", first, last)), 20.0);
            }
        }
        [figure(db, "additions"), figure(db, "hits")]
    };
    let [additions, hits] = plan_all_ranges(&mut db);
    assert_eq!(plan_all_ranges(&mut db), [additions, hits]);
    let [others_additions, others_hits] = plan_all_ranges(&mut db.another());
    assert!(others_additions == additions && others_hits > hits + 45 * 3);
}

#[test]
fn only_those_who_may_read_all_statistics_see_the_caches_use() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    db.run("CREATE ROLE plain LOGIN; CREATE ROLE watcher LOGIN IN ROLE pg_monitor");
    assert_eq!(figure(&mut db.another_as("watcher"), "size_bytes"), 64 << 20);
    for query in ["TABLE cardinal.shared_cache", "SELECT cardinal.shared_cache_use()"] {
        assert_eq!(db.another_as("plain").error(query).code(), &SqlState::INSUFFICIENT_PRIVILEGE);
    }
}
