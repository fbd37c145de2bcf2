//! ANALYZE locks no table that it was not asked to analyze, wherever the lock would outlast the command.

use crate::{PATIENCE, assert_none};
use cardinal_test::{Session, database};

/// `customers` has more rows than its sample holds, so the frequent values of `orders` call for a new sample of it.
fn shop() -> Session {
    let mut db = database();
    db.run(
        "SET cardinal.sample_rows = 100;
         CREATE TABLE customers (id int PRIMARY KEY);
         CREATE TABLE orders (customer int REFERENCES customers);
         CREATE TABLE requests (id int);
         INSERT INTO customers SELECT generate_series(1, 4000);
         CREATE FUNCTION other_locks() RETURNS text LANGUAGE sql AS $$
             SELECT string_agg(mode || ' on ' || relname, ', ') FROM pg_locks JOIN pg_class c ON c.oid = relation
             WHERE pid = pg_backend_pid() AND relname LIKE 'customers%' $$;
         CREATE PROCEDURE report() LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'holds [%]', other_locks(); END $$;
         CREATE PROCEDURE in_procedure() LANGUAGE plpgsql AS 'BEGIN COMMIT; ANALYZE orders; CALL report(); END';
         CREATE FUNCTION in_function() RETURNS void LANGUAGE sql AS 'ANALYZE orders; CALL report()';
         CREATE FUNCTION in_trigger() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN ANALYZE orders; CALL report(); RETURN NULL; END';
         CREATE TRIGGER in_trigger AFTER INSERT ON requests EXECUTE FUNCTION in_trigger()",
    );
    db.run("ANALYZE customers");
    db
}

/// Gives all orders to ten customers who have had none.
fn replace_orders(db: &mut Session, round: usize) {
    db.run(&format!(
        "TRUNCATE orders; INSERT INTO orders SELECT {round} * 10 + i % 10 + 1 FROM generate_series(1, 1000) i"
    ));
}

#[test]
fn analyze_within_a_larger_transaction_holds_no_lock_on_a_neighbour() {
    let (mut db, mut findings) = (shop(), Vec::new());
    let callers = [
        "DO 'BEGIN ANALYZE orders; CALL report(); END'",
        "DO 'BEGIN ANALYZE orders; CALL report(); EXCEPTION WHEN division_by_zero THEN NULL; END'",
        "SELECT in_function()",
        "CALL in_procedure()",
        "INSERT INTO requests VALUES (1)",
        "BEGIN; ANALYZE orders; CALL report(); COMMIT",
        "BEGIN; SAVEPOINT s; ANALYZE orders; RELEASE s; CALL report(); COMMIT",
        "ANALYZE orders; CALL report()",
        "DO $$ BEGIN PERFORM cardinal.analyze('orders'); CALL report(); END $$",
    ];
    for (round, caller) in callers.into_iter().enumerate() {
        replace_orders(&mut db, round);
        db.run(caller);
        let notices = db.notices();
        if notices != ["NOTICE: holds [<NULL>]"] {
            findings.push(format!("{caller}\n{notices:?}"));
        }
        assert_eq!(
            db.text("SELECT rows FROM cardinal.synopses WHERE relation = 'orders'::regclass"),
            "1000",
            "{caller}"
        );
    }
    assert_none(&findings);
}

#[test]
fn analyze_does_not_wait_for_a_locked_neighbour() {
    let mut db = shop();
    let mut holder = db.another();
    db.run(PATIENCE);
    for (round, caller) in
        ["ANALYZE orders", "SELECT in_function()", "BEGIN; ANALYZE orders; COMMIT"].iter().enumerate()
    {
        replace_orders(&mut db, round);
        holder.run("BEGIN; LOCK customers");
        db.run(caller);
        holder.run("ROLLBACK");
        assert_eq!(
            db.text("SELECT rows FROM cardinal.synopses WHERE relation = 'orders'::regclass"),
            "1000",
            "{caller}"
        );
    }
}
