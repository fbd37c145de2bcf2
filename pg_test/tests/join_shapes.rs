//! Joins whose paths the server builds in a way of its own.

use cardinal_test::database;

#[test]
fn partitions_join_pairwise_with_every_estimator_and_search() {
    let mut db = database();
    db.run(
        "CREATE TABLE t (id int, a int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (50); CREATE TABLE high PARTITION OF t DEFAULT;
         INSERT INTO t SELECT i, i % 7 FROM generate_series(1, 100) i; ANALYZE t; SET enable_partitionwise_join = on",
    );
    for estimator in ["synopsis", "catalog", "postgres"] {
        for search in ["bushy", "linearized", "greedy", "postgres"] {
            db.run(&format!("SET cardinal.estimator = {estimator}; SET cardinal.join_search = {search}"));
            let query = "SELECT * FROM t w JOIN t x USING (id) JOIN t y USING (id) LEFT JOIN t z USING (id)";
            assert_eq!(db.assert_same_rows(query), 100);
            assert_eq!(db.assert_planned().join_search, search);
            assert_eq!(db.node_types(query)[0], "Append", "{estimator}, {search}");
        }
    }
}
