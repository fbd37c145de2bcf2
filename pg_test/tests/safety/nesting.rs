//! Deeply nested queries are planned without exponential work, can be stopped, and do not overflow the stack.

use crate::{PAIRS, on_own_server, outcome, uses_sample};
use cardinal_test::Session;
use cardinal_test::postgres::error::SqlState;

/// Each reads the CTE before it twice, so that looking through them all takes time exponential in their number.
const CTE_STEPS: &[&str] = &[
    "TABLE $below UNION ALL TABLE $below",
    "SELECT * FROM $below WHERE a < 15 UNION ALL SELECT * FROM $below WHERE b > 5",
    "TABLE $below UNION TABLE $below",
    "SELECT x.id, y.a, x.b FROM $below x JOIN $below y USING (id)",
    "SELECT x.id, y.a, x.b FROM $below x LEFT JOIN $below y ON x.a = y.b",
    "SELECT * FROM $below WHERE id IN (SELECT a FROM $below)",
    "SELECT id, a, min(b) AS b FROM (TABLE $below UNION ALL TABLE $below) u GROUP BY id, a",
    "SELECT * FROM $below WHERE a <= (SELECT max(b) FROM $below)",
];

const SUBQUERY_STEPS: &[&str] = &[
    "SELECT * FROM ($below) s WHERE a < 15 OFFSET 0",
    "SELECT * FROM ($below) s ORDER BY id LIMIT 900",
    "SELECT DISTINCT id, a, b FROM ($below) s",
    "SELECT id, a, max(b) AS b FROM ($below) s GROUP BY id, a",
    "SELECT id, a, rank() OVER (PARTITION BY a ORDER BY b) AS b FROM ($below) s",
    "SELECT s.id, s.a, c0.b FROM ($below OFFSET 0) s JOIN c0 USING (id)",
    "SELECT * FROM ($below OFFSET 0) s UNION ALL TABLE c0",
    "SELECT * FROM c0 WHERE a IN (SELECT b FROM ($below OFFSET 0) s)",
    "WITH w AS MATERIALIZED ($below) SELECT * FROM w WHERE b < 15",
];

fn chain_of_ctes(step: &str, length: usize) -> String {
    let cte = |n: usize| format!("c{} AS ({})", n + 1, step.replace("$below", &format!("c{n}")));
    format!("EXPLAIN WITH {} SELECT * FROM c{length} WHERE id = 1", (0..length).map(cte).collect::<Vec<_>>().join(", "))
}

fn nested_subqueries(step: &str, depth: usize) -> String {
    let nested = (0..depth).fold("TABLE c0".to_string(), |below, _| step.replace("$below", &below));
    format!("EXPLAIN SELECT * FROM ({nested}) s WHERE id = 1")
}

fn deep_queries() -> impl Iterator<Item = String> {
    let chains = CTE_STEPS.iter().map(|step| chain_of_ctes(step, 30));
    chains.chain(SUBQUERY_STEPS.iter().map(|step| nested_subqueries(step, 100)))
}

/// Does `work` where the table at the bottom of the queries exists.
fn with_table(work: fn(&mut Session)) {
    on_own_server(move |db| {
        db.run(&format!("CREATE TABLE c0 AS {PAIRS}; ANALYZE c0"));
        work(db);
    });
}

#[test]
fn thirty_doubling_ctes_or_a_hundred_subqueries_are_planned() {
    with_table(|db| {
        for query in deep_queries() {
            db.run(&query);
            db.assert_planned();
        }
    });
}

#[test]
fn nested_queries_return_the_rows_that_stock_does() {
    with_table(|db| {
        let chains = [0, 2, 3, 6, 7].map(|step| chain_of_ctes(CTE_STEPS[step], 5));
        for explain in chains.into_iter().chain(SUBQUERY_STEPS.iter().map(|step| nested_subqueries(step, 20))) {
            assert!(db.assert_same_rows(explain.strip_prefix("EXPLAIN").unwrap()) > 0, "{explain}");
            db.assert_planned();
        }
    });
}

#[test]
fn timeout_stops_nested_planning_and_leaves_the_connection_fit() {
    with_table(|db| {
        let mut stopped = 0;
        for (query, timeout_ms) in deep_queries().flat_map(|query| [1, 4, 16].map(|ms| (query.clone(), ms))) {
            if let Err(code) = outcome(db, &format!("SET LOCAL statement_timeout = {timeout_ms}; {query}")) {
                assert_eq!(code, SqlState::QUERY_CANCELED, "{query}");
                stopped += 1;
            }
            // A timeout that fires just as its statement ends may stop the next one.
            let _ = outcome(db, "SELECT");
            assert!(uses_sample(db, "c0"));
        }
        assert!(stopped > 0);
    });
}

#[test]
fn nesting_beyond_the_stack_ends_in_a_plan_or_the_servers_error() {
    with_table(|db| {
        let (mut planned, mut refused) = (0, 0);
        db.run("SET max_stack_depth = '100kB'");
        for depth in [10, 30, 60, 90, 130, 400] {
            let chains = CTE_STEPS[..1].iter().map(|step| chain_of_ctes(step, depth));
            for query in chains.chain(SUBQUERY_STEPS.iter().map(|step| nested_subqueries(step, depth))) {
                match outcome(db, &query) {
                    Ok(_) => planned += 1,
                    Err(SqlState::STATEMENT_TOO_COMPLEX) => refused += 1,
                    Err(code) => panic!("{code:?}: {query}"),
                }
            }
        }
        assert!(planned > 0 && refused > 0, "{planned} planned, {refused} refused");
        assert!(uses_sample(db, "c0"));
    });
}
