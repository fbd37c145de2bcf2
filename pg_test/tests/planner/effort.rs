//! Estimating takes as much effort as the statement is worth.

use cardinal_test::{Session, database};

fn sources(db: &mut Session, query: &str) -> String {
    db.text(&format!("SELECT string_agg(DISTINCT source, '; ') FROM cardinal.estimates($${query}$$)"))
}

fn shop() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE customer (id int PRIMARY KEY, email text, region int);
         INSERT INTO customer SELECT i, 'User' || i, i % 10 FROM generate_series(1, 40000) i;
         CREATE UNIQUE INDEX ON customer (lower(email));
         CREATE TABLE sale (id int PRIMARY KEY, customer int REFERENCES customer, kind int);
         INSERT INTO sale SELECT i, 1 + i % 40000, i % 10 FROM generate_series(1, 120000) i;
         CREATE INDEX ON sale (customer);
         ANALYZE",
    );
    db
}

#[test]
fn a_few_look_ups_need_no_sample_and_a_report_gets_one() {
    let db = &mut shop();
    let join = "SELECT * FROM customer c JOIN sale s ON s.customer = c.id";
    for cheap in [format!("{join} WHERE c.id = 7 AND s.kind = 6"), format!("{join} ORDER BY s.id LIMIT 10")] {
        let found = sources(db, &cheap);
        assert!(found.contains("catalog") && !found.contains("synopsis"), "{cheap}: {found}");
    }
    assert_eq!(sources(db, &format!("{join} WHERE c.region = 3 AND s.kind = 2")), "synopsis");
}

#[test]
fn a_unique_index_on_an_expression_is_a_key() {
    assert_eq!(
        sources(&mut shop(), "SELECT * FROM customer WHERE lower(email) = 'user7' AND region = 7"),
        "unique key"
    );
}

#[test]
fn condition_between_two_tables_still_counts_once_a_third_is_joined() {
    let db = &mut shop();
    db.run("CREATE TABLE note AS SELECT id AS sale FROM sale; ANALYZE note; SET cardinal.plan_time_sampling = off");
    let query =
        "SELECT 1 FROM customer c JOIN sale s ON s.customer = c.id AND s.id + c.id < 8000 JOIN note n ON n.sale = s.id";
    for search in ["auto", "greedy", "postgres"] {
        db.run(&format!("SET cardinal.join_search = {search}"));
        assert!(cardinal_test::q_error(db.estimate(query), 3999.0) < 2.0, "{search}: {}", db.estimate(query));
        db.assert_planned();
    }
}

#[test]
fn newest_rows_that_pass_come_from_an_ordered_scan_and_the_oldest_do_not() {
    let db = &mut shop();
    db.run(
        "ALTER TABLE sale ADD is_open bool; UPDATE sale SET is_open = id > 119300;
         CREATE INDEX sale_is_open ON sale (is_open)",
    );
    db.run("VACUUM FULL ANALYZE sale");
    let plan = |db: &mut Session, order: &str| {
        let join = "SELECT * FROM sale s JOIN customer c ON c.id = s.customer WHERE is_open";
        let plan = db.text(&format!("EXPLAIN {join} ORDER BY s.id {order} LIMIT 20"));
        db.assert_planned();
        plan
    };
    let newest = plan(db, "DESC");
    assert!(newest.contains("Backward using sale_pkey"), "{newest}");
    // Spread evenly, 20 of 700 rows would take a 35th of a scan that costs over 2,000.
    let cost: f64 = newest.split_once("..").unwrap().1.split(' ').next().unwrap().parse().unwrap();
    assert!(cost < 30.0, "{newest}");
    assert!(plan(db, "ASC").contains("sale_is_open"));
}
