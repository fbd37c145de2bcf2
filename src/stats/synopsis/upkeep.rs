//! What the background worker does in one database: it sweeps the store, and rebuilds stale synopses.
//!
//! Autovacuum decides what is stale. A table that it has analyzed since the last build has changed by more than its
//! thresholds, so every one of autovacuum's settings, global or per table, holds here too.

use super::build::{self, Job, Locking};
use super::store::{self, Store, part};
use super::{cleanup, eligibility};
use crate::pg::background::{self, BackgroundProcess};
use crate::pg::class::PgClass;
use crate::pg::locks::Wait;
use crate::pg::table_handle::TableHandle;
use crate::pg::{compat, named_settings};
use cardinal_core::synopsis::Header;
use pgrx::pg_sys::{self, Oid};

const JOB: Job = Job { locking: Locking::Yield, store_wait: Wait::Briefly, commits: true, strict: false };

pub fn run_worker(mut process: BackgroundProcess) {
    configure();
    process.in_transaction(sweep_and_rebuild);
}

fn configure() {
    use named_settings::{force, get};
    // A database's owner can choose its settings, and this process is a superuser's.
    force(c"search_path", "");
    force(c"default_transaction_isolation", "read committed");
    force(c"zero_damaged_pages", "off");
    force(c"lock_timeout", "1s");
    // As for autovacuum: a commit must not keep its table locked while a standby is away, and a build may take long.
    if get(c"synchronous_commit") != "off" {
        force(c"synchronous_commit", "local");
    }
    if compat::HAS_TRANSACTION_TIMEOUT {
        force(c"transaction_timeout", "0");
    }
    for (ours, autovacuums) in [
        (c"vacuum_cost_delay", c"autovacuum_vacuum_cost_delay"),
        (c"vacuum_cost_limit", c"autovacuum_vacuum_cost_limit"),
        (c"maintenance_work_mem", c"autovacuum_work_mem"),
    ] {
        let value = get(autovacuums);
        // -1 leaves the ordinary setting in force.
        if !value.starts_with('-') {
            force(ours, &value);
        }
    }
}

/// Runs in a transaction, and leaves another open.
fn sweep_and_rebuild() {
    if !store::installed() {
        return;
    }
    for relid in store::tables() {
        background::exit_if_database_is_wanted();
        JOB.guarded(relid, || sweep(relid));
    }
    let find_stale = || eligibility::all_tables().into_iter().filter(|&relid| is_stale(relid)).collect();
    let stale: Vec<Oid> = JOB.guarded(Oid::INVALID, find_stale).unwrap_or_default();
    build::run(JOB, &stale);
}

/// Deletes what DDL left behind where the library was not loaded, and what came from another cluster.
fn sweep(relid: Oid) {
    let mut is_imported = false;
    let mut has_header = false;
    Store::read(Wait::Never, |store| {
        store.scan(Some(relid), part::ALL, |row| {
            is_imported |= !row.is_ours;
            has_header |= row.part == part::HEADER;
        })
    });
    let is_orphan = || !PgClass::of(relid).is_some_and(|class| class.has_rows());
    if (is_imported || is_orphan()) && JOB.locking.lock(relid) {
        let all = is_orphan();
        Store::write(Wait::Briefly, |store| store.delete_if(relid, part::ALL, |row| all || !row.is_ours));
    } else if has_header {
        // Profiles without a header are those of a first build, between its passes.
        cleanup::tidy(relid, Wait::Briefly);
    }
}

fn is_stale(relid: Oid) -> bool {
    let Some(class) = PgClass::of(relid) else { return false };
    let Some(header) = Store::read(Wait::Never, |store| store.get::<Header>(relid, part::HEADER)) else { return false };
    let is_due = match header {
        Some(Ok((header, _))) => compat::last_analyzed(relid) > header.built_at,
        // Without a synopsis, a table is due once the server has statistics for it.
        _ => class.reltuples >= 0.0 && class.relpages > 0 && class.relispopulated,
    };
    is_due
        && class.relam == pg_sys::HEAP_TABLE_AM_OID
        && TableHandle::peek(relid, TableHandle::is_autovacuumed).unwrap_or(false)
        && !eligibility::is_excluded(&class)
}
