//! Running out of memory is an error or a fall-back, and the connection goes on.
//!
//! The tests limit the address space of a backend of their own server, which takes Linux and `prlimit`.

use crate::{on_own_server, outcome, statements_with};
use cardinal_test::Session;
use cardinal_test::postgres::error::SqlState;

const JOIN: &str = "SELECT x.token, count(*) FROM items x JOIN items y USING (id) JOIN items z ON z.id = y.other
                    WHERE x.token LIKE '%a%' AND y.token < 'c' AND z.note LIKE '%b%' GROUP BY 1";

fn create_items(db: &mut Session) {
    db.run(
        "CREATE TABLE items AS SELECT i / 2 AS id, i % 5000 AS other, md5(i::text) AS token,
                                      repeat(md5(i::text), 3) AS note FROM generate_series(1, 40000) i;
         CREATE INDEX ON items (id); CREATE INDEX ON items (other); ANALYZE items",
    );
}

fn set_address_space(admin: &mut Session, pid: u32, limit: &str) {
    admin.run(&format!("COPY (SELECT WHERE false) TO PROGRAM 'prlimit --pid {pid} --as={limit}:'"));
}

/// Runs a statement in a new connection that may grow by so much. Tells whether it went as if nothing were lacking.
fn has_enough(admin: &mut Session, spare_kb: u64, statement: &str) -> bool {
    let (mut db, faults) = (admin.another(), statements_with(admin, "fault"));
    let pid: u32 = db.value("SELECT pg_backend_pid()");
    let used_kb: u64 = db.value(r"SELECT substring(pg_read_file('/proc/self/status') FROM 'VmSize:\s*(\d+)')");
    set_address_space(admin, pid, &((used_kb + spare_kb) * 1024).to_string());
    let result = outcome(&mut db, statement);
    set_address_space(admin, pid, "unlimited");

    if let Err(code) = &result {
        assert_eq!(code, &SqlState::OUT_OF_MEMORY, "{statement} with {spare_kb} kB");
    }
    let was_quiet = db.notices().is_empty() && statements_with(admin, "fault") == faults;
    assert_eq!(db.text("SELECT count(*) FROM items WHERE id < 10 AND other < 10"), "9", "after {spare_kb} kB");
    db.assert_planned();
    result.is_ok() && was_quiet
}

/// Tries limits that are each a half above the last, from one that leaves nothing, and then an ample one.
fn sweep(admin: &mut Session, statement: &str, up_to_kb: u64) {
    assert!(!has_enough(admin, 0, statement), "the limit should take effect");
    for spare_kb in std::iter::successors(Some(256), |kb| Some(kb * 3 / 2)).take_while(|&kb| kb <= up_to_kb) {
        has_enough(admin, spare_kb, statement);
    }
    assert!(has_enough(admin, 1 << 20, statement));
}

#[test]
fn analyze_survives_any_memory_limit() {
    on_own_server(|db| {
        create_items(db);
        sweep(db, "ANALYZE items", 24_000);
    });
}

#[test]
fn rebuilding_a_synopsis_on_request_survives_any_memory_limit() {
    on_own_server(|db| {
        create_items(db);
        sweep(db, "SELECT cardinal.analyze('items')", 24_000);
    });
}

#[test]
fn planning_survives_any_memory_limit() {
    on_own_server(|db| {
        create_items(db);
        let joins: String = (1..14).map(|n| format!(" JOIN items t{n} ON t{n}.id = t0.other + {n}")).collect();
        for statement in [
            format!("EXPLAIN {JOIN}"),
            format!("EXPLAIN SELECT count(*) FROM items t0 {joins}"),
            format!("SELECT count(*) FROM cardinal.estimates($${JOIN}$$)"),
            format!("SELECT length(cardinal.report($${JOIN}$$))"),
        ] {
            sweep(db, &statement, 16_000);
        }
    });
}
