//! The tables that hold synopses, read and written as the server does its catalogs: without the executor.
//!
//! `cardinal.synopsis_parts` has those of permanent tables. `cardinal.unlogged_synopsis_parts` has those of temporary
//! and unlogged ones, whose rows stay out of the WAL. Version 0.1.0 has only the first, and put all of them there.
//!
//! Reads see what is committed now, whatever the isolation level, and take no predicate locks. Whoever writes a
//! table's parts holds at least SHARE UPDATE EXCLUSIVE on that table, so no two write the same rows.

mod location;
pub mod part;
mod parts_table;

pub use location::{has_unlogged_table, installed, invalidate, refusals, schema};

use crate::pg::class::PgClass;
use crate::pg::locks::{Locks, Wait};
use crate::pg::transaction;
use cardinal_core::synopsis::format::{Damage, Part};
use parts_table::{PartsTable, StoredPart};
use pgrx::pg_sys::{self, Oid};
use std::ops::RangeInclusive;

fn is_permanent(relid: Oid) -> bool {
    PgClass::of(relid).is_some_and(|class| class.is_permanent())
}

/// The open tables. After an error, the rollback closes them.
pub struct Store {
    logged: PartsTable,
    unlogged: Option<PartsTable>,
}

impl Store {
    /// Reads the parts of one table. `None` without the extension, or if that would mean waiting.
    pub fn read_for_planning<T>(relid: Oid, body: impl FnOnce(&Store) -> T) -> Option<T> {
        Store::open(Locks::to_read(Wait::Never), !is_permanent(relid), body)
    }

    /// `None` without the extension, or if the wait was in vain.
    pub fn read<T>(wait: Wait, body: impl FnOnce(&Store) -> T) -> Option<T> {
        Store::open(Locks::to_read(wait), true, body)
    }

    /// `None` without the extension, or if the wait was in vain.
    pub fn write<T>(wait: Wait, body: impl FnOnce(&Store) -> T) -> Option<T> {
        Store::open(Locks::to_write(wait), true, body)
    }

    /// Locks the store until the transaction ends, so that no later write has to wait. False if the wait was in vain.
    pub fn hold(wait: Wait) -> bool {
        let mut locks = Locks::to_write(wait);
        let is_held =
            [location::logged(), location::unlogged()].into_iter().flatten().all(|it| locks.add_with_indexes(it.table));
        if is_held {
            locks.keep();
        }
        is_held
    }

    /// The locks are released afterwards. Uncommitted rows need them longer, so `insert` and `delete` take them again.
    fn open<T>(mut locks: Locks, with_unlogged: bool, body: impl FnOnce(&Store) -> T) -> Option<T> {
        let logged = location::lock(&mut locks, location::logged)?;
        let unlogged = if with_unlogged && has_unlogged_table() {
            Some(location::lock(&mut locks, location::unlogged)?)
        } else {
            None
        };
        // SAFETY: the relations are locked, and are closed once. Their rows are read only if they have our columns.
        unsafe {
            let store = Store { logged: PartsTable::open(logged), unlogged: unlogged.map(|it| PartsTable::open(it)) };
            let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(logged.table));
            let result = store.tables().all(PartsTable::has_our_columns).then(|| body(&store));
            pg_sys::UnregisterSnapshot(snapshot);
            store.logged.close();
            if let Some(unlogged) = store.unlogged {
                unlogged.close();
            }
            result
        }
    }

    fn tables(&self) -> impl Iterator<Item = &PartsTable> {
        std::iter::once(&self.logged).chain(&self.unlogged)
    }

    /// Visits some parts of one table, or of all.
    pub fn scan(&self, relid: Option<Oid>, parts: RangeInclusive<i32>, mut visit: impl FnMut(&StoredPart)) {
        for table in self.tables() {
            table.scan(relid, parts.clone(), &mut visit);
        }
    }

    /// A part and the number of its build.
    pub fn get<T: Part>(&self, relid: Oid, part: i32) -> Option<Result<(T, u64), Damage>> {
        let mut found = None;
        self.scan(Some(relid), part..=part, |row| {
            if row.is_ours {
                found = Some(row.decode());
            }
        });
        found
    }

    /// Tells the row that [`Store::get`] would read from any that replaces it, without reading its bytes.
    pub fn row_version(&self, relid: Oid, part: i32) -> Option<u64> {
        let mut found = None;
        self.scan(Some(relid), part..=part, |row| {
            if row.is_ours {
                found = Some(row.version());
            }
        });
        found
    }

    pub fn insert(&self, relid: Oid, part: i32, build: u64, content: &impl Part) {
        let table = self.unlogged.as_ref().filter(|_| !is_permanent(relid)).unwrap_or(&self.logged);
        table.insert(relid, part, build, content);
    }

    /// Deletes parts. Rows inserted since the last `CommandCounterIncrement` must not be among them.
    pub fn delete(&self, relid: Oid, parts: RangeInclusive<i32>) {
        self.delete_if(relid, parts, |_| true);
    }

    pub fn delete_if(&self, relid: Oid, parts: RangeInclusive<i32>, is_unwanted: impl Fn(&StoredPart) -> bool) {
        for table in self.tables() {
            table.delete_if(relid, parts.clone(), &is_unwanted);
        }
    }
}

/// The tables that have any part in the store.
pub fn tables() -> Vec<Oid> {
    let mut tables = Vec::new();
    Store::read(Wait::AsUsual, |store| store.scan(None, part::ALL, |row| tables.push(row.relid)));
    tables.sort_unstable_by_key(|relid| relid.to_u32());
    tables.dedup();
    tables
}

/// Makes every connection drop its copy of a table's synopsis, and the plans that it made with it. The caller has the
/// table locked.
pub fn announce(relid: Oid) {
    transaction::invalidate_table(relid);
    transaction::make_changes_visible();
}
