//! The settings that we change while we plan, as functions that run at plan time meet them.

use cardinal_test::{Session, database};

const LIMITS: &str = "SHOW from_collapse_limit; SHOW join_collapse_limit";

fn with_setter() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS a FROM generate_series(1, 100) i; ANALYZE t;
         CREATE FUNCTION pin(is_local bool) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ BEGIN PERFORM set_config('join_collapse_limit', '5', is_local); RETURN 1; END $$;
         CREATE FUNCTION pin_in_query(is_local bool) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ DECLARE a int; BEGIN EXECUTE format('SELECT a FROM t WHERE a = pin(%L)', is_local) INTO a; RETURN a; END $$;
         SET from_collapse_limit = 7",
    );
    db
}

#[test]
fn a_collapse_limit_set_at_plan_time_lasts_as_long_as_it_would_without_us() {
    let mut db = with_setter();
    for function in ["pin", "pin_in_query"] {
        for (is_local, end, left) in
            [(true, "COMMIT", 8), (true, "ROLLBACK", 8), (false, "ROLLBACK", 8), (false, "COMMIT", 5)]
        {
            db.run("RESET join_collapse_limit");
            db.run("BEGIN");
            db.run(&format!("SELECT * FROM t WHERE a = {function}({is_local})"));
            db.assert_planned();
            assert_eq!(db.text(LIMITS), "7\n5", "{function} {is_local}");
            db.run(end);
            assert_eq!(db.text(LIMITS), format!("7\n{left}"), "{function} {is_local} {end}");
        }
    }
}

#[test]
fn an_error_in_planning_puts_the_collapse_limits_back() {
    let mut db = with_setter();
    for failing in ["a = 1 / 0", "a = 1 / (pin(false) - 1)"] {
        assert_eq!(db.error(&format!("SELECT * FROM t WHERE {failing}")).code().code(), "22012");
        assert_eq!(db.text(LIMITS), "7\n8");
    }
}

#[test]
fn a_statement_planned_while_a_join_is_built_has_the_users_settings() {
    let mut db = database();
    db.run(
        "CREATE TABLE big AS SELECT i AS a FROM generate_series(1, 2000) i; CREATE TABLE t AS SELECT 1 AS a FROM generate_series(1, 2); ANALYZE;
         CREATE FUNCTION show_plan() RETURNS void LANGUAGE plpgsql AS $$ DECLARE plan json; BEGIN
             EXECUTE 'EXPLAIN (FORMAT JSON) SELECT FROM big x JOIN big y USING (a)' INTO plan;
             RAISE NOTICE '%', plan -> 0 -> 'Plan' ->> 'Node Type'; END $$;
         CREATE FUNCTION same(int, int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM show_plan(); RETURN $1 = $2; END';
         CREATE OPERATOR === (leftarg = int, rightarg = int, function = same, join = eqjoinsel);
         SET cardinal.estimator = postgres",
    );
    db.notices();
    db.run("EXPLAIN SELECT FROM t x LEFT JOIN t y ON x.a === y.a");
    let plans = db.notices();
    db.assert_planned();
    assert!(!plans.is_empty() && plans.iter().all(|plan| plan.ends_with("Hash Join")), "{plans:?}");
    assert_eq!(db.text("SHOW enable_hashjoin; SHOW cpu_tuple_cost"), "on\n0.01");
}
