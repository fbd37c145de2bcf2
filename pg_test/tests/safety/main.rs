//! The extension causes no crash, shows no hidden row, and takes no lock or wait that stock would not.

mod analyze_locks;
mod busy_transactions;
mod cache_pressure;
mod callers;
mod generic_plans;
mod hidden_rows;
mod memory;
mod nesting;
mod non_interference;
mod policies;
mod subqueries;
mod waits;
mod wal;

use cardinal_test::postgres::SimpleQueryMessage;
use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Cluster, Session, wait_until};

/// Only keeps a broken test from hanging.
const PATIENCE: &str = "SET statement_timeout = '30s'";

/// The columns `a` and `b` are equal, which only a sample can tell.
const PAIRS: &str = "SELECT i AS id, i % 20 AS a, i % 20 AS b FROM generate_series(1, 1000) i";

/// A stable function that returns its argument, and shows it in a notice.
const PEEK: &str = "CREATE FUNCTION peek(text) RETURNS text STABLE COST 1 LANGUAGE plpgsql
                    AS 'BEGIN RAISE NOTICE ''saw %'', $1; RETURN $1; END'";

/// Does `work` on a server of its own, which is stopped if the work hangs where no timeout reaches it.
fn on_own_server(work: impl FnOnce(&mut Session) + Send + 'static) {
    let cluster = Cluster::start(&["jit = off"]);
    let mut db = cluster.database();
    let worker = std::thread::spawn(move || work(&mut db));
    wait_until("the test's statements end", || worker.is_finished());
    worker.join().unwrap();
    assert!(!cluster.log().contains("terminated by signal"));
}

/// Whether a relation with the rows of [`PAIRS`] is estimated from its sample.
#[track_caller]
fn uses_sample(db: &mut Session, relation: &str) -> bool {
    let estimate = db.estimate(&format!("SELECT * FROM {relation} WHERE a = 3 AND b = 3"));
    db.assert_planned();
    estimate == 50.0
}

/// A statement's rows, each as a line, or its error's code. Losing the connection fails the test.
#[track_caller]
fn outcome(db: &mut Session, sql: &str) -> Result<Vec<String>, SqlState> {
    let line = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
        }
        _ => None,
    };
    match db.client.simple_query(sql) {
        Ok(messages) => Ok(messages.iter().filter_map(line).collect()),
        Err(error) => match error.code() {
            Some(code) => Err(code.clone()),
            None => panic!("{sql}\nlost the connection: {error:?}"),
        },
    }
}

/// How many of the whole server's statements have had this outcome.
#[track_caller]
fn statements_with(db: &mut Session, outcome: &str) -> u64 {
    db.value(&format!("SELECT coalesce(sum(statements), 0) FROM cardinal.activity WHERE outcome = '{outcome}'"))
}

/// Fails with all of a test's findings, so that the first does not hide the others.
#[track_caller]
fn assert_none(findings: &[String]) {
    assert!(findings.is_empty(), "{} findings:\n\n{}", findings.len(), findings.join("\n\n"));
}
