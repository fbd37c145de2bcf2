//! What the nodes owe the executor: memory limits, errors, cancels, cached plans and standbys.

use crate::{ADAPTIVE, FEED, LATEST, MERGE, SKIP_SCAN, events, fill, has, recent, run};
use cardinal_test::Cluster;

#[test]
fn skip_scan_stops_jumping_when_the_keys_have_multiplied() {
    let db = &mut events();
    db.run("PREPARE sources AS SELECT count(DISTINCT source) FROM event; EXECUTE sources");
    db.run("UPDATE event SET source = id WHERE id > 50000");
    assert_eq!(db.text("EXECUTE sources"), "50020");
    let plan = db.explain_analyze("EXECUTE sources");
    assert!(crate::find(&plan, SKIP_SCAN).unwrap()["Keys"].as_u64() < Some(3000));
}

#[test]
fn merge_sorts_what_its_memory_cannot_hold() {
    let db = &mut events();
    db.run("SET cardinal.debug_force_operators = on; SET work_mem = '64kB'");
    assert_eq!(run(db, FEED, MERGE)["Overflow"], "sorted");
    db.run("CREATE INDEX ON event (note, id)");
    let many_keys = run(db, "SELECT id FROM event WHERE note > 'n' ORDER BY id LIMIT 5", MERGE);
    assert_eq!((&many_keys["Overflow"], &many_keys["Cursors"]), (&"sorted".into(), &0.into()));
}

#[test]
fn toasted_keys_and_other_types_are_found_again() {
    let db = &mut events();
    db.run(
        "CREATE TYPE mood AS ENUM ('low', 'high'); CREATE DOMAIN label AS text;
         CREATE TABLE entry AS SELECT repeat(chr(97 + i % 4), 9000)::label AS long, ARRAY[i % 3] AS list, i,
            (ARRAY['low', 'high'])[1 + i % 2]::mood AS mood, md5((i % 3)::text)::uuid AS tag FROM generate_series(1, 60) i;
         SET cardinal.debug_force_operators = on",
    );
    for key in ["long", "list", "mood", "tag"] {
        db.run(&format!("CREATE INDEX one ON entry ({key} DESC, i); CREATE INDEX two ON entry (mood, {key})"));
        run(db, &format!("SELECT DISTINCT ON ({key}) i FROM entry ORDER BY {key}, i"), SKIP_SCAN);
        run(db, &format!("SELECT DISTINCT ON (mood) i FROM entry ORDER BY mood, {key}, i"), SKIP_SCAN);
        run(db, "SELECT i FROM entry ORDER BY i DESC LIMIT 7", MERGE);
        run(
            db,
            &format!("SELECT e.i FROM entry e JOIN entry k USING ({key}) WHERE k.i < 3 ORDER BY e.i LIMIT 7"),
            MERGE,
        );
        db.run("DROP INDEX one, two");
    }
}

#[test]
fn error_in_an_input_arrives_whole_and_leaves_nothing_behind() {
    let db = &mut events();
    db.run(
        "CREATE FUNCTION fails(int) RETURNS bool STABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_setting('app.armed', true) = 'on' THEN RAISE 'no' USING ERRCODE = 'ZZ123', TABLE = 'mine'; END IF;
            RETURN true; END $$;
         SET cardinal.debug_force_operators = on",
    );
    for (query, node) in [
        (LATEST.replace("ORDER", "WHERE fails(id) ORDER"), SKIP_SCAN),
        (FEED.replace("ORDER", "WHERE fails(id) ORDER"), MERGE),
        (recent(5) + " AND fails(b.id)", ADAPTIVE),
    ] {
        assert!(has(db, &query, node));
        let error = db.error(&format!("SET LOCAL app.armed = on; {query}"));
        assert_eq!((error.code().code(), error.table()), ("ZZ123", Some("mine")));
        assert!(error.where_().unwrap().contains("fails(integer)"));
        db.assert_same_rows(&query);
    }
    assert_eq!(db.notices(), [""; 0]);
}

#[test]
fn each_can_be_cancelled() {
    let db = &mut events();
    db.run("SET cardinal.debug_force_operators = on");
    for (query, node) in [
        ("SELECT count(DISTINCT source) FROM event WHERE at > n % 2", SKIP_SCAN),
        ("SELECT at FROM event WHERE source IN (1, 2) AND at > n % 2 ORDER BY at LIMIT 1", MERGE),
        ("SELECT count(*) FROM followed f JOIN event e ON e.id = f.rank WHERE f.rank > 4 + n % 2", ADAPTIVE),
    ] {
        let endless = format!("SELECT sum(({query})) FROM (SELECT generate_series(1, 2000000000) AS n) g");
        assert!(has(db, &endless, node));
        let error = db.error(&format!("SET LOCAL statement_timeout = 300; {endless}"));
        assert_eq!(error.code().code(), "57014");
    }
}

#[test]
fn rescans_keep_no_memory() {
    let db = &mut events();
    db.run(
        "SET cardinal.debug_force_operators = on;
         CREATE FUNCTION held(bigint) RETURNS numeric LANGUAGE sql AS 'SELECT sum(used_bytes) FROM pg_backend_memory_contexts'",
    );
    for (query, node) in [
        ("SELECT count(DISTINCT at) FROM event WHERE source IN (n % 5, 7) AND at < 9", SKIP_SCAN),
        ("SELECT at FROM event WHERE source IN (n % 5, 7) ORDER BY at OFFSET 3 LIMIT 1", MERGE),
        ("SELECT at FROM event JOIN followed USING (source) WHERE rank > n % 2 ORDER BY at OFFSET 3 LIMIT 1", MERGE),
        ("SELECT count(*) FROM followed f JOIN event e ON e.id = f.rank WHERE f.rank > 4 + n % 2", ADAPTIVE),
    ] {
        let after =
            |runs: u32| format!("SELECT held(count(({query}))) FROM (SELECT generate_series(1, {runs}) AS n) g");
        assert!(has(db, &after(9), node));
        let [_, few, many] = [50, 50, 5000].map(|runs| db.value::<f64>(&after(runs)));
        assert!(many - few < 40e3, "{query}: {few} bytes, then {many}");
    }
}

#[test]
fn they_run_from_cached_plans_and_held_cursors_and_on_a_standby() {
    let primary = Cluster::start(&[]);
    let mut db = fill(primary.database());
    let standby = primary.standby();
    standby.catch_up_with(&primary);
    let mut far = standby.connect(&db.database);
    far.run("SET max_parallel_workers_per_gather = 0");
    for (query, node) in [(LATEST, SKIP_SCAN), (FEED, MERGE), (&recent(99000), ADAPTIVE)] {
        run(&mut far, query, node);
        let expected = db.with_stock(|db| db.text(query));
        db.run(&format!("PREPARE again AS {query}; DECLARE held SCROLL CURSOR WITH HOLD FOR {query}"));
        for statement in ["EXECUTE again", "EXECUTE again", "FETCH ALL held"] {
            assert_eq!(db.text(statement), expected);
        }
        assert!(crate::find(&db.explain("EXECUTE again"), node).is_some());
        db.run("DEALLOCATE again; CLOSE held");
    }
}

#[test]
fn row_comparison_finds_all_rows_among_unexpected_keys() {
    let db = &mut events();
    db.run("INSERT INTO event SELECT 200000 + i, 100 + i / 2, i % 2 * 99999 - 5 FROM generate_series(1, 6000) i");
    db.run("CREATE INDEX ON event (source, at, id); DROP INDEX event_source_at_idx");
    db.run("SET cardinal.debug_force_operators = on; SET work_mem = '64kB'");
    run(db, "SELECT id FROM event WHERE (at, id) < (3, 25)", SKIP_SCAN);
    assert_eq!(db.assert_same_rows("SELECT at FROM event WHERE (at, id) < (3, 25) ORDER BY at LIMIT 4000"), 3024);
}

#[test]
fn merge_tests_no_volatile_condition_twice() {
    let db = &mut events();
    assert!(has(db, FEED, "Fed Rows"));
    for condition in ["random() * at * rank < 9", "EXISTS (SELECT FROM followed WHERE random() * at < rank)"] {
        assert!(!has(db, &FEED.replace("ORDER", &format!("WHERE {condition} ORDER")), "Fed Rows"), "{condition}");
    }
}

#[test]
fn cursor_can_go_back_and_be_updated_through() {
    let db = &mut events();
    let query = "SELECT id FROM event WHERE at = 77";
    assert!(has(db, query, SKIP_SCAN));
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR {query}; FETCH 2 c; FETCH BACKWARD c"));
    assert_eq!(db.text("UPDATE event SET note = 'seen' WHERE CURRENT OF c RETURNING at"), "77");
}

#[test]
fn table_of_a_way_that_has_not_been_taken_yet_is_in_use() {
    let db = &mut events();
    let cursor = "DECLARE c CURSOR FOR SELECT note FROM followed f JOIN event e ON e.id = f.rank";
    db.run("SET cardinal.debug_force_operators = on");
    assert!(has(db, cursor, ADAPTIVE));
    assert_eq!(db.error(&format!("BEGIN; {cursor}; TRUNCATE event")).code().code(), "55006");
}
