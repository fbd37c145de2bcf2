//! A policy that has run on a sample leaves nothing of the rows that it hides.

use crate::PEEK;
use cardinal_test::{Session, database};

/// Tenant 1 has 100 rows with `a = 1`, and tenant 2 has 300. `policy` is on the table.
fn tenants(policy: &str) -> (Session, Session) {
    let mut db = database();
    let role = db.database.clone();
    db.run(&format!(
        "CREATE TABLE docs AS SELECT i AS id, 1 + i % 2 AS tenant, (i % 2 = 1 AND i <= 600 OR i <= 200)::int AS a,
                                     'secret ' || i AS body FROM generate_series(1, 800) i;
         CREATE FUNCTION can_see(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 = 2; END';
         ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON docs USING ({policy}); ANALYZE docs;
         CREATE ROLE {role} LOGIN; GRANT SELECT ON docs TO {role}; {PEEK}"
    ));
    let user = db.another_as(&role);
    (db, user)
}

#[track_caller]
fn estimate(user: &mut Session, query: &str) -> f64 {
    let rows = user.estimate(query);
    user.assert_planned();
    rows
}

#[test]
fn asking_for_another_tenant_does_not_count_its_rows() {
    let (_db, mut user) = tenants("tenant = current_setting('app.tenant')::int");
    user.run("SET app.tenant = 1");
    assert_eq!(estimate(&mut user, "SELECT * FROM docs WHERE tenant = 1 AND a = 1"), 100.0);
    let of_other = user.text("SELECT rows FROM cardinal.estimates('SELECT * FROM docs WHERE tenant = 2 AND a = 1')");
    assert!(!of_other.contains("300"), "{of_other}");
}

#[test]
fn a_users_own_barrier_view_is_no_policy() {
    let (mut db, mut user) = tenants("tenant = 1");
    user.run("CREATE TEMP VIEW mine WITH (security_barrier) AS SELECT id FROM docs WHERE peek(body) <> ''");
    let mut assert_sees_nothing = || {
        for statement in ["DELETE FROM mine", "UPDATE mine SET id = 0", "SELECT * FROM mine"] {
            let _may_be_refused = user.client.batch_execute(&format!("EXPLAIN {statement}"));
            user.assert_planned();
            assert_eq!(user.notices(), [""; 0], "{statement}");
        }
    };
    assert_sees_nothing();
    let role = db.database.clone();
    db.run(&format!(
        "ALTER TABLE docs DISABLE ROW LEVEL SECURITY; REVOKE ALL ON docs FROM {role}; GRANT SELECT (id) ON docs TO {role}"
    ));
    assert_sees_nothing();
}

#[test]
fn one_tenants_rows_are_not_kept_for_the_next() {
    let (mut db, mut user) = tenants("pg_catalog.current_setting('app.t' || tenant, true) = 'on'");
    db.run("CREATE VIEW v WITH (security_barrier, security_invoker) AS TABLE docs; GRANT SELECT ON v TO PUBLIC");
    for relation in ["docs", "v"] {
        for (settings, rows) in
            [("SET app.t1 = off; SET app.t2 = 'on'", 300.0), ("SET app.t2 = off; SET app.t1 = 'on'", 100.0)]
        {
            user.run(settings);
            assert_eq!(
                estimate(&mut user, &format!("SELECT * FROM {relation} WHERE a = 1 AND id > 0")),
                rows,
                "{relation}"
            );
        }
    }
}

#[test]
fn a_replaced_function_changes_what_the_policy_shows() {
    let (mut db, mut user) = tenants("can_see(tenant)");
    let query = "SELECT * FROM docs WHERE a = 1 AND id > 0";
    assert_eq!(estimate(&mut user, query), 300.0);
    db.run(
        "CREATE OR REPLACE FUNCTION can_see(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 = 1; END'",
    );
    assert_eq!(estimate(&mut user, query), 100.0);
}

#[test]
fn a_row_that_has_left_the_tenant_reaches_no_function() {
    let (mut db, mut user) = tenants("tenant = 1");
    db.run("UPDATE docs SET tenant = 2 WHERE id = 2");
    user.run("SET cardinal.plan_time_sampling = off");
    for query in [
        "SELECT * FROM docs WHERE peek(body) = ''",
        "SELECT DISTINCT peek(body) FROM docs",
        "SELECT * FROM docs WHERE a = 1 AND body = peek((SELECT body FROM docs WHERE id = 2))",
    ] {
        estimate(&mut user, query);
        assert_eq!(user.notices(), [""; 0], "{query}");
    }
}
