//! What differs between server versions, and the server's functions that pgrx does not declare.

use crate::pg::nodes::cells;
use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary};

#[cfg(not(feature = "pg18"))]
pub use pg_sys::pqsignal as handle_signal;
#[cfg(feature = "pg18")]
pub use pg_sys::pqsignal_be as handle_signal;

unsafe extern "C-unwind" {
    fn find_all_inheritors(parent: Oid, lock: pg_sys::LOCKMODE, parents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
    fn get_partition_ancestors(partition: Oid) -> *mut pg_sys::List;
}

/// Whether `ANALYZE parent` goes on to the children of plain inheritance, as it does to partitions.
pub const ANALYZE_RECURSES: bool = cfg!(feature = "pg18");

pub const HAS_TRANSACTION_TIMEOUT: bool = cfg!(any(feature = "pg17", feature = "pg18"));

/// The number of `pg_constraint.conindid`.
pub const CONSTRAINT_INDEX_FIELD: i16 = if cfg!(feature = "pg18") { 11 } else { 10 };

/// Copies a list of OIDs.
///
/// # Safety
/// `list` is NIL or a list of OIDs.
pub unsafe fn oids(list: *mut pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// A table and all that inherit from it, unlocked.
pub fn with_descendants(relid: Oid) -> Vec<Oid> {
    // SAFETY: the call is guarded, takes any OID and returns a list of OIDs.
    unsafe { oids(pg_guard_ffi_boundary(|| find_all_inheritors(relid, pg_sys::NoLock as _, std::ptr::null_mut()))) }
}

/// The partitioned tables above a partition, the root last.
pub fn ancestors(partition: Oid) -> Vec<Oid> {
    // SAFETY: the call is guarded, takes any OID and returns a list of OIDs.
    unsafe { oids(pg_guard_ffi_boundary(|| get_partition_ancestors(partition))) }
}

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

/// A partitioned table's key columns, with 0 for an expression.
pub fn partition_columns(relid: Oid) -> Option<Vec<i16>> {
    /// The number of `pg_partitioned_table.partattrs`.
    const FIELD: i16 = 5;
    let cache = pg_sys::SysCacheIdentifier::PARTRELID;
    // SAFETY: the tuple is of this cache, and the field is an int2vector, which is never NULL or toasted.
    unsafe {
        super::catalog::cached(cache, (relid, 0), |_: &(), tuple| {
            let vector = pg_sys::SysCacheGetAttr(cache as _, tuple, FIELD, &mut false);
            let vector = &*vector.cast_mut_ptr::<pg_sys::int2vector>();
            vector.values.as_slice(vector.dim1 as usize).to_vec()
        })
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
