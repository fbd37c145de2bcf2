//! The rules that move or drop a grouping: where each fires, and each condition that stops it.

use crate::{check, forced, last_rules};
use cardinal_test::Session;

const JOIN: &str = "parent p JOIN child c ON c.parent = p.id";

/// With these rules off, no other takes a query first.
fn grouping_only() -> Session {
    let mut db = forced();
    db.run("SET cardinal.disabled_rules = 'join_to_semi_join, drop_left_join, drop_foreign_key_join, push_join_keys'");
    db
}

#[test]
fn group_before_join() {
    let report = |aggregate: &str| format!("SELECT p.x, {aggregate} FROM {JOIN} GROUP BY p.x");
    check(
        &mut grouping_only(),
        "group_before_join",
        &[
            &report("count(*), count(p.x), sum(c.y), avg(c.y), avg(p.id), min(p.name), max(c.id)"),
            &report("bool_and(c.y > 0), bool_or(c.y > 1), bit_and(c.id), bit_or(c.id), bit_xor(c.id), bit_xor(p.id)"),
            &report("count(*) FILTER (WHERE c.y = 1), sum(p.id) FILTER (WHERE c.y > p.x), sum(DISTINCT c.y)"),
            &format!("{} HAVING sum(c.y) > 12", report("count(*)")),
            &format!("SELECT count(*), sum(c.y), avg(c.y) FROM {JOIN} WHERE p.x = 7"),
            "SELECT p.id, count(*), count(c.id), sum(coalesce(c.y, 5)) FROM parent p LEFT JOIN child c ON c.parent = p.id
             GROUP BY p.id",
            "SELECT p.x, count(*), count(p.id), sum(c.y) FROM parent p RIGHT JOIN child c ON c.parent = p.id GROUP BY 1",
        ],
        &[
            &report("sum(c.y::float8)"),
            &report("length(string_agg(p.name, ''))"),
            &format!("SELECT count(*) FROM {JOIN} AND c.y / (p.id + 1) > 0"),
            &format!("SELECT c.id FROM {JOIN}"),
        ],
    );
}

#[test]
fn argument_that_fails_on_a_row_without_a_partner_is_computed_above_the_join() {
    let db = &mut grouping_only();
    db.run("INSERT INTO child SELECT i, NULL, 9 FROM generate_series(100, 120) i");
    check(db, "group_before_join", &[&format!("SELECT p.x, sum(100 / (9 - c.y)) FROM {JOIN} GROUP BY p.x")], &[]);
}

#[test]
fn sums_keep_their_range_and_their_scale() {
    let db = &mut grouping_only();
    db.run(
        "CREATE TABLE payment AS SELECT parent, 9223372036854775807 - id AS big, (ARRAY[1, 1.0, 1.500])[1 + y] AS amount
         FROM child; ANALYZE payment",
    );
    let query =
        "SELECT sum(a.big), avg(a.big), sum(a.amount), avg(b.amount), pg_typeof(sum(a.parent)), pg_typeof(count(*))
                 FROM payment a JOIN payment b USING (parent)";
    check(db, "group_before_join", &[query], &[]);
}

#[test]
fn equal_values_that_differ_are_not_merged() {
    let db = &mut grouping_only();
    db.run("CREATE TABLE price AS SELECT parent, (ARRAY[1, 1.0, 1.00])[1 + y] AS amount FROM child; ANALYZE price");
    let pairs = "FROM price a JOIN price b ON b.amount = a.amount";
    check(
        db,
        "group_before_join",
        &[&format!("SELECT count(*) {pairs}")],
        &[&format!("SELECT count(*) {pairs} AND a.amount::text < b.amount::text")],
    );
}

#[test]
fn intervals_that_an_old_catalog_calls_identical_are_not_merged() {
    let db = &mut grouping_only();
    db.run(
        "INSERT INTO pg_amproc SELECT 9999, oid, 'interval'::regtype, 'interval'::regtype, 4, 'btequalimage'::regproc
         FROM pg_opfamily WHERE opfname = 'interval_ops' AND opfmethod = 403;
         CREATE TABLE lease AS SELECT parent, (ARRAY['1 day', '24 hours'])[1 + y % 2]::interval AS term FROM child",
    );
    let query = "SELECT count(*) FROM lease a JOIN lease b ON b.parent = a.parent AND a.term::text < b.term::text";
    check(db, "group_before_join", &[], &[query]);
}

#[test]
fn count_distinct_alone() {
    let db = &mut grouping_only();
    db.run("SET cardinal.disabled_rules = 'join_to_semi_join, group_before_join'");
    let count = |value: &str| format!("SELECT p.x, count(DISTINCT {value}) FROM {JOIN} GROUP BY p.x");
    check(db, "count_distinct_alone", &[&count("c.id")], &[&count("p.id"), &count("c.y")]);
    let by_set = "SELECT unnest(ARRAY[1, 1, y]), count(DISTINCT id) FROM child GROUP BY 1";
    check(db, "count_distinct_alone", &[], &[by_set]);
    db.run("ALTER TABLE child DROP CONSTRAINT child_pkey, ADD UNIQUE (id) DEFERRABLE");
    check(db, "count_distinct_alone", &[], &[&count("c.id")]);
}

#[test]
fn drop_grouping() {
    let db = &mut grouping_only();
    db.run("SET cardinal.disabled_rules = 'join_to_semi_join, group_before_join, drop_foreign_key_join'");
    let by =
        |key: &str| format!("SELECT {key}, count(*), count(p.x), sum(p.x), max(p.name) FROM {JOIN} GROUP BY {key}");
    check(db, "drop_grouping", &[&by("c.id")], &[&by("p.id"), &by("c.id").replace("BY c.id", "BY ROLLUP (c.id)")]);
    check(
        db,
        "drop_grouping",
        &[],
        &[
            "SELECT count(*) FROM child GROUP BY id, unnest(ARRAY[1, 1, y])",
            "SELECT id, grouping(id) FROM child GROUP BY id",
            "SELECT id FROM child GROUP BY id HAVING count(*) > 1",
        ],
    );
    db.run(
        "ALTER TABLE child DROP CONSTRAINT child_pkey, ALTER id DROP NOT NULL, ADD UNIQUE (id);
         INSERT INTO child VALUES (NULL, 1, 1), (NULL, 1, 2)",
    );
    check(db, "drop_grouping", &[], &[&by("c.id")]);
}

#[test]
fn drop_group_keys() {
    let by = |keys: &str| format!("SELECT {keys}, var_pop(c.y) FROM {JOIN} GROUP BY {keys}");
    check(
        &mut grouping_only(),
        "drop_group_keys",
        &[&by("c.parent, p.name"), &by("p.x, p.name, c.id")],
        &[&by("p.x, p.name"), &by("c.parent, c.y")],
    );
}

#[test]
fn limit_before_lookup() {
    let top = |order: &str| {
        format!(
            "SELECT p.name, g.n FROM (SELECT parent, sum(id) AS n FROM child GROUP BY 1) g
             JOIN parent p ON p.id = g.parent AND p.x > 0 ORDER BY {order}"
        )
    };
    check(
        &mut grouping_only(),
        "limit_before_lookup",
        &[&top("g.n DESC LIMIT 3")],
        &[&top("g.n DESC"), &top("p.name, g.n LIMIT 3")],
    );
}

/// 1,000 accounts, with 100 orders and 100 tickets each. Five of them are in region 0.
fn accounts() -> Session {
    let mut db = cardinal_test::database();
    db.run(
        "CREATE TABLE account AS SELECT i AS id, i % 200 AS region FROM generate_series(1, 1000) i;
         CREATE TABLE orders AS SELECT i AS id, 1 + i % 1000 AS account FROM generate_series(1, 100000) i;
         CREATE TABLE ticket AS TABLE orders;
         ALTER TABLE account ADD PRIMARY KEY (id); ANALYZE; SET max_parallel_workers_per_gather = 0",
    );
    db
}

#[test]
fn join_that_fans_out_is_counted_without_being_built() {
    let db = &mut accounts();
    let query = "SELECT count(*) FROM orders a JOIN ticket b USING (account) JOIN orders c USING (account)
                 JOIN ticket d USING (account)";
    db.run("SET statement_timeout = '60s'");
    assert_eq!(db.text(query), "100000000000");
    assert_eq!(last_rules(db), "group_before_join");
}

#[test]
fn join_that_does_not_fan_out_is_left_as_written() {
    let db = &mut accounts();
    db.assert_same_rows("SELECT count(*) FROM orders o JOIN ticket t USING (id)");
    assert_eq!(last_rules(db), "");
}

#[test]
fn names_are_looked_up_only_for_the_groups_that_are_wanted() {
    let db = &mut cardinal_test::database();
    db.run(
        "CREATE TABLE author AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, 60000) i;
         CREATE TABLE book AS SELECT CASE WHEN i % 10 = 0 THEN 1 + i % 70 ELSE i END AS author
             FROM generate_series(1, 60000) i;
         ALTER TABLE author ADD PRIMARY KEY (id); ANALYZE;
         SET max_parallel_workers_per_gather = 0; SET work_mem = '64MB'",
    );
    let query = "SELECT a.name, count(*) FROM author a JOIN book b ON b.author = a.id GROUP BY a.id, a.name";
    for (rest, rules) in [
        ("", ""),
        ("HAVING count(*) > 100", "group_before_join drop_grouping"),
        ("ORDER BY count(*) DESC LIMIT 7", "group_before_join drop_grouping limit_before_lookup"),
    ] {
        db.assert_same_rows(&format!("{query} {rest}"));
        assert_eq!(last_rules(db), rules, "{rest}");
    }
}

#[test]
fn semi_join_reduction() {
    let db = &mut accounts();
    let query = "SELECT a.id, count(o.id), count(t.id) FROM account a LEFT JOIN orders o ON o.account = a.id
                 LEFT JOIN ticket t ON t.account = a.id WHERE a.region < 20 GROUP BY a.id";
    check(db, "semi_join_reduction", &[query], &[&query.replace("a.region < 20", "a.id + a.region > 0")]);
    db.run("SET cardinal.disabled_rules = 'semi_join_reduction'");
    check(db, "semi_join_reduction", &[], &[query]);
}

#[test]
fn groups_are_made_by_workers() {
    let db = &mut accounts();
    db.run(
        "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0;
         SET cardinal.cost_model = postgres",
    );
    let query = "SELECT sum(o.id) FROM orders o JOIN ticket t USING (account)";
    check(db, "group_before_join", &[query], &[]);
    assert!(db.node_types(query).iter().any(|node| node.starts_with("Gather")));
}
