//! A table's primary key, from the relation cache, as cheaply as can be: every simple statement asks.

use super::nodes::{Ptr, members};
use pgrx::pg_sys::{self, IndexAttrBitmapKind};

// They share one guard.
unsafe extern "C-unwind" {
    fn table_open(table: pg_sys::Oid, lock: pg_sys::LOCKMODE) -> pg_sys::Relation;
    fn table_close(table: pg_sys::Relation, lock: pg_sys::LOCKMODE);
    fn RelationGetIndexAttrBitmap(table: pg_sys::Relation, kind: IndexAttrBitmapKind::Type) -> *mut pg_sys::Bitmapset;
}

impl Ptr<pg_sys::RangeTblEntry> {
    /// The numbers of the key's columns. `None` if this is no table, or it has no primary key.
    #[inline]
    pub fn primary_key(self) -> Option<impl Iterator<Item = i16>> {
        if self.rtekind != pg_sys::RTEKind::RTE_RELATION {
            return None;
        }
        // SAFETY: the parser has locked the table, and the closure holds nothing with a destructor.
        let key = unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                let table = table_open(self.relid, pg_sys::NoLock as _);
                let key = RelationGetIndexAttrBitmap(table, IndexAttrBitmapKind::INDEX_ATTR_BITMAP_PRIMARY_KEY);
                table_close(table, pg_sys::NoLock as _);
                key
            })
        };
        // SAFETY: the set is our own copy.
        let members = (!key.is_null()).then(|| unsafe { members(key) })?;
        Some(members.map(|member| (member as i32 + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16))
    }
}
