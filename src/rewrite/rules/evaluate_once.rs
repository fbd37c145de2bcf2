//! Computes a stable expression without columns once, instead of for each row. It also applies to policies.
//!
//!     WHERE owner = current_setting('app.user')   =>   WHERE owner = (SELECT current_setting('app.user'))
//!
//! The subquery runs when its value is first needed, except that workers are handed theirs at the start. So in a parallel
//! plan only a comparison's operand is taken, which the server has computed anyway in order to estimate the comparison.

use super::Choice;
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::pg::{lookup, make, memory};
use crate::rewrite::block::{Block, is_constant};
use pgrx::pg_sys::{self, CoercionForm, NodeTag::*};

/// The clock, and casts between time zones, cost about as much as reading a parameter.
fn is_worth_keeping(expression: Node) -> bool {
    let is_costly_call = |node: Node| {
        node.downcast::<pg_sys::FuncExpr>().is_some_and(|call| {
            let is_clock = call.args.is_null() && lookup::builtin_name(call.funcid).is_some();
            let is_stable = lookup::func_volatile(call.funcid) as u8 == pg_sys::PROVOLATILE_STABLE;
            is_stable && !is_clock && call.funcformat == CoercionForm::COERCE_EXPLICIT_CALL
        })
    };
    // A subquery cannot return a value of a type such as `record` or `unknown` as it is.
    is_constant(expression) && expression.any(is_costly_call) && !lookup::is_pseudo_type(expression.result_type())
}

fn find(condition: Node, is_parallel: bool, found: &mut Vec<Node>) {
    memory::check_stack_depth();
    if is_constant(condition) {
        // The server tests a whole condition of this kind once by itself.
        return;
    }
    if let (Some((_, operands)), T_OpExpr | T_ScalarArrayOpExpr) = (condition.operator_arguments(), condition.type_) {
        let is_early = |operand: Node| is_parallel && operand.any(|node| node.type_ == T_Param);
        return found.extend(operands.into_iter().filter(|&operand| is_worth_keeping(operand) && !is_early(operand)));
    }
    let arms = condition.or_arms();
    if arms.len() > 1 && !is_parallel {
        found.extend(arms.into_iter().filter(|&arm| is_worth_keeping(arm)));
    }
    if matches!(condition.type_, T_BoolExpr | T_FromExpr | T_JoinExpr | T_List) {
        for part in condition.children() {
            find(part, is_parallel, found);
        }
    }
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let (query, mut found) = (block.query, Vec::new());
    for part in query.range_table().flat_map(|entry| entry.policies()).chain([query.join_tree()]) {
        find(part, choice.facts.is_parallel, &mut found);
    }
    if found.is_empty() || !choice.takes() {
        return false;
    }
    query.replace_in_conditions(|node| {
        let once = found.contains(&node).then(Query::select)?;
        once.add_output(node);
        Some(make::scalar_subquery(once))
    });
    query.note_sublink();
    true
}
