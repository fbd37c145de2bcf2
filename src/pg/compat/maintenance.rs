//! Differences in ANALYZE, the activity counters and background processes.

use pgrx::pg_sys::{self, Oid};

#[cfg(not(feature = "pg18"))]
pub use pg_sys::pqsignal as handle_signal;
#[cfg(feature = "pg18")]
pub use pg_sys::pqsignal_be as handle_signal;

/// Whether `ANALYZE parent` goes on to the children of plain inheritance, as it does to partitions.
pub const ANALYZE_RECURSES: bool = cfg!(feature = "pg18");

pub const HAS_TRANSACTION_TIMEOUT: bool = cfg!(any(feature = "pg17", feature = "pg18"));

/// The number of `pg_constraint.conindid`.
pub const CONSTRAINT_INDEX_FIELD: i16 = if cfg!(feature = "pg18") { 11 } else { 10 };

/// Whether the current user may analyze an existing table that is not a shared catalog.
pub fn may_analyze(relid: Oid) -> bool {
    // SAFETY: these only read the catalog.
    unsafe {
        let (user, database) = (pg_sys::GetUserId(), pg_sys::MyDatabaseId);
        #[cfg(feature = "pg15")]
        return pg_sys::pg_class_ownercheck(relid, user) || pg_sys::pg_database_ownercheck(database, user);
        #[cfg(feature = "pg16")]
        return pg_sys::object_ownercheck(pg_sys::RelationRelationId, relid, user)
            || pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, user);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, user)
            || pg_sys::pg_class_aclcheck(relid, user, pg_sys::ACL_MAINTAIN.into()) == pg_sys::AclResult::ACLCHECK_OK;
    }
}

/// Turns the pauses of `vacuum_cost_delay` on, if that is set, or off.
pub fn throttle(on: bool) {
    // SAFETY: this backend's own variables, set as ANALYZE sets them.
    unsafe {
        #[cfg(not(feature = "pg15"))]
        if on {
            pg_sys::VacuumFailsafeActive = false;
            pg_sys::VacuumUpdateCosts();
        }
        pg_sys::VacuumCostActive = on && pg_sys::VacuumCostDelay > 0.0;
    }
}

/// Serves a cancel, and sleeps if the work so far has used up its allowance.
pub fn pause() {
    // SAFETY: callers hold no buffer lock.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::vacuum_delay_point();
        #[cfg(feature = "pg18")]
        pg_sys::vacuum_delay_point(true);
    }
}

/// When the server last analyzed a table, by itself or on request; 0 if it does not know.
pub fn last_analyzed(relid: Oid) -> i64 {
    // SAFETY: the entry is null, or lives until the transaction ends.
    unsafe { pg_sys::pgstat_fetch_stat_tabentry(relid).as_ref() }.map_or(0, |entry| {
        #[cfg(feature = "pg15")]
        return entry.analyze_timestamp.max(entry.autovac_analyze_timestamp);
        #[cfg(not(feature = "pg15"))]
        return entry.last_analyze_time.max(entry.last_autoanalyze_time);
    })
}

/// The rows ever inserted, updated or deleted in a database, its catalogs and statistics included.
pub fn rows_written(database: Oid) -> i64 {
    // SAFETY: the entry is null, or lives until the transaction ends.
    unsafe { pg_sys::pgstat_fetch_stat_dbentry(database).as_ref() }.map_or(0, |entry| {
        #[cfg(feature = "pg15")]
        return entry.n_tuples_inserted + entry.n_tuples_updated + entry.n_tuples_deleted;
        #[cfg(not(feature = "pg15"))]
        return entry.tuples_inserted + entry.tuples_updated + entry.tuples_deleted;
    })
}
