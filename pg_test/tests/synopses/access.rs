//! Who may build and see synopses, and what a build may do.

use crate::stored::{Stored, create};
use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Session, database};

/// Makes a role of this database's own that may create tables, and connects as it.
fn user(db: &mut Session) -> (String, Session) {
    let name = format!("user_{}", db.database);
    db.run(&format!("CREATE ROLE {name} LOGIN; GRANT CREATE ON SCHEMA public TO {name}"));
    (name.clone(), db.another_as(&name))
}

/// A table `t` whose key is hashed by a function with this body.
fn hashed_by(db: &mut Session, body: &str) {
    db.run(&format!(
        "CREATE TYPE code AS ENUM ('a');
         CREATE FUNCTION same(code, code) RETURNS bool LANGUAGE sql AS 'SELECT true';
         CREATE OPERATOR === (FUNCTION = same, LEFTARG = code, RIGHTARG = code);
         CREATE FUNCTION hash(code) RETURNS int LANGUAGE sql AS 'SELECT 1';
         CREATE FUNCTION hash(code, int8) RETURNS int8 LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN 1; END $$;
         CREATE OPERATOR CLASS code_ops DEFAULT FOR TYPE code USING hash
             AS OPERATOR 1 ===, FUNCTION 1 hash(code), FUNCTION 2 hash(code, int8);
         CREATE FUNCTION compare(code, code) RETURNS int LANGUAGE sql AS 'SELECT 0';
         CREATE OPERATOR CLASS code_ops DEFAULT FOR TYPE code USING btree
             AS OPERATOR 3 ===, FUNCTION 1 compare(code, code);
         CREATE TABLE t (c code); CREATE INDEX ON t USING hash (c); INSERT INTO t VALUES ('a')"
    ));
}

#[test]
fn users_build_their_own_tables_and_see_those_that_they_may_read() {
    let mut db = database();
    let (name, mut user) = user(&mut db);
    create(&mut db, &["secret", "shared", "guarded"]);
    create(&mut user, &["own"]);
    db.run(&format!("GRANT SELECT ON shared, guarded TO {name}; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY"));
    user.run("ANALYZE");
    user.run("ANALYZE shared; SELECT cardinal.analyze()");
    assert_eq!(db.listed(), "own");
    db.run("ANALYZE");
    assert_eq!(user.listed(), "own shared");
    for statement in
        ["SELECT cardinal.analyze('shared')", "SELECT cardinal.purge('shared')", "TABLE cardinal.synopsis_parts"]
    {
        assert_eq!(user.error(statement).code(), &SqlState::INSUFFICIENT_PRIVILEGE);
    }
    assert_eq!(user.error("TRUNCATE shared").code(), &SqlState::INSUFFICIENT_PRIVILEGE);
    user.run("SHOW work_mem; SELECT cardinal.purge()");
    assert_eq!(db.listed(), "guarded secret shared");
}

#[test]
fn default_privileges_do_not_open_the_store() {
    let mut db = database();
    let (name, mut user) = user(&mut db);
    db.run(&format!("DROP EXTENSION pg_cardinal; ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC, {name}"));
    db.run("CREATE EXTENSION pg_cardinal");
    assert_eq!(user.error("TABLE cardinal.synopsis_parts").code(), &SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn heavy_values_come_only_from_tables_that_the_owner_may_read() {
    let mut db = database();
    let (name, mut user) = user(&mut db);
    db.run("CREATE TABLE secret AS SELECT 777 AS k; CREATE INDEX ON secret (k)");
    user.run("CREATE TABLE own AS SELECT 1 AS k; CREATE INDEX ON own (k)");
    db.run("ANALYZE");
    assert_eq!(db.key("own", &[1]).values.len(), 1);
    db.run(&format!("GRANT SELECT ON secret TO {name}; ANALYZE"));
    assert_eq!(db.key("own", &[1]).values.len(), 2);
}

#[test]
fn build_runs_as_the_owner_with_a_safe_search_path() {
    let mut db = database();
    let (name, _) = user(&mut db);
    hashed_by(&mut db, "RAISE NOTICE '% %', current_user, current_setting('search_path')");
    db.run(&format!("ALTER TABLE t OWNER TO {name}; ANALYZE t"));
    let mut notices = db.notices();
    notices.dedup();
    assert_eq!(notices, [format!("NOTICE: {name} pg_catalog, pg_temp")]);
    assert_eq!(db.text("SELECT current_user, current_setting('search_path')"), "postgres|\"$user\", public");
}

#[test]
fn failed_build_is_a_warning_but_a_cancel_stops_the_statement() {
    let mut db = database();
    hashed_by(
        &mut db,
        "PERFORM CASE WHEN current_setting('my.cancel')::bool THEN pg_cancel_backend(pg_backend_pid()) END, pg_sleep(0); RAISE 'no hash'",
    );
    create(&mut db, &["u"]);
    db.run("SET my.cancel = off; ANALYZE t, u");
    let notices = db.notices();
    assert_eq!(notices, ["WARNING: could not build the synopsis of table \"t\"\nDETAIL: no hash"]);
    assert_eq!(db.listed(), "u");
    assert_eq!(db.error("SELECT cardinal.analyze('t')").message(), "no hash");
    db.run("SET my.cancel = on");
    assert_eq!(db.error("ANALYZE t, u").code(), &SqlState::QUERY_CANCELED);
    assert_eq!(db.text("SELECT count(*) FROM pg_stat_progress_analyze WHERE pid = pg_backend_pid()"), "0");
}

#[test]
fn build_shows_its_progress() {
    let mut db = database();
    hashed_by(
        &mut db,
        "RAISE NOTICE '%', (SELECT relid::regclass || ' ' || phase || ' ' || sample_blks_total FROM pg_stat_progress_analyze WHERE pid = pg_backend_pid())",
    );
    db.run("SELECT cardinal.analyze('t')");
    assert_eq!(db.notices()[0], "NOTICE: public.t acquiring sample rows 1");
}

#[test]
fn serializable_transactions_get_no_predicate_locks_from_synopses() {
    let mut db = database();
    create(&mut db, &["a"]);
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; ANALYZE a");
    assert_eq!(db.listed(), "a");
    assert_eq!(db.text("SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()"), "0");
}

#[test]
fn bad_arguments_get_errors_that_name_the_cause() {
    let mut db = database();
    db.run("CREATE VIEW v AS SELECT 1; CREATE TABLE t (a int); SECURITY LABEL FOR cardinal ON TABLE t IS 'exclude'");
    for (statement, message) in [
        ("SELECT cardinal.analyze('v')", "relation \"v\" cannot have a synopsis"),
        ("SELECT cardinal.analyze('pg_class')", "relation \"pg_class\" cannot have a synopsis"),
        ("SELECT cardinal.purge(1)", "relation with OID 1 does not exist"),
        ("SELECT cardinal.analyze('t')", "table \"t\" is kept out of samples"),
        ("SECURITY LABEL FOR cardinal ON TABLE t IS 'no'", "invalid security label for \"cardinal\""),
        ("SECURITY LABEL FOR cardinal ON COLUMN t.a IS 'exclude'", "only a table can have a security label"),
        ("SET cardinal.sample_rows = 99", "99 is outside the valid range"),
        ("SET cardinal.sample_rows = 1000001", "1000001 is outside the valid range"),
    ] {
        assert!(db.error(statement).message().starts_with(message), "{statement}");
    }
}

#[test]
fn a_security_label_that_names_no_provider_is_not_ours() {
    let mut db = database();
    db.run("CREATE TABLE t (a int)");
    let error = db.error("SECURITY LABEL ON TABLE t IS 'exclude'");
    assert_eq!(error.message(), "no security label providers have been loaded");
}
