//! The server's activity counters for a table, read without changing what the user's own queries see of them.
//!
//! They arrive late and out of order, so they are a reason to look and no more.

use pgrx::pg_sys::PgStat_FetchConsistency::{PGSTAT_FETCH_CONSISTENCY_NONE, PGSTAT_FETCH_CONSISTENCY_SNAPSHOT};
use pgrx::pg_sys::{self, Oid};

/// The rows that have been deleted or replaced and not yet vacuumed.
pub fn dead_rows(table: Oid) -> f64 {
    let own = [pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED, pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED];
    reported(table, &[pg_sys::F_PG_STAT_GET_DEAD_TUPLES]).unwrap_or(0.0) + sum(table, &own)
}

/// The rows that have ever been inserted, updated or deleted.
pub fn written_rows(table: Oid) -> Option<f64> {
    let all = [
        pg_sys::F_PG_STAT_GET_TUPLES_INSERTED,
        pg_sys::F_PG_STAT_GET_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_TUPLES_DELETED,
    ];
    let own = [
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_INSERTED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
        pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED,
    ];
    Some(reported(table, &all)? + sum(table, &own))
}

/// Counters in shared memory. A cached read would freeze them for the user until the transaction ends, and under
/// `stats_fetch_consistency = snapshot` any read would take or drop the user's snapshot, so there they are unknown.
fn reported(table: Oid, functions: &[u32]) -> Option<f64> {
    let setting = &raw mut pg_sys::pgstat_fetch_consistency;
    // SAFETY: a setting, on the server's only thread.
    let before = unsafe { setting.replace(PGSTAT_FETCH_CONSISTENCY_NONE as i32) };
    // SAFETY: as above.
    let _restore = scopeguard::guard((), |()| unsafe { setting.write(before) });
    (before != PGSTAT_FETCH_CONSISTENCY_SNAPSHOT as i32).then(|| sum(table, functions))
}

fn sum(table: Oid, functions: &[u32]) -> f64 {
    // SAFETY: each function in this file takes a table's OID and returns a `bigint` that is not NULL.
    let call = |&function: &u32| unsafe { pg_sys::OidFunctionCall1Coll(function.into(), Oid::INVALID, table.into()) };
    functions.iter().map(|function| call(function).value() as i64 as f64).sum()
}
