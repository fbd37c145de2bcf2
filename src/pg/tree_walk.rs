//! Goes through a query's or an expression's tree one node at a time, subqueries included.

use super::nodes::{Node, Ptr};
use super::{compat, memory};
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
        // SAFETY: each walker gets the kind of node that it takes. pgrx guards the calls; a second guard around them would
        // meet the first one's panic, and abort.
        unsafe {
            match self.type_ {
                NodeTag::T_RangeTblEntry => false,
                NodeTag::T_Query => pg_sys::query_tree_walker(self.raw().cast(), Some(visit), context, FLAGS as i32),
                _ => pg_sys::expression_tree_walker(self.raw(), Some(visit), context),
            }
        };
    }
}

type Replacer<'a> = &'a mut dyn FnMut(Node) -> Option<Node>;

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn replace(node: *mut pg_sys::Node, context: *mut c_void) -> *mut pg_sys::Node {
    // SAFETY: the mutator passes null or a node, and the context that `replacing` gave it.
    unsafe {
        match Node::new(node).and_then(|node| (*context.cast::<Replacer>())(node)) {
            Some(replacement) => replacement.raw(),
            None => pg_sys::ffi::pg_guard_ffi_boundary(|| compat::expression_tree_mutator(node, replace, context)),
        }
    }
}

impl Node {
    pub fn children(self) -> Vec<Node> {
        let mut children = Vec::new();
        self.visit_children(|child| children.push(child));
        children
    }

    /// Visits this node and all below it, each with the number of queries that have been entered to reach it.
    pub fn visit_all(self, visitor: &mut dyn FnMut(Node, u32)) {
        fn descend(node: Node, depth: u32, visitor: &mut dyn FnMut(Node, u32)) {
            memory::check_stack_depth();
            visitor(node, depth);
            let depth = depth + u32::from(node.type_ == NodeTag::T_Query);
            node.visit_children(|child| descend(child, depth, visitor));
        }
        descend(self, 0, visitor);
    }

    /// The uses of columns of the block that this node is a part of, in its subqueries too.
    pub fn column_uses(self) -> Vec<Ptr<pg_sys::Var>> {
        let mut uses = Vec::new();
        self.visit_all(&mut |node, depth| {
            uses.extend(node.downcast::<pg_sys::Var>().filter(|column| column.varlevelsup == depth));
        });
        uses
    }

    /// A copy of an expression, with the parts that `replacer` has others for. Subqueries are shared, and not entered.
    pub fn replacing(self, mut replacer: impl FnMut(Node) -> Option<Node>) -> Node {
        let mut replacer: Replacer = &mut replacer;
        // SAFETY: the context outlives the walk, and the boundary turns an error back into a panic.
        unsafe { Node::of(pg_sys::ffi::pg_guard_ffi_boundary(|| replace(self.raw(), (&raw mut replacer).cast()))) }
    }

    /// A deep copy, in the current memory context.
    pub fn copy(self) -> Node {
        // SAFETY: the copy of a node is a node.
        unsafe { Node::of(pg_sys::copyObjectImpl(self.raw().cast()).cast()) }
    }
}
