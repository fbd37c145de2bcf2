//! A bound from a keyset cursor's `OR`, with which an index scan can start at the page.
//!
//!     WHERE a > x OR (a = y AND id > z) ORDER BY a LIMIT n   =>   WHERE (...) AND a >= LEAST(x, y) ORDER BY a LIMIT n
//!
//! Each arm implies the bound, by the order of one operator family under one collation. An arm whose value is NULL holds
//! for no row, and `LEAST` skips it. The `OR` stays, so directions and NULLs need no further care.

use super::Choice;
use crate::pg::expression::Comparison;
use crate::pg::nodes::Node;
use crate::pg::{lookup, make};
use crate::rewrite::block::{Block, is_constant};
use crate::rewrite::joins::Joins;
use crate::rewrite::proofs;
use pgrx::pg_sys::{self, MinMaxOp, Oid};

const AT_MOST: i32 = pg_sys::BTLessEqualStrategyNumber as i32;
const EQUAL: i32 = pg_sys::BTEqualStrategyNumber as i32;
const AT_LEAST: i32 = pg_sys::BTGreaterEqualStrategyNumber as i32;

/// The part of an arm that implies `key >= value` or `key <= value`, with the key on its left.
fn bound_in(arm: Node, key: Node, family: Oid, direction: i32) -> Option<Comparison> {
    let ways = arm.and_parts().into_iter().filter_map(Node::comparison).flat_map(|it| [it.commuted(), Some(it)]);
    ways.flatten().find(|comparison| {
        let strategy = lookup::get_op_opfamily_strategy(comparison.operator, family);
        let is_bound = if direction == AT_LEAST { strategy >= EQUAL } else { (1..=EQUAL).contains(&strategy) };
        is_bound && comparison.left.without_relabel().equals(key) && is_constant(comparison.right)
    })
}

fn implied_bound(arms: &[Node], key: Node, direction: i32) -> Option<Node> {
    let family = lookup::order_family(key.result_type());
    let bounds: Vec<Comparison> =
        arms.iter().map(|&arm| bound_in(arm, key, family, direction)).collect::<Option<_>>()?;
    let first = &bounds[0];
    let types = lookup::operand_types(first.operator);
    let is_like_first = |other: &Comparison| {
        lookup::operand_types(other.operator) == types
            && other.collation == first.collation
            && other.right.result_type() == first.right.result_type()
    };
    // A list of equalities has better ways to use an index.
    let is_range = |bound: &Comparison| lookup::get_op_opfamily_strategy(bound.operator, family) != EQUAL;
    let operator = lookup::get_opfamily_member(family, types[0], types[1], direction as i16);
    if !bounds.iter().all(is_like_first) || !bounds.iter().any(is_range) || operator == Oid::INVALID {
        return None;
    }
    let value = if bounds.iter().all(|bound| bound.right.equals(first.right)) {
        first.right.copy()
    } else if types[0] == types[1] && lookup::order_family(first.right.result_type()) == family {
        let values: Vec<Node> = bounds.iter().map(|bound| bound.right.copy()).collect();
        let extreme = if direction == AT_LEAST { MinMaxOp::IS_LEAST } else { MinMaxOp::IS_GREATEST };
        make::extreme(extreme, first.collation, &values)
    } else {
        return None;
    };
    Some(make::comparison(operator, first.collation, first.left.copy(), value))
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let query = block.query;
    if query.limit().is_none() || query.sortClause.is_null() || query.where_clause().is_none() {
        return false;
    }
    let joins = Joins::read(query);
    for arms in joins.conditions.iter().map(|condition| condition.or_arms()).filter(|arms| arms.len() > 1) {
        let Some(key) = query.sort_keys().first().and_then(|&key| joins.item_column(block.ungrouped(key))) else {
            break;
        };
        let Some(bound) = [AT_LEAST, AT_MOST].into_iter().find_map(|way| implied_bound(&arms, key.as_node(), way))
        else {
            continue;
        };
        let is_new = !joins.conditions.iter().any(|condition| condition.equals(bound));
        if is_new && proofs::are_safe(block, &[bound]) && choice.takes() {
            query.add_condition(bound);
            return true;
        }
    }
    false
}
