//! Has a query read one partition in place of its parent.

use super::nodes::{Node, list_of};
use super::query::Query;
use super::{compat, lookup};
use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn get_partition_qual_relid(partition: Oid) -> *mut pg_sys::Node;
}

impl Query {
    /// A copy whose entry `index` is one of that entry's partitions, which must be locked. The query must read only the
    /// table's own columns, and some other entry must go on asking for the privileges on the parent.
    pub fn on_partition(self, index: usize, partition: Oid) -> Query {
        let query = self.copy();
        let (entry, parent) = (query.entry_at(index), self.entry_at(index).relid);
        let parts = query.to_node().children().into_iter();
        // SAFETY: a partition has a column of each of its parent's names. The entry gets a name for each of its own.
        unsafe {
            for column in parts.flat_map(Node::column_uses).filter(|column| column.varno as usize == index) {
                let number = lookup::column_of_child(parent, column.varattno, partition);
                column.redirect(index, number as usize);
            }
            let name = pg_sys::get_rel_name(partition);
            let columns =
                (1..).map(|number| pg_sys::get_attname(partition, number, true)).take_while(|it| !it.is_null());
            let names = columns.map(|name| Node::of(pg_sys::makeString(name).cast()));
            let (eref, kind) = (pg_sys::makeAlias(name, list_of(names)), lookup::get_rel_relkind(partition));
            let entry = &mut *entry.raw();
            (entry.relid, entry.relkind, entry.alias, entry.eref) = (partition, kind, null_mut(), eref);
        }
        compat::waive_privileges(query, entry);
        query
    }

    /// Whether its conditions rule out all rows of entry `index`, by that partition's bounds.
    pub fn excludes_partition(self, index: usize) -> bool {
        let Some(conditions) = self.where_clause() else { return false };
        let partition = self.entry_at(index).relid;
        // SAFETY: the partition is locked, and its bounds are null or a new expression on entry 1. The rest only reads.
        unsafe {
            let Some(bounds) = Node::new(pg_guard_ffi_boundary(|| get_partition_qual_relid(partition))) else {
                return false;
            };
            let [bounds, conditions] =
                [bounds, conditions].map(|it| Node::of(pg_sys::eval_const_expressions(null_mut(), it.raw())).copy());
            pg_sys::ChangeVarNodes(bounds.raw(), 1, index as i32, 0);
            pg_sys::predicate_refuted_by(list_of([bounds]), list_of([conditions]), false)
        }
    }
}
