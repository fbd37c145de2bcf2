//! A long list as a semi join, which can be merged, hashed or probed as any other.
//!
//!     WHERE a IN (1, 2, ...)   =>   WHERE a IN (SELECT unnest(ARRAY[1, 2, ...]))
//!
//! Of a NULL array the first is NULL and the second false, which are the same to a `WHERE`.

use super::Choice;
use crate::pg::query::Query;
use crate::pg::{lookup, make};
use crate::rewrite::block::{Block, is_constant};
use crate::rewrite::joins::Joins;
use crate::rewrite::proofs;
use pgrx::pg_sys::{self, Oid};

/// A shorter list costs too little either way.
const MIN_ELEMENTS: usize = 1000;

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let mut joins = Joins::read(block.query);
    for (at, condition) in joins.conditions.clone().into_iter().enumerate() {
        let Some(test) = condition.downcast::<pg_sys::ScalarArrayOpExpr>().filter(|test| test.useOr) else { continue };
        let Some((operator, arguments)) = condition.operator_arguments() else { continue };
        let [value, list] = arguments[..] else { continue };
        let applies = list.array_elements().is_some_and(|elements| elements >= MIN_ELEMENTS)
            && lookup::get_element_type(list.result_type()) != Oid::INVALID
            && lookup::op_mergejoinable(operator, value.result_type())
            && proofs::is_one_to_one(operator)
            && value.column().is_some()
            && is_constant(list)
            && proofs::has_safe_conditions(block)
            && joins.can_replace(block);
        if applies && choice.takes() {
            let elements = Query::select();
            elements.add_output(make::unnest(list));
            joins.conditions[at] = make::any_row(operator, test.inputcollid, value, elements);
            joins.store(block.query);
            block.query.note_sublink();
            return true;
        }
    }
    false
}
