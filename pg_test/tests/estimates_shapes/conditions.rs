use super::{assert_within, shop};

#[test]
fn common_conditions_are_measured_on_random_pairs() {
    let queries = [
        "SELECT 1 FROM store a JOIN store b ON a.id < b.country",
        "SELECT 1 FROM store a JOIN store b ON a.city + b.city = 100",
        "SELECT 1 FROM store a JOIN store b ON a.city = b.city OR a.country = b.country",
        "SELECT 1 FROM store a JOIN store b ON a.name LIKE b.name || '%'",
        "SELECT 1 FROM store a, store b, store c WHERE a.id < 50 AND b.id < 50 AND c.id < 50 AND a.id + b.id < c.id / 2",
        "SELECT 1 FROM store a WHERE NOT EXISTS (SELECT FROM store b WHERE b.id > a.id + 200)",
        "SELECT 1 FROM store a WHERE EXISTS (SELECT FROM store b WHERE b.id > a.id + 200)",
        "SELECT 1 FROM store a LEFT JOIN store b ON a.id > b.id + 300",
    ];
    assert_within(&mut shop(), 1.6, &queries);
}

#[test]
fn a_condition_beside_a_key_is_measured_on_the_pairs_that_match() {
    let queries = [
        "SELECT 1 FROM sale s JOIN store t ON t.id = s.store_id AND t.country >= s.currency",
        "SELECT 1 FROM sale s JOIN store t ON t.id = s.store_id AND t.country <> s.currency + s.id % 2",
        "SELECT 1 FROM sale s JOIN store t ON t.id = s.store_id AND (t.city < 5 OR s.cents < 500)",
        "SELECT 1 FROM sale a JOIN sale b ON a.id = b.id AND a.shipped_at > b.sold_at + interval '45 hours'",
        "SELECT 1 FROM buyer a JOIN buyer b ON a.home = b.home AND a.id < b.id",
    ];
    assert_within(&mut shop(), 1.6, &queries);
}

#[test]
fn narrow_ranges_are_measured_among_neighbours() {
    let queries = [
        "SELECT 1 FROM sale s JOIN promo p ON s.sold_at BETWEEN p.starts AND p.ends WHERE p.id <= 200",
        "SELECT 1 FROM sale s JOIN promo p ON p.during @> s.sold_at WHERE p.id <= 200",
        "SELECT 1 FROM sale s JOIN promo p ON s.sold_at < p.ends AND p.starts < s.shipped_at WHERE p.id <= 200",
        "SELECT 1 FROM sale s JOIN promo p ON s.sold_at - interval '9 days' BETWEEN p.starts AND p.ends WHERE p.id <= 200",
        "SELECT 1 FROM promo a JOIN promo b ON a.during && b.during",
        "SELECT 1 FROM promo a JOIN promo b ON abs(a.low - b.low) < 2",
        "SELECT 1 FROM promo a JOIN promo b ON abs(a.id - b.id) < 2",
    ];
    assert_within(&mut shop(), 1.6, &queries);
}

#[test]
fn arrays_are_matched_by_their_elements() {
    let mut db = shop();
    db.run("CREATE INDEX ON sale USING gin (tags)");
    let queries = [
        "SELECT 1 FROM sale s JOIN promo p ON s.tags && p.tags",
        "SELECT 1 FROM sale s JOIN promo p ON s.tags @> ARRAY[p.tag]",
        "SELECT 1 FROM sale s JOIN promo p ON s.id = ANY (p.tags)",
        "SELECT 1 FROM promo a JOIN promo b ON a.tags <@ b.tags",
        "SELECT 1 FROM promo p WHERE EXISTS (SELECT FROM sale s WHERE s.tags && p.tags)",
    ];
    assert_within(&mut db, 2.0, &queries);
    assert!(db.estimate("SELECT 1 FROM sale s JOIN promo p ON s.tags @> p.tags") < 20.0);
}

#[test]
fn a_condition_that_fails_on_the_sample_fails_no_query() {
    let mut db = shop();
    let query = "SELECT 1 FROM store a JOIN store b ON a.id = b.city + 1000 AND a.id / (b.id - b.id) > 1";
    assert_eq!(db.count(query), 0.0);
    db.assert_planned();
}

#[test]
fn a_key_that_is_too_dear_or_too_wide_is_judged_by_some_rows() {
    let mut db = shop();
    db.run(
        "CREATE FUNCTION dear(int) RETURNS int IMMUTABLE COST 50 LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 4000; END';
         CREATE TABLE note AS
         SELECT jsonb_build_object('store', i % 4000, 'text', repeat('x', CASE WHEN i % 7 = 0 THEN 9000 ELSE 1 END)) AS body
         FROM generate_series(1, 8000) i;
         ANALYZE note",
    );
    let queries = [
        "SELECT 1 FROM sale s JOIN store t ON t.id = dear(s.id)",
        "SELECT 1 FROM note n JOIN store t ON t.id = (n.body ->> 'store')::int",
    ];
    assert_within(&mut db, 1.6, &queries);
}

#[test]
fn documents_of_a_few_kilobytes_are_sampled_with_the_short_ones() {
    let mut db = shop();
    db.run(
        "CREATE TABLE mail AS SELECT CASE WHEN i % 5 = 0 THEN repeat('x', 2000) || 'urgent' ELSE 'hi' END || i AS body
         FROM generate_series(1, 8000) i;
         ANALYZE mail",
    );
    assert_within(&mut db, 1.3, &["SELECT 1 FROM mail WHERE body ILIKE '%URGENT%'"]);
}

#[test]
fn a_function_that_waits_is_stopped_long_before_its_declared_cost_would_stop_it() {
    let mut db = cardinal_test::database();
    db.run(
        "CREATE FUNCTION waits(int) RETURNS bool IMMUTABLE COST 1 LANGUAGE plpgsql
             AS $$BEGIN RAISE NOTICE 'called'; PERFORM pg_sleep(0.005); RETURN true; END$$;
         CREATE TABLE number AS SELECT generate_series(1, 3000) AS n; ANALYZE number",
    );
    db.estimate("SELECT FROM number WHERE waits(n)");
    db.assert_planned();
    assert!((1..100).contains(&db.notices().len()));
}
