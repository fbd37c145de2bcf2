//! A subquery that is run while planning does no harm, and shows nothing that the statement would not.

use crate::{PEEK, on_own_server};
use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Session, database};

fn create(db: &mut Session) {
    db.run(
        "CREATE TABLE big AS SELECT i AS id, i % 20 AS a, i::text AS word FROM generate_series(1, 50000) i;
         CREATE TABLE one AS SELECT 100 AS id, 'secret' AS word; ANALYZE big, one",
    );
}

#[test]
fn its_errors_and_its_time_stay_out_of_the_statement() {
    on_own_server(|db| {
        create(db);
        db.run(
            "CREATE FUNCTION nested(int) RETURNS int STABLE COST 1 LANGUAGE plpgsql AS $$ BEGIN
                 PERFORM FROM big WHERE a = 1 AND id < (SELECT id FROM one) LIMIT 1;
                 PERFORM pg_sleep(600); RETURN $1; END $$;
             SECURITY LABEL FOR cardinal ON TABLE one IS 'exclude'",
        );
        for value in ["id / 0", "nested(id)"] {
            db.explain(&format!("SELECT * FROM big WHERE a = 1 AND id < (SELECT {value} FROM one)"));
            db.assert_planned();
        }
        db.run("SET statement_timeout = 30");
        let error = db.error("SELECT * FROM big WHERE a = 1 AND id < (SELECT nested(id) FROM one)");
        assert_eq!(error.code(), &SqlState::QUERY_CANCELED);
    });
}

#[test]
fn it_is_not_run_with_the_rights_of_a_views_owner() {
    let mut db = database();
    create(&mut db);
    let role = db.database.clone();
    db.run(&format!(
        "CREATE VIEW v AS SELECT *, (SELECT word FROM one) AS hidden FROM big;
         CREATE ROLE {role} LOGIN; GRANT ALL ON v, big TO {role}; {PEEK}"
    ));
    let mut user = db.another_as(&role);
    for statement in ["SELECT * FROM v", "UPDATE v SET a = 0", "DELETE FROM v"] {
        user.explain(&format!("{statement} WHERE a = 1 AND word = peek(hidden)"));
        user.assert_planned();
        assert_eq!(user.notices(), [""; 0], "{statement}");
    }
    db.explain("SELECT * FROM big WHERE a = 1 AND word = peek((SELECT word FROM one))");
    assert!(db.notices().contains(&"NOTICE: saw secret".into()), "who may read the table has the subquery run");
}
