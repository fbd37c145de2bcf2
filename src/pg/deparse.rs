//! Prints a query that we have changed. The server's printer relies on more than its planner does.

use super::nodes::{Node, Ptr};
use super::query::Query;
use super::{encoding, memory};
use pgrx::pg_sys::{self, RTEKind};
use std::ffi::CStr;
use std::ptr::null_mut;

/// Gives each join an entry after those of its inputs, and no name.
fn renumber_joins(query: Query, item: Node) {
    memory::check_stack_depth();
    let Some(join) = item.downcast::<pg_sys::JoinExpr>() else { return };
    for side in join.sides() {
        renumber_joins(query, side);
    }
    let (old, new) = (join.rtindex as usize, query.add_unused_entry());
    // SAFETY: the entry moves whole, and all that refers to it follows.
    unsafe {
        let entry = pg_sys::RangeTblEntry { alias: null_mut(), join_using_alias: null_mut(), ..*query.entry_at(old) };
        query.entry_at(new).raw().write(entry);
        ((*join.raw()).alias, (*join.raw()).join_using_alias) = (null_mut(), null_mut());
        query.retire_entry(old);
        pg_sys::ChangeVarNodes(query.raw().cast(), old as i32, new as i32, 0);
    }
}

impl Query {
    /// As SQL. What policies add is not shown.
    pub fn to_sql(self) -> String {
        let (copy, mut blocks) = (self.copy(), Vec::new());
        copy.to_node().visit_all(&mut |node, _| {
            blocks.extend(node.downcast::<pg_sys::Query>());
            // The join by whose name the user wrote a column may be gone.
            if let Some(column) = node.downcast::<pg_sys::Var>() {
                // SAFETY: plain numbers.
                unsafe {
                    ((*column.raw()).varnosyn, (*column.raw()).varattnosyn) = (column.varno as u32, column.varattno)
                };
            }
        });
        for block in blocks {
            let from = block.join_tree().downcast::<pg_sys::FromExpr>().map(Ptr::<pg_sys::FromExpr>::members);
            for item in from.unwrap_or_default() {
                renumber_joins(block, item);
            }
            // A view has no alias of its own, and would be printed without any.
            for entry in block.range_table().filter(|it| it.rtekind == RTEKind::RTE_SUBQUERY && it.alias.is_null()) {
                // SAFETY: every entry has a name.
                unsafe { (*entry.raw()).alias = pg_sys::makeAlias((*entry.eref).aliasname, null_mut()) };
            }
        }
        // SAFETY: it returns a C string.
        encoding::from_server(unsafe { CStr::from_ptr(pg_sys::pg_get_querydef(copy.raw(), true)) }.to_bytes())
    }
}
