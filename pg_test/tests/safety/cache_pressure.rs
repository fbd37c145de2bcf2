//! A statement whose synopses do not all fit into the cache does not load them again each time it is planned.

use crate::assert_none;
use cardinal_test::{Cluster, Session};
use serde_json::Value;

const TABLES: u64 = 16;

fn pages_read_by_planning(db: &mut Session, query: &str) -> u64 {
    let explained: Value = db.value(&format!("EXPLAIN (SUMMARY, BUFFERS, FORMAT JSON) {query}"));
    db.assert_planned();
    ["Shared Hit Blocks", "Shared Read Blocks"]
        .iter()
        .map(|kind| explained[0]["Planning"][kind].as_u64().unwrap())
        .sum()
}

/// The pages of a new connection's first planning, and the most of its later ones.
fn first_and_later_pages(db: &Session, cache_size: &str, query: &str) -> (u64, u64) {
    let mut db = db.another();
    db.run(&format!("SET cardinal.cache_size = '{cache_size}'"));
    db.with_stock(|db| db.explain(query));
    let pages: Vec<u64> = (0..6).map(|_| pages_read_by_planning(&mut db, query)).collect();
    (pages[0], *pages[3..].iter().max().unwrap())
}

#[test]
fn planning_again_reads_no_more_pages_with_a_small_cache_than_with_a_large_one() {
    // A shared cache would hide what the connection's own fails to keep.
    let cluster = Cluster::start(&["cardinal.shared_cache_size = 0"]);
    let mut db = cluster.database();
    let each = |text: &str, separator: &str| {
        (0..TABLES).map(|month| text.replace('#', &month.to_string())).collect::<Vec<_>>().join(separator)
    };
    db.run("CREATE TABLE events (month int, token text) PARTITION BY LIST (month)");
    db.run(&each("CREATE TABLE events_# PARTITION OF events FOR VALUES IN (#)", ";"));
    // About 700 kB of sample for each partition.
    db.run(&format!(
        "INSERT INTO events SELECT i % {TABLES}, repeat(md5(i::text), 7) FROM generate_series(1, {TABLES} * 3000) i"
    ));
    db.run("ANALYZE events");

    let mut findings = Vec::new();
    for query in [
        "SELECT * FROM events WHERE token = 'abc'".into(),
        "SELECT token, count(*) FROM events WHERE token LIKE '%ab%' GROUP BY 1".into(),
        "SELECT * FROM events x JOIN events y USING (token) WHERE x.token < '1' AND y.month > 0".into(),
        "DELETE FROM events WHERE token LIKE '%abc'".into(),
        each("SELECT * FROM events_# WHERE token < '1'", " UNION ALL "),
        format!("SELECT {}", each("(SELECT count(*) FROM events_# WHERE token < '1')", ", ")),
    ] {
        let (cold, warm) = first_and_later_pages(&db, "32MB", &query);
        assert!(cold > warm + 10 * TABLES, "loading the synopses should show: {cold} and {warm} pages for {query}");
        let (_, pages) = first_and_later_pages(&db, "8MB", &query);
        if pages > warm + 2 * TABLES {
            findings.push(format!("{query}\n{pages} pages with a small cache, and {warm} with room for all"));
        }
    }
    assert_none(&findings);
}
