//! What the background worker does in one database: it sweeps the store, and rebuilds stale synopses.
//!
//! Autovacuum decides what is stale. A table that it has analyzed since the last build has changed by more than its
//! thresholds, so every one of autovacuum's settings, global or per table, holds here too.

use super::build::{self, Job, Locking};
use super::catalog::Class;
use super::store::{self, Store, part};
use super::{cleanup, compat};
use crate::pg::locks::Wait;
use cardinal_core::synopsis::Header;
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;

const JOB: Job = Job { locking: Locking::Yield, store_wait: Wait::Briefly, commits: true, strict: false };

thread_local!(static IS_WORKER: Cell<bool> = const { Cell::new(false) });

/// Runs in a transaction, and leaves another open.
pub fn run() {
    IS_WORKER.set(true);
    if !store::installed() {
        return;
    }
    for relid in store::tables() {
        leave_if_database_is_wanted();
        JOB.guarded(relid, || sweep(relid));
    }
    let stale: Option<Vec<Oid>> =
        JOB.guarded(Oid::INVALID, || Some(build::all_tables().into_iter().filter(|&it| is_stale(it)).collect()));

    build::run(JOB, &stale.unwrap_or_default());
}

/// Deletes what DDL left behind where the library was not loaded, and what came from another cluster.
fn sweep(relid: Oid) -> Option<()> {
    let (mut is_foreign, mut has_header) = (false, false);
    Store::read(Wait::Never, |store| {
        store.scan(Some(relid), part::ALL, |row| {
            is_foreign |= !row.is_ours;
            has_header |= row.part == part::HEADER;
        })
    });
    let is_orphan = || !Class::of(relid).is_some_and(|class| class.has_rows());
    if (is_foreign || is_orphan()) && JOB.locking.lock(relid) {
        let all = is_orphan();
        return Store::write(Wait::Briefly, |store| store.delete_if(relid, part::ALL, |row| all || !row.is_ours));
    }
    // Profiles without a header are those of a first build, between its passes.
    has_header.then(|| cleanup::tidy(relid, Wait::Briefly))?.map(drop)
}

fn is_stale(relid: Oid) -> bool {
    let Some(class) = Class::of(relid) else { return false };
    let header = Store::read(Wait::Never, |store| store.get::<Header>(relid, part::HEADER));
    let due = match header {
        None => false,
        Some(Some(Ok((header, _)))) => compat::last_analyzed(relid) > header.built_at,
        // Without a synopsis, a table is due once the server has statistics for it.
        Some(_) => class.0.reltuples >= 0.0 && class.0.relpages > 0 && class.0.relispopulated,
    };
    due && class.0.relam == pg_sys::HEAP_TABLE_AM_OID && autovacuum_is_enabled(&class) && !class.is_excluded()
}

fn autovacuum_is_enabled(class: &Class) -> bool {
    // SAFETY: the relation is open, and a heap's options are null or StdRdOptions.
    let options =
        |relation: pg_sys::Relation| unsafe { (*relation).rd_options.cast::<pg_sys::StdRdOptions>().as_ref().copied() };
    class.peek(options).is_some_and(|options| options.is_none_or(|options| options.autovacuum.enabled))
}

/// Ends the worker if a command needs the database to itself, as DROP DATABASE does, or wants to copy it.
pub fn leave_if_database_is_wanted() {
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
