//! The background processes' main functions. The server finds them by name.

use crate::feedback::corrections;
use crate::pg::background::{self, BackgroundProcess};
use crate::stats::synopsis;
use pgrx::pg_guard;
use pgrx::pg_sys::{Datum, Oid};
use std::time::Duration;

/// How long the postmaster waits before it restarts a launcher that has failed or was terminated.
const RESTART_AFTER: Duration = Duration::from_secs(10);

pub fn install() {
    if background::can_register() {
        background::describe("pg_cardinal launcher", "cardinal_launcher_main")
            .set_restart_time(Some(RESTART_AFTER))
            .load();
    }
}

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn cardinal_launcher_main(_argument: Datum) {
    // SAFETY: the server calls this function as a background worker's first.
    let process = unsafe { BackgroundProcess::connect(Oid::INVALID) };
    synopsis::run_launcher(process, |database| {
        background::describe("pg_cardinal worker", "cardinal_worker_main").set_argument(Some(database.into()))
    })
}

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn cardinal_worker_main(database: Datum) {
    // SAFETY: as above.
    synopsis::run_worker(unsafe { BackgroundProcess::connect(Oid::from(database.value() as u32)) });
}

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn cardinal_trainer_main(_argument: Datum) {
    // SAFETY: as above.
    unsafe { background::begin() };
    corrections::run_trainer();
}
