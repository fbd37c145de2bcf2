//! What the server's activity counters say has happened to a table.

use pgrx::pg_sys::{self, Oid};

/// The rows that have been deleted or replaced and not yet vacuumed, this connection's unreported ones included.
///
/// The counters arrive late and out of order, so this is a reason to look and no more.
pub fn dead_rows(table: Oid) -> f64 {
    use pg_sys::{F_PG_STAT_GET_DEAD_TUPLES, F_PG_STAT_GET_XACT_TUPLES_DELETED, F_PG_STAT_GET_XACT_TUPLES_UPDATED};
    /// Puts `stats_fetch_consistency` back.
    struct Restore(i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: a setting, on the server's only thread.
            unsafe { pg_sys::pgstat_fetch_consistency = self.0 }
        }
    }
    // Otherwise the read would freeze what the user's own queries see of the counters until the transaction ends.
    let uncached = pg_sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_NONE as i32;
    // SAFETY: as above. Each function takes a table's OID and returns a `bigint` that is not NULL.
    unsafe {
        let _restore = Restore(std::ptr::replace(&raw mut pg_sys::pgstat_fetch_consistency, uncached));
        [F_PG_STAT_GET_DEAD_TUPLES, F_PG_STAT_GET_XACT_TUPLES_DELETED, F_PG_STAT_GET_XACT_TUPLES_UPDATED]
            .map(|function| {
                pg_sys::OidFunctionCall1Coll(function.into(), Oid::INVALID, table.into()).value() as i64 as f64
            })
            .iter()
            .sum()
    }
}
