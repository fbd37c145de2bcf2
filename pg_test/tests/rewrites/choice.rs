//! Which form is chosen, what switches rewrites off, and what the user is told.

use crate::{forced, last_rules};
use cardinal_test::{Session, case};

const NOT_IN: &str = "SELECT id FROM parent WHERE id NOT IN (SELECT y FROM child)";

#[test]
fn reported_slow_queries_are_rewritten_by_cost() {
    for (name, rule) in [
        ("or-with-exists", "or_to_union"),
        ("not-in-over-work-mem", "not_in_to_anti_join"),
        ("scalar-subquery-counts", "subquery_to_join"),
        ("join-into-grouped-subquery", "push_join_keys"),
        ("distinct-over-fanout", "join_to_semi_join"),
        ("unused-inner-join", "drop_foreign_key_join"),
        ("partition-range-through-join", "range_through_join"),
        ("keyset-or-cursor", "keyset_bound"),
        ("rls-claims-per-row", "evaluate_once"),
        ("count-distinct-over-join", "group_before_join drop_grouping count_distinct_alone"),
    ] {
        let (mut db, query) = case(name);
        assert!(db.assert_same_rows(&query) > 0, "{name}");
        assert_eq!(last_rules(&mut db), rule, "{name}");
    }
}

#[test]
fn optional_filter_keeps_its_custom_plans() {
    let (mut db, query) = case("generic-plan-optional-filter");
    assert!(db.text(&format!("EXPLAIN {query}")).contains("specimen_drawer_idx"));
    assert_eq!(db.text("SELECT generic_plans FROM pg_prepared_statements WHERE name = 'browse'"), "0");
}

#[test]
fn form_that_costs_more_loses_and_is_shown_with_its_cost() {
    let (mut db, query) = case("scalar-subquery-counts");
    let one_gallery = query.replace("FROM gallery g;", "FROM gallery g WHERE id <= 1 AND title <> 'x'");
    db.run("INSERT INTO gallery_visit SELECT i, 1 + i % 240, true FROM generate_series(50001, 900000) i; ANALYZE");
    db.assert_same_rows(&one_gallery);
    assert_eq!(last_rules(&mut db), "");
    let lost = format!(
        "SELECT item, cost > 0, note ~ 'GROUP BY' FROM cardinal.compare($${one_gallery}$$, false) WHERE item ~ '^Lost' LIMIT 1"
    );
    assert_eq!(db.text(&lost), "Lost: subquery_to_join|t|t");
}

#[test]
fn cheap_query_is_planned_only_as_written() {
    let db = &mut forced();
    db.run("RESET cardinal.debug_force_rewrites");
    assert_eq!(
        db.text(&format!("SELECT count(*) FROM cardinal.compare('{NOT_IN}', false) WHERE item ~ '^(Lost|Rewritten)'")),
        "0"
    );
}

#[test]
fn settings_hints_cursors_and_writes_leave_the_query_as_written() {
    let db = &mut forced();
    db.run(NOT_IN);
    assert_eq!(last_rules(db), "not_in_to_anti_join");
    for statement in [
        format!("SET LOCAL cardinal.rewrites = off; {NOT_IN}"),
        format!("SET LOCAL cardinal.disabled_rules = 'or_to_union, NOT_IN_TO_ANTI_JOIN'; {NOT_IN}"),
        format!("SET LOCAL join_collapse_limit = 1; {NOT_IN}"),
        format!("/*+ SeqScan(parent) */ {NOT_IN}"),
        format!("DECLARE c CURSOR FOR {NOT_IN}"),
        format!("DELETE FROM parent WHERE id > 15 AND id IN ({NOT_IN})"),
    ] {
        db.run("BEGIN");
        db.run(&statement);
        assert_eq!(last_rules(db), "", "{statement}");
        db.run("ROLLBACK");
    }
    assert_eq!(
        db.error("SET cardinal.disabled_rules = 'or_to_union, nope'").detail(),
        Some("There is no rule \"nope\".")
    );
}

#[test]
fn explain_names_the_rules_in_each_format_also_of_a_cached_plan() {
    const LINE: &str = "Rewritten by: not_in_to_anti_join";
    let db = &mut forced();
    db.run(&format!("PREPARE p AS {NOT_IN}; EXECUTE p"));
    for command in [format!("EXPLAIN {NOT_IN}"), format!("EXPLAIN ANALYZE {NOT_IN}"), "EXPLAIN EXECUTE p".into()] {
        assert_eq!(db.text(&command).lines().last(), Some(LINE));
    }
    assert!(!db.text("EXPLAIN TABLE parent").contains("Rewritten"));
    assert!(db.node_types(NOT_IN).iter().any(|node| node.contains("Join") || node == "Nested Loop"));
    assert_eq!(db.notices(), [format!("NOTICE: {LINE}")]);
}

#[test]
fn compare_and_report_show_sql_that_gives_the_same_rows() {
    let db = &mut forced();
    db.run(
        "CREATE VIEW v AS SELECT p.id, c.y FROM parent p LEFT JOIN child c ON c.parent = p.id ORDER BY p.id, x LIMIT 5",
    );
    db.run("ALTER TABLE parent ADD later int");
    for query in [
        NOT_IN,
        "SELECT id FROM v",
        "SELECT n, (SELECT max(id) FROM child WHERE y = 1) FROM (SELECT count(*) AS n FROM child) c",
        "SELECT DISTINCT p.x, d.y FROM parent p JOIN child c ON c.y = p.x LEFT JOIN child d ON d.id = p.id LEFT JOIN child e ON true",
        "SELECT DISTINCT j.k FROM (parent p LEFT JOIN child c ON c.y = p.x LEFT JOIN (SELECT 1 AS k) d ON true) j",
    ] {
        let sql =
            db.text(&format!("SELECT note FROM cardinal.compare('{query}', false) WHERE item ~ '^Rewritten by: '"));
        let [mut printed, mut written] = [&sql, query].map(|sql| db.with_stock(|db| db.rows(sql)));
        printed.sort();
        written.sort();
        assert_eq!(printed, written, "{sql}");
    }
    assert!(db.text(&format!("SELECT cardinal.report('{NOT_IN}', false)")).contains("not_in_to_anti_join"));
    assert_eq!(db.notices(), [""; 0]);
}

#[test]
fn columns_keep_their_names_types_and_tables() {
    let db = &mut forced();
    let query = "SELECT p.name::varchar(7) AS n, c.y, (SELECT count(*) FROM child d WHERE d.y = p.x)
        FROM parent p, child c WHERE p.x = 1 OR c.id = 1";
    let describe = |db: &mut Session| {
        db.run(&format!("CREATE TABLE made AS {query}"));
        let rules = db.text("SELECT cardinal.last_rewrites()");
        let columns = db.text("SELECT attname, atttypid, atttypmod, attcollation FROM pg_attribute WHERE attrelid = 'made'::regclass ORDER BY attnum");
        db.run("DROP TABLE made");
        (columns, rules)
    };
    let (ours, rules) = describe(db);
    assert_eq!((ours, rules.as_str()), (db.with_stock(describe).0, "{subquery_to_join,or_to_union,push_join_keys}"));
}

#[test]
fn expression_too_deep_for_our_walks_gets_stocks_plan_or_the_servers_error() {
    let db = &mut forced();
    for terms in [500, 2000, 4000, 8000, 16_000] {
        let query = format!(
            "SELECT DISTINCT {} FROM parent p LEFT JOIN child c ON true WHERE p.id = 1",
            vec!["x"; terms].join(" + ")
        );
        let ours = db.client.simple_query(&query).map(drop).map_err(|error| error.code().cloned());
        assert_eq!(
            ours,
            db.with_stock(|db| db.client.simple_query(&query).map(drop).map_err(|error| error.code().cloned()))
        );
    }
}
