//! Working on a table as ANALYZE does: under its lock, as the owner, throttled, and shown in its progress view.

use super::class::PgClass;
use super::table_handle::TableHandle;
use super::{compat, named_settings};
use pgrx::pg_sys::{self, Oid};

/// ANALYZE's own lock. It lets queries and writes go on, and keeps out DDL and other builds.
const LOCK: pg_sys::LOCKMODE = pg_sys::ShareUpdateExclusiveLock as _;

pub fn lock(relid: Oid) {
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::LockRelationOid(relid, LOCK) }
}

pub fn try_lock(relid: Oid) -> bool {
    // SAFETY: as above.
    unsafe { pg_sys::ConditionalLockRelationOid(relid, LOCK) }
}

/// A stronger lock counts too.
pub fn holds_lock(relid: Oid) -> bool {
    // SAFETY: it only reads this process's locks.
    unsafe { pg_sys::CheckRelationOidLockedByMe(relid, LOCK, true) }
}

/// Whether another command waits for our lock.
pub fn is_waited_for(table: &TableHandle) -> bool {
    // SAFETY: the table is open. If we do not hold the lock, the server warns and says no.
    unsafe { pg_sys::LockHasWaitersRelation(table.raw(), LOCK) }
}

/// A type's functions and a foreign table's wrapper are the owner's choice, so they get the owner's rights only.
///
/// `body` sees the latest snapshot. The caller turns the throttle off, also after an error.
pub fn as_owner<T>(table: &PgClass, body: impl FnOnce() -> T) -> T {
    // SAFETY: everything is put back below, or by the rollback of the subtransaction after an error.
    unsafe {
        let (mut user, mut context) = (Oid::INVALID, 0);
        pg_sys::GetUserIdAndSecContext(&mut user, &mut context);
        pg_sys::SetUserIdAndSecContext(table.relowner, context | pg_sys::SECURITY_RESTRICTED_OPERATION as i32);
        let nesting = pg_sys::NewGUCNestLevel();
        named_settings::set(c"search_path", c"pg_catalog, pg_temp", pg_sys::GucAction::GUC_ACTION_SAVE);
        // The first snapshot of a transaction has to be its own; the latest may follow.
        pg_sys::GetTransactionSnapshot();
        pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
        pg_sys::pgstat_progress_start_command(pg_sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE, table.oid);
        compat::throttle(true);
        let result = body();
        pg_sys::pgstat_progress_end_command();
        pg_sys::PopActiveSnapshot();
        pg_sys::AtEOXact_GUC(false, nesting);
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}
