//! Under row security and behind a barrier, estimates come from the sampled rows that the role may see.

use super::{assert_within, shop, source};
use cardinal_test::Session;

const QUERIES: &[&str] = &[
    "SELECT * FROM $r WHERE state < 10 AND zip < 200",
    "SELECT * FROM $r s JOIN store t ON t.id = s.store_id WHERE s.currency = 2 AND t.country = 2",
    "SELECT DISTINCT state, zip / 100 FROM $r",
];

fn reader(db: &mut Session) -> Session {
    let (_, mut user) = db.reader("user");
    user.run("SET app.currencies = 8");
    user
}

#[track_caller]
fn assert_estimated_under_policy(user: &mut Session, relation: &str, queries: &[&str]) {
    let queries: Vec<String> = queries.iter().map(|query| query.replace("$r", relation)).collect();
    assert_within(user, 1.5, &queries.iter().map(String::as_str).collect::<Vec<_>>());
    let sources = user.text(&format!("SELECT source FROM cardinal.estimates($${}$$)", queries[0]));
    assert!(sources.contains("policy"), "{sources}");
}

#[test]
fn a_policy_runs_on_the_sample_before_the_filters() {
    let mut db = shop();
    db.run("ALTER TABLE sale ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON sale USING (true); ANALYZE sale");
    let mut user = reader(&mut db);
    assert_within(&mut user, 1.3, &[&QUERIES[0].replace("$r", "sale")]);
    for policy in [
        "currency < 8",
        "currency < current_setting('app.currencies')::int",
        "currency < (SELECT current_setting('app.currencies')::int)",
        "store_id IN (SELECT id FROM store WHERE country < 8)",
        "currency < 4 OR state < 5",
    ] {
        db.run(&format!("ALTER POLICY own ON sale USING ({policy})"));
        assert_estimated_under_policy(&mut user, "sale", QUERIES);
    }
}

#[test]
fn a_table_with_row_security_keeps_a_larger_sample() {
    let mut db = shop();
    let mut sample_rows_after = |change: &str| {
        db.run(&format!("{change}; ANALYZE sale"));
        db.text("SELECT sample_rows FROM cardinal.synopses WHERE relation = 'sale'::regclass")
    };
    assert_eq!(sample_rows_after("SET cardinal.sample_rows = 1000"), "1000");
    assert_eq!(sample_rows_after("ALTER TABLE sale ENABLE ROW LEVEL SECURITY"), "3000");
    assert_eq!(sample_rows_after("SET cardinal.policy_sample_factor = 1"), "1000");
}

#[test]
fn a_policy_follows_the_setting_that_it_reads() {
    let mut db = shop();
    db.run(
        "ALTER TABLE sale ENABLE ROW LEVEL SECURITY; ANALYZE sale;
         CREATE POLICY own ON sale USING (currency < current_setting('app.currencies')::int)",
    );
    let mut user = reader(&mut db);
    for currencies in [16, 4, 16] {
        user.run(&format!("SET app.currencies = {currencies}"));
        assert_estimated_under_policy(&mut user, "sale", &QUERIES[..1]);
    }
}

#[test]
fn a_partitioned_table_is_sampled_under_its_policy() {
    let mut db = shop();
    db.run(
        "CREATE TABLE part (LIKE sale) PARTITION BY RANGE (id);
         CREATE TABLE part_1 PARTITION OF part FOR VALUES FROM (0) TO (15000);
         CREATE TABLE part_2 PARTITION OF part DEFAULT; INSERT INTO part TABLE sale;
         ALTER TABLE part ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON part USING (currency < 8); ANALYZE part",
    );
    assert_estimated_under_policy(&mut reader(&mut db), "part", QUERIES);
}

#[test]
fn a_barrier_view_of_one_table_is_sampled_under_its_condition() {
    let mut db = shop();
    db.run("CREATE VIEW mine WITH (security_barrier) AS SELECT * FROM sale WHERE currency < 8");
    let mut user = reader(&mut db);
    db.run(&format!("REVOKE ALL ON sale FROM {}_user", db.database));
    assert_estimated_under_policy(&mut user, "mine", &QUERIES[..1]);
}

#[test]
fn the_model_serves_where_a_policy_cannot_be_run() {
    let mut db = shop();
    db.run("ALTER TABLE sale ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON sale USING (random() < 2)");
    let mut user = reader(&mut db);
    let (alone, both) = ("SELECT * FROM sale WHERE state < 10", "SELECT * FROM sale WHERE state < 10 AND zip < 200");
    assert!(source(&mut user, both).contains("model"));
    assert!(user.estimate(both) > 0.7 * user.estimate(alone));
}
