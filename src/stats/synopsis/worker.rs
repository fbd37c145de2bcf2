//! The background processes: a launcher that wakes as often as autovacuum's, and one short-lived worker at a time,
//! which does the [`upkeep`] of one database.

use super::{catalog, compat, upkeep};
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashMap;
use std::ffi::{CStr, CString, c_int};
use std::time::Duration;

/// How long the postmaster waits before it restarts a launcher that has failed or was terminated.
const RESTART_AFTER: Duration = Duration::from_secs(10);

/// `pg_database.datconnlimit` of a database whose DROP was interrupted.
const INVALID_DATABASE: i32 = -2;

unsafe extern "C-unwind" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

fn worker(name: &str, function: &str) -> BackgroundWorkerBuilder {
    let builder = BackgroundWorkerBuilder::new(name).set_library("pg_cardinal").set_function(function);
    builder.enable_spi_access().set_start_time(BgWorkerStartTime::RecoveryFinished)
}

pub fn install() {
    // SAFETY: this only reads the process's state.
    if unsafe { pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade } {
        worker("pg_cardinal launcher", "cardinal_launcher_main").set_restart_time(Some(RESTART_AFTER)).load();
    }
}

/// Connects as the bootstrap superuser. SIGTERM ends the process at its next check for interrupts.
fn start(database: Oid) {
    // SAFETY: this is a background worker's start-up, with the server's own signal handlers.
    unsafe {
        compat::handle_signal(libc::SIGTERM, Some(die));
        compat::handle_signal(libc::SIGHUP, Some(SignalHandlerForConfigReload));
        pg_sys::BackgroundWorkerUnblockSignals();
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0);
    }
}

fn in_transaction<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: no transaction is open before, and `body` leaves one open. An error ends the process.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        let result = body();
        pg_sys::CommitTransactionCommand();
        result
    }
}

/// One of the server's settings, as a number in its base unit or as a word.
fn setting(name: &CStr) -> String {
    // SAFETY: the setting exists, and its text is copied at once.
    unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)).to_string_lossy().into_owned() }
}

fn set(name: &CStr, value: &str) {
    let (value, source) = (CString::new(value).unwrap_or_default(), pg_sys::GucSource::PGC_S_OVERRIDE);
    // SAFETY: both are C strings.
    unsafe { pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), pg_sys::GucContext::PGC_SUSET, source) }
}

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn cardinal_launcher_main(_argument: Datum) {
    start(Oid::INVALID);
    // Per database: its count of written rows at the last visit, and for how many naps it has not changed.
    let mut visited = FxHashMap::<Oid, (i64, u32)>::default();
    loop {
        nap();
        if setting(c"autovacuum") != "on" {
            continue;
        }
        let databases = in_transaction(databases);
        visited.retain(|database, _| databases.iter().any(|(other, _)| other == database));
        for (database, written) in databases {
            let (before, idle) = visited.get(&database).copied().unwrap_or((-1, 0));
            let idle = if written == before { idle + 1 } else { 0 };
            // An idle database is visited ever more rarely, as a table that was locked may still be due.
            if (idle == 0 || idle.is_power_of_two()) && !visit(database) {
                continue;
            }
            visited.insert(database, (written, idle));
        }
    }
}

fn nap() {
    let seconds: i64 = setting(c"autovacuum_naptime").parse().unwrap_or(60);
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let until = std::time::Instant::now() + Duration::from_secs(seconds as u64);
    // SAFETY: the latch is this process's own, and the flag is only set by its signal handler.
    unsafe {
        while let Some(left) = until.checked_duration_since(std::time::Instant::now()) {
            pg_sys::WaitLatch(pg_sys::MyLatch, events as c_int, left.as_millis() as _, pg_sys::PG_WAIT_EXTENSION);
            pg_sys::ResetLatch(pg_sys::MyLatch);
            pg_sys::check_for_interrupts!();
            if (&raw mut pg_sys::ConfigReloadPending).read_volatile() != 0 {
                pg_sys::ConfigReloadPending = 0;
                return pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
            }
        }
    }
}

/// The databases to look after, each with the rows ever written in it. A template must stay free to be copied.
fn databases() -> Vec<(Oid, i64)> {
    let usable = |row: &pg_sys::FormData_pg_database| {
        (row.datallowconn && !row.datistemplate && row.datconnlimit != INVALID_DATABASE).then_some(row.oid)
    };
    // SAFETY: these are pg_database's rows, read under a snapshot that keeps them from being pruned.
    let all = unsafe {
        pg_sys::GetTransactionSnapshot();
        catalog::rows(pg_sys::DatabaseRelationId, usable)
    };
    all.into_iter().flatten().map(|database| (database, compat::rows_written(database))).collect()
}

/// Runs a worker in a database and waits for it. False if no worker slot is free.
fn visit(database: Oid) -> bool {
    // SAFETY: this only reads the process's state.
    let launcher = unsafe { pg_sys::MyProcPid };
    let builder = worker("pg_cardinal worker", "cardinal_worker_main").set_argument(Some(database.into()));
    let mut request: pg_sys::BackgroundWorker = (&builder.set_notify_pid(launcher)).into();
    let mut handle = std::ptr::null_mut();
    // SAFETY: the request is complete, and the handle is used only if it was made.
    unsafe {
        if !pg_sys::RegisterDynamicBackgroundWorker(&mut request, &mut handle) {
            return false;
        }
        if pg_sys::WaitForBackgroundWorkerShutdown(handle) == pg_sys::BgwHandleStatus::BGWH_POSTMASTER_DIED {
            pg_sys::proc_exit(1);
        }
        pg_sys::pfree(handle.cast());
    }
    true
}

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn cardinal_worker_main(argument: Datum) {
    start(Oid::from(argument.value() as u32));
    // A database's owner can choose its settings, and this process is a superuser's.
    set(c"search_path", "");
    set(c"default_transaction_isolation", "read committed");
    set(c"zero_damaged_pages", "off");
    set(c"lock_timeout", "1s");
    // As for autovacuum: a commit must not keep its table locked while a standby is away, and a build may take long.
    if setting(c"synchronous_commit") != "off" {
        set(c"synchronous_commit", "local");
    }
    if compat::HAS_TRANSACTION_TIMEOUT {
        set(c"transaction_timeout", "0");
    }
    for (ours, autovacuums) in [
        (c"vacuum_cost_delay", c"autovacuum_vacuum_cost_delay"),
        (c"vacuum_cost_limit", c"autovacuum_vacuum_cost_limit"),
        (c"maintenance_work_mem", c"autovacuum_work_mem"),
    ] {
        // -1 leaves the ordinary setting in force.
        if !setting(autovacuums).starts_with('-') {
            set(ours, &setting(autovacuums));
        }
    }
    in_transaction(upkeep::run);
}
