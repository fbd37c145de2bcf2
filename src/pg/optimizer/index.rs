//! An index, as the planner sees it.

use super::{Index, Rel};
use crate::pg::encoding::from_server;
use crate::pg::nodes::{Node, items, list_of};
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

unsafe extern "C-unwind" {
    fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
}

/// One key column of an index.
#[derive(Clone, Copy)]
pub struct IndexColumn {
    /// The table's column, or 0 for an expression.
    pub column: i16,
    pub family: Oid,
    pub input_type: Oid,
    pub collation: Oid,
}

impl Index {
    pub fn is_btree(self) -> bool {
        self.relam == pg_sys::BTREE_AM_OID
    }

    /// Its name and those of the partitioned indexes that it is part of.
    pub fn names(self) -> Vec<String> {
        // SAFETY: catalog look-ups; a name is null or a C string.
        unsafe {
            let parent = |&index: &Oid| {
                pg_sys::get_rel_relispartition(index)
                    .then(|| pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_parent(index, true)))
            };
            let name = |index: Oid| {
                pg_sys::get_rel_name(index).as_ref().map(|name| from_server(CStr::from_ptr(name).to_bytes()))
            };
            std::iter::successors(Some(self.indexoid), parent).filter_map(name).collect()
        }
    }

    /// What the index holds in a column, counted from 1.
    pub fn expression(self, column: i16) -> Option<Node> {
        // SAFETY: the field is a list of target entries, each with an expression.
        unsafe { Node::new(items::<pg_sys::TargetEntry>(self.indextlist).find(|it| it.resno == column)?.expr.cast()) }
    }

    /// Whether one of its keys is this expression.
    pub fn holds(self, expression: Node) -> bool {
        let mut keys = (1..=self.nkeycolumns as i16).filter_map(|column| self.expression(column));
        keys.any(|key| key.without_relabel().equals(expression.without_relabel()))
    }

    /// For a key column of a B-tree.
    pub fn is_descending(self, at: usize) -> bool {
        assert!(self.is_btree() && at < self.nkeycolumns as usize);
        // SAFETY: the array has an entry per key column.
        unsafe { *self.reverse_sort.add(at) }
    }

    pub fn has_nulls_first(self, at: usize) -> bool {
        assert!(self.is_btree() && at < self.nkeycolumns as usize);
        // SAFETY: as above.
        unsafe { *self.nulls_first.add(at) }
    }

    pub fn key_column(self, at: usize) -> Option<IndexColumn> {
        // SAFETY: the arrays have an entry per key column.
        (at < self.nkeycolumns as usize).then(|| unsafe {
            IndexColumn {
                column: *self.indexkeys.add(at) as i16,
                family: *self.opfamily.add(at),
                input_type: *self.opcintype.add(at),
                collation: *self.indexcollations.add(at),
            }
        })
    }
}

impl Rel {
    /// Hides its other indexes from the planner.
    pub fn keep_indexes(self, kept: &[Index]) {
        let mut indexes = self.indexes();
        indexes.retain(|index| kept.contains(index));
        // SAFETY: a list of the relation's own indexes.
        unsafe { (*self.raw()).indexlist = list_of(indexes) };
    }

    /// Whether an index on this column alone keeps its values unique.
    pub fn has_unique_index(self, column: i16) -> bool {
        // SAFETY: it only reads the relation's indexes.
        unsafe { pg_sys::has_unique_index(self.raw(), column) }
    }
}
