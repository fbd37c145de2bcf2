//! One step of a build, on one table: its transaction, its lock, whom it runs as, and what an error does.

use crate::pg::locks::Wait;
use crate::pg::scratch::Scratch;
use crate::pg::table_message::TableMessage;
use crate::pg::{compat, errors, maintenance, memory, named_settings, transaction};
use crate::settings::synopsis as settings;
use crate::stats::synopsis::eligibility::may_change;
use crate::stats::synopsis::scan::ScanOptions;
use crate::stats::synopsis::store::{self, Store};
use crate::stats::synopsis::table::OpenTable;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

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
    pub fn step<T>(self, relid: Oid, body: impl FnOnce(&OpenTable, ScanOptions) -> Option<T>) -> Option<T> {
        let options = ScanOptions {
            first_page: 0,
            max_pages: settings::SCAN_LIMIT.get() as u32,
            foreign_rows: settings::SAMPLE_ROWS.get() as usize,
            yields: self.locking == Locking::Yield,
            shows_progress: true,
        };
        self.guarded(relid, || {
            // Asked before the lock too, so that nobody can queue for another user's table.
            if !(store::installed() && may_change(relid) && self.locking.lock(relid) && may_change(relid)) {
                return None;
            }
            self.hold_store();
            OpenTable::with(relid, |table| maintenance::as_owner(&table.class, || body(table, options)))
        })?
    }

    /// Runs `body` with the store held, as [`Job::guarded`] does.
    pub fn with_store<T>(self, relid: Oid, body: impl FnOnce() -> Option<T>) -> Option<T> {
        self.guarded(relid, || {
            self.hold_store();
            body()
        })?
    }

    fn hold_store(self) {
        if !Store::hold(self.store_wait) {
            pgrx::ereport!(ERROR, ERRCODE_LOCK_NOT_AVAILABLE, "another command has locked the table of synopses");
        }
    }

    /// Runs `body` so that an error in it is rolled back, and reported as being about this table. `None` on an error.
    pub fn guarded<T>(self, relid: Oid, body: impl FnOnce() -> T) -> Option<T> {
        if self.commits {
            // SAFETY: a job commits only in a worker, or at the top level and outside a transaction block, where VACUUM
            // does the same. Only OIDs and Rust's own memory pass from step to step.
            unsafe { transaction::commit_and_begin() };
        }
        let result = errors::subtransaction(|| {
            memory::require_reserve();
            Scratch::once(body)
        });
        compat::throttle(false);
        match result {
            Ok(result) => return Some(result),
            Err(error) if self.strict || error.code() == ERRCODE_QUERY_CANCELED => error.raise(),
            Err(error) if self.locking == Locking::Yield && error.code() == ERRCODE_LOCK_NOT_AVAILABLE => {}
            Err(error) => {
                let message = c"could not build the synopsis of table \"%s\"";
                TableMessage { code: ERRCODE_WARNING, message, detail: &error.message(), hint: c"" }.warn(relid);
            }
        }
        None
    }

    /// Lets the last step's transaction, if it has its own, commit without waiting for the disk.
    pub fn commit_lazily(self) {
        if self.commits {
            named_settings::set_local(c"synchronous_commit", c"off");
        }
    }
}

impl Locking {
    /// Takes ANALYZE's lock on a table.
    pub fn lock(self, relid: Oid) -> bool {
        match self {
            Locking::Wait => {
                maintenance::lock(relid);
                true
            }
            Locking::Skip | Locking::Yield => maintenance::try_lock(relid),
            Locking::AlreadyHeld => maintenance::holds_lock(relid) && maintenance::try_lock(relid),
        }
    }
}
