//! The indexes and foreign keys that the planner knows of. Their lists do not change during planning, so they are read
//! in place.

use super::nodes::{Ptr, items};
use super::optimizer::{Index, Rel, Root};
use pgrx::pg_sys::ForeignKeyOptInfo;

/// The indexes that cover every row.
pub fn whole_indexes(rel: Rel) -> impl Iterator<Item = Index> {
    // SAFETY: the list holds the relation's indexes.
    unsafe { items(rel.indexlist) }.filter(|index: &Index| index.indpred.is_null())
}

/// An index's key columns by number; 0 stands for an expression.
pub fn key_columns(index: Index) -> impl Iterator<Item = i16> {
    // SAFETY: `indexkeys` has an entry for each column.
    (0..index.nkeycolumns as usize).map(move |at| unsafe { *index.indexkeys.add(at) } as i16)
}

/// The foreign keys between a query block's tables.
pub fn foreign_keys(root: Root) -> impl Iterator<Item = Ptr<ForeignKeyOptInfo>> {
    // SAFETY: the list is of this type.
    unsafe { items(root.fkey_list) }
}
