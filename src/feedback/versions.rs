//! A number for the present state of a table's data, the same in all connections. It changes when the table drifts.

use super::store;
use crate::pg::shared::Locked;
use cardinal_core::feedback::slots::{self, Owner, Slot};
use cardinal_core::feedback::{Subject, TableState, mix};
use pgrx::pg_sys::{self, Oid};

/// Each table's version, and its state when that began. A table that loses its slot starts a new version.
pub static TABLES: Locked<Slot<(u64, TableState)>> = Locked::new(c"pg_cardinal table versions", 8_192);

/// The rows that all connections have reported as written, and those that this one has yet to report.
fn writes(table: Oid) -> i64 {
    use pg_sys::PgStat_FetchConsistency::{PGSTAT_FETCH_CONSISTENCY_CACHE, PGSTAT_FETCH_CONSISTENCY_NONE};
    const PENDING: [u32; 3] = [
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_INSERTED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED,
    ];
    // SAFETY: the entry is null or a copy, and each function takes an OID and returns a bigint. The setting is changed
    // for the one call, so that the figures are neither stale nor kept for the user's own look at the statistics.
    unsafe {
        let consistency = pg_sys::pgstat_fetch_consistency;
        if consistency == PGSTAT_FETCH_CONSISTENCY_CACHE as i32 {
            pg_sys::pgstat_fetch_consistency = PGSTAT_FETCH_CONSISTENCY_NONE as i32;
        }
        let entry = pg_sys::pgstat_fetch_stat_tabentry(table).as_ref();
        pg_sys::pgstat_fetch_consistency = consistency;
        let pending = |function: u32| pg_sys::OidFunctionCall1Coll(function.into(), Oid::INVALID, table.into()).value();
        entry.map_or(0, |entry| entry.tuples_inserted + entry.tuples_updated + entry.tuples_deleted)
            + PENDING.map(pending).iter().sum::<usize>() as i64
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
        TableState { file, pages: pages.into(), rows: rows.into(), writes: writes(table) as f64 }
    }
}

/// For a table with storage that the statement has locked.
pub fn of(table: Oid, now: i64) -> u64 {
    let (state, owner) = (state(table), Owner { role: 0, ..store::owner() });
    let subject = Subject { signature: table.to_u32().into(), version: 0 };
    let holds =
        |(version, then): &(u64, TableState)| (*version != 0 && !state.has_drifted_from(then)).then_some(*version);
    TABLES.read(|tables| holds(slots::find(tables, owner, subject, now)?)).unwrap_or_else(|| {
        TABLES.write(|tables| {
            let entry = slots::entry(tables, owner, subject, now);
            if holds(entry).is_none() {
                *entry = (mix(subject.signature, now as u64), state);
            }
            entry.0
        })
    })
}
