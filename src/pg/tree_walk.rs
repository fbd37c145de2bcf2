//! Goes through a query's or an expression's tree one node at a time, subqueries included.

use super::nodes::Node;
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::c_void;

type Visitor<'a> = &'a mut dyn FnMut(Node);

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn visit(node: *mut pg_sys::Node, context: *mut c_void) -> bool {
    // SAFETY: the walkers pass null or a node, and the context that `visit_children` gave them.
    unsafe {
        if let Some(node) = Node::new(node) {
            (*context.cast::<Visitor>())(node);
        }
    }
    false
}

impl Node {
    /// A query's children are its expressions, its sort and group clauses, and each range table entry with its parts.
    pub fn visit_children(self, mut visitor: impl FnMut(Node)) {
        const FLAGS: u32 =
            pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_EXAMINE_SORTGROUP | pg_sys::QTW_IGNORE_JOINALIASES;
        let mut visitor: Visitor = &mut visitor;
        let context = (&raw mut visitor).cast();
        // SAFETY: each walker gets the kind of node that it takes, and the boundary turns an error back into a panic.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| match self.type_ {
                NodeTag::T_RangeTblEntry => false,
                NodeTag::T_Query => pg_sys::query_tree_walker(self.raw().cast(), Some(visit), context, FLAGS as i32),
                _ => pg_sys::expression_tree_walker(self.raw(), Some(visit), context),
            })
        };
    }
}
