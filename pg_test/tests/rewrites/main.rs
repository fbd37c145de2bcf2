//! Rewrites: where each rule fires and where it must not, which form is chosen, and what the user is told.

mod choice;
mod grouping;
mod rules;

use cardinal_test::Session;

const TABLES: &str = "
    CREATE TABLE parent (id int PRIMARY KEY, x int, name text);
    INSERT INTO parent SELECT i, nullif(i % 4, 3), 'n' || i % 5 FROM generate_series(0, 19) i;
    CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent, y int NOT NULL);
    INSERT INTO child SELECT i, nullif(i % 13, 12), i % 3 FROM generate_series(0, 59) i;
    ANALYZE";

/// Small tables, with every rule forced.
fn forced() -> Session {
    let mut db = cardinal_test::database();
    db.run(TABLES);
    db.run("SET cardinal.debug_force_rewrites = on; SET cardinal.trust_foreign_keys = on");
    db
}

/// The rules that the last statement was rewritten by. It must have been ours to plan.
#[track_caller]
fn last_rules(db: &mut Session) -> String {
    db.assert_planned();
    db.text("SELECT array_to_string(cardinal.last_rewrites(), ' ')")
}

/// Each query gives stock's rows, and is rewritten by the rule or not.
#[track_caller]
fn check(db: &mut Session, rule: &str, fires: &[&str], does_not: &[&str]) {
    for (queries, expected) in [(fires, true), (does_not, false)] {
        for query in queries {
            db.assert_same_rows(query);
            assert_eq!(last_rules(db).split(' ').any(|name| name == rule), expected, "{rule}: {query}");
        }
    }
}
