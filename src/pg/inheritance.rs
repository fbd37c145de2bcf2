//! Partitions and inheritance children, as the catalog has them.

use super::catalog_rows::{cached, oids};
use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary};

unsafe extern "C-unwind" {
    fn find_all_inheritors(parent: Oid, lock: pg_sys::LOCKMODE, parents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
    fn find_inheritance_children(parent: Oid, lock: pg_sys::LOCKMODE) -> *mut pg_sys::List;
    fn get_partition_ancestors(partition: Oid) -> *mut pg_sys::List;
}

/// A table and all that inherit from it, unlocked.
pub fn with_descendants(relid: Oid) -> Vec<Oid> {
    // SAFETY: the call is guarded, takes any OID and returns a list of OIDs.
    unsafe { oids(pg_guard_ffi_boundary(|| find_all_inheritors(relid, pg_sys::NoLock as _, std::ptr::null_mut()))) }
}

/// Those one level down, unlocked.
pub fn children(relid: Oid) -> Vec<Oid> {
    // SAFETY: the call is guarded, takes any OID and returns a list of OIDs.
    unsafe { oids(pg_guard_ffi_boundary(|| find_inheritance_children(relid, pg_sys::NoLock as _))) }
}

/// The partitioned tables above a partition, the root last.
pub fn ancestors(partition: Oid) -> Vec<Oid> {
    // SAFETY: the call is guarded, takes any OID and returns a list of OIDs.
    unsafe { oids(pg_guard_ffi_boundary(|| get_partition_ancestors(partition))) }
}

/// A partitioned table's key columns, with 0 for an expression.
pub fn partition_columns(relid: Oid) -> Option<Vec<i16>> {
    /// The number of `pg_partitioned_table.partattrs`.
    const FIELD: i16 = 5;
    let cache = pg_sys::SysCacheIdentifier::PARTRELID;
    // SAFETY: the tuple is of this cache, and the field is an int2vector, which is never NULL or toasted.
    unsafe {
        cached(cache, (relid, 0), |_: &(), tuple| {
            let vector = pg_sys::SysCacheGetAttr(cache as _, tuple, FIELD, &mut false);
            let vector = &*vector.cast_mut_ptr::<pg_sys::int2vector>();
            vector.values.as_slice(vector.dim1 as usize).to_vec()
        })
    }
}
