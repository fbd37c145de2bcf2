//! Filters and equi-joins: from the samples, and from the indexes where those are too thin or too old.

use super::assert_within;
use cardinal_test::{Session, database};

/// Authors 1 to 5 write half of the posts, and reply mostly to their own. Samples hold a tenth of the larger tables.
fn forum() -> Session {
    let mut db = database();
    db.run(
        "SET cardinal.sample_rows = 3000;
         CREATE TABLE author AS SELECT 'a' || i AS handle, CASE WHEN i <= 5 THEN 'staff' ELSE 'guest' END AS rank,
             md5(i::text)::uuid AS token, i % 40 AS town FROM generate_series(1, 1000) i;
         CREATE TABLE post AS SELECT i AS id, 'a' || CASE WHEN i % 2 = 0 THEN 1 + i % 5 ELSE 1 + i * 7 % 900 END AS handle,
             timestamp '2024-01-01' + i * interval '1 hour' AS written, i % 100 AS score FROM generate_series(1, 30000) i;
         CREATE TABLE reply AS SELECT id AS post_id, n, CASE WHEN n = 1 THEN handle ELSE 'a' || 1 + id % 1000 END AS handle,
             score * n AS length FROM post, generate_series(1, 3) n WHERE n < 3 OR score > 90;
         CREATE TABLE login AS SELECT token, n FROM author, generate_series(1, 2000) n WHERE n <= 4 OR rank = 'staff';
         ALTER TABLE author ADD PRIMARY KEY (handle), ADD UNIQUE (token);
         ALTER TABLE post ADD PRIMARY KEY (id);
         ALTER TABLE reply ADD PRIMARY KEY (post_id, n);
         CREATE INDEX ON post (handle); CREATE INDEX ON post (written); CREATE INDEX ON reply (handle); CREATE INDEX ON login (token)",
    );
    db.run("VACUUM ANALYZE");
    db
}

fn top_source(db: &mut Session, query: &str) -> String {
    db.text(&format!("SELECT source FROM cardinal.estimates($${query}$$) ORDER BY cardinality(relations) DESC LIMIT 1"))
}

#[test]
fn joins_follow_skew_on_any_kind_of_key() {
    assert_within(
        &mut forum(),
        1.5,
        &[
            "SELECT FROM author JOIN post USING (handle) WHERE rank = 'staff'",
            "SELECT FROM author JOIN login USING (token) WHERE rank = 'staff'",
            "SELECT FROM author JOIN post USING (handle) JOIN login USING (token) WHERE town = 2 AND score < 10 AND n < 50",
            "SELECT FROM post a JOIN post b USING (handle) WHERE a.score = 2 AND b.score < 30",
            "SELECT FROM post a JOIN post b USING (id) WHERE a.score < 20 AND b.score < 20",
            "SELECT FROM post p JOIN reply r ON r.post_id = p.id AND r.handle = p.handle",
        ],
    );
}

#[test]
fn a_cycle_is_not_taken_for_independent_conditions() {
    let query = "SELECT FROM post p, reply r, author a, author b
                 WHERE r.post_id = p.id AND a.handle = p.handle AND b.handle = r.handle AND a.town = b.town";
    assert_within(&mut forum(), 2.0, &[query]);
}

#[test]
fn special_joins_count_their_unmatched_rows() {
    assert_within(
        &mut forum(),
        2.0,
        &[
            "SELECT FROM author a LEFT JOIN post p ON p.handle = a.handle AND p.score < 50 WHERE a.town < 10",
            "SELECT FROM author a LEFT JOIN post p ON p.handle = a.handle WHERE p.id IS NULL",
            "SELECT FROM author a FULL JOIN post p ON p.handle = a.handle",
            "SELECT FROM author a WHERE NOT EXISTS (SELECT FROM post p WHERE p.handle = a.handle)",
            "SELECT FROM post p WHERE NOT EXISTS (SELECT FROM reply r WHERE r.post_id = p.id AND r.length > p.score * 2)",
        ],
    );
}

#[test]
fn conditions_above_an_outer_join_see_its_nulls() {
    let join = "SELECT FROM post p LEFT JOIN reply r ON r.post_id = p.id AND r.n = 3";
    assert_within(
        &mut forum(),
        1.5,
        &[
            &format!("{join} WHERE coalesce(r.length, 0) = 0"),
            &format!("{join} WHERE r.n IS NULL OR r.length > 290"),
            &format!("{join} WHERE r.length > 290 OR p.score < 5"),
            &format!("{join} WHERE coalesce(r.length, p.score) > 80"),
            "SELECT FROM author a FULL JOIN post p ON p.handle = a.handle WHERE a.town IS NULL OR p.id IS NULL",
        ],
    );
}

#[test]
fn an_anti_join_on_a_later_row_leaves_one_row_of_each_key() {
    let mut db = forum();
    db.run("SET cardinal.plan_time_sampling = off");
    assert_within(
        &mut db,
        1.6,
        &[
            "SELECT FROM post a WHERE NOT EXISTS (SELECT FROM post b WHERE b.handle = a.handle AND b.id > a.id)",
            "SELECT FROM post a LEFT JOIN post b ON b.handle = a.handle AND b.written > a.written WHERE b.id IS NULL",
            "SELECT FROM reply a WHERE EXISTS (SELECT FROM reply b WHERE b.post_id = a.post_id AND b.n <> a.n)",
        ],
    );
}

#[test]
fn filters_that_go_together_across_two_large_tables_are_found_by_look_ups() {
    let mut db = database();
    db.run(
        "SET cardinal.sample_rows = 2000;
         CREATE TABLE trip AS SELECT i AS id, hashint4(i) & 7 AS kind FROM generate_series(1, 200000) i;
         CREATE TABLE fare AS SELECT id AS trip_id, kind AS tariff FROM trip;
         ALTER TABLE trip ADD PRIMARY KEY (id); ALTER TABLE fare ADD PRIMARY KEY (trip_id); ANALYZE trip, fare",
    );
    let query = "SELECT FROM trip JOIN fare ON trip_id = id WHERE kind = 3 AND tariff = 3";
    assert_within(&mut db, 1.3, &[query]);
    db.run("SET cardinal.plan_time_sampling = off");
    assert!(db.estimate(query) < db.count(query) / 4.0);
    assert_eq!(top_source(&mut db, query), "synopsis");
}

#[test]
fn a_few_heavy_keys_do_not_make_all_others_match() {
    // Five of 1,000 authors match. The others' unsampled rows leave room for a few more.
    let query = "SELECT FROM author a WHERE EXISTS (SELECT FROM login l WHERE l.token = a.token AND l.n > 1000)";
    assert_within(&mut forum(), 8.0, &[query]);
}

#[test]
fn a_filter_that_misses_the_sample_is_counted_in_an_index() {
    let mut db = forum();
    let query = "SELECT FROM post WHERE written BETWEEN '2024-03-01' AND '2024-03-01 05:00'";
    assert_within(&mut db, 1.0, &[query]);
    assert_eq!(top_source(&mut db, query), "index probe");
    db.run("SET cardinal.plan_time_sampling = off");
    assert_eq!(top_source(&mut db, query), "synopsis + histogram");
}

#[test]
fn data_newer_than_the_synopsis_is_found() {
    let mut db = forum();
    db.run("INSERT INTO post SELECT i, 'a950', timestamp '2030-01-01' + i * interval '1 second', 0 FROM generate_series(30001, 36000) i");
    assert_within(
        &mut db,
        1.5,
        &[
            "SELECT FROM post WHERE written > '2029-01-01'",
            "SELECT FROM post WHERE handle = 'a950'",
            "SELECT FROM post JOIN author USING (handle)",
        ],
    );
    db.run("DELETE FROM reply WHERE post_id % 4 > 0");
    db.run("VACUUM reply");
    assert_within(&mut db, 1.5, &["SELECT FROM reply WHERE n = 1", "SELECT FROM reply JOIN post ON id = post_id"]);
}

#[test]
fn reading_indexes_takes_no_predicate_lock_and_waits_for_no_row() {
    let mut db = forum();
    let mut writer = db.another();
    writer.run("BEGIN; UPDATE post SET score = 0 WHERE written < '2024-03-02'");
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL statement_timeout = '20s'");
    let query = "SELECT FROM post JOIN reply ON id = post_id WHERE written BETWEEN '2024-03-01' AND '2024-03-01 05:00'";
    assert!(top_source(&mut db, query).contains("index probe"));
    assert_eq!(
        db.value::<i64>("SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()"),
        0
    );
}

#[test]
fn semi_join_sees_what_a_semi_join_inside_it_leaves() {
    let mut db = database();
    db.run("CREATE TABLE day AS SELECT i AS id, i AS date, i / 7 AS week FROM generate_series(1, 100000) i; ANALYZE");
    let same_weeks = "SELECT date FROM day WHERE week IN (SELECT week FROM day WHERE date IN (70, 700, 7000))";
    assert_within(&mut db, 2.0, &[&format!("SELECT FROM day WHERE date IN ({same_weeks})")]);
}

#[test]
fn no_more_rows_find_a_partner_by_two_columns_than_there_are_pairs() {
    let mut db = cardinal_test::database();
    db.run(
        "CREATE TABLE sold AS SELECT i / 12 AS ticket, (i::bigint * 7919 % 600)::int AS item FROM generate_series(1, 90000) i;
         CREATE TABLE returned AS SELECT * FROM sold WHERE hashint4(ticket * 600 + item) % 10 = 0;
         ALTER TABLE sold ADD PRIMARY KEY (item, ticket); ALTER TABLE returned ADD PRIMARY KEY (item, ticket);
         CREATE INDEX ON sold (item); CREATE INDEX ON sold (ticket); CREATE INDEX ON returned (item);
         SET cardinal.sample_rows = 1000; ANALYZE",
    );
    let kept = "FROM sold s WHERE NOT EXISTS (SELECT FROM returned r WHERE r.item = s.item AND r.ticket = s.ticket)";
    let of_cte = format!("WITH kept AS MATERIALIZED (SELECT * {kept}) SELECT * FROM kept WHERE item < 60");
    assert_within(&mut db, 1.5, &[&format!("SELECT * {kept}"), &format!("SELECT ticket {kept} GROUP BY 1"), &of_cte]);
}
