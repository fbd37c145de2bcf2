use super::{assert_within, shop};

#[test]
fn groups_of_expressions_and_correlated_columns_are_counted() {
    let mut db = shop();
    db.run("CREATE INDEX ON sale ((cents / 100)); CREATE STATISTICS zips ON (zip % 50) FROM sale; ANALYZE sale");
    let queries = [
        "SELECT date_trunc('month', sold_at) FROM sale GROUP BY 1",
        "SELECT sold_at::date, count(*) FROM sale GROUP BY 1",
        "SELECT date_trunc('hour', sold_at) FROM sale GROUP BY 1",
        "SELECT DISTINCT extract(dow FROM sold_at), extract(hour FROM sold_at) FROM sale",
        "SELECT to_char(sold_at, 'YYYY-MM'), currency FROM sale GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT DISTINCT split_part(email, '@', 2) FROM buyer",
        "SELECT DISTINCT ON (id / 100) id FROM sale ORDER BY id / 100, cents",
        "SELECT shipped_at - sold_at FROM sale GROUP BY 1",
        "SELECT CASE WHEN cents < 100 THEN 'low' ELSE 'high' END FROM sale GROUP BY 1",
        "SELECT zip, state FROM sale GROUP BY 1, 2",
        "SELECT DISTINCT store_id, currency, cents > 5000 FROM sale",
        "SELECT zip, cents FROM sale GROUP BY 1, 2",
        "SELECT buyer_id FROM sale GROUP BY 1",
        "SELECT id, count(*) FROM sale GROUP BY 1",
        "SELECT tier FROM buyer GROUP BY 1",
        "SELECT zip FROM sale WHERE state = 7 GROUP BY 1",
        "SELECT cents / 100 FROM sale WHERE cents < 1000 GROUP BY 1",
        "SELECT zip % 50 FROM sale WHERE zip < 10 GROUP BY 1",
        "SELECT state, zip FROM sale GROUP BY ROLLUP (state, zip)",
        "SELECT state, sold_at::date FROM sale GROUP BY GROUPING SETS (state, sold_at::date)",
    ];
    assert_within(&mut db, 1.5, &queries);
}

#[test]
fn groups_are_counted_after_joins() {
    let queries = [
        "SELECT t.city, t.country FROM sale s JOIN store t ON t.id = s.store_id GROUP BY 1, 2",
        "SELECT t.country, s.currency FROM sale s JOIN store t ON t.id = s.store_id GROUP BY 1, 2",
        "SELECT t.name FROM sale s JOIN store t ON t.id = s.store_id WHERE s.currency < 2 GROUP BY 1",
        "SELECT s.currency FROM sale s JOIN store t ON t.id = s.store_id WHERE t.city < 3 GROUP BY 1",
        "SELECT t.country, date_trunc('month', sold_at) FROM sale s JOIN store t ON t.id = s.store_id GROUP BY 1, 2",
        "SELECT b.email FROM sale s JOIN buyer b ON b.id = s.buyer_id GROUP BY 1",
        "SELECT b.id, b.email FROM buyer b LEFT JOIN sale s ON b.id = s.buyer_id GROUP BY 1",
        "SELECT b.tier, s.sold_at::date FROM sale s JOIN buyer b ON b.id = s.buyer_id GROUP BY 1, 2",
        "SELECT DISTINCT t.city / 10, s.state / 10 FROM sale s LEFT JOIN store t ON t.id = s.store_id",
        "SELECT sold_at::date FROM sale WHERE store_id IN (SELECT id FROM store WHERE country < 10) GROUP BY 1",
        "SELECT t.country - s.currency FROM sale s JOIN store t ON t.id = s.store_id GROUP BY 1",
    ];
    assert_within(&mut shop(), 2.0, &queries);
}

#[test]
fn groups_are_no_more_than_the_rows_that_a_semi_join_leaves_of_their_table() {
    let query = "SELECT t.name, avg(s.cents::real) FROM sale s JOIN store t ON t.id = s.store_id
                 WHERE t.id IN (SELECT store_id FROM sale GROUP BY 1 ORDER BY count(*) DESC LIMIT 10) GROUP BY 1";
    assert_within(&mut shop(), 1.5, &[query]);
}

#[test]
fn a_key_that_is_unique_on_both_sides_of_a_join_has_a_group_for_each_row() {
    let query =
        "SELECT a.id, avg(g.n::real) FROM sale a JOIN (SELECT id, count(*) AS n FROM sale GROUP BY 1) g USING (id)
                 WHERE a.state = 7 GROUP BY a.id, g.n";
    let mut db = shop();
    assert_within(&mut db, 1.5, &[query]);
    let sources = db.text(&format!("SELECT source FROM cardinal.estimates($${query}$$)"));
    assert!(sources.contains("unique key (GROUP BY)"), "{sources}");
}

#[test]
fn having_is_measured_under_or_and_for_a_count_of_a_table_that_the_sample_does_not_reach() {
    let queries = [
        "SELECT store_id FROM sale GROUP BY 1 HAVING count(*) > 30 OR store_id = 7",
        "SELECT store_id FROM sale GROUP BY 1 HAVING count(*) > 1000 OR min(state) = 60 OR store_id < 20",
        "SELECT t.city, avg(b.tier::real) FROM store t JOIN buyer b ON b.home = t.id JOIN sale s ON s.buyer_id = b.id
         GROUP BY 1 HAVING count(s.id) > 10 AND count(b.id) > 10",
    ];
    assert_within(&mut shop(), 1.5, &queries);
}

#[test]
fn few_groups_are_hashed_and_aggregated_in_the_workers() {
    let mut db = shop();
    db.run("SET work_mem = '64kB'; SET min_parallel_table_scan_size = 0; SET parallel_setup_cost = 10");
    let query = "SELECT date_trunc('month', sold_at), sum(cents) FROM sale GROUP BY 1";
    let is_partial =
        |db: &mut cardinal_test::Session| db.text(&format!("EXPLAIN {query}")).contains("Partial HashAggregate");
    assert!(!db.with_stock(is_partial));
    assert!(is_partial(&mut db));
    assert_eq!(db.assert_same_rows(query), 10);
}

#[test]
fn the_groups_have_a_row_in_estimates() {
    let asked = "SELECT relations, rows, stock_rows, source \
                 FROM cardinal.estimates('SELECT DISTINCT date_trunc(''month'', sold_at) FROM sale')";
    assert_eq!(shop().text(asked), "{sale}|40000|40000|synopsis\n{sale}|10|40000|synopsis (DISTINCT)");
}

#[test]
fn a_key_that_fails_or_is_volatile_is_left_to_the_server() {
    let mut db = shop();
    db.run("CREATE SEQUENCE calls");
    for key in ["1000 / (id % 2)", "id + nextval('calls')", "generate_series(1, cents % 3)"] {
        let query = format!("SELECT {key} FROM sale GROUP BY 1");
        assert_eq!(db.with_stock(|db| db.estimate(&query)), db.estimate(&query), "{key}");
        db.assert_planned();
    }
    assert_eq!(db.text("SELECT is_called FROM calls"), "f");
}
