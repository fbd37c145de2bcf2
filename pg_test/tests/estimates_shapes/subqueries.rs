use super::{assert_within, shop};

#[test]
fn filters_and_joins_see_through_ctes_and_subqueries() {
    let queries = [
        "WITH c AS MATERIALIZED (SELECT * FROM sale) SELECT * FROM c WHERE state = 7 AND zip < 160",
        "WITH c AS MATERIALIZED (SELECT cents % 10 AS digit FROM sale) SELECT * FROM c WHERE digit = 3",
        "WITH c AS MATERIALIZED (SELECT buyer_id FROM sale WHERE cents > 5000) SELECT * FROM buyer WHERE id IN (SELECT * FROM c)",
        "WITH c AS MATERIALIZED (SELECT buyer_id FROM sale) SELECT * FROM buyer b WHERE NOT EXISTS (SELECT FROM c WHERE buyer_id = b.id)",
        "WITH c AS MATERIALIZED (SELECT id FROM store WHERE country = 3) SELECT * FROM sale JOIN c ON c.id = store_id WHERE currency = 3",
        "WITH c AS (SELECT id, zip FROM sale WHERE state = 1) SELECT * FROM c a JOIN c b USING (zip)",
        "WITH a AS MATERIALIZED (SELECT * FROM sale WHERE state < 10), b AS MATERIALIZED (SELECT * FROM a) SELECT * FROM b WHERE zip < 200",
        "WITH c AS MATERIALIZED (SELECT s.currency, t.country FROM sale s JOIN store t ON t.id = store_id) SELECT * FROM c WHERE country = currency",
        "WITH c AS MATERIALIZED (SELECT b.id FROM sale s JOIN buyer b ON b.id = buyer_id) SELECT * FROM buyer WHERE id IN (SELECT * FROM c)",
        "WITH c AS MATERIALIZED (SELECT DISTINCT store_id FROM sale WHERE currency = 3) SELECT * FROM sale JOIN c USING (store_id) WHERE currency = 3",
        "WITH c AS MATERIALIZED (SELECT sold_at FROM sale) SELECT sold_at::date FROM c GROUP BY 1",
        "WITH c AS MATERIALIZED (SELECT * FROM sale) SELECT * FROM (SELECT * FROM c WHERE cents < 9000 OFFSET 0) s WHERE zip / 20 = state",
        "SELECT * FROM (SELECT buyer_id, sum(cents) FROM sale GROUP BY 1) g JOIN sale USING (buyer_id)",
        "SELECT * FROM (SELECT zip, state, count(*) FROM sale GROUP BY 1, 2) g JOIN sale USING (zip, state)",
        "SELECT * FROM (SELECT sold_at::date AS day, count(*) FROM sale GROUP BY 1) g JOIN sale ON sold_at::date = day",
        "SELECT * FROM store t WHERE NOT EXISTS (SELECT FROM (SELECT store_id FROM sale WHERE currency > 1 GROUP BY 1) g WHERE store_id = t.id)",
        "SELECT * FROM (SELECT *, rank() OVER (ORDER BY cents) FROM sale) w WHERE state = 7 AND zip < 160",
        "SELECT * FROM (SELECT sold_at, max(cents) FROM sale GROUP BY 1) g JOIN sale USING (sold_at)",
        "SELECT * FROM (SELECT id, max(cents) FROM sale GROUP BY 1) g JOIN sale USING (id)",
        "WITH c AS (SELECT sold_at FROM sale) SELECT * FROM c a JOIN c b USING (sold_at)",
        "WITH c AS MATERIALIZED (SELECT id FROM buyer b WHERE EXISTS (SELECT FROM sale WHERE buyer_id = b.id)) SELECT * FROM c JOIN sale ON buyer_id = c.id",
        "WITH c AS MATERIALIZED (SELECT id FROM store t WHERE NOT EXISTS (SELECT FROM sale WHERE store_id = t.id AND currency > 1)) SELECT * FROM c",
        "WITH c AS MATERIALIZED (SELECT id FROM buyer b WHERE NOT EXISTS (SELECT FROM sale WHERE buyer_id = b.id)) SELECT * FROM c WHERE id % 20 < 2",
        "SELECT * FROM buyer WHERE id IN (SELECT buyer_id + 1 FROM sale)",
    ];
    assert_within(&mut shop(), 1.6, &queries);
}

#[test]
fn a_column_that_an_outer_join_pads_is_not_judged_by_its_table() {
    let query = "WITH c AS MATERIALIZED (SELECT b.id, s.cents FROM buyer b LEFT JOIN sale s ON buyer_id = b.id) \
                 SELECT * FROM c WHERE cents IS NULL";
    let mut db = shop();
    // The sample has no NULL in `cents`, so the filter is left to the catalog.
    let source = format!("SELECT source FROM cardinal.estimates($${query}$$) WHERE relations = '{{c}}'");
    assert_eq!(db.text(&source), "synopsis + catalog");
}

#[test]
fn a_union_all_has_the_rows_of_its_arms() {
    let mut db = shop();
    db.run(
        "CREATE VIEW visit AS SELECT store_id, 'sale' AS kind, id FROM sale UNION ALL SELECT home, 'home', id FROM buyer;
         CREATE VIEW odd AS SELECT store_id, zip, state FROM sale WHERE id % 2 = 1 UNION ALL SELECT id, city, country FROM store",
    );
    let queries = [
        "SELECT * FROM visit WHERE id % 10 = 3",
        "SELECT * FROM visit JOIN store t ON t.id = store_id",
        "SELECT * FROM visit v JOIN store t ON t.id = store_id WHERE v.id % 2 = 0 AND t.city < 10",
        "SELECT kind, store_id / 100 FROM visit GROUP BY 1, 2",
        "SELECT DISTINCT zip, state FROM odd",
        "SELECT * FROM odd JOIN buyer b ON b.id = zip",
        "SELECT * FROM buyer WHERE id IN (SELECT buyer_id FROM sale UNION ALL SELECT id FROM store)",
        "WITH c AS MATERIALIZED (SELECT * FROM visit) SELECT * FROM c WHERE kind = 'home'",
        "WITH c AS MATERIALIZED (SELECT email, id FROM buyer UNION ALL SELECT name, id FROM store) SELECT id FROM c WHERE email LIKE 's%'",
    ];
    assert_within(&mut db, 1.6, &queries);
}

#[test]
fn a_parent_is_estimated_from_its_children() {
    let mut db = shop();
    db.run(
        "CREATE TABLE part (LIKE sale) PARTITION BY RANGE (id);
         CREATE TABLE part_1 PARTITION OF part FOR VALUES FROM (0) TO (30000);
         CREATE TABLE part_2 PARTITION OF part DEFAULT PARTITION BY HASH (id);
         CREATE TABLE part_2a PARTITION OF part_2 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part_2b PARTITION OF part_2 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO part SELECT * FROM sale;
         CREATE TABLE kin (id int, store_id int);
         CREATE TABLE kin_1 (extra text) INHERITS (kin);
         INSERT INTO kin_1 SELECT id, store_id FROM sale;
         ANALYZE part_1, part_2a, part_2b, kin_1",
    );
    let queries = [
        "SELECT * FROM part WHERE state = 7 AND zip < 160",
        "SELECT * FROM part WHERE cents % 10 = 1 ORDER BY cents",
        "SELECT zip, state FROM part GROUP BY 1, 2",
        "SELECT sold_at::date FROM part WHERE id >= 30000 GROUP BY 1",
        "SELECT * FROM part JOIN store t ON t.id = store_id WHERE currency = 3 AND country = 3",
        "SELECT * FROM part a JOIN part b USING (id)",
        "SELECT * FROM buyer WHERE id IN (SELECT buyer_id FROM part)",
        "WITH c AS MATERIALIZED (SELECT * FROM part) SELECT * FROM c WHERE state = 7 AND zip < 160",
        "SELECT * FROM kin JOIN sale USING (id)",
        "SELECT store_id FROM kin GROUP BY 1",
    ];
    assert_within(&mut db, 1.6, &queries);
    db.run("SET enable_partitionwise_aggregate = on; SET enable_partitionwise_join = on");
    assert_within(&mut db, 1.6, &queries[..5]);
}

#[test]
fn columns_of_ctes_and_groups_have_distinct_counts_without_a_sample() {
    let mut db = shop();
    db.run("SET cardinal.estimator = catalog");
    let queries = [
        "WITH c AS MATERIALIZED (SELECT state FROM sale) SELECT DISTINCT state FROM c",
        "WITH c AS MATERIALIZED (SELECT id FROM sale) SELECT * FROM c a JOIN c b USING (id)",
        "SELECT DISTINCT x FROM (SELECT state FROM sale UNION ALL SELECT country FROM store) u(x)",
    ];
    assert_within(&mut db, 1.5, &queries);
}

#[test]
fn no_function_sees_rows_behind_a_barrier_or_a_policy() {
    let mut db = shop();
    let role = format!("{}_reader", db.database);
    db.run(&format!(
        "CREATE ROLE {role} LOGIN;
         CREATE VIEW fenced WITH (security_barrier) AS SELECT id, cents FROM sale WHERE currency = 1;
         CREATE VIEW fenced_union WITH (security_barrier) AS SELECT id, cents FROM sale UNION ALL SELECT id, city FROM store;
         CREATE VIEW fenced_cte WITH (security_barrier) AS WITH c AS MATERIALIZED (SELECT * FROM sale) SELECT id, cents FROM c WHERE zip = 1;
         CREATE VIEW guarded WITH (security_invoker) AS SELECT id, home AS cents FROM buyer;
         ALTER TABLE buyer ENABLE ROW LEVEL SECURITY;
         CREATE POLICY few ON buyer USING (id < 100);
         CREATE VIEW open AS SELECT id, city AS cents FROM store;
         CREATE FUNCTION peek(int) RETURNS int IMMUTABLE COST 1 LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN $1; END';
         GRANT SELECT ON fenced, fenced_union, fenced_cte, guarded, open, buyer, promo TO {role}"
    ));
    let mut reader = db.another_as(&role);
    for view in ["fenced", "fenced_union", "fenced_cte", "guarded", "open"] {
        for query in [
            format!("WITH c AS MATERIALIZED (SELECT * FROM {view}) SELECT * FROM c WHERE peek(cents) = 1"),
            format!("WITH c AS MATERIALIZED (SELECT peek(cents) AS x FROM {view}) SELECT * FROM c WHERE x = 1"),
            format!("SELECT peek(cents) FROM {view} GROUP BY 1"),
            format!("SELECT * FROM {view} v JOIN promo p ON peek(v.cents) < p.tag"),
            format!("SELECT * FROM {view} v JOIN promo p ON peek(v.cents) = p.tag"),
        ] {
            reader.explain(&query);
            reader.assert_planned();
            assert_eq!(!reader.notices().is_empty(), view == "open", "{query}");
        }
    }
}

#[test]
fn a_parent_of_hundreds_of_partitions_is_sampled_as_a_whole() {
    let mut db = shop();
    db.run("CREATE TABLE visit (id int, day int, store_id int) PARTITION BY LIST (day)");
    for day in 0..150 {
        db.run(&format!("CREATE TABLE visit_{day} PARTITION OF visit FOR VALUES IN ({day})"));
    }
    db.run("INSERT INTO visit SELECT i, i % 150, 1 + pick(i, 7) FROM generate_series(1, 30000) i");
    for day in 0..150 {
        db.run(&format!("ANALYZE visit_{day}"));
    }
    let queries = [
        "SELECT 1 FROM visit WHERE store_id % 2 = 0",
        "SELECT 1 FROM visit v JOIN store t ON t.id = v.store_id WHERE t.city < 4",
        "SELECT DISTINCT store_id FROM visit",
    ];
    assert_within(&mut db, 1.5, &queries);
}
