//! The tree of a query block's `UNION`, `INTERSECT` and `EXCEPT`.

use super::memory::check_stack_depth;
use super::nodes::{Node, Ptr};
use super::optimizer::Root;
use pgrx::pg_sys::{self, NodeTag};

pub type Operation = Ptr<pg_sys::SetOperationStmt>;

#[derive(Clone, Copy)]
pub enum SetTree {
    /// A subquery, by its range table index.
    Arm(usize),
    Operation(Operation),
}

impl SetTree {
    pub fn of(root: Root) -> Option<SetTree> {
        // SAFETY: the field is null or the tree's top.
        unsafe { Node::new(root.query().setOperations).map(|top| SetTree::at(top)) }
    }

    /// An operation's left and right input.
    pub fn inputs(operation: Operation) -> [SetTree; 2] {
        check_stack_depth();
        // SAFETY: an operation has both its inputs, which are nodes of the tree.
        [operation.larg, operation.rarg].map(|input| unsafe { SetTree::at(Node::of(input)) })
    }

    /// # Safety
    /// `node` is part of such a tree.
    unsafe fn at(node: Node) -> SetTree {
        // SAFETY: the tree has only these two kinds of node.
        unsafe {
            match node.type_ {
                NodeTag::T_RangeTblRef => SetTree::Arm((*node.raw().cast::<pg_sys::RangeTblRef>()).rtindex as usize),
                _ => SetTree::Operation(Ptr::of(node.raw().cast())),
            }
        }
    }
}
