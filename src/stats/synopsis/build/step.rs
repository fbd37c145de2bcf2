//! One step of a build, on one table: its transaction, its lock, whom it runs as, and what an error does.

use crate::pg::errors;
use crate::pg::locks::Wait;
use crate::stats::synopsis::catalog::Class;
use crate::stats::synopsis::report::Report;
use crate::stats::synopsis::scan::{ScanOptions, Scratch};
use crate::stats::synopsis::table::Table;
use crate::stats::synopsis::{compat, settings, store};
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

/// ANALYZE's own lock. It lets queries and writes go on, and keeps out DDL and other builds.
const LOCK: pg_sys::LOCKMODE = pg_sys::ShareUpdateExclusiveLock as _;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    Wait,
    Skip,
    /// Skips a locked table, and gives up on one that another command starts to wait for.
    Yield,
    AlreadyHeld,
}

#[derive(Clone, Copy)]
pub struct Job {
    pub locking: Locking,
    pub store_wait: Wait,
    /// Whether to commit before each step, so that no lock outlasts its step. A transaction is open afterwards.
    pub commits: bool,
    /// Whether an error fails the statement, rather than giving a warning.
    pub strict: bool,
}

impl Job {
    /// Runs `body` on a table, as its owner. `None` if the table is gone, locked or not the user's, or on an error.
    pub fn step<T>(self, relid: Oid, body: impl FnOnce(&Table, ScanOptions) -> Option<T>) -> Option<T> {
        let options = ScanOptions {
            first_page: 0,
            max_pages: settings::SCAN_LIMIT.get() as u32,
            foreign_rows: settings::SAMPLE_ROWS.get() as usize,
            yields: self.locking == Locking::Yield,
            shows_progress: true,
        };
        self.guarded(relid, || {
            // Asked before the lock too, so that nobody can queue for another user's table.
            let allowed = || Class::of(relid).is_some() && compat::may_analyze(relid);
            if !(store::installed() && allowed() && self.locking.lock(relid) && allowed()) {
                return None;
            }
            self.hold_store();
            Table::with(relid, |table| as_owner(table, || body(table, options)))
        })
    }

    /// Runs `body` with the store held, as [`Job::guarded`] does.
    pub fn with_store<T>(self, relid: Oid, body: impl FnOnce() -> Option<T>) -> Option<T> {
        self.guarded(relid, || {
            self.hold_store();
            body()
        })
    }

    fn hold_store(self) {
        if !store::Store::hold(self.store_wait) {
            pgrx::ereport!(ERROR, ERRCODE_LOCK_NOT_AVAILABLE, "another command has locked the table of synopses");
        }
    }

    /// Runs `body` so that an error in it is rolled back, and reported as being about this table.
    pub fn guarded<T>(self, relid: Oid, body: impl FnOnce() -> Option<T>) -> Option<T> {
        if self.commits {
            next_transaction();
        }
        let result = errors::subtransaction(|| {
            crate::pg::memory::require_reserve();
            Scratch::once(body)
        });
        compat::throttle(false);
        match result {
            Ok(result) => return result,
            Err(error) if self.strict || error.code() == ERRCODE_QUERY_CANCELED => error.raise(),
            Err(error) if self.locking == Locking::Yield && error.code() == ERRCODE_LOCK_NOT_AVAILABLE => {}
            Err(error) => {
                let message = c"could not build the synopsis of table \"%s\"";
                Report { code: ERRCODE_WARNING, message, detail: &error.message(), hint: c"" }.warn(relid);
            }
        }
        None
    }

    /// Lets the last step's transaction, if it has its own, commit without waiting for the disk.
    pub fn commit_lazily(self) {
        if self.commits {
            set(c"synchronous_commit", c"off", pg_sys::GucAction::GUC_ACTION_LOCAL);
        }
    }
}

impl Locking {
    pub fn lock(self, relid: Oid) -> bool {
        // SAFETY: any OID can be locked.
        unsafe {
            match self {
                Locking::Wait => {
                    pg_sys::LockRelationOid(relid, LOCK);
                    true
                }
                Locking::Skip | Locking::Yield => pg_sys::ConditionalLockRelationOid(relid, LOCK),
                Locking::AlreadyHeld => {
                    pg_sys::CheckRelationOidLockedByMe(relid, LOCK, true)
                        && pg_sys::ConditionalLockRelationOid(relid, LOCK)
                }
            }
        }
    }
}

fn set(name: &CStr, value: &CStr, action: pg_sys::GucAction::Type) {
    let (who, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: both are C strings.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), who, source, action, true, 0, false) };
}

fn next_transaction() {
    // SAFETY: a job commits only at the top level and outside a transaction block, where VACUUM does the same.
    unsafe {
        if pg_sys::ActiveSnapshotSet() {
            pg_sys::PopActiveSnapshot();
        }
        pg_sys::CommitTransactionCommand();
        pg_sys::StartTransactionCommand();
    }
}

/// A type's functions and a foreign table's wrapper are the owner's choice, so they get the owner's rights only.
fn as_owner<T>(table: &Table, body: impl FnOnce() -> T) -> T {
    // SAFETY: everything is put back below, or by the rollback of the subtransaction after an error.
    unsafe {
        let (mut user, mut context) = (Oid::INVALID, 0);
        pg_sys::GetUserIdAndSecContext(&mut user, &mut context);
        pg_sys::SetUserIdAndSecContext(table.class.0.relowner, context | pg_sys::SECURITY_RESTRICTED_OPERATION as i32);
        let level = pg_sys::NewGUCNestLevel();
        set(c"search_path", c"pg_catalog, pg_temp", pg_sys::GucAction::GUC_ACTION_SAVE);
        // The first snapshot of a transaction has to be its own; the latest may follow.
        pg_sys::GetTransactionSnapshot();
        pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
        pg_sys::pgstat_progress_start_command(pg_sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE, table.relid());
        compat::throttle(true);
        let result = body();
        pg_sys::pgstat_progress_end_command();
        pg_sys::PopActiveSnapshot();
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}
