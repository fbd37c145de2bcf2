//! The operands of conditions, read in place.

use super::nodes::{Node, Ptr, items};
use pgrx::pg_sys::{self, Oid};

/// `None` for a prefix operator.
pub fn of_operator(call: Ptr<pg_sys::OpExpr>) -> Option<(Node, Node)> {
    // SAFETY: the arguments are a list of expressions, which live as long as the call.
    let mut arguments = unsafe { items(call.args) };
    arguments.next().zip(arguments.next())
}

/// The value and the array.
pub fn of_array_operator(call: Ptr<pg_sys::ScalarArrayOpExpr>) -> Option<(Node, Node)> {
    // SAFETY: as above.
    let mut arguments = unsafe { items(call.args) };
    arguments.next().zip(arguments.next())
}

pub fn of_boolean(logic: Ptr<pg_sys::BoolExpr>) -> impl Iterator<Item = Node> {
    // SAFETY: as above.
    unsafe { items(logic.args) }
}

/// The types that an operator takes on its left and its right. It is an error if it does not exist.
pub fn declared_types(operator: Oid) -> [Oid; 2] {
    let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: it reads the catalog, and fills in both.
    unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
    [left, right]
}
