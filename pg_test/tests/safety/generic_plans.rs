//! A prepared statement does not switch to a generic plan that has lost the index condition of its custom plans.

use crate::assert_none;
use cardinal_test::{Session, database};
use serde_json::Value;

fn discarded_rows(node: &Value) -> f64 {
    let own = node["Rows Removed by Filter"].as_f64().unwrap_or(0.0) * node["Actual Loops"].as_f64().unwrap();
    own + node["Plans"].as_array().into_iter().flatten().map(discarded_rows).sum::<f64>()
}

/// The most rows that one of ten executions reads and discards. The server considers a generic plan from the sixth.
fn most_discarded(db: &mut Session, query: &str, argument: &str) -> f64 {
    db.run(&format!("DEALLOCATE ALL; PREPARE complete(text) AS {query}"));
    let execute = format!("EXECUTE complete('{argument}')");
    (0..10).map(|_| discarded_rows(&db.explain_analyze(&execute))).fold(0.0, f64::max)
}

#[test]
fn prepared_statement_discards_no_more_rows_than_under_stock() {
    let mut db = database();
    db.run(
        r#"CREATE TABLE words (word text COLLATE "C" PRIMARY KEY);
           INSERT INTO words SELECT md5(i::text) FROM generate_series(1, 40000) i;
           CREATE TABLE entries (initial text, word text COLLATE "C", PRIMARY KEY (initial, word));
           INSERT INTO entries SELECT 'x', word FROM words"#,
    );
    db.run("VACUUM ANALYZE words, entries");

    let mut findings = Vec::new();
    for (query, argument) in [
        ("SELECT word FROM words WHERE word LIKE $1 ORDER BY word LIMIT 10", "ff%"),
        ("SELECT word FROM words WHERE word LIKE $1 || '%' ORDER BY word DESC LIMIT 10", "00"),
        ("SELECT word FROM words WHERE word ~ $1 ORDER BY word LIMIT 10", "^ff"),
        ("SELECT word FROM words WHERE starts_with(word, $1) ORDER BY word LIMIT 10", "ff"),
        ("SELECT word FROM words WHERE $1 IS NULL OR word >= $1 ORDER BY word LIMIT 10", "ff"),
        ("SELECT word FROM words WHERE word >= coalesce($1, word) ORDER BY word LIMIT 10", "ff"),
        ("SELECT word FROM words WHERE word > '0' AND word LIKE $1 ORDER BY word LIMIT 10", "ff%"),
        ("SELECT min(word) FROM words WHERE word LIKE $1", "ff%"),
        ("SELECT word FROM entries WHERE initial = 'x' AND word LIKE $1 ORDER BY word LIMIT 10", "ff%"),
        ("SELECT (SELECT word FROM words WHERE word LIKE $1 ORDER BY word LIMIT 1)", "ff%"),
    ] {
        let stock = db.with_stock(|db| most_discarded(db, query, argument));
        let ours = most_discarded(&mut db, query, argument);
        db.assert_planned();
        if ours > stock + 1000.0 {
            findings.push(format!("{query}\ndiscards {ours} rows, and {stock} under stock"));
        }
    }
    assert_none(&findings);
}
