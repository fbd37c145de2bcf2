//! Each node is chosen by cost where it wins, and nowhere else.

use crate::{ADAPTIVE, FEED, LATEST, MERGE, SKIP_SCAN, events, has, recent, run};
use cardinal_test::case;

#[test]
fn reported_slow_queries_get_their_node() {
    for (name, node) in [
        ("distinct-skip-scan", SKIP_SCAN),
        ("feed-limit-joined-filter", MERGE),
        ("queue-claim-behind-backlog", MERGE),
        ("unknown-watermark-join", ADAPTIVE),
    ] {
        let (mut db, query) = case(name);
        run(&mut db, &query, node);
    }
}

#[test]
fn skip_scan_reads_a_few_rows_of_each_key() {
    let db = &mut events();
    for (query, most_rows) in [
        (LATEST, 20.0),
        ("SELECT DISTINCT source FROM event", 20.0),
        ("SELECT count(DISTINCT source) FROM event WHERE at > 500", 20.0),
        ("SELECT source, min(at), max(at) FROM event GROUP BY source", 40.0),
        ("SELECT max(at) FROM event", 20.0),
        ("SELECT DISTINCT ON (source) id FROM event WHERE source IN (3, 5, 3, NULL) ORDER BY source, at DESC, id", 2.0),
        (
            "SELECT at FROM (SELECT at, row_number() OVER (PARTITION BY source ORDER BY at) AS n FROM event) e WHERE n <= 3",
            60.0,
        ),
        ("SELECT id FROM event WHERE at = 77", 7.0),
    ] {
        assert!(run(db, query, SKIP_SCAN)["Actual Rows"].as_f64() <= Some(most_rows), "{query}");
    }
    for query in [
        "SELECT source, count(*) FROM event GROUP BY source",
        "SELECT source, max(at) FILTER (WHERE id < 9) FROM event GROUP BY source",
        "SELECT DISTINCT source, note FROM event",
        "SELECT DISTINCT source FROM event WHERE random() < 2",
        "SELECT DISTINCT ON (source) random() FROM event",
        "SELECT * FROM (SELECT row_number() OVER w AS n, count(*) OVER w FROM event WINDOW w AS (PARTITION BY source)) e WHERE n = 1",
    ] {
        assert!(!has(db, query, SKIP_SCAN), "{query}");
    }
}

#[test]
fn each_partition_gets_its_own_node() {
    let db = &mut events();
    db.run(
        "CREATE TABLE parted (LIKE event) PARTITION BY HASH (id);
         CREATE TABLE part_0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part_1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO parted TABLE event; CREATE INDEX ON parted (source, at); ANALYZE parted",
    );
    run(db, &LATEST.replace("event", "parted"), SKIP_SCAN);
    run(db, "SELECT at FROM parted WHERE source IN (1, 2, 3) ORDER BY at LIMIT 9", MERGE);
}

#[test]
fn merge_opens_no_more_cursors_than_it_returns_rows() {
    let db = &mut events();
    db.run("SET plan_cache_mode = force_generic_plan");
    db.run("PREPARE page(int[]) AS SELECT at FROM event WHERE source = ANY ($1) ORDER BY at LIMIT 2");
    for query in [
        "SELECT at FROM event WHERE source IN (1, 2, 3, 4, 5) ORDER BY at DESC LIMIT 2",
        "SELECT at FROM event WHERE source IN (SELECT source FROM followed) ORDER BY at LIMIT 2",
        "SELECT e.at FROM event e JOIN followed USING (source) LEFT JOIN event n ON n.id = e.id + 1
         WHERE n.note IS DISTINCT FROM 'x' ORDER BY e.at LIMIT 2",
        "SELECT at FROM event ORDER BY at LIMIT 2",
    ] {
        assert!(run(db, query, MERGE)["Cursors"].as_u64() <= Some(2), "{query}");
    }
    assert!(has(db, "EXECUTE page('{}')", MERGE));
    assert_eq!(db.text("EXECUTE page('{19, 8, 8}')"), "1\n2");
    assert_eq!(db.text("EXECUTE page(NULL)"), "");
}

#[test]
fn many_keys_are_left_to_the_usual_plans() {
    let db = &mut events();
    db.run(
        "CREATE INDEX ON event (at, id); DROP INDEX event_source_at_idx; ALTER TABLE event DROP CONSTRAINT event_pkey",
    );
    assert!(!has(db, "SELECT DISTINCT at FROM event", SKIP_SCAN));
    let keys = "at = ANY (ARRAY(SELECT generate_series(1, 10000)))";
    let listed = db.text("SELECT array_agg(i) FROM generate_series(1, 10000) i");
    assert!(!has(db, &format!("SELECT id FROM event WHERE at = ANY ('{listed}') ORDER BY id LIMIT 9"), MERGE));
    db.assert_same_rows(&format!("SELECT id FROM event WHERE {keys} ORDER BY id LIMIT 9"));
}

#[test]
fn adaptive_join_takes_the_way_that_suits_its_rows() {
    let db = &mut events();
    assert_eq!(run(db, &recent(99990), ADAPTIVE)["Way Taken"], "Nested Loop");
    let many = run(db, &recent(0), ADAPTIVE);
    assert_eq!(many["Way Taken"], "Hash Join");
    assert!((100..90000).contains(&many["Threshold"].as_u64().unwrap()));
    assert!(!has(db, &recent(99990).replace("(SELECT 99990)", "99990"), ADAPTIVE));

    db.run("SET enable_mergejoin = off");
    let outer = "FROM followed f";
    let partner = "SELECT FROM event e WHERE e.id = f.id";
    db.run("ALTER TABLE followed ADD id int; INSERT INTO followed SELECT 0, i, 3 * i FROM generate_series(1, 50000) i; ANALYZE");
    for query in [
        format!("SELECT e.note {outer} LEFT JOIN event e USING (id) WHERE rank < (SELECT 9)"),
        format!("SELECT rank {outer} WHERE rank < (SELECT 9) AND EXISTS ({partner})"),
        format!("SELECT rank {outer} WHERE rank < (SELECT 9) AND NOT EXISTS ({partner})"),
    ] {
        assert_eq!(run(db, &query, ADAPTIVE)["Way Taken"], "Nested Loop", "{query}");
    }
}

#[test]
fn setting_and_hints_remove_them() {
    let db = &mut events();
    for (query, node) in [(LATEST, SKIP_SCAN), (FEED, MERGE), (&recent(5), ADAPTIVE)] {
        db.run("RESET cardinal.operators");
        assert!(has(db, query, node));
        assert!(!has(db, &format!("/*+ Set(jit off) */ {query}"), node));
        let shown =
            format!("SELECT count(*) > 0 FROM cardinal.report($${query}$$, true) r WHERE r ~ 'Cardinal {node}'");
        assert_eq!(db.text(&shown), "t");
        db.run("SET cardinal.operators = off");
        assert!(!has(db, query, node));
    }
}
