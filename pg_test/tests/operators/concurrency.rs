//! The nodes beside other transactions: snapshots, row locks and predicate locks.

use crate::{ADAPTIVE, FEED, LATEST, MERGE, SKIP_SCAN, events, has, recent};
use cardinal_test::{Session, wait_until};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

/// Adds and removes keys, and splits, empties and vacuums pages.
fn churn(db: &mut Session, round: u32) {
    let first = 200_000 + round * 2000;
    db.run(&format!(
        "INSERT INTO event SELECT i, i % {}, (i * 7) % 20000 - 2000, 'new' FROM generate_series({first}, {first} + 1999) i",
        15 + round % 20
    ));
    db.run(&format!("DELETE FROM event WHERE source = {} AND (at > 9000 OR note = 'new')", round % 35));
    db.run("VACUUM (TRUNCATE off) event");
}

#[test]
fn scan_returns_its_snapshots_rows_while_the_index_changes() {
    let (mut db, is_done) = (events(), AtomicBool::new(false));
    let mut writer = db.another();
    db.run("SET cardinal.debug_force_operators = on");
    thread::scope(|scope| {
        scope.spawn(|| (0..2000).take_while(|_| !is_done.load(Relaxed)).for_each(|round| churn(&mut writer, round)));
        let feed = FEED.replace("SELECT at", "SELECT at, id").replace("DESC LIMIT 30", "DESC, id LIMIT 600");
        let extremes = "SELECT source, min(at), max(at) FROM event GROUP BY source ORDER BY source";
        for (query, node) in
            [(LATEST, SKIP_SCAN), (extremes, SKIP_SCAN), (&feed, MERGE), (&recent(99000), ADAPTIVE)].repeat(8)
        {
            db.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
            let expected = db.with_stock(|db| db.rows(query));
            let cursor = format!("DECLARE c NO SCROLL CURSOR FOR {query}");
            assert!(has(&mut db, &cursor, node), "{query}");
            db.run(&cursor);
            // The index changes between one row and the next.
            let mut rows = Vec::new();
            for _ in 0..expected.len().div_ceil(7) + 1 {
                rows.extend(db.rows("FETCH 7 c"));
                thread::sleep(std::time::Duration::from_millis(2));
            }
            assert_eq!(rows, expected, "{query}");
            db.run("COMMIT");
        }
        is_done.store(true, Relaxed);
    });
}

const CLAIM: &str = "SELECT j.id FROM job j JOIN lane l ON l.id = j.lane WHERE l.is_open AND j.worker IS NULL
                     ORDER BY j.id LIMIT 1 FOR UPDATE OF j SKIP LOCKED";

/// 1,200 jobs in open lanes, behind 50,000 in closed ones.
fn queue() -> Session {
    let mut db = cardinal_test::database();
    db.run(
        "CREATE TABLE lane AS SELECT i AS id, i >= 10 AS is_open FROM generate_series(0, 15) i;
         CREATE TABLE job (id int PRIMARY KEY, lane int, worker int, claims int DEFAULT 0);
         INSERT INTO job SELECT i, CASE WHEN i <= 50000 THEN i % 10 ELSE 10 + i % 6 END FROM generate_series(1, 51200) i;
         CREATE INDEX ON job (lane, id) WHERE worker IS NULL; ANALYZE",
    );
    assert!(has(&mut db, CLAIM, MERGE));
    db
}

#[test]
fn eight_workers_claim_each_job_once() {
    let mut db = queue();
    let workers = (0..8).map(|worker| {
        let mut db = db.another();
        let claim = format!("UPDATE job SET worker = {worker}, claims = claims + 1 WHERE id = ({CLAIM}) RETURNING id");
        assert!(has(&mut db, &claim, MERGE));
        thread::spawn(move || std::iter::repeat_with(|| db.text(&claim)).take_while(|id| !id.is_empty()).count())
    });
    assert_eq!(workers.collect::<Vec<_>>().into_iter().map(|worker| worker.join().unwrap()).sum::<usize>(), 1200);
    assert_eq!(db.text("SELECT count(*), max(claims), min(id) FROM job WHERE claims > 0"), "1200|1|50001");
}

#[test]
fn merge_locks_only_the_rows_that_it_returns() {
    let mut db = queue();
    let mut other = db.another();
    db.run("BEGIN");
    assert_eq!(db.text(CLAIM), "50001");
    assert_eq!(other.text("SELECT count(*) FROM (SELECT FROM job WHERE id > 50000 FOR UPDATE SKIP LOCKED) j"), "1199");
    assert_eq!(other.text(CLAIM), "50002");
}

#[test]
fn row_that_changed_while_it_was_waited_for_is_tested_again() {
    let mut db = queue();
    let waiting = CLAIM.replace("SKIP LOCKED", "");
    let listed = "SELECT id FROM job WHERE lane IN (11, 12, 13) AND worker IS NULL ORDER BY id LIMIT 1 FOR UPDATE";
    let joined = "SELECT j.id FROM lane l JOIN job j ON j.id = l.id + 49990 WHERE l.id = (SELECT 11) AND j.lane = 13 FOR UPDATE OF j";
    for (query, node) in [(&*waiting, MERGE), (listed, MERGE), (joined, ADAPTIVE)] {
        for change in ["claims = claims + 1", "lane = 0", "worker = 1"] {
            let [ours, stock] = ["on", "off"].map(|enabled| {
                let mut reader = db.another();
                reader.run("SET cardinal.debug_force_operators = on");
                assert!(has(&mut reader, query, node));
                db.run("UPDATE job SET lane = 13, worker = NULL WHERE id = 50001");
                db.run(&format!("BEGIN; UPDATE job SET {change} WHERE id = 50001"));
                let statement = format!("SET cardinal.enabled = {enabled}; {query}");
                let reading = thread::spawn(move || reader.text(&statement));
                let waits =
                    "SELECT count(*) FROM pg_locks WHERE NOT granted AND transactionid = pg_current_xact_id()::xid";
                wait_until("the reader waits", || db.text(waits) == "1");
                db.run("COMMIT");
                reading.join().unwrap()
            });
            assert_eq!(ours, stock, "{change}: {query}");
            assert!(ours == "50001" || !change.starts_with("claims"));
        }
    }
}

#[test]
fn new_key_in_a_gap_that_was_jumped_is_a_serialization_failure() {
    let mut db = events();
    db.run("UPDATE event SET source = source * 10");
    db.run("VACUUM ANALYZE event");
    for (query, node) in
        [("SELECT DISTINCT source FROM event", SKIP_SCAN), ("SELECT at FROM event ORDER BY at LIMIT 1", MERGE)]
    {
        let mut other = db.another();
        for session in [&mut db, &mut other] {
            session.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
            assert!(has(session, query, node));
            session.run(query);
        }
        db.run("INSERT INTO event VALUES (-1, 55, -1)");
        other.run("INSERT INTO event VALUES (-2, 135, -2); COMMIT");
        assert_eq!(db.error("COMMIT").code().code(), "40001");
        db.run("DELETE FROM event WHERE id < 0");
    }
}
