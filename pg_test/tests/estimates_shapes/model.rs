//! The row-free model, by the setting and by the label.

use super::{assert_within, shop, source};
use cardinal_test::database;

const CORRELATED: &str = "SELECT * FROM sale WHERE state < 10 AND zip < 200";

#[test]
fn the_model_knows_how_columns_go_together() {
    let mut db = shop();
    db.run("SET cardinal.estimator = model");
    let queries = [
        CORRELATED,
        "SELECT * FROM sale WHERE sold_at < '2024-02-01' AND shipped_at < '2024-02-01' AND id < 5000",
        "SELECT * FROM sale WHERE state BETWEEN 10 AND 19 AND zip >= 200 AND zip < 400 AND cents < 5000",
    ];
    assert_within(&mut db, 1.5, &queries);
    assert!(queries.iter().all(|query| source(&mut db, query).contains("model")));
}

#[test]
fn the_model_knows_which_rows_have_many_partners() {
    let mut db = database();
    db.run(
        "CREATE TABLE author AS SELECT i AS id, 100000 / i AS points FROM generate_series(1, 10000) i;
         ALTER TABLE author ADD PRIMARY KEY (id);
         CREATE TABLE post AS SELECT id AS author_id FROM author, generate_series(1, 1 + points / 20);
         ALTER TABLE post ADD FOREIGN KEY (author_id) REFERENCES author;
         ANALYZE; SET cardinal.estimator = model",
    );
    let query = "SELECT * FROM author a JOIN post p ON p.author_id = a.id WHERE a.points >= 500";
    assert!(db.with_stock(|db| db.estimate(query) * 10.0 < db.count(query)));
    assert_within(&mut db, 2.0, &[query]);
    assert!(source(&mut db, query).contains("model"));
}

#[test]
fn the_label_keeps_the_model_and_no_row() {
    let mut db = shop();
    assert!(db.parts("sale").contains(&10_001));
    db.run("SECURITY LABEL FOR cardinal ON TABLE sale IS 'model'");
    assert_eq!(db.parts("sale"), [0, 2]);
    for _ in 0..2 {
        assert_within(&mut db, 1.5, &[CORRELATED]);
        assert_eq!(source(&mut db, CORRELATED), "model");
        db.run("ANALYZE");
    }
    assert!(db.parts("sale").iter().all(|&part| part == 0 || part == 2 || part >= 30_000));
    // The profile of the primary key, which would otherwise hold hashes of 2,048 values.
    let unique = "SELECT length(data) FROM cardinal.synopsis_parts WHERE relid = 'sale'::regclass AND part = 30003";
    assert!(db.value::<u32>(unique) < 200);

    db.run("SECURITY LABEL FOR cardinal ON TABLE sale IS NULL; ANALYZE sale");
    assert!(db.value::<u32>(unique) > 10_000);
    assert_eq!(source(&mut db, CORRELATED), "synopsis");
}

#[test]
fn the_model_goes_with_a_column_that_is_kept_out_of_samples() {
    let mut db = shop();
    db.run("ALTER TABLE sale ALTER cents SET STATISTICS 0");
    assert!(!db.parts("sale").contains(&2));
}

#[test]
fn a_synopsis_of_the_first_format_is_still_used() {
    let mut db = shop();
    db.run(
        "DELETE FROM cardinal.synopsis_parts WHERE part IN (2, 3);
         UPDATE cardinal.synopsis_parts SET data = set_byte(data, 0, 1)",
    );
    let mut later = db.another();
    assert_within(&mut later, 1.3, &[CORRELATED]);
    assert_eq!(source(&mut later, CORRELATED), "synopsis");
    later.run("SET cardinal.estimator = model");
    assert_eq!(source(&mut later, CORRELATED), "catalog");
    assert_eq!(later.notices(), [""; 0]);
}
