//! Each rule where it fires, and at each condition that stops it.

use crate::{check, forced, last_rules};

#[test]
fn keyset_bound() {
    let page = |condition: &str| format!("SELECT * FROM parent WHERE {condition} ORDER BY x, id LIMIT 5");
    check(
        &mut forced(),
        "keyset_bound",
        &[&page("x > 1 OR (x = 1 AND id > 5)"), &page("x < 1 OR (2 = x AND id > 5)"), &page("x > NULL::int OR x = 1")],
        &[
            &page("x > 1 OR id > 5"),
            &page("x > 1 OR x < 1"),
            &page("x > 1 OR x IS NULL"),
            "SELECT * FROM parent WHERE x > 1 OR (x = 1 AND id > 5)",
            r#"SELECT * FROM parent WHERE name > 'n1' COLLATE "C" OR (name = 'n1' AND id > 5) ORDER BY name, id LIMIT 5"#,
        ],
    );
}

#[test]
fn keyset_bound_computes_no_parameter_that_its_arm_guards() {
    let db = &mut forced();
    db.run(
        "SET plan_cache_mode = force_generic_plan; PREPARE page(text) AS SELECT id FROM parent
         WHERE ($1 ~ '^[0-9]+$' AND x > $1::int) OR (x = 2 AND id > 3) ORDER BY x, id LIMIT 2",
    );
    assert_eq!(db.text("EXECUTE page('none')"), "6\n10");
    assert_eq!(last_rules(db), "");
}

const JOIN_TO_PARENT: &str = "SELECT c.id FROM child c JOIN parent p ON p.id = c.parent";

#[test]
fn drop_foreign_key_join() {
    let db = &mut forced();
    db.run("CREATE VIEW listing AS SELECT c.id, p.name FROM child c JOIN parent p ON p.id = c.parent");
    check(
        db,
        "drop_foreign_key_join",
        &[JOIN_TO_PARENT, "SELECT count(*) FROM listing", "SELECT id FROM (TABLE listing) l"],
        &[
            "TABLE listing",
            "SELECT l FROM listing l",
            "SELECT id FROM (SELECT DISTINCT * FROM listing) l",
            &format!("{JOIN_TO_PARENT} AND p.x = 1"),
            "SELECT c.id FROM child c JOIN parent p TABLESAMPLE bernoulli (50) REPEATABLE (1) ON p.id = c.parent",
            "SELECT c.id FROM child c JOIN parent p ON p.id = c.y",
        ],
    );
    for change in [
        "SET LOCAL cardinal.trust_foreign_keys = off",
        "ALTER TABLE child ALTER CONSTRAINT child_parent_fkey DEFERRABLE",
        "ALTER TABLE child DROP CONSTRAINT child_parent_fkey, ADD FOREIGN KEY (parent) REFERENCES parent NOT VALID",
        "CREATE TABLE heir () INHERITS (child); INSERT INTO heir VALUES (99, 99, 0)",
        "CREATE TABLE heir () INHERITS (parent); INSERT INTO heir VALUES (1)",
        "ALTER TABLE parent ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON parent USING (x = 1);
         GRANT SELECT ON parent, child TO pg_monitor; SET LOCAL ROLE pg_monitor",
    ] {
        db.run(&format!("BEGIN; {change}"));
        check(db, "drop_foreign_key_join", &[], &[JOIN_TO_PARENT]);
        db.run("ROLLBACK");
    }
}

#[test]
fn function_that_runs_while_a_key_is_broken_sees_the_join() {
    let db = &mut forced();
    db.run(&format!(
        "ALTER TABLE child DROP CONSTRAINT child_parent_fkey, ADD FOREIGN KEY (parent) REFERENCES parent ON DELETE CASCADE;
         CREATE FUNCTION joined() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM ({JOIN_TO_PARENT}) j); END'"
    ));
    assert_eq!(db.text("SELECT joined()"), "56");
    assert_eq!(db.text("DELETE FROM parent WHERE id = 1 RETURNING joined()"), "51");
}

#[test]
fn dropped_table_keeps_its_privilege_check_and_its_hold_on_a_cached_plan() {
    let db = &mut forced();
    let left_join = "SELECT DISTINCT c.y FROM child c LEFT JOIN parent p ON p.x = c.y";
    db.run("GRANT SELECT ON child TO pg_monitor; SET ROLE pg_monitor");
    for query in [JOIN_TO_PARENT, left_join] {
        assert_eq!(db.error(query).message(), "permission denied for table parent");
        assert!(last_rules(db).starts_with("drop_"));
    }
    db.run("RESET ROLE");
    let cached = db.client.prepare(JOIN_TO_PARENT).unwrap();
    assert_eq!(db.client.query(&cached, &[]).unwrap().len(), 56);
    assert_eq!(last_rules(db), "drop_foreign_key_join");
    db.run("ALTER TABLE child DROP CONSTRAINT child_parent_fkey; DELETE FROM parent WHERE id = 1");
    assert_eq!(db.client.query(&cached, &[]).unwrap().len(), 51);
}

#[test]
fn drop_left_join() {
    let from = "FROM parent p LEFT JOIN child c ON c.parent = p.id";
    check(
        &mut forced(),
        "drop_left_join",
        &[&format!("SELECT DISTINCT p.x {from}"), &format!("SELECT max(p.x), count(DISTINCT name) {from}")],
        &[
            &format!("SELECT p.x {from}"),
            &format!("SELECT DISTINCT p.x {from} WHERE c.id IS NULL"),
            &format!("SELECT count(*) {from} GROUP BY p.x"),
            &format!("SELECT (SELECT count(p.id)) {from}"),
            &format!("SELECT DISTINCT count(*) OVER () {from}"),
            "SELECT DISTINCT p.x FROM (SELECT x, (SELECT max(id) FROM child) AS k FROM parent) p LEFT JOIN child c ON y = k",
        ],
    );
}

#[test]
fn not_in_to_anti_join() {
    let not_in = |condition: &str| format!("SELECT * FROM parent WHERE {condition}");
    check(
        &mut forced(),
        "not_in_to_anti_join",
        &[
            &not_in("id NOT IN (SELECT y FROM child)"),
            &not_in("id NOT IN (SELECT parent FROM child)"),
            &not_in("x NOT IN (SELECT y FROM child WHERE y = 1)"),
            &not_in("x NOT IN (SELECT parent FROM child WHERE y = 7)"),
            &not_in("id NOT IN (SELECT c.y FROM parent p LEFT JOIN child c ON c.parent = p.id)"),
            &not_in("id NOT IN (SELECT y FROM child GROUP BY ROLLUP (y))"),
            &not_in("(id, id) NOT IN (SELECT id, y FROM child)"),
        ],
        &[
            &not_in("(id, x) NOT IN (SELECT id, y FROM child)"),
            &not_in("id NOT IN (SELECT parent FROM child ORDER BY id LIMIT 5)"),
            &not_in("id NOT IN (SELECT y FROM child WHERE parent = x)"),
            &not_in("id NOT IN (SELECT 6 / y FROM child WHERE y <> 0)"),
            &not_in("-x > 0 AND id NOT IN (SELECT y FROM child)"),
            &not_in("(id NOT IN (SELECT parent FROM child)) IS NULL"),
            &format!("SELECT * FROM ({}) v WHERE 6 / id > 0", not_in("id NOT IN (SELECT y FROM child)")),
        ],
    );
}

#[test]
fn subquery_to_join() {
    let of = |output: &str, rest: &str| {
        format!("SELECT id, (SELECT {output} FROM child c WHERE c.parent = p.id {rest}) FROM parent p")
    };
    check(
        &mut forced(),
        "subquery_to_join",
        &[
            &of("count(*)", ""),
            &of("count(*)", "AND y = 1 OR c.id < 9 AND c.parent = p.id"),
            &of("coalesce(sum(y), -1) + count(DISTINCT y)", "AND c.y = p.x"),
            "SELECT CASE WHEN id < 5 THEN (SELECT 6 / count(*) FROM child c WHERE c.parent = p.id) END FROM parent p",
            "SELECT * FROM parent p WHERE x < (SELECT avg(y) * 1.2 FROM child c WHERE c.parent = p.id)",
        ],
        &[
            &of("count(*)", "HAVING count(*) > 4"),
            &of("count(*)", "AND c.y < p.x"),
            &of("count(*)", "AND y = 1 OR c.id < 9"),
            &of("count(*) + p.x", ""),
            &of("sum(y::float8)", ""),
            "SELECT * FROM (SELECT id, 6 / id, (SELECT count(*) FROM child WHERE y = p.id) FROM parent p) v WHERE id > 0",
            &format!("SELECT * FROM ({}) v WHERE count > 0 AND 6 / (12 - id + 0 * count) > 0", of("count(*)", "")),
            &of("y", "AND id < 13"),
            "SELECT (SELECT sum(6 / c.parent) FROM child c WHERE c.parent = p.id) FROM parent p WHERE id > 0",
            "SELECT (SELECT count(*) FROM child c WHERE c.y = p.x) FROM parent p GROUP BY x",
        ],
    );
}

#[test]
fn or_to_union() {
    let join = "FROM parent p JOIN child c ON c.parent = p.id";
    check(
        &mut forced(),
        "or_to_union",
        &[
            &format!("SELECT p.name {join} WHERE p.x = 1 OR c.y = 1"),
            &format!("SELECT x, count(*) {join} WHERE p.x <> 1 OR c.y = 1 OR c.id < 9 GROUP BY x"),
            "SELECT count(*) FROM parent p WHERE x = 1 OR EXISTS (SELECT FROM child WHERE parent = p.id AND id < 3)",
        ],
        &[
            "SELECT * FROM parent WHERE x = 1 OR name = 'n1'",
            &format!("SELECT p {join} WHERE p.x = 1 OR c.y = 1"),
            &format!("SELECT p.id {join} WHERE c.y = 0 OR p.x / c.y = 1"),
            &format!("SELECT p.id {join} WHERE p.x = 1 OR c.y = 1 OR random() < 0"),
            &format!("SELECT p.id {join} WHERE p.x = 1 OR c.y = 1 FOR SHARE"),
            "SELECT p.id FROM parent p, (TABLE child ORDER BY id LIMIT 3) c WHERE p.x = 1 OR c.y = 1",
            "SELECT sum(r) FILTER (WHERE y <> 0) FROM parent p, (SELECT y, 6 / y AS r FROM child) c WHERE p.x = 1 OR y = 1",
        ],
    );
}

#[test]
fn join_to_semi_join() {
    let join = "FROM parent p JOIN child c ON c.y = p.x";
    check(
        &mut forced(),
        "join_to_semi_join",
        &[
            &format!("SELECT DISTINCT p.* {join} JOIN child d ON d.parent = p.id WHERE d.id > 50"),
            &format!("SELECT name, max(p.id) {join} JOIN child d ON d.id = c.parent GROUP BY name"),
        ],
        &[
            &format!("SELECT p.* {join}"),
            &format!("SELECT DISTINCT p.id, c.y {join}"),
            &format!("SELECT name, count(p.id) {join} GROUP BY name"),
            &format!("SELECT DISTINCT p.id, d.y {join} LEFT JOIN child d ON d.id = c.id"),
        ],
    );
}

#[test]
fn range_through_join() {
    let db = &mut forced();
    db.run(
        "CREATE TABLE part (k int, v int) PARTITION BY RANGE (k);
         CREATE TABLE low PARTITION OF part FOR VALUES FROM (0) TO (10); CREATE TABLE rest PARTITION OF part DEFAULT;
         INSERT INTO part SELECT i, i FROM generate_series(0, 15) i",
    );
    let of = |join: &str, condition: &str| format!("SELECT * FROM parent p {join} WHERE {condition}");
    let inner = of("JOIN part ON k = p.id", "p.id >= 2 AND 5 > p.id");
    check(
        db,
        "range_through_join",
        &[&inner, &of("LEFT JOIN part ON k = p.id", "p.id > 12")],
        &[
            &of("JOIN part ON v = p.id", "p.id > 2"),
            &of("JOIN part ON k = p.id", "p.id <> 2"),
            &of("JOIN part ON k < p.id", "p.id > 2"),
        ],
    );
    assert!(!db.text(&format!("EXPLAIN {inner}")).contains("rest"));
}

#[test]
fn push_join_keys() {
    let with = |view: &str, rest: &str| format!("SELECT * FROM parent p LEFT JOIN ({view}) v ON v.k = p.id {rest}");
    let guarded = "SELECT parent AS k, y, sum(6 / y) FROM child GROUP BY 1, 2";
    check(
        &mut forced(),
        "push_join_keys",
        &[
            &with("SELECT parent AS k, sum(y * id) FROM child GROUP BY 1", ""),
            &with("SELECT DISTINCT y AS k FROM child", ""),
            &with("SELECT y AS k, count(*) OVER (PARTITION BY y) FROM child", ""),
            &with("SELECT y AS k FROM child UNION SELECT x FROM parent", "WHERE k > 0"),
        ],
        &[
            &with("SELECT count(*)::int AS k FROM child GROUP BY y", ""),
            &with("SELECT 6 / y AS k FROM child WHERE y <> 0 GROUP BY 1", ""),
            &with("SELECT y AS k FROM child GROUP BY 1 ORDER BY 1 LIMIT 2", ""),
            &with(guarded, "WHERE y <> 0"),
            "SELECT * FROM (SELECT id, 6 / id, k FROM parent JOIN (SELECT DISTINCT y AS k FROM child) d ON k = x) v WHERE id > 0",
        ],
    );
}

#[test]
fn pushed_key_that_is_a_subquery_is_computed_for_each_row() {
    let db = &mut forced();
    db.run("SET cardinal.disabled_rules = 'subquery_to_join'; SET enable_hashagg = off");
    let query = "SELECT * FROM (SELECT (SELECT max(y) FROM child c WHERE c.id = p.id) AS k FROM parent p) a
        JOIN (SELECT DISTINCT y FROM child) d ON d.y = a.k WHERE d.y < 4";
    assert_eq!(db.assert_same_rows(query), 20);
    assert_eq!(last_rules(db), "push_join_keys");
}

#[test]
fn inline_cte() {
    let db = &mut forced();
    db.run(r#"CREATE TABLE doc (j jsonb); INSERT INTO doc VALUES ('{"a": 1.0}'), ('{"a": 1.00}')"#);
    let twice = |cte: &str, condition: &str| format!("WITH c AS {cte} SELECT * FROM c a, c b WHERE {condition}");
    let groups = "(SELECT y, count(*) FROM child GROUP BY y)";
    check(
        db,
        "inline_cte",
        &[
            &twice("(TABLE child)", "a.id = b.y"),
            &twice(groups, "a.y = 1 AND b.y = 2"),
            &twice(&format!("(SELECT * FROM {groups} g WHERE 60 / count > 1)"), "a.y = 1"),
            &twice(groups, "a.y = 1 AND EXISTS (SELECT FROM c WHERE y > b.y)"),
        ],
        &[
            &twice(groups, "a.y = b.y"),
            &twice(
                "(SELECT y FROM parent p LEFT JOIN child c ON c.id = p.id WHERE p.id < 0 AND 6 / coalesce(y, 1) > 1)",
                "a.y = 0",
            ),
            &twice(&format!("MATERIALIZED {groups}"), "a.y = 1"),
            &twice("(TABLE child ORDER BY id LIMIT 3)", "a.y = 1"),
            &twice("(SELECT y FROM child WHERE y <> 0)", "6 / a.y = 3"),
            // The filter tells apart two values of one group.
            "WITH c AS (SELECT j, count(*) AS n FROM doc GROUP BY j) SELECT a.n FROM c a, c b WHERE a.j ->> 'a' LIKE '1.0%'",
        ],
    );
}

#[test]
fn merge_scans() {
    const UNSET: &str = "current_setting('app.unset')";
    let db = &mut forced();
    db.run("SET cardinal.disabled_rules = 'group_before_join'");
    let count = "(SELECT count(*) FROM child WHERE y = 1)";
    let beside = |other: &str| format!("SELECT {count}, (SELECT {other})");
    let joined = |filter: &str| format!("(SELECT sum(y) FROM child c JOIN parent p ON p.id = c.parent WHERE {filter})");
    check(
        db,
        "merge_scans",
        &[
            &beside("6 / max(id) FILTER (WHERE parent > 3) FROM child WHERE y = 2"),
            &beside("count(DISTINCT parent) FROM child"),
            &beside("count(*) FROM child WHERE y < extract(year FROM now())"),
            &beside("sum(id) FROM child WHERE y = 7"),
            &format!("SELECT * FROM {} a, {} b WHERE a.sum > 0", joined("x = 1"), joined("name = 'n2' AND y > 0")),
            &format!("SELECT CASE WHEN {count} < 0 THEN (SELECT 1 / (count(*) - 20) FROM child WHERE y = 1) END"),
            &format!("WITH c AS MATERIALIZED ({}) TABLE c UNION ALL SELECT 1, 2", beside("max(id) FROM child")),
        ],
        &[
            &beside("count(*) FROM parent"),
            &format!("SELECT a FROM (SELECT {count} a, (SELECT count(*) FROM child WHERE y = {UNSET}::int) b) v"),
            &beside(&format!("count(*) FROM child WHERE left({UNSET}, y) || {UNSET} = 'x' AND y = -1")),
            &format!("SELECT {}", vec![format!("(SELECT {} FROM child)", ["count(y)"; 30].join("+")); 60].join(",")),
            &beside("count(*) FROM ONLY child"),
            &beside("count(*) FROM child HAVING count(*) > 99"),
            &beside("sum(6 / y) FROM child WHERE y <> 0"),
            &beside("count(*) FROM child WHERE y <> 0 AND 6 / y = 3"),
            &format!("{} FROM parent p", beside("count(*) FROM child WHERE y < p.x")),
            &format!("SELECT CASE WHEN {count} < 0 THEN (SELECT count(*) FROM child WHERE y = 2) END"),
        ],
    );
    db.run(
        "CREATE VIEW everyone AS SELECT count(*) FROM child; GRANT SELECT ON everyone TO pg_monitor;
         GRANT SELECT (y) ON child TO pg_monitor;
         ALTER TABLE child ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON child USING (id < 30); SET ROLE pg_monitor",
    );
    check(db, "merge_scans", &[&beside("sum(y) FROM child")], &[&format!("SELECT *, {count} FROM everyone")]);
    assert_eq!(db.error(&beside("max(id) FROM child")).message(), "permission denied for table child");
    assert_eq!(last_rules(db), "merge_scans");
    db.run("RESET ROLE; ALTER POLICY p ON child USING (true)");
    check(db, "merge_scans", &[], &[&format!("SELECT *, {count} FROM everyone WHERE EXISTS (TABLE child)")]);
    db.run("ALTER POLICY p ON child USING (6 / y > 0); SET ROLE pg_monitor");
    check(db, "merge_scans", &[], &[&beside("count(*) FROM child WHERE y = 2")]);
}

#[test]
fn limit_before_join() {
    let of = |rest: &str| format!("SELECT p.id, name FROM parent p LEFT JOIN child c ON c.parent = p.id {rest}");
    check(
        &mut forced(),
        "limit_before_join",
        &[&of("WHERE x > 0 ORDER BY p.id DESC LIMIT 9"), &of("ORDER BY x, p.id LIMIT 3 OFFSET 30")],
        &[
            &of("ORDER BY c.id, p.id LIMIT 3"),
            &of("WHERE c.id IS NULL ORDER BY p.id LIMIT 3"),
            &of("ORDER BY x FETCH FIRST 3 ROWS WITH TIES"),
            &of("GROUP BY 1 HAVING count(*) > 4 ORDER BY 1 LIMIT 3"),
            &of("ORDER BY p.id LIMIT 9223372036854775807 OFFSET 1"),
            "SELECT CASE WHEN y <> 0 THEN r END FROM (SELECT *, 6 / y AS r FROM child) v LEFT JOIN parent p ON p.x = y ORDER BY v.id LIMIT 3",
        ],
    );
}

#[test]
fn in_list_to_join() {
    let list = |length: usize| (0..length).map(|at| (at % 500 * 2).to_string()).collect::<Vec<_>>().join(",");
    let of = |test: String| format!("SELECT * FROM child WHERE parent {test}");
    check(
        &mut forced(),
        "in_list_to_join",
        &[&of(format!("IN ({}, NULL)", list(1000))), &of(format!("= ANY ('{{{}}}')", list(1000)))],
        &[
            &of(format!("IN ({})", list(999))),
            &of(format!("NOT IN ({})", list(1000))),
            &of(format!("< ANY ('{{{}}}')", list(1000))),
        ],
    );
}

#[test]
fn evaluate_once() {
    let db = &mut forced();
    db.run(
        "SET app.name = 'n1'; GRANT SELECT ON child TO pg_monitor; ALTER TABLE child ENABLE ROW LEVEL SECURITY;
         CREATE POLICY p ON child USING (y = length(current_setting('app.name')))",
    );
    check(
        db,
        "evaluate_once",
        &["SELECT * FROM parent WHERE name = current_setting('app.name')"],
        &[
            "SELECT * FROM parent WHERE name = current_setting('app.' || left('name', 4 + id * 0))",
            "SELECT * FROM parent WHERE CASE WHEN id < 0 THEN name = current_setting('app.unset') END",
            "SELECT * FROM parent WHERE name > now()::text",
        ],
    );
    db.run("SET ROLE pg_monitor");
    check(db, "evaluate_once", &["TABLE child"], &[]);
}

#[test]
fn window_with_a_condition_on_the_outer_row_is_computed_for_each() {
    let db = &mut forced();
    db.run("SET cardinal.rewrites = off; SET enable_memoize = off");
    let query = "SELECT sum((SELECT max(r) FROM (SELECT DISTINCT r FROM (SELECT row_number() OVER () AS r FROM child) w
                 WHERE r <= p.id) d)) FROM parent p";
    assert_eq!(db.text(query), "190");
    db.assert_planned();
}
