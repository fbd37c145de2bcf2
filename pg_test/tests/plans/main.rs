//! Compares our plans and estimates with those in `pg_test/plans`. The README there describes the files.

mod script;
mod tpch;

use cardinal_test::{Cluster, Session, database};
use script::Script;
use std::collections::BTreeSet;
use std::fs;

/// The major version whose output the files hold.
const RECORDED_MAJOR: u32 = 15;

macro_rules! files {
    ($($name:ident: $run:ident,)*) => {
        const FILES: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            fn $name() {
                $run(stringify!($name));
            }
        )*
    };
}

files! {
    cases_rows: on_shared_server,
    cases_time: on_shared_server,
    catalog: on_shared_server,
    cost_models: on_shared_server,
    feedback: on_shared_server,
    foreign_tables: on_shared_server,
    groups: on_shared_server,
    hints: on_shared_server,
    join_conditions: on_shared_server,
    join_search: on_shared_server,
    joins: on_shared_server,
    parallel: on_shared_server,
    partitions: on_shared_server,
    privacy: on_shared_server,
    scans: on_shared_server,
    stale_tables: on_own_server,
    subqueries: on_shared_server,
    tpch: on_shared_server,
}

#[test]
fn every_file_has_a_test() {
    let names = fs::read_dir("plans").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let found: BTreeSet<String> = names.filter_map(|name| name.strip_suffix(".test").map(String::from)).collect();
    assert_eq!(found, FILES.iter().map(|name| name.to_string()).collect());
}

fn on_shared_server(name: &str) {
    run_file(name, database());
}

/// For a file that deletes or updates rows: when those are pruned depends on every transaction of the server.
fn on_own_server(name: &str) {
    let cluster = Cluster::start(&[]);
    run_file(name, cluster.database());
}

fn run_file(name: &str, mut db: Session) {
    let is_recorded = db.value::<u32>("SHOW server_version_num") / 10_000 == RECORDED_MAJOR;
    assert!(is_recorded || std::env::var_os("REWRITE").is_none(), "rewrite the plans on PostgreSQL {RECORDED_MAJOR}");
    let mut script = Script::new(db);
    datadriven::walk(&format!("plans/{name}.test"), |file| {
        if is_recorded {
            file.run(|step| script.run(step));
        } else {
            // `run` stops at the first text that differs, but goes on after an `Err`, which only this copy remembers.
            file.clone().run(|step| Err::<String, _>(script.run(step)));
        }
    });
    assert!(script.plans > 0, "plans/{name}.test planned nothing");
}
