//! The state of the current transaction.

use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

/// Lets the transaction see what it has written so far.
pub fn make_changes_visible() {
    // SAFETY: it takes nothing, and does nothing unless a transaction has written.
    unsafe { pg_sys::CommandCounterIncrement() }
}

/// Whether the running command may commit, as VACUUM does.
pub fn command_may_commit(is_top_level: bool) -> bool {
    // SAFETY: this only reads the transaction's state.
    !unsafe { pg_sys::IsInTransactionBlock(is_top_level) }
}

/// Commits, and starts another transaction.
///
/// # Safety
/// [`command_may_commit`], or this is a background worker; and nothing that the transaction holds is used afterwards.
pub unsafe fn commit_and_begin() {
    // SAFETY: the caller's promise.
    unsafe {
        if pg_sys::ActiveSnapshotSet() {
            pg_sys::PopActiveSnapshot();
        }
        pg_sys::CommitTransactionCommand();
        pg_sys::StartTransactionCommand();
    }
}

pub fn is_security_restricted() -> bool {
    // SAFETY: this only reads the process's state.
    unsafe { pg_sys::InSecurityRestrictedOperation() }
}

pub fn is_on_standby() -> bool {
    // SAFETY: this only reads the server's state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Raises the server's error if this is a standby.
pub fn prevent_on_standby(command: &CStr) {
    // SAFETY: the name is a C string.
    unsafe { pg_sys::PreventCommandDuringRecovery(command.as_ptr()) }
}

/// Has every connection drop what it has cached of a table, and the plans that read it. It is an error if it is gone.
pub fn invalidate_table(relid: Oid) {
    // SAFETY: it queues an invalidation, which is sent when the transaction commits.
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relid) }
}

/// The same for every table.
pub fn invalidate_all_tables() {
    // SAFETY: as above.
    unsafe { pg_sys::CacheInvalidateRelcacheAll() }
}

/// The time of day.
pub fn now() -> pg_sys::TimestampTz {
    // SAFETY: this only reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

pub fn statement_start() -> pg_sys::TimestampTz {
    // SAFETY: this only reads the transaction's state.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

/// It is only lent out, while it is on the stack of active snapshots.
pub struct MvccSnapshot(pg_sys::Snapshot);

impl MvccSnapshot {
    /// `None` if no snapshot is active, or one of another kind.
    pub fn with_active<T>(body: impl FnOnce(&MvccSnapshot) -> Option<T>) -> Option<T> {
        // SAFETY: these only read the transaction's state, and an active snapshot is alive.
        let snapshot = unsafe {
            let snapshot = pg_sys::ActiveSnapshotSet().then(|| pg_sys::GetActiveSnapshot())?;
            ((*snapshot).snapshot_type == pg_sys::SnapshotType::SNAPSHOT_MVCC).then_some(MvccSnapshot(snapshot))
        };
        body(&snapshot?)
    }

    pub fn raw(&self) -> pg_sys::Snapshot {
        self.0
    }

    /// Numbers that, within a statement, stay the same for as long as the same rows are visible.
    pub fn marks(&self) -> [u32; 4] {
        // SAFETY: the snapshot is alive, and the function only reads the transaction's state.
        unsafe { [(*self.0).xmax.into_inner(), (*self.0).xcnt, (*self.0).curcid, pg_sys::GetCurrentSubTransactionId()] }
    }
}
