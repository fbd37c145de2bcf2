//! Being a background process, and starting another.

use super::catalog_rows::rows;
use super::compat;
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;
use std::ffi::c_int;
use std::time::{Duration, Instant};

/// `pg_database.datconnlimit` of a database whose DROP was interrupted.
const INVALID_DATABASE: i32 = -2;

unsafe extern "C-unwind" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

thread_local!(static IS_WORKER: Cell<bool> = const { Cell::new(false) });

/// Describes a process that runs one of this library's exported functions.
pub fn describe(name: &str, function: &str) -> BackgroundWorkerBuilder {
    let builder = BackgroundWorkerBuilder::new(name).set_library("pg_cardinal").set_function(function);
    builder.enable_spi_access().set_start_time(BgWorkerStartTime::RecoveryFinished)
}

/// Whether a process can be registered now to start with the server. None should run during `pg_upgrade`.
pub fn can_register() -> bool {
    // SAFETY: this only reads the process's state.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade }
}

/// Whether this process can start others that share our memory.
pub fn can_start() -> bool {
    // SAFETY: this only reads the process's state.
    super::shared::is_attached() && unsafe { pg_sys::IsUnderPostmaster }
}

/// Asks for a process that connects to no database, and does not wait for it. Nothing happens if no worker slot is free.
pub fn start_unconnected(name: &str, function: &str) {
    let builder = BackgroundWorkerBuilder::new(name).set_library("pg_cardinal").set_function(function);
    let builder = builder.enable_shmem_access(None).set_start_time(BgWorkerStartTime::ConsistentState);
    // SAFETY: the request is complete, and no handle is asked for.
    unsafe { pg_sys::RegisterDynamicBackgroundWorker(&mut (&builder).into(), std::ptr::null_mut()) };
}

/// Has SIGTERM end this process at its next check for interrupts.
///
/// # Safety
/// It is the first thing that a background worker does.
pub unsafe fn begin() {
    // SAFETY: the caller's promise; the signal handlers are the server's own.
    unsafe {
        compat::handle_signal(libc::SIGTERM, Some(die));
        compat::handle_signal(libc::SIGHUP, Some(SignalHandlerForConfigReload));
        pg_sys::BackgroundWorkerUnblockSignals();
    }
}

/// Waits, but ends early for a signal.
pub fn nap(time: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the latch is this process's own.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as c_int, time.as_millis() as _, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    pg_sys::check_for_interrupts!();
}

/// This process, as a connected background worker that is between transactions. An error ends it.
pub struct BackgroundProcess(());

impl BackgroundProcess {
    /// Connects as the bootstrap superuser; with no OID, to the shared catalogs only.
    ///
    /// # Safety
    /// It is the first thing that a background worker does.
    pub unsafe fn connect(database: Oid) -> BackgroundProcess {
        // SAFETY: the caller's promise.
        unsafe {
            begin();
            pg_sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0);
        }
        IS_WORKER.set(true);
        BackgroundProcess(())
    }

    pub fn in_transaction<T>(&mut self, body: impl FnOnce() -> T) -> T {
        // SAFETY: no transaction is open before, and `body` leaves one open.
        unsafe {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
            let result = body();
            pg_sys::CommitTransactionCommand();
            result
        }
    }

    /// It ends early to reload the configuration.
    pub fn sleep(&mut self, time: Duration) {
        let until = Instant::now() + time;
        // SAFETY: the flag is only set by this process's signal handler.
        unsafe {
            while let Some(left) = until.checked_duration_since(Instant::now()) {
                nap(left);
                if (&raw mut pg_sys::ConfigReloadPending).read_volatile() != 0 {
                    pg_sys::ConfigReloadPending = 0;
                    return pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
                }
            }
        }
    }

    /// Runs another process and waits for its end. False if no worker slot is free.
    pub fn run(&mut self, other: BackgroundWorkerBuilder) -> bool {
        let mut handle = std::ptr::null_mut();
        // SAFETY: the request is complete, and the handle is used only if it was made.
        unsafe {
            let mut request: pg_sys::BackgroundWorker = (&other.set_notify_pid(pg_sys::MyProcPid)).into();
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

    /// The databases that a worker may connect to, each with the rows ever written in it. A template must stay free to
    /// be copied.
    pub fn databases(&mut self) -> Vec<(Oid, i64)> {
        let usable = |row: &pg_sys::FormData_pg_database| {
            (row.datallowconn && !row.datistemplate && row.datconnlimit != INVALID_DATABASE).then_some(row.oid)
        };
        self.in_transaction(|| {
            // SAFETY: these are pg_database's rows, read under a snapshot that keeps them from being pruned.
            let all = unsafe {
                pg_sys::GetTransactionSnapshot();
                rows(pg_sys::DatabaseRelationId, usable)
            };
            all.into_iter().flatten().map(|database| (database, compat::rows_written(database))).collect()
        })
    }
}

/// Ends a background process if a command needs the database to itself, as DROP DATABASE does, or wants to copy it.
pub fn exit_if_database_is_wanted() {
    if !IS_WORKER.get() {
        return;
    }
    let lock = pg_sys::RowExclusiveLock as _;
    // SAFETY: the tag is that of the database's own lock, which such commands hold while they wait for it to empty.
    // Exiting rolls the transaction back.
    unsafe {
        let tag = pg_sys::LOCKTAG {
            locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
            locktag_field3: pg_sys::MyDatabaseId.to_u32(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        if pg_sys::LockAcquire(&tag, lock, false, true) == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL {
            pg_sys::proc_exit(0);
        }
        pg_sys::LockRelease(&tag, lock, false);
    }
}
