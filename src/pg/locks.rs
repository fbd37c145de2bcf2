//! Locks on tables that the user's statement has not named, and so must not queue for.
//!
//! Reading a table also opens its indexes, its TOAST table and that one's index, and `REINDEX` locks only those. So all
//! are locked beforehand, and the server's own requests then find the locks held.

use super::catalog_rows::oids;
use super::transaction;
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Never,
    /// Long enough for a vacuum's truncation. It stays out of the lock's queue, so it cannot deadlock.
    Briefly,
    /// For commands that are about our tables themselves.
    AsUsual,
}

const RETRIES: u32 = 20;
const PAUSE: Duration = Duration::from_millis(5);

thread_local! {
    /// The start of the last statement that has waited in vain. It may have a thousand more tables to drop.
    static GAVE_UP: Cell<pg_sys::TimestampTz> = const { Cell::new(0) };
}

/// Released when dropped. After an error the rollback releases them.
pub struct Locks {
    mode: pg_sys::LOCKMODE,
    wait: Wait,
    held: Vec<Oid>,
}

struct Dependents {
    indexes: Vec<Oid>,
    toast: Oid,
}

impl Locks {
    pub fn to_read(wait: Wait) -> Locks {
        Locks { mode: pg_sys::AccessShareLock as _, wait, held: Vec::new() }
    }

    pub fn to_write(wait: Wait) -> Locks {
        Locks { mode: pg_sys::RowExclusiveLock as _, wait, held: Vec::new() }
    }

    /// Locks all that any access to a table needs. False if something is taken, or the table is gone.
    pub fn add_with_indexes(&mut self, table: Oid) -> bool {
        self.add_table(table).is_some_and(|indexes| indexes.into_iter().all(|index| self.add(index)))
    }

    /// The same for a sequential scan.
    pub fn add_without_indexes(&mut self, table: Oid) -> bool {
        self.add_table(table).is_some()
    }

    /// Leaves the locks to the end of the transaction.
    pub fn keep(mut self) {
        self.held.clear();
    }

    /// Returns the table's indexes.
    fn add_table(&mut self, table: Oid) -> Option<Vec<Oid>> {
        if !self.add(table) {
            return None;
        }
        let Dependents { indexes, toast } = dependents(table)?;
        (toast == Oid::INVALID || self.add_with_indexes(toast)).then_some(indexes)
    }

    fn add(&mut self, relation: Oid) -> bool {
        // SAFETY: any OID can be locked.
        let try_lock = || unsafe { pg_sys::ConditionalLockRelationOid(relation, self.mode) };
        let is_locked = match self.wait {
            Wait::Never => try_lock(),
            Wait::Briefly => try_lock() || retry(try_lock),
            Wait::AsUsual => {
                // SAFETY: as above.
                unsafe { pg_sys::LockRelationOid(relation, self.mode) };
                true
            }
        };
        if is_locked {
            self.held.push(relation);
        }
        is_locked
    }
}

fn retry(try_lock: impl Fn() -> bool) -> bool {
    let statement = transaction::statement_start();
    if GAVE_UP.get() == statement {
        return false;
    }
    for _ in 0..RETRIES {
        std::thread::sleep(PAUSE);
        pgrx::check_for_interrupts!();
        if try_lock() {
            return true;
        }
    }
    GAVE_UP.set(statement);
    false
}

/// Of a table that is locked, if it still exists.
fn dependents(table: Oid) -> Option<Dependents> {
    // SAFETY: the relation is open while it is read, and the function returns a list of OIDs.
    unsafe {
        let relation = pg_sys::try_relation_open(table, pg_sys::NoLock as _);
        let toast = (*relation.as_ref()?.rd_rel).reltoastrelid;
        let list = pg_sys::RelationGetIndexList(relation);
        let indexes = oids(list);
        pg_sys::list_free(list);
        pg_sys::relation_close(relation, pg_sys::NoLock as _);
        Some(Dependents { indexes, toast })
    }
}

impl Drop for Locks {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        for &relation in self.held.iter().rev() {
            // SAFETY: we have taken this lock once more than we have released it.
            unsafe { pg_sys::UnlockRelationOid(relation, self.mode) };
        }
    }
}
