//! `cardinal.compare` and `cardinal.estimates`.

use cardinal_test::{Session, database};

const JOIN: &str = "SELECT * FROM a JOIN b USING (id) WHERE a.x = 1 AND a.y = 1";

/// In `a`, x and y are always equal, which PostgreSQL's own estimate misses by a factor of 20.
fn correlated() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE a AS SELECT i AS id, i % 20 AS x, i % 20 AS y FROM generate_series(1, 2000) i;
         CREATE TABLE b AS SELECT i AS id FROM generate_series(1, 2000) i; ANALYZE",
    );
    db
}

#[test]
fn compare_shows_each_planners_own_figures() {
    let mut db = correlated();
    let top = format!("SELECT planner, rows, cost, actual_rows FROM cardinal.compare($${JOIN}$$) WHERE step = 1");
    let figures = |db: &mut Session| {
        let plan = db.explain(JOIN);
        format!("{}|{}|", plan["Plan Rows"], plan["Total Cost"].as_f64().unwrap())
    };
    let expected = format!("postgres|{}\ncardinal|{}", db.with_stock(figures), figures(&mut db));
    db.assert_planned();
    assert!(expected.starts_with("postgres|5|") && expected.contains("cardinal|100|"), "{expected}");
    assert_eq!(db.text(&top), expected);
    assert_eq!(db.with_stock(|db| db.text(&top)), expected, "ours shows even while the extension is off");
}

#[test]
fn compare_with_analyze_adds_actual_rows_times_and_the_first_bad_estimate() {
    let mut db = correlated();
    db.run(&format!("CREATE TEMP TABLE seen AS SELECT * FROM cardinal.compare($${JOIN}$$, \"analyze\" => true)"));
    assert_eq!(db.text("SELECT actual_rows, loops FROM seen WHERE step = 1"), "100|1\n100|1");
    assert_eq!(db.text("SELECT count(*) FROM seen WHERE item IN ('Planning', 'Execution') AND ms > 0"), "4");
    assert_eq!(db.text("SELECT planner, trim(item) FROM seen WHERE note LIKE 'first bad%'"), "postgres|Seq Scan on a");
}

#[test]
fn estimates_has_a_row_per_scan_and_join() {
    let sql = format!("SELECT relations, rows, stock_rows, source FROM cardinal.estimates($${JOIN}$$) ORDER BY 1");
    assert_eq!(correlated().text(&sql), "{a}|100|5|synopsis\n{a,b}|100|5|synopsis\n{b}|2000|2000|synopsis");
}

#[test]
fn writes_and_settings_are_rolled_back_and_each_planner_starts_from_the_same_rows() {
    let mut db = correlated();
    db.run("BEGIN; INSERT INTO b VALUES (0)");
    for (statement, rows) in [
        ("DELETE FROM b RETURNING id", 2001),
        ("UPDATE b SET id = 1 WHERE id < 10 AND id <> 1 RETURNING set_config('application_name', 'changed', false)", 9),
        ("WITH new AS (INSERT INTO b SELECT * FROM b RETURNING id) SELECT * FROM new", 2001),
        ("MERGE INTO b USING a ON a.id = b.id WHEN MATCHED THEN DELETE", 0),
    ] {
        let sql = format!("SELECT actual_rows FROM cardinal.compare($${statement}$$, true) WHERE step = 1");
        assert_eq!(db.text(&sql), format!("{rows}\n{rows}"), "{statement}");
    }
    db.run("COMMIT");
    assert_eq!(
        db.text("SELECT count(*), count(DISTINCT id), current_setting('application_name') FROM b"),
        "2001|2001|"
    );
}

#[test]
fn an_error_keeps_its_code_and_leaves_the_settings_as_they_were() {
    let mut db = correlated();
    for enabled in ["on", "off"] {
        db.run(&format!("SET cardinal.enabled = {enabled}"));
        assert_eq!(db.error("SELECT cardinal.compare('SELECT 1 / (id - 5) FROM b', true)").code().code(), "22012");
        db.run("DO $$ BEGIN PERFORM cardinal.compare('TABLE missing'); EXCEPTION WHEN undefined_table THEN END $$");
        assert_eq!(
            db.text("SELECT current_setting('cardinal.enabled'), current_setting('client_min_messages')"),
            format!("{enabled}|notice")
        );
    }
    db.run("SET statement_timeout = 100");
    assert_eq!(db.error("SELECT cardinal.compare('SELECT pg_sleep(600)', true)").code().code(), "57014");
}

#[test]
fn anything_but_one_query_is_refused_before_it_runs() {
    let mut db = correlated();
    for (query, code, cause) in [
        ("DROP TABLE b", "0A000", "utility statement"),
        ("EXPLAIN ANALYZE DELETE FROM b", "0A000", "utility statement"),
        ("SELECT 1 INTO c UNION SELECT 2", "0A000", "utility statement"),
        ("SELECT 1; DROP TABLE b", "22023", "several statements"),
        (" ; -- nothing", "22023", "empty query"),
        ("ANALYZE DELETE FROM b", "42601", "syntax error"),
        ("SELECT $1", "42P02", "no parameter $1"),
    ] {
        for call in ["compare($q$?$q$, true)", "estimates($q$?$q$)", "report($q$?$q$, true)"] {
            let error = db.error(&format!("SELECT cardinal.{}", call.replace('?', query)));
            assert!(error.code().code() == code && error.message().contains(cause), "{query}: {error}");
        }
    }
    assert_eq!(db.text("SELECT count(*) FROM cardinal.compare('; (TABLE b); -- done') WHERE step = 1"), "2");
}

#[test]
fn the_callers_privileges_apply() {
    let mut db = correlated();
    db.run("CREATE ROLE inspect_reader; GRANT SELECT ON b TO inspect_reader; SET ROLE inspect_reader");
    assert_eq!(db.text("SELECT DISTINCT actual_rows FROM cardinal.compare('TABLE b', true) WHERE step = 1"), "2000");
    for call in ["compare('TABLE a')", "estimates('TABLE a')", "report('TABLE a')", "compare('DELETE FROM b', true)"] {
        assert_eq!(db.error(&format!("SELECT cardinal.{call}")).code().code(), "42501", "{call}");
    }
    db.run("RESET ROLE; BEGIN READ ONLY");
    assert_eq!(db.error("SELECT cardinal.compare('DELETE FROM b', true)").code().code(), "25006");
}

#[test]
fn rules_may_turn_a_statement_into_none_or_several() {
    let mut db = correlated();
    db.run("CREATE RULE none AS ON DELETE TO b DO INSTEAD NOTHING; CREATE RULE more AS ON INSERT TO b DO ALSO (NOTIFY x; DELETE FROM a)");
    let tops = |statement| {
        format!(
            "SELECT item FROM cardinal.compare('{statement}', true) WHERE planner = 'cardinal' AND item LIKE '% on _' AND item NOT LIKE ' %'"
        )
    };
    assert_eq!(db.text(&tops("DELETE FROM b")), "");
    assert_eq!(db.text(&tops("INSERT INTO b VALUES (1)")), "Insert on b\nDelete on a");
}

#[test]
fn names_survive_a_database_that_is_not_utf8() {
    let mut db = database();
    let latin = format!("{}_latin", db.database);
    db.run(&format!("CREATE DATABASE {latin} TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'"));
    db.database = latin;
    let mut db = db.another();
    db.run("CREATE EXTENSION pg_cardinal; CREATE TABLE \"Café\" (a int)");
    assert_eq!(
        db.text("SELECT DISTINCT item FROM cardinal.compare('TABLE \"Café\"') WHERE step = 1"),
        "Seq Scan on Café"
    );
    assert!(db.text("SELECT cardinal.report('TABLE \"Café\"')").contains("Seq Scan on Caf&#233;"));
}

#[test]
fn a_statement_left_to_postgresql_shows_why() {
    let mut db = correlated();
    let expected = "left to PostgreSQL: the statement reads no table";
    assert_eq!(db.text("SELECT note FROM cardinal.compare('SELECT 1') WHERE note IS NOT NULL"), expected);
    assert_eq!(db.text("SELECT * FROM cardinal.estimates('SELECT 1')"), format!("|||{expected}"));
    assert!(db.text("SELECT cardinal.report('SELECT 1')").contains(expected));
}

#[test]
fn compare_tells_what_became_of_each_hint() {
    let hinted = format!("/*+ MergeJoin(a b) SeqScan(missing) HashJoin(a) */ {JOIN}");
    let mut db = correlated();
    db.run(&format!("CREATE TEMP TABLE seen AS SELECT * FROM cardinal.compare($${hinted}$$)"));
    assert_eq!(db.text("SELECT item FROM seen WHERE step = 1"), "Hash Join\nMerge Join");
    assert_eq!(
        db.text("SELECT item, split_part(note, ':', 1) FROM seen WHERE item LIKE 'Hint %' ORDER BY 1"),
        "Hint HashJoin(a)|not used\nHint MergeJoin(a b)|used\nHint SeqScan(missing)|not used"
    );
}

#[test]
fn calibration_refuses_tables_that_an_event_trigger_has_altered() {
    let mut db = database();
    db.run(
        "CREATE FUNCTION add_note() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
             EXECUTE (SELECT format('ALTER TABLE %s ADD note text', object_identity) FROM pg_event_trigger_ddl_commands());
         END $$;
         CREATE EVENT TRIGGER add_note ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION add_note()",
    );
    assert!(db.error("SELECT cardinal.calibrate()").message().contains("an event trigger has altered"));
}
