//! Rows that a query lists or unnests itself, and filters that look values up in a subquery.

use super::{assert_within, shop};

#[test]
fn constants_are_joined_by_their_values() {
    let queries = [
        "SELECT 1 FROM sale s JOIN (VALUES (1), (21), (2), (3), (4), (5), (NULL)) v (id) ON v.id = s.buyer_id",
        "SELECT 1 FROM sale s JOIN unnest(ARRAY[1, 21, 41, 2]) v (id) ON v.id = s.buyer_id",
        "SELECT 1 FROM sale s JOIN generate_series(990, 1100) v (zip) USING (zip)",
        "SELECT 1 FROM generate_series(timestamp '2024-02-01', '2024-02-20', '1 day') d JOIN sale ON date_trunc('day', sold_at) = d",
        "SELECT 1 FROM store WHERE name NOT IN (SELECT 'store ' || i FROM generate_series(1, 300) i)",
    ];
    let mut db = shop();
    assert_within(&mut db, 1.5, &queries);
    let sources =
        db.text(&format!("SELECT source FROM cardinal.estimates($${}$$) WHERE relations = '{{v}}'", queries[1]));
    assert_eq!(sources, "constants");
}

#[test]
fn a_function_that_fails_or_never_ends_fails_no_plan() {
    let mut db = shop();
    for series in ["generate_series(1, 10, 0)", "generate_series(timestamp '2024-01-01', 'infinity', '1 day')"] {
        let query = format!("SELECT FROM store JOIN {series} v ON v::text = name");
        let asked =
            format!("SELECT rows = stock_rows, source FROM cardinal.estimates($${query}$$) WHERE relations = '{{v}}'");
        assert_eq!(db.text(&asked), "t|postgres", "{series}");
    }
}

#[test]
fn a_lateral_unnest_returns_the_mean_length() {
    let mut db = shop();
    db.run("CREATE TABLE doc AS SELECT to_jsonb(array_fill(i, ARRAY[i % 7])) AS items FROM generate_series(1, 5000) i; ANALYZE doc");
    assert_within(
        &mut db,
        1.2,
        &["SELECT 1 FROM sale, unnest(tags)", "SELECT 1 FROM doc, jsonb_array_elements(items)"],
    );
}

#[test]
fn the_elements_of_a_lateral_unnest_are_filtered_joined_and_grouped() {
    let mut db = shop();
    db.run(
        "CREATE TABLE post AS SELECT ARRAY[pick(i, 1000), pick(-i, 10)] AS tags,
             jsonb_build_array(jsonb_build_object('kind', i % 8), jsonb_build_object('kind', 0)) AS items,
             CASE WHEN i % 10 = 0 THEN ARRAY['a', NULL] WHEN i % 10 = 1 THEN '{}' END AS flags
         FROM generate_series(1, 20000) i;
         ANALYZE post",
    );
    let queries = [
        "SELECT 1 FROM post, unnest(tags) tag WHERE tag = 3",
        "SELECT 1 FROM post, unnest(tags) tag JOIN store t ON t.id = tag",
        "SELECT 1 FROM post, unnest(tags) tag JOIN store t ON t.id = tag WHERE name = 'store 4'",
        "SELECT tag FROM post, unnest(tags) tag GROUP BY 1",
        "SELECT 1 FROM post, jsonb_array_elements(items) item WHERE item ->> 'kind' = '5'",
        "SELECT DISTINCT item -> 'kind' FROM post, jsonb_array_elements(items) item",
        "SELECT 1 FROM post, unnest(flags) flag",
        "SELECT 1 FROM post, unnest(flags) flag WHERE flag IS NULL",
        "SELECT 1 FROM post LEFT JOIN unnest(flags) flag ON true",
    ];
    assert_within(&mut db, 1.7, &queries);
}

#[test]
fn look_ups_that_are_no_joins_are_measured_like_semi_joins() {
    let queries = [
        "SELECT 1 FROM buyer WHERE id NOT IN (SELECT buyer_id FROM sale)",
        "SELECT 1 FROM sale WHERE store_id NOT IN (SELECT id FROM store WHERE country > 0)",
        "SELECT 1 FROM sale WHERE currency = 3 OR store_id IN (SELECT id FROM store WHERE country = 3)",
        "SELECT 1 FROM sale s WHERE state = 3 OR EXISTS (SELECT FROM store t WHERE t.id = s.store_id AND city = 1)",
    ];
    assert_within(&mut shop(), 1.3, &queries);
}

#[test]
fn the_top_rows_of_a_sorted_subquery_keep_their_own_values() {
    let query = "SELECT 1 FROM (SELECT * FROM sale ORDER BY id DESC LIMIT 2000) s WHERE sold_at > '2024-09-25'";
    assert_within(&mut shop(), 1.3, &[query]);
}
