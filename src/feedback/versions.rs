//! A number for the present state of a table's data, the same in all connections. It changes when the table drifts.

use super::store;
use crate::pg::counters;
use crate::pg::shared::Locked;
use cardinal_core::feedback::slots::{self, Owner, Slot};
use cardinal_core::feedback::{Subject, TableState, hash_combine};
use pgrx::pg_sys::{self, Oid};

/// A table that loses its slot starts a new version.
pub static TABLES: Locked<Slot<Version>> = Locked::new(c"pg_cardinal table versions", 8_192);

#[derive(Clone, Copy, Default)]
pub struct Version {
    /// 0 in a new slot.
    number: u64,
    first_state: TableState,
}

impl Version {
    fn covers(&self, state: &TableState) -> bool {
        self.number != 0 && !state.has_drifted_from(&self.first_state)
    }

    /// Whether it began while the table's writes were unknown, and they are known now.
    fn can_adopt_writes(&self, state: &TableState) -> bool {
        self.first_state.writes.is_none() && state.writes.is_some()
    }
}

fn state(table: Oid) -> TableState {
    // SAFETY: the statement has locked the table, and only tables with storage get here.
    unsafe {
        let relation = pg_sys::relation_open(table, pg_sys::NoLock as _);
        // A standby has no file for an unlogged table, which a statement may name without reading it.
        let is_logged = (*(*relation).rd_rel).relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT;
        let pages = if is_logged || !pg_sys::RecoveryInProgress() {
            pg_sys::RelationGetNumberOfBlocksInFork(relation, pg_sys::ForkNumber::MAIN_FORKNUM)
        } else {
            0
        };
        let (file, rows) = ((*(*relation).rd_rel).relfilenode.to_u32(), (*(*relation).rd_rel).reltuples.max(0.0));
        pg_sys::relation_close(relation, pg_sys::NoLock as _);
        TableState { file, pages: pages.into(), rows: rows.into(), writes: counters::written_rows(table) }
    }
}

/// For a table with storage that the statement has locked.
pub fn of(table: Oid, now: i64) -> u64 {
    let (state, owner) = (state(table), Owner { role: 0, ..store::owner() });
    let subject = Subject { signature: table.to_u32().into(), version: 0 };
    let known = TABLES.read(|tables| slots::find(tables, owner, subject, now).copied());
    if let Some(version) = known.filter(|version| version.covers(&state) && !version.can_adopt_writes(&state)) {
        return version.number;
    }
    TABLES.write(|tables| {
        let version = slots::entry(tables, owner, subject, now);
        if !version.covers(&state) {
            *version = Version { number: hash_combine(subject.signature, now as u64), first_state: state };
        } else if version.can_adopt_writes(&state) {
            version.first_state.writes = state.writes;
        }
        version.number
    })
}
