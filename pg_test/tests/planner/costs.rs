use super::{case, has, nodes};
use cardinal_core::cost::Constants;
use cardinal_test::{Session, database};

/// `scattered` has every number below 20,000 once, in no order.
fn readings() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE reading AS SELECT i AS id, (row_number() OVER (ORDER BY md5(i::text)))::int - 1 AS scattered,
             i % 200 AS sensor, repeat('x', 80) AS note FROM generate_series(0, 19999) i ORDER BY i;
         CREATE INDEX reading_id ON reading (id); CREATE INDEX reading_scattered ON reading (scattered);
         CREATE TABLE sensor AS SELECT i AS sensor, i % 10 AS site FROM generate_series(0, 199) i;
         CREATE INDEX ON reading (sensor); ALTER TABLE sensor ADD PRIMARY KEY (sensor)",
    );
    db.run("VACUUM ANALYZE");
    db
}

fn crossover(db: &mut Session, index: &str) -> f64 {
    db.value(&format!("SELECT selectivity FROM cardinal.crossover('{index}') WHERE crossover"))
}

#[test]
fn a_range_turns_to_a_sequential_scan_where_crossover_says() {
    let mut db = readings();
    let mut points = Vec::new();
    for (model, weight) in
        [("system_r", 0.3), ("system_r", 1.0), ("system_r", 20.0), ("postgres", 1.0), ("calibrated", 1.0)]
    {
        db.run(&format!("SET cardinal.cost_model = {model}; SET cardinal.io_weight = {weight}"));
        let rows = 20_000.0 * crossover(&mut db, "reading_scattered");
        let range = |rows: f64| format!("SELECT * FROM reading WHERE scattered < {}", rows.round());
        assert!(!has(&mut db, &range(0.95 * rows), "Seq Scan"), "{model} {weight} {rows}");
        assert!(has(&mut db, &range(1.05 * rows), "Seq Scan"), "{model} {weight} {rows}");
        points.push(rows);
    }
    assert!(points[0] > points[1] && points[1] > points[2], "{points:?}");
}

#[test]
fn a_clustered_index_pays_off_for_far_longer() {
    let mut db = readings();
    db.run("SET cardinal.cost_model = system_r");
    assert!(crossover(&mut db, "reading_id") > 10.0 * crossover(&mut db, "reading_scattered"));
}

#[test]
fn the_model_and_the_weights_choose_the_join() {
    let mut db = readings();
    let query = "SELECT note FROM sensor JOIN reading USING (sensor) WHERE site = 3";
    db.run("SET cardinal.cost_model = system_r");
    assert!(has(&mut db, query, "Hash Join"));
    db.run("SET cardinal.io_weight = 0.001");
    assert!(has(&mut db, query, "Nested Loop"));
    db.assert_same_rows(query);
}

#[test]
fn each_operator_runs_when_it_is_the_only_one_allowed() {
    let mut db = readings();
    let query = "SELECT id, site FROM sensor JOIN reading USING (sensor) WHERE scattered < 300";
    for (setting, node) in [("nestloop", "Nested Loop"), ("hashjoin", "Hash Join"), ("mergejoin", "Merge Join")] {
        db.run(&format!("SET enable_nestloop = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_{setting} = on"));
        assert!(has(&mut db, query, node));
        assert_eq!(db.assert_same_rows(query), 300);
    }
}

#[test]
fn a_merge_join_that_stops_early_buffers_the_rows_that_it_reads_again() {
    let mut db = database();
    db.run(
        "CREATE TABLE vote AS SELECT i AS id, CASE WHEN i % 100 = 0 THEN i / 1000 END AS voter
         FROM generate_series(1, 200000) i;
         CREATE TABLE post AS SELECT i % 200 AS author FROM generate_series(1, 4000) i;
         CREATE INDEX ON vote (voter); ANALYZE",
    );
    // 40,000 pairs: fewer than the votes, but twenty times those that have a voter.
    let query = "/*+ Leading((post vote)) MergeJoin(post vote) */ SELECT id FROM post JOIN vote ON voter = author";
    assert!(has(&mut db, query, "Index Scan"));
    assert!(has(&mut db, query, "Materialize"));
    assert_eq!(db.assert_same_rows(query), 39_980);
}

#[test]
fn a_probe_shows_the_rows_of_the_keys_that_reach_it() {
    let (mut db, query) = case(include_str!("../../cases/join-crossing-correlation.sql"));
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_seqscan = off; SET max_parallel_workers_per_gather = 0");
    let plan = db.explain_analyze(&query);
    db.assert_planned();
    let rows = |field: &str| plan["Plans"][1][field].as_f64().unwrap();
    assert!(
        rows("Actual Rows") > 60_000.0 && cardinal_test::q_error(rows("Plan Rows"), rows("Actual Rows")) < 1.2,
        "{plan}"
    );
}

#[test]
fn a_limit_does_not_walk_an_index_whose_matches_lie_at_its_far_end() {
    let (mut db, query) = case(include_str!("../../cases/order-by-limit-wrong-index.sql"));
    assert!(!db.with_stock(|db| db.node_types(&query)).contains(&"Sort".into()));
    assert!(has(&mut db, &query, "Sort"));
    // From the other end, and for matches that are spread out, the index is right.
    assert_eq!(nodes(&mut db, &query.replace("BY id", "BY id DESC")), ["Limit", "Index Scan"]);
    assert_eq!(nodes(&mut db, "SELECT * FROM posting WHERE cents < 5000 ORDER BY id LIMIT 1"), ["Limit", "Index Scan"]);
}

#[test]
fn stored_constants_price_plans_in_every_connection() {
    let mut db = readings();
    let mut other = db.another();
    let query = "SELECT * FROM reading WHERE scattered < 10";
    assert!(!has(&mut other, query, "Seq Scan"));
    db.run("INSERT INTO cardinal.calibration VALUES ('index_descent', 1e9)");
    assert!(has(&mut other, query, "Seq Scan"));
}

/// The calibration's own tables and their synopses.
const LEFT_BEHIND: &str = "SELECT (SELECT count(*) FROM pg_class WHERE relname ~ '^calibration_(small|medium|large)')
                                + (SELECT count(*) FROM cardinal.synopsis_parts)
                                + (SELECT count(*) FROM cardinal.unlogged_synopsis_parts)";

#[test]
fn a_calibration_that_is_forbidden_or_cancelled_leaves_nothing() {
    let mut db = database();
    assert_eq!(
        db.error("SET ROLE pg_monitor; SELECT cardinal.calibrate()").message(),
        "must be superuser to calibrate"
    );
    db.run("SET statement_timeout = '300ms'");
    assert_eq!(db.error("SELECT cardinal.calibrate()").code().code(), "57014");
    db.run("RESET statement_timeout");
    assert_eq!(db.count("TABLE cardinal.calibration"), 0.0);
    assert_eq!(db.value::<i64>(LEFT_BEHIND), 0);
}

/// Calibrates into the temporary table `returned`. A busy machine can spoil a fit, so a refused one is tried again.
fn calibrate(db: &mut Session) {
    const TRIES: usize = 4;
    for _ in 0..TRIES {
        db.run("CREATE TEMP TABLE returned AS SELECT * FROM cardinal.calibrate()");
        let notices = db.notices().concat();
        println!("{notices}");
        if notices.starts_with("NOTICE: fitted 81 measurements") {
            return;
        }
        assert!(notices.starts_with("WARNING: keeping the old constants: the best fit misses"), "{notices}");
        assert_eq!(db.count("TABLE cardinal.calibration"), 0.0);
        db.run("DROP TABLE returned");
    }
    panic!("the fit was refused {TRIES} times");
}

#[test]
fn calibration_stores_the_constants_that_it_returns_and_nothing_else() {
    let mut db = database();
    calibrate(&mut db);
    let mut has_changed = false;
    for (step, shipped) in Constants::NAMES.iter().zip(Constants::SHIPPED.values()) {
        let mut value = |column: &str, table: &str| -> f64 {
            db.value(&format!("SELECT {column} FROM {table} WHERE step = '{step}'"))
        };
        let stored = value("nanoseconds", "cardinal.calibration");
        let tenths = |value: f64| (value * 10.0).round() / 10.0;
        assert_eq!(value("nanoseconds", "returned"), tenths(stored), "{step}");
        assert_eq!(value("previous", "returned"), tenths(shipped), "{step}");
        has_changed |= stored != shipped;
    }
    assert!(has_changed);
    assert_eq!(db.count("TABLE cardinal.calibration"), Constants::NAMES.len() as f64);
    assert_eq!(db.value::<i64>(LEFT_BEHIND), 0);
}

#[test]
fn function_in_a_join_key_is_charged_for_each_row_that_it_runs_on() {
    let db = &mut cardinal_test::database();
    db.run(
        "CREATE FUNCTION slow(int) RETURNS int IMMUTABLE COST 10000 LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
         CREATE TABLE big AS SELECT generate_series(1, 20000) a; CREATE INDEX ON big (slow(a));
         CREATE TABLE small AS SELECT generate_series(1, 10000) b; ANALYZE;
         SET max_parallel_workers_per_gather = 0; SET jit = off; SET enable_mergejoin = off",
    );
    // A hash join would call it 30,000 times, and the index has its values.
    assert!(has(db, "SELECT * FROM big JOIN small ON slow(a) = b", "Nested Loop"));
    assert!(has(db, "SELECT * FROM big JOIN small ON a = b", "Hash Join"));
}
