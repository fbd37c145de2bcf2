//! Reading rows of the system catalogs.

use super::nodes::cells;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

/// Reads a row of a system cache, if there is one.
///
/// # Safety
/// `T` is the fixed part of that cache's rows, and the cache has at most two keys.
pub unsafe fn cached<T, R>(
    cache: SysCacheIdentifier::Type,
    keys: (Oid, i16),
    read: impl FnOnce(&T, pg_sys::HeapTuple) -> R,
) -> Option<R> {
    // SAFETY: the tuple is pinned until it is released; the caller vouches for its type.
    unsafe {
        let tuple = pg_sys::SearchSysCache(cache as _, keys.0.into(), keys.1.into(), 0.into(), 0.into());
        if tuple.is_null() {
            return None;
        }
        let result = read(&*pg_sys::heap_tuple_get_struct::<T>(tuple), tuple);
        pg_sys::ReleaseSysCache(tuple);
        Some(result)
    }
}

/// A name as text, one to one in any encoding.
pub fn text(name: &pg_sys::NameData) -> String {
    let bytes: Vec<u8> = name.data.iter().take_while(|&&byte| byte != 0).map(|&byte| byte as u8).collect();
    String::from_utf8(bytes).unwrap_or_else(|error| error.as_bytes().iter().map(|&byte| char::from(byte)).collect())
}

/// Reads every row of a catalog.
///
/// # Safety
/// `T` is the fixed part of that catalog's rows.
pub unsafe fn rows<T, R>(catalog: Oid, read: impl Fn(&T) -> R) -> Vec<R> {
    // SAFETY: each tuple is valid until the next is fetched; the caller vouches for its type.
    unsafe {
        let relation = pg_sys::table_open(catalog, pg_sys::AccessShareLock as _);
        let scan = pg_sys::table_beginscan_catalog(relation, 0, std::ptr::null_mut());
        let tuples = std::iter::repeat_with(|| pg_sys::heap_getnext(scan, pg_sys::ScanDirection::ForwardScanDirection));
        let tuples = tuples.take_while(|tuple| !tuple.is_null());
        let rows = tuples.map(|tuple| read(&*pg_sys::heap_tuple_get_struct::<T>(tuple))).collect();
        pg_sys::heap_endscan(scan);
        pg_sys::table_close(relation, pg_sys::AccessShareLock as _);
        rows
    }
}

/// Copies a list of OIDs.
///
/// # Safety
/// `list` is NIL or a list of OIDs.
pub unsafe fn oids(list: *mut pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}
