use super::{case, has};
use cardinal_test::{Session, database};
use serde_json::Value;

/// Tables `t1` to `t<count>` of 50 rows, each row referring to one of the next table's.
fn tables(count: usize) -> Session {
    let mut db = database();
    for n in 1..=count {
        db.run(&format!("CREATE TABLE t{n} (id int PRIMARY KEY, next int); INSERT INTO t{n} SELECT i, 1 + i * 7 % 50 FROM generate_series(1, 50) i"));
    }
    db.run("ANALYZE");
    db
}

fn chain(count: usize, join: &str) -> String {
    let joins: String = (2..=count).map(|n| format!(" {join} t{n} ON t{n}.id = t{}.next", n - 1)).collect();
    format!("SELECT t1.id, t{count}.next FROM t1{joins}")
}

/// The aliases below each join, inputs first.
fn joined(node: &Value, all: &mut Vec<Vec<String>>) -> Vec<String> {
    let mut names: Vec<String> =
        node["Plans"].as_array().into_iter().flatten().flat_map(|input| joined(input, all)).collect();
    names.extend(node["Alias"].as_str().map(String::from));
    names.sort();
    all.extend(node.get("Join Type").map(|_| names.clone()));
    names
}

#[test]
fn every_search_and_estimator_returns_stocks_rows() {
    let mut db = tables(9);
    for search in ["bushy", "left_deep", "linearized", "greedy", "postgres"] {
        for estimator in ["synopsis", "catalog", "postgres"] {
            db.run(&format!("SET cardinal.join_search = {search}; SET cardinal.estimator = {estimator}"));
            assert_eq!(db.assert_same_rows(&format!("{} WHERE t5.next < 11", chain(9, "JOIN"))), 10);
            assert_eq!(db.assert_planned().join_search, search);
        }
    }
}

#[test]
fn the_postgres_estimator_gives_stocks_rows() {
    let mut db = tables(3);
    db.run("SET cardinal.estimator = postgres");
    let query = format!("{} WHERE t1.next % 2 = 0 OR t1.id < 30", chain(3, "JOIN"));
    assert_eq!(db.with_stock(|db| db.estimate(&query)), db.estimate(&query));
    db.assert_planned();
}

#[test]
fn a_long_chain_starts_from_its_selective_end() {
    let (mut db, query) = case(include_str!("../../cases/geqo.sql"));
    let (plan, mut joins) = (db.explain(&query), Vec::new());
    assert_eq!(db.assert_planned().tables, 18);
    joined(&plan, &mut joins);
    assert!(joins.iter().all(|names| names.contains(&"stage1".into())), "{joins:?}");
    assert!(!has(&mut db, &query, "Seq Scan"));
}

#[test]
fn written_joins_are_reordered_as_a_whole_unless_the_order_is_pinned() {
    let mut db = tables(20);
    let query = format!("{} WHERE t20.id = 7", chain(20, "JOIN"));
    let first_join = |db: &mut Session| {
        let mut joins = Vec::new();
        joined(&db.explain(&query), &mut joins);
        db.assert_planned();
        (joins.iter().filter(|names| names.contains(&"t20".into())).count(), joins.swap_remove(0))
    };
    assert!(first_join(&mut db).0 > 8);
    db.run("SET join_collapse_limit = 1");
    assert_eq!(first_join(&mut db), (1, vec!["t1".into(), "t2".into()]));
    assert_eq!(db.text("SHOW from_collapse_limit"), "8");
}

#[test]
fn two_hundred_tables_are_ours_and_more_than_the_limit_are_stocks() {
    let mut db = tables(251);
    for join in ["JOIN", "LEFT JOIN"] {
        assert_eq!(db.assert_same_rows(&chain(200, join)), 50);
        assert_eq!(db.assert_planned().tables, 200);
    }
    db.run(&format!("EXPLAIN {}", chain(251, "JOIN")));
    assert_eq!(db.last_plan().reason, "the query joins more than 250 tables");
    // A search that is told to be exact still heeds the timeout.
    let star: String = (2..=16).map(|n| format!(" JOIN t{n} ON t{n}.id = t1.next + {n}")).collect();
    db.run("SET cardinal.join_search = bushy; SET statement_timeout = '20ms'");
    assert_eq!(db.error(&format!("EXPLAIN SELECT FROM t1{star}")).code().code(), "57014");
}

#[test]
fn a_join_on_the_right_of_an_outer_join_can_take_parameters() {
    let mut db = database();
    db.run(
        "CREATE TABLE a AS SELECT i AS id, i AS next FROM generate_series(1, 20000) i; ALTER TABLE a ADD PRIMARY KEY (id);
         CREATE TABLE b (LIKE a INCLUDING ALL); CREATE TABLE c (LIKE a INCLUDING ALL);
         INSERT INTO b TABLE a; INSERT INTO c TABLE a; ANALYZE",
    );
    let query = "SELECT * FROM a LEFT JOIN (b JOIN c ON c.id = b.next) ON b.id = a.next WHERE a.id < 3";
    assert!(!has(&mut db, query, "Seq Scan"));
    assert_eq!(db.assert_same_rows(query), 2);
}

#[test]
fn parallel_and_partition_wise_joins_stay_available() {
    let mut db = database();
    db.run(
        "CREATE TABLE p (k int, v int) PARTITION BY HASH (k);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (modulus 2, remainder 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (modulus 2, remainder 1);
         INSERT INTO p SELECT i, i % 9 FROM generate_series(1, 40000) i; CREATE TABLE q AS TABLE p; ANALYZE;
         SET enable_partitionwise_join = on",
    );
    let query = "SELECT a.k FROM p a JOIN p b USING (k) JOIN p c USING (k) WHERE a.v = 1";
    assert_eq!(db.node_types(query)[0], "Append");
    assert_eq!(db.assert_planned().join_search, "bushy");
    db.assert_same_rows(query);
    db.assert_same_rows(&format!("/*+ Leading(a b c) */ {query}"));
    db.assert_planned();
    db.run("SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0");
    let query = "SELECT sum(a.v) FROM q a JOIN q b USING (k) LEFT JOIN p ON p.k = b.k + 1";
    assert!(has(&mut db, query, "Gather"));
    db.assert_same_rows(query);
}

/// Making them again on top of the server's own frees paths that are in use, which shows from version 16 on.
#[test]
fn partition_wise_joins_in_the_servers_order_are_made_afresh() {
    let mut db = database();
    db.run(
        "CREATE TABLE keyed (id int PRIMARY KEY, a int, b smallint, s varchar(9));
         INSERT INTO keyed SELECT i, i % 5, 2, 'a' FROM generate_series(0, 5) i;
         CREATE TABLE parted (id int PRIMARY KEY, a int, b smallint, s text) PARTITION BY HASH (id);
         CREATE TABLE parted_0 PARTITION OF parted FOR VALUES WITH (modulus 2, remainder 0);
         CREATE TABLE parted_1 PARTITION OF parted FOR VALUES WITH (modulus 2, remainder 1);
         CREATE INDEX ON parted (a); INSERT INTO parted SELECT i, i % 5, 2, 'a' FROM generate_series(0, 8) i;
         CREATE TABLE empty (id int, a int, b int, s text); CREATE INDEX ON empty (a, b);
         CREATE TABLE plain AS SELECT i AS id, i % 5 AS a FROM generate_series(0, 14) i; ANALYZE;
         SET enable_partitionwise_join = on; SET enable_nestloop = off;
         SET cardinal.join_search = postgres; SET cardinal.estimator = postgres",
    );
    for condition in ["", "AND (e.id, e.a) IN (SELECT b, b FROM empty WHERE id = k.id)"] {
        for more in ["", "LEFT JOIN plain ON y.a = plain.id"] {
            db.assert_same_rows(&format!(
                "SELECT * FROM keyed k JOIN empty e ON k.id = e.id
                 LEFT JOIN (parted x JOIN parted y ON x.id = y.id) ON k.a = y.id {condition} {more}
                 JOIN keyed l ON e.id = l.id AND x.a IS NOT DISTINCT FROM l.a AND l.id % 2 = 0"
            ));
            assert_eq!(db.assert_planned().join_search, "postgres");
        }
    }
}
