//! Nothing waits for a lock that stock would not wait for. Each lock here is held until the statement has ended.

use crate::{PAIRS, PATIENCE, PEEK, uses_sample};
use cardinal_test::{Session, database, wait_until};

const JOIN: &str = "SELECT * FROM pairs x JOIN pairs y USING (id) WHERE x.a = 3 AND y.b = 3 AND x.token > ''";

/// The column `token` makes a part of the synopsis large enough for the store's TOAST table.
fn with_pairs() -> Session {
    let mut db = database();
    db.run(&format!("CREATE TABLE pairs AS SELECT *, md5(id::text) AS token FROM ({PAIRS}) p; ANALYZE pairs"));
    db
}

/// A connection that has cached nothing.
fn newcomer(db: &Session) -> Session {
    let mut user = db.another();
    user.run(&format!("{PATIENCE}; SET compute_query_id = on"));
    user
}

fn reindex_toast_of(db: &mut Session, table: &str) -> String {
    db.text(&format!(
        "SELECT 'REINDEX INDEX ' || indexrelid::regclass FROM pg_index JOIN pg_class c ON indrelid = reltoastrelid
         WHERE c.oid = '{table}'::regclass"
    ))
}

/// Commands that lock the store, its index, or only the index of its TOAST table.
fn store_lockers(db: &mut Session) -> Vec<String> {
    vec![
        "REINDEX TABLE cardinal.synopsis_parts".into(),
        "LOCK cardinal.synopsis_parts".into(),
        "ALTER INDEX cardinal.synopsis_parts_index SET TABLESPACE pg_default".into(),
        reindex_toast_of(db, "cardinal.synopsis_parts"),
    ]
}

/// Asserts that a query is answered while `locker`'s transaction is open, and from the sample again afterwards.
fn assert_query_passes(holder: &mut Session, locker: &str) {
    let (mut cold, mut half_warm) = (newcomer(holder), newcomer(holder));
    assert!(uses_sample(&mut half_warm, "pairs"));
    holder.run(&format!("BEGIN; {locker}"));
    for user in [&mut cold, &mut half_warm] {
        assert_eq!(
            user.client.simple_query(JOIN).map(|_| ()).map_err(|error| format!("{error:?}")),
            Ok(()),
            "{locker}"
        );
        assert_eq!(user.assert_same_rows(JOIN), 50, "{locker}");
    }
    holder.run("ROLLBACK");
    assert!(uses_sample(&mut cold, "pairs") && uses_sample(&mut half_warm, "pairs"), "after {locker}");
}

#[test]
fn query_does_not_wait_for_the_store() {
    let mut db = with_pairs();
    for locker in store_lockers(&mut db) {
        assert_query_passes(&mut db, &locker);
    }
}

#[test]
fn query_does_not_wait_for_hints_or_the_calibration() {
    let mut db = with_pairs();
    db.run("INSERT INTO cardinal.hints SELECT 1, '', string_agg(md5(i::text), ' ') FROM generate_series(1, 1000) i");
    let toast = reindex_toast_of(&mut db, "cardinal.hints");
    for locker in ["LOCK cardinal.hints", "REINDEX TABLE cardinal.hints", &toast, "LOCK cardinal.calibration"] {
        assert_query_passes(&mut db, locker);
    }
}

#[test]
fn query_does_not_wait_for_catalogs_that_stock_does_not_read() {
    let mut db = with_pairs();
    for catalog in ["pg_depend", "pg_extension", "pg_seclabel"] {
        assert_query_passes(&mut db, &format!("LOCK {catalog}"));
        assert_query_passes(&mut db, &format!("REINDEX TABLE {catalog}"));
    }
}

#[test]
fn query_keeps_no_lock_on_the_extensions_tables() {
    let mut user = newcomer(&with_pairs());
    let locks = |user: &mut Session| {
        user.run(&format!("BEGIN; {JOIN}"));
        let held = user.text(
            "SELECT DISTINCT relation::regclass::text, mode FROM pg_locks
             WHERE pid = pg_backend_pid() AND locktype = 'relation' ORDER BY 1, 2",
        );
        user.run("ROLLBACK");
        held
    };
    assert_eq!(locks(&mut user), user.with_stock(locks));
    assert!(uses_sample(&mut user, "pairs"));
}

#[test]
fn analyze_warns_of_a_locked_store_and_does_not_wait() {
    let mut db = with_pairs();
    for locker in store_lockers(&mut db) {
        let mut user = newcomer(&db);
        db.run(&format!("BEGIN; {locker}"));
        user.run("ANALYZE pairs");
        assert!(user.notices().iter().any(|notice| notice.starts_with("WARNING")), "{locker}");
        db.run("ROLLBACK");
        user.run("ANALYZE pairs");
        assert!(user.notices().is_empty() && uses_sample(&mut user, "pairs"), "after {locker}");
    }
}

#[test]
fn ddl_does_not_wait_for_the_store_and_its_outdated_sample_is_not_used() {
    let mut db = with_pairs();
    db.run(PEEK);
    for locker in store_lockers(&mut db) {
        let mut user = newcomer(&db);
        for table in ["dropped", "emptied", "retyped", "narrowed", "excluded"] {
            user.run(&format!("DROP TABLE IF EXISTS {table}; CREATE TABLE {table} AS TABLE pairs; ANALYZE {table}"));
        }
        db.run(&format!("BEGIN; {locker}"));
        user.run("DROP TABLE dropped");
        user.run("TRUNCATE emptied");
        user.run("ALTER TABLE retyped ALTER a TYPE text USING 'new'");
        user.run("ALTER TABLE narrowed DROP a, ADD a text DEFAULT 'new'");
        user.run("ALTER TABLE excluded ALTER token SET STATISTICS 0");
        db.run("ROLLBACK");

        let mut user = newcomer(&db);
        for (table, column) in [("emptied", "token"), ("retyped", "a"), ("narrowed", "a"), ("excluded", "token")] {
            user.run(&format!("EXPLAIN SELECT * FROM {table} WHERE peek({column}) = 'new'"));
            user.assert_planned();
            assert!(user.notices().iter().all(|notice| notice == "NOTICE: saw new"), "{table} after {locker}");
        }
    }
}

const READ_RATE: &str = "RETURN $1 * (SELECT rate FROM rates)";

/// Asserts that EXPLAIN tries a function on a sample, and ends although the function meets a lock.
fn assert_function_is_given_up(options: &str, body: &str) {
    let mut db = with_pairs();
    db.run(&format!(
        "CREATE TABLE rates AS SELECT 1 AS rate;
         CREATE FUNCTION converted(int) RETURNS int STABLE COST 1 LANGUAGE plpgsql {options}
             AS $$ BEGIN RAISE NOTICE 'called'; {body}; END $$"
    ));
    let mut user = newcomer(&db);
    db.run("BEGIN; LOCK rates; SELECT pg_advisory_xact_lock(1)");
    for query in [
        "SELECT * FROM pairs WHERE converted(a) = 3",
        "SELECT * FROM pairs x JOIN pairs y ON converted(x.a) = y.id",
        "SELECT converted(a) FROM pairs GROUP BY 1",
        "SELECT * FROM (VALUES (1), (2)) v (a), pairs WHERE converted(v.a) = 1",
    ] {
        user.explain(query);
        user.assert_planned();
    }
    db.run("ROLLBACK");
    assert!(!user.notices().is_empty(), "the function should have been tried");
    assert_eq!(user.text("SHOW lock_timeout"), "0");
}

#[test]
fn function_on_a_sample_does_not_wait_for_a_lock() {
    assert_function_is_given_up("", READ_RATE);
    assert_function_is_given_up("", "PERFORM pg_advisory_xact_lock_shared(1); RETURN $1");
    assert_function_is_given_up("", &format!("{READ_RATE}; EXCEPTION WHEN OTHERS THEN {READ_RATE}"));
}

#[test]
fn planning_does_not_wait_for_relations_that_stock_leaves_alone() {
    let mut db = with_pairs();
    db.run(
        "ALTER TABLE pairs ADD PRIMARY KEY (id);
         CREATE TABLE referring (id int REFERENCES pairs); INSERT INTO referring SELECT id FROM pairs;
         CREATE TABLE whole (LIKE pairs) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF whole FOR VALUES FROM (0) TO (300);
         CREATE TABLE middle PARTITION OF whole FOR VALUES FROM (300) TO (600);
         CREATE TABLE high PARTITION OF whole FOR VALUES FROM (600) TO (1001); INSERT INTO whole TABLE pairs;
         ANALYZE referring, whole;
         CREATE TABLE documents (id int, body text); ALTER TABLE documents ALTER body SET STORAGE EXTERNAL;
         INSERT INTO documents SELECT i, repeat('x', 2100) FROM generate_series(1, 50) i",
    );
    let toast = reindex_toast_of(&mut db, "documents");
    for (locker, query) in [
        ("LOCK pairs", "SELECT * FROM referring x JOIN referring y USING (id) WHERE x.id % 7 = 0"),
        ("LOCK high", "SELECT a, b FROM whole JOIN referring USING (id) WHERE whole.id < 500 AND a = b GROUP BY 1, 2"),
        ("LOCK ONLY whole", "SELECT * FROM low WHERE a = 3 AND b = 3"),
        (&toast, "SELECT id FROM documents WHERE body LIKE '%y' AND id < 10"),
    ] {
        let mut user = newcomer(&db);
        // A partition's first use reads its parent's key, in stock too.
        user.with_stock(|user| user.explain(query));
        db.run(&format!("BEGIN; {locker}"));
        user.with_stock(|user| user.explain(query));
        user.explain(query);
        user.assert_planned();
        db.run("ROLLBACK");
    }
}

#[test]
fn function_with_its_own_lock_timeout_does_not_wait_on_a_sample() {
    assert_function_is_given_up("SET lock_timeout = 0", READ_RATE);
}

#[test]
fn function_that_waits_is_not_tried_on_each_partition() {
    let mut db = with_pairs();
    db.run("CREATE TABLE whole (LIKE pairs) PARTITION BY LIST (a)");
    for a in 0..20 {
        db.run(&format!("CREATE TABLE part_{a} PARTITION OF whole FOR VALUES IN ({a})"));
    }
    db.run(
        "INSERT INTO whole TABLE pairs; ANALYZE whole;
         CREATE FUNCTION slow(int) RETURNS int STABLE COST 1 LANGUAGE plpgsql
             AS $$ BEGIN RAISE NOTICE 'called'; PERFORM pg_sleep(0.15); RETURN $1; END $$",
    );
    db.explain("SELECT * FROM whole WHERE slow(id) = 3");
    db.assert_planned();
    let calls = db.notices().len();
    assert!((1..10).contains(&calls), "{calls} calls");
}

#[test]
fn exclusion_waits_for_a_busy_partition_and_removes_its_sample() {
    let mut db = with_pairs();
    db.run(
        "CREATE TABLE whole (LIKE pairs) PARTITION BY RANGE (id);
         CREATE TABLE part PARTITION OF whole DEFAULT; INSERT INTO whole TABLE pairs; ANALYZE whole",
    );
    assert!(uses_sample(&mut db, "part"));
    let mut owner = newcomer(&db);
    db.run("BEGIN; LOCK part IN SHARE UPDATE EXCLUSIVE MODE");
    let labelling = std::thread::spawn(move || owner.run("SECURITY LABEL FOR cardinal ON TABLE whole IS 'exclude'"));
    let waiting = "SELECT FROM pg_locks WHERE relation = 'part'::regclass AND NOT granted
                   AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    wait_until("the label waits", || db.count(waiting) == 1.0);
    db.run("ROLLBACK");
    labelling.join().unwrap();
    assert!(!uses_sample(&mut newcomer(&db), "part"));
}

#[test]
fn ddl_on_an_excluded_table_does_not_wait_for_the_store() {
    let mut db = with_pairs();
    db.run("SECURITY LABEL FOR cardinal ON TABLE pairs IS 'exclude'");
    let mut user = newcomer(&db);
    db.run("BEGIN; LOCK cardinal.synopsis_parts");
    user.run("TRUNCATE pairs");
    db.run("ROLLBACK");
    assert_eq!(user.count("TABLE pairs"), 0.0);
}
