//! Rows that a sample misses, and conditions that it cannot run by itself.

use super::{assert_within, source};
use cardinal_test::{Session, database};

/// User 1 has a fifth of the events. No sample holds the 8 documents of one `sku`.
fn tables() -> Session {
    let mut db = database();
    db.run(
        "SET cardinal.sample_rows = 2000; SELECT setseed(0.3);
         CREATE TABLE doc AS
             SELECT i AS id, jsonb_build_object('sku', 's' || i % 5000) AS body, ARRAY[i % 9, 100 + i % 5000] AS tags,
                    'User' || i || '@X.org' AS email, i % 1000 = 500 AS open, i % 1000 AS owner
             FROM generate_series(1, 40000) i;
         CREATE INDEX ON doc USING gin (body); CREATE INDEX ON doc USING gin (tags);
         CREATE INDEX ON doc (lower(email)); CREATE INDEX ON doc (owner) WHERE open;
         CREATE TABLE usr AS SELECT i AS id, 'name' || i AS name, i % 50 AS city FROM generate_series(1, 20000) i;
         ALTER TABLE usr ADD PRIMARY KEY (id); CREATE INDEX ON usr (name);
         CREATE TABLE event AS
             SELECT i AS id, (1 + 19999 * random() ^ 7)::int AS usr, (1 + random() * 19999)::int AS other,
                    random() * 100 AS amount
             FROM generate_series(1, 60000) i;
         CREATE INDEX ON event (usr); CREATE INDEX ON event (other); ANALYZE",
    );
    db
}

#[test]
fn gin_expression_and_partial_indexes_are_searched() {
    let mut db = tables();
    for filter in [
        r#"body @> '{"sku": "s77"}'"#,
        "tags @> '{177}'",
        "tags && '{177, 178, 190}'",
        "lower(email) BETWEEN 'user2000' AND 'user20009'",
        "open AND owner = 500",
    ] {
        let query = format!("SELECT * FROM doc d JOIN event e ON e.other = d.id % 20000 WHERE {filter}");
        let of_doc = format!("SELECT rows, source FROM cardinal.estimates($${query}$$) WHERE relations = '{{d}}'");
        let rows = db.count(&format!("SELECT FROM doc WHERE {filter}"));
        assert_eq!(db.text(&of_doc), format!("{rows}|index probe"), "{filter}");
    }
}

#[test]
fn a_row_found_by_name_is_followed_into_a_skewed_table() {
    let mut db = tables();
    db.run(
        "CREATE TABLE part (LIKE event) PARTITION BY HASH (id);
         CREATE TABLE part_0 PARTITION OF part FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part_1 PARTITION OF part FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO part TABLE event; CREATE INDEX ON part (usr); ANALYZE part",
    );
    for table in ["event", "part"] {
        for name in ["name1", "name30"] {
            let query =
                format!("SELECT * FROM usr u JOIN {table} e ON e.usr = u.id WHERE name = '{name}' AND amount < 80");
            assert_within(&mut db, 1.5, &[&query]);
        }
    }
}

#[test]
fn an_uncorrelated_subquery_counts_by_its_value() {
    let mut db = tables();
    let queries = [
        "SELECT * FROM event WHERE amount > (SELECT avg(amount) * 1.8 FROM event)",
        "SELECT * FROM event WHERE usr = (SELECT id FROM usr WHERE name = 'name1')",
        "SELECT * FROM event WHERE usr = (SELECT min(id) FROM usr)",
        "SELECT * FROM event WHERE id > (SELECT max(id) - 3000 FROM event)",
    ];
    assert_within(&mut db, 1.5, &queries);
    assert!(queries.iter().all(|query| {
        let sources = format!("SELECT source FROM cardinal.estimates($${query}$$)");
        db.text(&sources).contains("subquery")
    }));
    assert!(!source(&mut db, "SELECT * FROM event WHERE amount > (SELECT random())").contains("subquery"));
}

#[test]
fn equal_subqueries_are_still_taken_out_of_an_or() {
    let mut db = tables();
    let query = "SELECT count(*) FROM usr a FULL JOIN usr b
                 ON (a.id = b.id + (SELECT 1) AND a.city = 1) OR (a.id = b.id + (SELECT 1) AND b.city = 2)";
    db.assert_same_rows(query);
    db.assert_planned();
}

#[test]
fn a_join_with_or_is_the_union_of_its_alternatives() {
    let joined = "SELECT * FROM usr u JOIN event e ON e.usr = u.id OR e.other = u.id WHERE";
    let queries = ["u.city = 7", "u.id = 1", "u.id BETWEEN 5000 AND 5500"].map(|filter| format!("{joined} {filter}"));
    assert_within(&mut tables(), 2.0, &queries.each_ref().map(String::as_str));
}

#[test]
fn a_cte_is_joined_to_itself() {
    let queries = [
        "WITH c AS MATERIALIZED (SELECT usr, count(*) FROM event GROUP BY 1) SELECT * FROM c a JOIN c b USING (usr)",
        "WITH c AS MATERIALIZED (SELECT id, other FROM event WHERE amount < 50) SELECT * FROM c a JOIN c b USING (other)",
    ];
    assert_within(&mut tables(), 2.0, &queries);
}
