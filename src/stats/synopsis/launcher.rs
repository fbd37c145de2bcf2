//! The launcher wakes as often as autovacuum's, and has one short-lived worker at a time do a database's upkeep.

use crate::pg::background::BackgroundProcess;
use crate::pg::named_settings;
use pgrx::bgworkers::BackgroundWorkerBuilder;
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;
use std::time::Duration;

/// The default of `autovacuum_naptime`.
const DEFAULT_NAP_SECONDS: u64 = 60;

/// What was last seen of a database.
struct DatabaseActivity {
    rows_written: i64,
    /// For how many naps that count has not changed.
    idle_naps: u32,
}

/// `worker` describes the process for a database.
pub fn run_launcher(mut process: BackgroundProcess, worker: impl Fn(Oid) -> BackgroundWorkerBuilder) -> ! {
    let mut known = FxHashMap::<Oid, DatabaseActivity>::default();
    loop {
        let seconds = named_settings::get(c"autovacuum_naptime").parse().unwrap_or(DEFAULT_NAP_SECONDS);
        process.sleep(Duration::from_secs(seconds));
        if named_settings::get(c"autovacuum") != "on" {
            continue;
        }
        let databases = process.databases();
        known.retain(|database, _| databases.iter().any(|(other, _)| other == database));
        for (database, rows_written) in databases {
            let unchanged = known.get(&database).filter(|before| before.rows_written == rows_written);
            let idle_naps = unchanged.map_or(0, |before| before.idle_naps + 1);
            // An idle database is visited ever more rarely, as a table that was locked may still be due.
            let is_due = idle_naps == 0 || idle_naps.is_power_of_two();
            if is_due && !process.run(worker(database)) {
                continue;
            }
            known.insert(database, DatabaseActivity { rows_written, idle_naps });
        }
    }
}
