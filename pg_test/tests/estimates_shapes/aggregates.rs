//! What depends on the rows within groups: `HAVING`, row numbers and set operations.

use super::{assert_within, shop};

#[test]
fn having_compares_aggregates_with_constants() {
    let queries = [
        "SELECT buyer_id FROM sale GROUP BY 1 HAVING count(*) > 80",
        "SELECT state FROM sale GROUP BY 1 HAVING count(*) > 100 AND avg(zip) < 100",
        "SELECT zip FROM sale GROUP BY 1 HAVING sum(cents) > 240000",
        "SELECT zip FROM sale GROUP BY 1 HAVING min(state) = 7",
        "SELECT zip FROM sale GROUP BY 1 HAVING max(sold_at) > '2024-10-04'",
        "SELECT cents FROM sale GROUP BY 1 HAVING count(*) = 1",
        "SELECT cents FROM sale GROUP BY 1 HAVING 0 < count(*) FILTER (WHERE state = 3)",
        "SELECT city FROM store GROUP BY 1 HAVING count(DISTINCT name) = 4",
        "SELECT t.id FROM store t JOIN sale s ON s.store_id = t.id GROUP BY 1 HAVING count(*) > 115",
        "SELECT 1 FROM buyer WHERE id IN (SELECT buyer_id FROM sale GROUP BY 1 HAVING count(*) > 80)",
        "WITH n AS MATERIALIZED (SELECT count(*) AS n FROM sale GROUP BY buyer_id) SELECT 1 FROM n WHERE n > 80",
    ];
    assert_within(&mut shop(), 2.0, &queries);
}

#[test]
fn a_group_finds_the_row_of_its_extreme() {
    let latest = "SELECT buyer_id, max(sold_at) AS sold_at FROM sale GROUP BY 1";
    let queries = [
        &format!("SELECT 1 FROM sale JOIN ({latest}) l USING (buyer_id, sold_at)")[..],
        &format!("SELECT 1 FROM sale WHERE (buyer_id, sold_at) IN ({latest})"),
    ];
    assert_within(&mut shop(), 1.5, &queries);
}

#[test]
fn a_search_for_duplicates_that_are_not_there_expects_few() {
    let mut db = shop();
    assert!(db.estimate("SELECT email FROM buyer GROUP BY 1 HAVING count(*) > 1") < 30.0);
    db.assert_planned();
}

#[test]
fn a_filter_on_a_row_number_keeps_the_first_rows_of_each_partition() {
    let numbered = "SELECT *, row_number() OVER (PARTITION BY buyer_id ORDER BY sold_at DESC) AS n FROM sale";
    let queries = [
        &format!("SELECT 1 FROM ({numbered}) s WHERE n = 1"),
        &format!("SELECT 1 FROM ({numbered}) s WHERE n <= 3"),
        &format!("SELECT 1 FROM ({numbered}) s WHERE n > 1"),
        &format!("SELECT 1 FROM ({numbered}) s JOIN store t ON t.id = s.store_id WHERE n < 6 AND t.country < 10"),
        &format!("WITH s AS MATERIALIZED ({numbered}) SELECT 1 FROM s WHERE n BETWEEN 2 AND 4"),
        "SELECT 1 FROM (SELECT rank() OVER (ORDER BY id) AS n FROM sale) s WHERE n <= 25",
    ];
    assert_within(&mut shop(), 1.5, &queries);
}

#[test]
fn set_operations_count_their_distinct_rows() {
    let queries = [
        "SELECT store_id FROM sale UNION SELECT home FROM buyer",
        "SELECT zip, state FROM sale UNION SELECT city, country FROM store UNION SELECT 1, 2",
        "SELECT id FROM buyer INTERSECT SELECT buyer_id FROM sale",
        "SELECT zip FROM sale EXCEPT SELECT id FROM store",
        "(SELECT zip FROM sale UNION ALL SELECT city FROM store) EXCEPT SELECT id FROM store",
        "SELECT 1 FROM buyer WHERE id IN (SELECT store_id FROM sale UNION SELECT city FROM store)",
    ];
    assert_within(&mut shop(), 2.0, &queries);
}
