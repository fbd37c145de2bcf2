//! Each hint changes the plan in the way that it says.

use crate::plan;
use cardinal_test::{Session, database};

pub const JOIN: &str = "SELECT a.x, b.x FROM a JOIN b ON b.a_id = a.id";
const CHAIN: &str = "SELECT 1 FROM a JOIN b ON b.a_id = a.id JOIN c ON c.b_id = b.id WHERE a.id < 5";

pub fn tables() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE a AS SELECT i id, i % 100 x, i y FROM generate_series(1, 2000) i;
         CREATE TABLE b AS SELECT i id, 1 + i * 7 % 2000 a_id, i % 10 x FROM generate_series(1, 6000) i;
         CREATE TABLE c AS SELECT i id, 1 + i % 6000 b_id FROM generate_series(1, 9000) i;
         ALTER TABLE a ADD PRIMARY KEY (id); ALTER TABLE b ADD PRIMARY KEY (id);
         CREATE INDEX a_x ON a (x); CREATE INDEX b_a ON b (a_id); CREATE INDEX c_b ON c (b_id)",
    );
    db.run("VACUUM ANALYZE a, b, c");
    db
}

/// The plan has `text` with the hint alone, or with a leading `!` only without it. The rows stay the same.
#[track_caller]
pub fn check(db: &mut Session, hint: &str, query: &str, text: &str) {
    let (wanted, text) = text.strip_prefix('!').map_or((true, text), |text| (false, text));
    let hinted = format!("/*+ {hint} */ {query}");
    let (before, _, after) = (plan(db, query), db.notices(), plan(db, &hinted));
    assert_eq!((before.contains(text), after.contains(text)), (!wanted, wanted), "{hinted}\n{before}\n{after}");
    assert_eq!(db.notices(), [""; 0], "{hinted}");
    db.assert_same_rows(&hinted);
    db.assert_planned();
}

/// The same while a method is switched off, so that no cost constant decides the plan without the hint.
#[track_caller]
fn check_without(db: &mut Session, method: &str, hint: &str, query: &str, text: &str) {
    db.run(&format!("SET enable_{method} = off"));
    check(db, hint, query, text);
    db.run("RESET ALL");
}

#[test]
fn scan_hints_force_and_forbid_their_method() {
    let db = &mut tables();
    let (few, all) = ("SELECT * FROM a WHERE id < 5", "SELECT * FROM a WHERE id > 0");
    check(db, "SeqScan(a)", few, "Seq Scan");
    check(db, "SeqScan(a)", "SELECT * FROM a WHERE id = 5", "Seq Scan");
    check_without(db, "indexscan", "IndexScan(a)", all, "Index Scan");
    check(db, "IndexScan(a)", "SELECT id FROM a WHERE id < 5", "Index Scan");
    check_without(db, "indexscan", "IndexOnlyScan(a)", "SELECT x FROM a WHERE x >= 0", "Index Only Scan");
    check_without(db, "indexscan", "IndexOnlyScan(a)", all, "Index Scan");
    check_without(db, "bitmapscan", "BitmapScan(a)", all, "Bitmap Heap Scan");
    check_without(db, "indexscan", "NoSeqScan(a)", "SELECT * FROM a WHERE x >= 0", "!Seq Scan");
    check_without(db, "bitmapscan", "NoIndexScan(a)", few, "!Index Scan using");
    check_without(db, "bitmapscan", "NoIndexScan(a)", "SELECT id FROM a WHERE id < 5", "!Index Only Scan");
    check_without(db, "bitmapscan", "NoIndexOnlyScan(a)", "SELECT id FROM a WHERE id < 5", "!Index Only Scan");
    check(db, "NoBitmapScan(a)", "SELECT * FROM a WHERE id = 5 OR x = 7", "!Bitmap");
}

#[test]
fn tid_scan_is_forced_even_where_the_server_has_dropped_it() {
    let db = &mut tables();
    check(db, "TidScan(a)", "SELECT * FROM a WHERE ctid > '(0,1)' AND id = 5", "Tid Range Scan");
    let many: Vec<String> = (1..50).map(|row| format!("'(0,{row})'")).collect();
    check(db, "TidScan(a)", &format!("{JOIN} WHERE a.ctid IN ({}) AND a.id = 5", many.join(",")), "Tid Scan");
    check(db, "NoTidScan(a)", "SELECT * FROM a WHERE ctid = '(0,1)'", "!Tid Scan");
    check(db, "SeqScan(a)", "SELECT * FROM a WHERE ctid = '(0,1)'", "Seq Scan");
}

#[test]
fn hints_choose_among_indexes() {
    let (db, query) = (&mut tables(), "SELECT * FROM a WHERE id = 5 AND x > 2");
    check(db, "IndexScan(a a_x)", query, "Index Scan using a_x");
    check(db, "IndexScanRegexp(a ^a_[x-z]$)", query, "Index Scan using a_x");
    check(db, "BitmapScan(a a_x)", query, "Bitmap Index Scan on a_x");
    check(db, "BitmapScanRegexp(a .*x)", query, "Bitmap Index Scan on a_x");
    check(db, "BitmapScan(a a_x)", "SELECT * FROM a WHERE x < 60 OR x > 61", "BitmapOr");
    check_without(
        db,
        "indexscan",
        "IndexOnlyScanRegexp(a _x)",
        "SELECT x FROM a WHERE x >= 0",
        "Index Only Scan using a_x",
    );
    check(db, "DisableIndex(a a_pkey)", query, "!a_pkey");
    assert!(!plan(db, "/*+ DisableIndex(a a_pkey) IndexScan(a) */ SELECT * FROM a WHERE id = 5").contains("a_pkey"));
}

#[test]
fn join_hints_force_and_forbid_their_method() {
    let (db, few) = (&mut tables(), &format!("{JOIN} WHERE a.id < 3"));
    check_without(db, "nestloop", "NestLoop(a b)", JOIN, "Nested Loop");
    check_without(db, "mergejoin", "MergeJoin(b a)", JOIN, "Merge Join");
    check_without(db, "hashjoin", "HashJoin(a b)", few, "Hash Join");
    check_without(db, "mergejoin", "NoHashJoin(a b)", JOIN, "!Hash Join");
    check_without(db, "mergejoin", "NoNestLoop(a b)", few, "!Nested Loop");
    check_without(
        db,
        "hashjoin",
        "NoMergeJoin(a b)",
        "SELECT a.id FROM a JOIN b ON b.id = a.id ORDER BY a.id LIMIT 1500",
        "!Merge Join",
    );
    check_without(db, "mergejoin", "MergeJoin(a b c)", CHAIN, "Merge Join");
    check_without(
        db,
        "nestloop",
        "NestLoop(a b)",
        "SELECT a.x FROM a LEFT JOIN b ON b.x = a.y WHERE a.id < 300",
        "Nested Loop Left Join",
    );
    check_without(
        db,
        "hashjoin",
        "HashJoin(a ANY_subquery)",
        "SELECT * FROM a WHERE id IN (SELECT x FROM b LIMIT 2)",
        "Hash Cond",
    );
}

#[test]
fn leading_fixes_the_order_and_in_pairs_the_direction() {
    let db = &mut tables();
    let first_join = |db: &mut Session, hint: &str| {
        db.text(&format!(
            "SELECT relations FROM cardinal.estimates($$/*+ {hint} */ {CHAIN}$$) WHERE cardinality(relations) = 2"
        ))
    };
    assert_eq!([first_join(db, ""), first_join(db, "Leading(c b a)")], ["{a,b}", "{b,c}"]);
    assert_eq!(first_join(db, "Leading(a c)"), "{a,c}");
    for (hint, order) in [("((c b) a)", "cba"), ("(a (b c))", "abc"), ("(c (b a))", "cba"), ("((b a) c)", "bac")] {
        let text = plan(db, &format!("/*+ Leading({hint}) */ {CHAIN}"));
        let mut tables = ['a', 'b', 'c'];
        tables.sort_by_key(|table| format!("{text} ").find(&format!(" on {table} ")).expect(&text));
        assert_eq!(String::from_iter(tables), order, "{hint}: {text}");
        db.assert_same_rows(&format!("/*+ Leading({hint}) */ {CHAIN}"));
    }
    assert_eq!(db.notices(), [""; 0]);
}

#[test]
fn rows_corrects_a_join_and_those_above_it() {
    let db = &mut tables();
    for (correction, rows) in [("#10", 10.0), ("+5", 6005.0), ("-1000", 5000.0), ("*2.5", 15000.0), ("-1e9", 1.0)] {
        assert_eq!(db.estimate(&format!("/*+ Rows(a b {correction}) */ {JOIN}")), rows);
    }
    let plain = db.estimate(CHAIN);
    assert_eq!(db.estimate(&format!("/*+ Rows(a b *10) */ {CHAIN}")), 10.0 * plain);
}

#[test]
fn memoize_is_added_and_removed() {
    let db = &mut tables();
    let (repeated, unique) = ("SELECT a.y FROM b JOIN a ON a.id = b.x", "SELECT a.y FROM b JOIN a ON a.id = b.id");
    let cached = |db: &mut Session, hint: &str, query: &str| {
        plan(db, &format!("/*+ Leading((b a)) NestLoop(a b) {hint} */ {query}")).contains("Memoize")
    };
    assert_eq!([cached(db, "", repeated), cached(db, "NoMemoize(a b)", repeated)], [true, false]);
    assert_eq!([cached(db, "", unique), cached(db, "Memoize(a b)", unique)], [false, true]);
}

#[test]
fn parallel_forces_limits_and_forbids_workers() {
    let db = &mut tables();
    check(db, "Parallel(a 3 hard)", "SELECT * FROM a", "Gather Workers Planned: 3 -> Parallel Seq Scan on a");
    check(db, "Parallel(a 2 hard)", "SELECT sum(x) FROM a", "Partial Aggregate");
    check(db, "Parallel(a 2 hard)", "SELECT * FROM a WHERE id < 5", "Parallel");
    check(db, "Parallel(b 3 hard)", JOIN, "Parallel Seq Scan on b");
    check(db, "Parallel(a 2 hard) Parallel(b 2 hard)", JOIN, "Parallel Seq Scan on a");
    db.run(
        "SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0; SET max_parallel_workers_per_gather = 0",
    );
    check(db, "Parallel(c 2)", "SELECT count(*) FROM c WHERE md5(id::text) < 'f'", "Workers Planned: 2");
    db.run("RESET max_parallel_workers_per_gather");
    check(db, "Parallel(c 0)", "SELECT count(*) FROM c WHERE md5(id::text) < 'f'", "!Gather");
}

#[test]
fn hints_reach_into_subqueries_views_and_partitions() {
    let db = &mut tables();
    db.run(
        "CREATE VIEW v AS SELECT inside.* FROM a inside;
         CREATE TABLE p (id int, x int) PARTITION BY RANGE (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (1000); CREATE TABLE p2 PARTITION OF p DEFAULT;
         INSERT INTO p SELECT id, y FROM a; CREATE INDEX p_id ON p (id); CREATE INDEX p_x ON p (x); ANALYZE p",
    );
    check(db, "SeqScan(inside)", "SELECT * FROM v WHERE id < 5", "Seq Scan");
    check(db, "SeqScan(b)", "SELECT (SELECT max(x) FROM b WHERE b.id = a.id) FROM a WHERE id < 5", "Seq Scan on b");
    check_without(
        db,
        "mergejoin",
        "MergeJoin(a b)",
        &format!("WITH w AS MATERIALIZED ({JOIN}) SELECT * FROM w"),
        "Merge Join",
    );
    check(db, "SeqScan(p)", "SELECT * FROM p WHERE x = 5", "Seq Scan on p2");
    check(db, "IndexScan(p p_id)", "SELECT * FROM p WHERE x = 5 AND id > 0", "Index Scan using p1_id_idx");
    check(db, "Parallel(p 2 hard)", "SELECT * FROM p", "Gather");
    db.run("SET enable_partitionwise_join = on");
    check(db, "MergeJoin(p q)", "SELECT 1 FROM p JOIN p q ON q.id = p.id AND q.x = p.x", "Merge Join");
    assert!(plan(db, "UPDATE /*+ SeqScan(a) */ a SET y = 0 WHERE id = 5").contains("Seq Scan"));
}

#[test]
fn hint_that_cannot_be_used_is_named_and_the_query_runs() {
    let db = &mut tables();
    let (unequal, full) =
        ("SELECT 1 FROM a, b WHERE a.id < 3 AND b.id < a.id", "SELECT 1 FROM a FULL JOIN b USING (id)");
    let outer = "SELECT 1 FROM a LEFT JOIN (b JOIN c ON c.b_id = b.id) ON b.a_id = a.id";
    for (hint, query, reason) in [
        ("SeqScan(nowhere)", JOIN, "no query level has these relations"),
        ("SeqScan(A)", JOIN, "no query level has these relations"),
        ("SeqScan(a", JOIN, "a closing parenthesis is missing"),
        ("Fast(a)", JOIN, "there is no hint called"),
        ("Rows(a b 7)", JOIN, "is no correction"),
        ("IndexScan(a b_a)", JOIN, "the table has no such index"),
        ("DisableIndex(a b_a)", JOIN, "the table has no such index"),
        ("IndexScanRegexp(a [)", JOIN, "the table has no such index"),
        ("TidScan(a)", JOIN, "cannot be read in that way"),
        ("HashJoin(a b)", unequal, "cannot run in that way"),
        ("NestLoop(a b)", full, "cannot run in that way"),
        ("Leading(a b c)", outer, "do not allow that order"),
        ("Parallel(a 2 hard)", "SELECT * FROM a WHERE random() < 2", "cannot be read in parallel"),
        ("Set(work_mem lots)", JOIN, "invalid value"),
    ] {
        db.assert_same_rows(&format!("/*+ {hint} */ {query}"));
        let notices = db.notices();
        assert!(matches!(&notices[..], [only] if only.contains(hint) && only.contains(reason)), "{hint}: {notices:?}");
        db.assert_planned();
    }
}
