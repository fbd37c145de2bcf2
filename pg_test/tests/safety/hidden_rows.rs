//! Estimates through a view do not give away the values of rows that it hides.

use crate::PEEK;
use cardinal_test::{Session, database};

const SALARY: u32 = 73519;

/// Asks for each bit of row 90's salary, and takes the bits at which the estimate rises.
fn salary_by_estimates(user: &mut Session, relation: &str, known_rows: u32) -> u32 {
    let mut estimate = |mask: u32| {
        let filter = format!("id <= {known_rows} OR (id = 90 AND salary & {mask} <> 0)");
        let rows = user.estimate(&format!("SELECT * FROM {relation} WHERE {filter}"));
        user.assert_planned();
        rows
    };
    let without = estimate(1 << 30);
    (0..20).map(|place| 1 << place).filter(|&bit| estimate(bit) > without).sum()
}

#[test]
fn estimates_spell_out_a_salary_only_to_a_user_who_may_read_it() {
    let mut db = database();
    let reader = db.database.clone();
    db.run(&format!(
        "CREATE TABLE pay AS SELECT i AS id, CASE i WHEN 90 THEN {SALARY} ELSE 50000 END AS salary
             FROM generate_series(1, 100) i;
         ANALYZE pay;
         CREATE VIEW second_page AS SELECT * FROM pay ORDER BY id LIMIT 10 OFFSET 10;
         CREATE VIEW any_ten AS SELECT * FROM pay LIMIT 10;
         CREATE VIEW last_ten AS SELECT * FROM pay ORDER BY id OFFSET 90;
         CREATE VIEW first_of_each AS SELECT DISTINCT ON (id % 10) * FROM pay ORDER BY id % 10, id;
         CREATE VIEW for_admins AS SELECT * FROM pay WHERE current_user = 'postgres';
         CREATE VIEW above AS TABLE second_page;
         CREATE ROLE {reader} LOGIN;
         GRANT SELECT ON second_page, any_ten, last_ten, first_of_each, for_admins, above TO {reader}"
    ));
    let mut user = db.another_as(&reader);
    for view in ["second_page", "any_ten", "last_ten", "first_of_each", "for_admins", "above"] {
        // Where a row of the table counts for a tenth, 24 rows round to 2 and 25 to 3.
        assert_eq!(salary_by_estimates(&mut user, view, 24), 0, "{view}");
    }
    db.run(&format!("GRANT SELECT ON pay TO {reader}"));
    assert_eq!(salary_by_estimates(&mut user, "pay", 24), SALARY);
}

#[test]
fn view_on_a_foreign_table_shows_a_function_none_of_the_rows_that_the_other_server_filters_out() {
    let mut db = database();
    let (reader, host) = (db.database.clone(), db.text("SHOW unix_socket_directories"));
    db.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{host}', dbname '{reader}');
         CREATE USER MAPPING FOR postgres SERVER far;
         CREATE TABLE notes AS SELECT i AS id, 'note ' || i AS body FROM generate_series(1, 100) i;
         CREATE FOREIGN TABLE far_notes (id int, body text) SERVER far OPTIONS (table_name 'notes');
         CREATE VIEW none_of_them AS SELECT * FROM far_notes WHERE id::numeric * id < 0;
         CREATE ROLE {reader} LOGIN; GRANT SELECT ON none_of_them TO {reader}; {PEEK}"
    ));
    db.run("ANALYZE far_notes");
    let peeked = |user: &mut Session, relation: &str| {
        user.explain(&format!("SELECT * FROM {relation} WHERE peek(body) = ''"));
        user.assert_planned();
        user.notices().len()
    };
    assert_eq!(peeked(&mut db.another_as(&reader), "none_of_them"), 0);
    assert!(peeked(&mut db, "far_notes") > 0);
}

#[test]
fn write_through_a_view_does_not_sample_the_tables_of_its_conditions() {
    let mut db = database();
    let writer = db.database.clone();
    db.run(&format!(
        "CREATE TABLE notes AS SELECT i AS id FROM generate_series(1, 100) i;
         CREATE TABLE secrets AS SELECT i AS id, 'secret ' || i AS body FROM generate_series(1, 100) i;
         ANALYZE notes, secrets; {PEEK};
         CREATE VIEW few AS SELECT * FROM notes WHERE id IN (SELECT id FROM secrets WHERE peek(body) = '' LIMIT 1);
         CREATE ROLE {writer} LOGIN; GRANT SELECT, UPDATE, DELETE ON few TO {writer}"
    ));
    let mut user = db.another_as(&writer);
    for write in ["UPDATE few SET id = 0", "DELETE FROM few"] {
        user.explain(write);
        user.assert_planned();
        assert_eq!(user.notices(), Vec::<String>::new(), "{write}");
    }
    db.explain("DELETE FROM notes WHERE id IN (SELECT id FROM secrets WHERE peek(body) = '' LIMIT 1)");
    assert!(!db.notices().is_empty(), "who may read the table has it sampled");
}
