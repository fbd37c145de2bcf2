//! JIT and workers are used only where they are predicted to pay.

use crate::has;
use cardinal_test::{Session, database};

/// The flags are in the plan whether or not the server has a compiler, and the debugging output shows them.
fn is_compiled(db: &mut Session, query: &str) -> bool {
    db.run("SET client_min_messages = log; SET debug_print_plan = on");
    db.run(&format!("EXPLAIN {query}"));
    db.run("RESET client_min_messages; RESET debug_print_plan");
    let plans: Vec<String> = db.notices().into_iter().filter(|notice| notice.contains(":jitFlags")).collect();
    !plans.last().expect("the plan is printed").contains(":jitFlags 0")
}

#[test]
fn empty_tables_that_were_never_analyzed_bring_on_no_compilation() {
    let db = &mut database();
    db.run("SET jit = on; CREATE TABLE plot (id int PRIMARY KEY); INSERT INTO plot SELECT generate_series(1, 2000); ANALYZE");
    let mut query = String::from("SELECT * FROM plot p");
    for n in 0..12 {
        db.run(&format!("CREATE TABLE part{n} (plot int, code int)"));
        query += &format!(" LEFT JOIN part{n} ON part{n}.plot = p.id");
    }
    query += " WHERE p.id = 7";
    assert!(db.with_stock(|db| is_compiled(db, &query)));
    assert!(!is_compiled(db, &query));
    assert_eq!(db.estimate(&query), 1.0);
    db.assert_planned();
}

#[test]
fn plan_is_compiled_only_if_stocks_would_be_and_a_threshold_of_zero_still_forces_it() {
    let db = &mut database();
    db.run(
        "SET jit = on; SET max_parallel_workers_per_gather = 0;
         CREATE TABLE t AS SELECT i AS id, i % 10 AS a, i % 10 AS b, i % 10 AS c FROM generate_series(1, 200000) i; ANALYZE",
    );
    // Stock expects 200 rows on each side, and there are 20,000.
    let all_pairs = "SELECT sum(x.id + y.id) FROM t x, t y";
    let underestimated = format!("{all_pairs} WHERE (x.a, x.b, x.c, y.a, y.b, y.c) = (1, 1, 1, 1, 1, 1)");
    assert!(db.explain(&underestimated)["Total Cost"].as_f64() > Some(1e6));
    assert!(!is_compiled(db, &underestimated));
    assert!(is_compiled(db, all_pairs));
    db.assert_planned();
    db.run("SET jit_above_cost = 0");
    assert!(is_compiled(db, "SELECT sum(a) FROM t"));
    db.assert_planned();
}

#[test]
fn workers_start_only_for_a_large_saving_and_the_setting_is_left_as_it_was() {
    let db = &mut database();
    db.run("CREATE TABLE t AS SELECT i AS id, i % 10 AS a FROM generate_series(1, 300000) i; ANALYZE");
    let (cheap, expensive) =
        ("SELECT count(*) FROM t WHERE a < 5", "SELECT count(*) FROM t WHERE to_tsvector('simple', id::text) @@ 'a'");
    assert!(db.with_stock(|db| db.node_types(cheap)).contains(&"Gather".into()));
    assert!(!has(db, cheap, "Gather") && has(db, expensive, "Gather"));
    assert_eq!(db.text("SHOW parallel_setup_cost"), "1000");
    db.run("SET parallel_setup_cost = 0");
    assert!(has(db, cheap, "Gather"));
}
