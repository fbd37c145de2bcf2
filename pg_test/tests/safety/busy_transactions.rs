//! Planning does not get slower with what its transaction has piled up.
//!
//! Running an expression on a sample ends in a rollback, which walks all pending trigger events. So the tests ask
//! whether a function is run on the sample.

use crate::{PAIRS, PEEK, statements_with, uses_sample};
use cardinal_test::{Session, database};

const EXPLAIN: &str = "EXPLAIN SELECT * FROM pairs WHERE peek(a::text) = '3'";

fn library() -> Session {
    let mut db = database();
    db.run(&format!(
        "CREATE TABLE pairs AS {PAIRS}; ALTER TABLE pairs ADD PRIMARY KEY (id); ANALYZE pairs; {PEEK};
         CREATE TABLE referring (id int REFERENCES pairs DEFERRABLE INITIALLY DEFERRED);
         CREATE TABLE watched (id int);
         CREATE FUNCTION on_commit() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN IF NEW.id = 1 THEN EXECUTE $q${EXPLAIN}$q$; END IF; RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER on_commit AFTER INSERT ON watched INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION on_commit()"
    ));
    db
}

fn runs_function_on_sample(db: &mut Session) -> bool {
    db.run(EXPLAIN);
    db.assert_planned();
    !db.notices().is_empty()
}

#[test]
fn many_pending_triggers_keep_functions_off_the_sample() {
    let mut db = library();
    for pile_up in [
        "INSERT INTO referring SELECT 1 FROM generate_series(1, 50000)",
        "INSERT INTO watched SELECT 2 FROM generate_series(1, 50000)",
        "SAVEPOINT s; INSERT INTO referring SELECT 1 FROM generate_series(1, 50000); RELEASE s; SAVEPOINT later",
        "DO 'BEGIN FOR i IN 1..500 LOOP INSERT INTO watched SELECT 2 FROM generate_series(1, 100); END LOOP; END'",
    ] {
        db.run("BEGIN; INSERT INTO referring VALUES (1)");
        assert!(runs_function_on_sample(&mut db), "before {pile_up}");
        db.run(pile_up);
        // The first statement may have to find out what a rollback costs.
        runs_function_on_sample(&mut db);
        assert!(!runs_function_on_sample(&mut db), "{pile_up}");
        assert_eq!(db.assert_same_rows("SELECT * FROM pairs WHERE a::text LIKE '%7'"), 100);
        db.run("ROLLBACK");
    }
    assert!(runs_function_on_sample(&mut db));
}

#[test]
fn trigger_at_the_head_of_a_long_queue_runs_no_function_on_the_sample() {
    let mut db = library();
    db.run("INSERT INTO watched SELECT generate_series(1, 50000)");
    assert_eq!(db.notices(), [""; 0]);
    db.run("INSERT INTO watched VALUES (1)");
    assert!(!db.notices().is_empty());
}

#[test]
fn thousands_of_open_cursors_leave_statements_to_stock_until_the_transaction_ends() {
    let mut db = library();
    let before = statements_with(&mut db, "crowded_transaction");
    db.run("BEGIN");
    db.with_stock(|db| {
        db.run(
            "DO $$ BEGIN FOR i IN 1..10000 LOOP EXECUTE format('DECLARE c%s CURSOR FOR SELECT', i); END LOOP; END $$",
        )
    });
    for _ in 0..100 {
        assert_eq!(db.text("SELECT count(*) FROM pairs WHERE a = 3 AND b = 3"), "50");
    }
    db.run("ROLLBACK");
    assert!(statements_with(&mut db, "crowded_transaction") > before);
    assert!(uses_sample(&mut db, "pairs"));
}
