//! An index, as the planner sees it.

use super::{Index, Rel};
use crate::pg::nodes::{Node, items};
use pgrx::pg_sys;

/// One key column of an index.
#[derive(Clone, Copy)]
pub struct IndexColumn {
    /// The table's column, or 0 for an expression.
    pub column: i16,
    pub family: pg_sys::Oid,
    pub input_type: pg_sys::Oid,
    pub collation: pg_sys::Oid,
}

impl Index {
    pub fn is_btree(self) -> bool {
        self.relam == pg_sys::BTREE_AM_OID
    }

    /// What the index holds in a column, counted from 1.
    pub fn expression(self, column: i16) -> Option<Node> {
        // SAFETY: the field is a list of target entries, each with an expression.
        unsafe { Node::new(items::<pg_sys::TargetEntry>(self.indextlist).find(|it| it.resno == column)?.expr.cast()) }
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
    /// Whether an index on this column alone keeps its values unique.
    pub fn has_unique_index(self, column: i16) -> bool {
        // SAFETY: it only reads the relation's indexes.
        unsafe { pg_sys::has_unique_index(self.raw(), column) }
    }
}
