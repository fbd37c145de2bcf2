//! Where hints may stand, who may set what with them, and how they are reported.

use crate::hints::{JOIN, check, tables};
use crate::plan;
use cardinal_test::{Cluster, Session};

const LOOKUP: &str = "SELECT * FROM a WHERE id = 5";

#[test]
fn comment_stands_before_or_after_explain_and_only_for_its_own_statement() {
    let db = &mut tables();
    for statement in [
        "/*+ SeqScan(a) */ EXPLAIN SELECT * FROM a WHERE id = 5",
        "EXPLAIN /*+ seqscan ( \"a\" ) */ SELECT * FROM a WHERE id = 5",
        "EXPLAIN SELECT /*+\r\n\tSEQSCAN(a)\r\n*/ * FROM a WHERE id = 5",
        "/*+ SeqScan(\"A \"\"b\") */ EXPLAIN SELECT * FROM a \"A \"\"b\" WHERE id = 5",
        "SELECT 1; /*+ SeqScan(a) */ EXPLAIN SELECT * FROM a WHERE id = 5",
    ] {
        assert!(db.text(statement).contains("Seq Scan"), "{statement}");
    }
    assert!(!plan(db, "SELECT '/*+ SeqScan(a) */' FROM a WHERE id = 5").contains("Seq Scan"));
    db.run(&format!("PREPARE one AS /*+ SeqScan(a) */ {LOOKUP}; PREPARE two AS {LOOKUP}"));
    assert!(plan(db, "EXECUTE one").contains("Seq Scan") && !plan(db, "EXECUTE two").contains("Seq Scan"));
}

#[test]
fn semicolon_in_a_leading_comment_loses_no_hint_and_makes_none_of_a_string() {
    let db = &mut tables();
    for before in ["", "SELECT 1; ", "SELECT '; /*+ Unknown(a) */ --';\n"] {
        for comment in ["/* one; it's */", "-- one; it's\n"] {
            db.run(&format!("{before}{comment} SELECT '/*+ Unknown(a) */' FROM a WHERE y = 5"));
            db.assert_planned();
            assert_eq!(db.notices(), [""; 0], "{before}{comment}");
            db.run(&format!("{before}/*+ SeqScan(z) */ {comment} {LOOKUP}"));
            assert!(db.notices().concat().contains("SeqScan(z)"), "{before}{comment}");
        }
    }
}

#[test]
fn hints_hold_in_custom_and_generic_plans_and_in_functions() {
    let db = &mut tables();
    db.run("/*+ SeqScan(a) */ PREPARE q(int) AS SELECT * FROM a WHERE id = $1");
    let plans: Vec<String> = (0..7).map(|_| plan(db, "EXECUTE q(5)")).collect();
    assert!(plans.iter().all(|plan| plan.contains("Seq Scan")) && plans[6].contains("$1"), "{plans:?}");
    db.run(
        "CREATE FUNCTION f(k int) RETURNS int LANGUAGE plpgsql AS
         'DECLARE r int; BEGIN SELECT /*+ SeqScan(a) */ y INTO r FROM a WHERE id = k; RETURN r; END'; BEGIN",
    );
    let scans = "SELECT seq_scan FROM pg_stat_xact_user_tables WHERE relname = 'a'";
    let before: i64 = db.value(scans);
    assert_eq!(db.text("SELECT f(5)"), "5");
    assert_eq!(db.value::<i64>(scans), before + 1);
}

#[test]
fn set_lasts_while_planning_and_needs_the_users_own_rights() {
    let db = &mut tables();
    db.run("SET enable_mergejoin = off");
    check(db, "Set(enable_hashjoin off)", JOIN, "!Hash Join");
    assert_eq!(db.text("/*+ Set(work_mem 77MB) */ SELECT current_setting('work_mem') FROM a LIMIT 1"), "4MB");
    assert_eq!(db.error("/*+ Set(work_mem 77MB) */ SELECT 1 / 0 FROM a").code().code(), "22012");
    assert_eq!(db.text("SHOW work_mem"), "4MB");
    db.run(&format!("/*+ Set(cardinal.enabled off) */ {JOIN}"));
    assert_eq!(db.last_plan().reason, "cardinal.enabled is off");

    let (_, mut user) = db.reader("user");
    for (hint, reason) in [("log_statement all", "permission denied"), ("role postgres", "the role cannot change")] {
        user.run(&format!("/*+ Set({hint}) */ {LOOKUP}"));
        assert!(user.notices().concat().contains(reason), "{hint}");
    }
    db.run(&format!("/*+ Set(log_statement all) */ {LOOKUP}"));
    assert_eq!(db.notices(), [""; 0]);
    assert_eq!(user.error("INSERT INTO cardinal.hints VALUES (1, '', '')").code().code(), "42501");
}

#[test]
fn compare_says_which_hints_were_used() {
    let hinted = format!("/*+ SeqScan(a) HashJoin(a b) NestLoop(a b) SeqScan(z) */ {JOIN}");
    assert_eq!(
        tables().text(&format!("SELECT item, note FROM cardinal.compare($${hinted}$$) WHERE item LIKE 'Hint%'")),
        "Hint SeqScan(a)|used
Hint NestLoop(a b)|used
Hint SeqScan(z)|not used: no query level has these relations
Hint HashJoin(a b)|not used: overridden by the later NestLoop(a b)"
    );
}

fn attach(db: &mut Session, application: &str, hints: &str) {
    let explained: serde_json::Value = db.value(&format!("EXPLAIN (VERBOSE, FORMAT JSON) {LOOKUP}"));
    let id = &explained[0]["Query Identifier"];
    db.run(&format!("INSERT INTO cardinal.hints VALUES ({id}, '{application}', '{hints}')"));
}

#[test]
fn table_attaches_hints_to_a_query_id_in_every_connection() {
    let db = &mut tables();
    let other = &mut db.another();
    db.run("SET compute_query_id = on");
    other.run(&format!("SET compute_query_id = on; SET application_name = 'shop'; PREPARE q AS {LOOKUP}; EXECUTE q"));
    attach(db, "", "SeqScan(a)");
    assert!(plan(other, "EXECUTE q").contains("Seq Scan"));
    assert!(plan(other, "SELECT * FROM a WHERE id = 77").contains("Seq Scan"));
    assert!(plan(other, &format!("/*+ IndexScan(a) */ {LOOKUP}")).contains("Seq Scan"));
    attach(db, "shop", "BitmapScan(a)");
    assert!(plan(other, LOOKUP).contains("Bitmap") && plan(db, LOOKUP).contains("Seq Scan"));
    db.run("DELETE FROM cardinal.hints");
    assert!(plan(other, LOOKUP).contains("Index Scan using"));
}

#[test]
fn table_survives_dump_and_restore() {
    let cluster = Cluster::start(&["compute_query_id = on"]);
    let db = &mut cluster.database();
    db.run("CREATE TABLE a (id int PRIMARY KEY)");
    attach(db, "", "SeqScan(a)");
    db.run("CREATE DATABASE restored");
    let dump = cluster.host().join("dump.sql");
    cluster.run("pg_dump", &["-f", dump.to_str().unwrap(), &db.database]);
    cluster.run("psql", &["-v", "ON_ERROR_STOP=1", "-f", dump.to_str().unwrap(), "restored"]);
    let rows = "SELECT * FROM cardinal.hints WHERE hints = 'SeqScan(a)'";
    assert_eq!((cluster.connect("restored").text(rows), db.count(rows)), (db.text(rows), 1.0));
}

#[test]
fn comment_is_not_read_in_a_security_restricted_operation() {
    let db = &mut tables();
    // The function is folded while the query is planned, so its result shows the settings in force then.
    db.run(
        "CREATE FUNCTION planned_with() RETURNS text IMMUTABLE LANGUAGE plpgsql
         AS 'BEGIN RETURN current_setting(''work_mem''); END'",
    );
    let (hint, query) = ("/*+ Set(work_mem 77MB) */", "SELECT planned_with() FROM a WHERE y = 5");
    db.run(&format!("{hint} CREATE TABLE plain AS {query}"));
    assert_eq!(db.text("TABLE plain"), "77MB");
    for statement in [format!("CREATE MATERIALIZED VIEW kept AS {query}"), "REFRESH MATERIALIZED VIEW kept".into()] {
        db.run(&format!("{hint} {statement}"));
        db.assert_planned();
        assert_eq!(db.text("TABLE kept"), "4MB", "{statement}");
    }
}

#[test]
fn settings_of_a_pg_hint_plan_that_is_not_loaded_change_nothing() {
    let db = &mut tables();
    db.run("SET pg_hint_plan.enable_hint = on; SET pg_hint_plan.enable_hint_table = on");
    check(db, "SeqScan(a)", LOOKUP, "Seq Scan");
}

#[test]
fn no_hint_takes_the_tid_scan_from_where_current_of() {
    let db = &mut tables();
    db.run("CREATE INDEX ON a (y) WHERE y IS NULL; BEGIN; DECLARE k CURSOR FOR SELECT FROM a FOR UPDATE; MOVE k");
    for hint in ["SeqScan(a)", "NoTidScan(a)", "IndexScan(a)", "BitmapScan(a)"] {
        assert_eq!(db.text(&format!("/*+ {hint} */ UPDATE a SET y = y WHERE CURRENT OF k RETURNING id")), "1");
        db.assert_planned();
    }
}
