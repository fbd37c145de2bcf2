//! Tables that have changed since `ANALYZE` and have no index that could tell.

use super::assert_within;
use cardinal_test::{Session, database};

fn log() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE tenant AS SELECT i AS id, 't' || i AS name FROM generate_series(0, 40) i;
         CREATE TABLE entry AS SELECT i AS id, i % 30 AS tenant, 'done' AS state FROM generate_series(1, 100000) i;
         ANALYZE tenant, entry",
    );
    db
}

#[test]
fn new_rows_are_found_in_the_last_pages() {
    let mut db = log();
    db.run("INSERT INTO entry SELECT i, 31, 'new' FROM generate_series(100001, 106000) i");
    let query = "SELECT FROM entry WHERE state = 'new'";
    assert_within(&mut db, 1.3, &[query, "SELECT FROM entry WHERE id > 103000", "SELECT FROM entry WHERE tenant = 3"]);
    assert_within(&mut db, 3.0, &["SELECT FROM entry e JOIN tenant t ON t.id = e.tenant WHERE name = 't31'"]);
    assert!(db.text(&format!("SELECT source FROM cardinal.estimates($${query}$$)")).contains("page sample"));
    db.run("SET cardinal.plan_time_sampling = off");
    assert!(db.estimate(query) < 100.0);
    db.assert_planned();
}

#[test]
fn deleted_rows_are_missed_before_any_vacuum() {
    let mut db = log();
    db.run("DELETE FROM entry WHERE id <= 85000");
    let join = "SELECT FROM entry e JOIN tenant t ON t.id = e.tenant WHERE t.id < 10";
    assert_within(&mut db, 1.5, &["SELECT FROM entry", "SELECT FROM entry WHERE tenant = 3", join]);
    assert!(db.estimate("SELECT FROM entry WHERE id < 80000") < 10.0);
}

#[test]
fn updated_rows_have_their_new_values() {
    let mut db = log();
    db.run("UPDATE entry SET state = 'archived' WHERE tenant > 5");
    let queries =
        ["SELECT FROM entry", "SELECT FROM entry WHERE state = 'done'", "SELECT FROM entry WHERE state = 'archived'"];
    assert_within(&mut db, 1.5, &queries);
}

#[test]
fn planning_does_not_freeze_the_activity_counters() {
    let mut db = log();
    let inserted = "SELECT pg_stat_get_tuples_inserted('entry'::regclass)";
    db.run("SELECT pg_stat_force_next_flush()");
    db.run("BEGIN; EXPLAIN SELECT FROM entry");
    db.assert_planned();
    let mut other = db.another();
    other.run("INSERT INTO entry VALUES (0); SELECT pg_stat_force_next_flush()");
    assert_eq!(other.value::<i64>(inserted), 100_001);
    assert_eq!(db.value::<i64>(inserted), 100_001);
}

#[test]
fn planning_neither_takes_nor_drops_a_snapshot_of_the_activity_counters() {
    let mut db = log();
    let taken = "SELECT pg_stat_get_snapshot_timestamp()";
    db.run("SET cardinal.feedback = on; SET stats_fetch_consistency = snapshot");
    db.run("BEGIN; EXPLAIN SELECT FROM entry");
    assert_eq!(db.text(taken), "");
    db.run("SELECT pg_stat_get_live_tuples('entry'::regclass)");
    let before = db.text(taken);
    db.run("EXPLAIN SELECT FROM entry");
    db.assert_planned();
    assert!(!before.is_empty() && db.text(taken) == before);
}

#[test]
fn partitions_that_were_never_analyzed_are_sampled_for_their_parent() {
    let mut db = log();
    db.run(
        "CREATE TABLE visit (id int, tenant int) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF visit FOR VALUES FROM (0) TO (20000);
         CREATE TABLE late PARTITION OF visit DEFAULT;
         INSERT INTO visit SELECT i, i % 4 + i / 20000 FROM generate_series(1, 60000) i",
    );
    let queries =
        ["SELECT FROM visit v JOIN tenant t ON t.id = v.tenant WHERE name < 't3'", "SELECT DISTINCT tenant FROM visit"];
    assert_within(&mut db, 1.5, &queries);
    db.run("ANALYZE early");
    assert_within(&mut db, 1.5, &queries);
}

#[test]
fn a_new_row_in_a_small_tables_last_page_leads_to_its_partners() {
    let mut db = log();
    db.run(
        "CREATE INDEX ON entry (tenant);
         INSERT INTO tenant VALUES (77, 'new');
         INSERT INTO entry SELECT i, 77, 'new' FROM generate_series(100001, 109000) i",
    );
    assert_within(&mut db, 1.5, &["SELECT FROM entry e JOIN tenant t ON t.id = e.tenant WHERE name = 'new'"]);
}

#[test]
fn a_new_key_is_counted_however_many_rows_it_has() {
    let mut db = log();
    db.run("CREATE INDEX ON entry (tenant); INSERT INTO entry SELECT i, 35, 'new' FROM generate_series(1, 60000) i");
    assert_within(&mut db, 1.3, &["SELECT FROM entry e JOIN tenant t ON t.id = e.tenant WHERE name = 't35'"]);
}

#[test]
fn groups_of_new_rows_are_counted_on_their_pages() {
    let mut db = log();
    db.run(
        "INSERT INTO entry SELECT i, 31, 'new' FROM generate_series(100001, 130000) i;
         CREATE TABLE unseen AS SELECT i AS id FROM generate_series(1, 100000) i",
    );
    let queries = [
        "SELECT id / 70 FROM entry WHERE tenant = 31 GROUP BY 1",
        "SELECT DISTINCT id % 50 FROM entry WHERE id > 100000",
        "SELECT DISTINCT state FROM entry WHERE tenant = 31",
        "SELECT id / 70 FROM unseen GROUP BY 1",
        "SELECT id % 500 FROM unseen GROUP BY 1",
        "SELECT DISTINCT id FROM unseen",
    ];
    assert_within(&mut db, 1.6, &queries);
}

#[test]
fn one_deleted_value_is_missed() {
    let mut db = log();
    db.run("DELETE FROM entry WHERE tenant < 4");
    assert!(db.estimate("SELECT FROM entry WHERE tenant < 4") < 10.0);
    db.assert_planned();
}
