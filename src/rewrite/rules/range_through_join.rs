//! Carries a range through an equality, to a partition key.
//!
//!     WHERE a.day = b.day AND a.day >= x   =>   WHERE a.day = b.day AND a.day >= x AND b.day >= x
//!
//! Valid if both columns have one type, and the two operators one family and one collation. The server does this only for
//! equalities. In a left join's `ON`, the range goes to the right side alone.

use super::Choice;
use crate::pg::expression::Comparison;
use crate::pg::nodes::Node;
use crate::pg::{lookup, make};
use crate::rewrite::block::{Block, is_constant};
use crate::rewrite::joins::{Joins, index_of};
use crate::rewrite::proofs;

fn both_ways(comparison: Comparison) -> impl Iterator<Item = Comparison> {
    [comparison.commuted(), Some(comparison)].into_iter().flatten()
}

/// What the block's ranges and the equalities among `conditions` imply of the partition keys of `tables`, and is not said.
fn implied(block: &Block, joins: &Joins, conditions: &[Node], tables: &[usize]) -> Vec<Node> {
    let mut found: Vec<Node> = Vec::new();
    for equality in conditions.iter().copied().filter_map(proofs::equality).flat_map(both_ways) {
        let (Some(from), Some(to)) = (joins.item_column(equality.left), equality.right.column()) else { continue };
        let is_key = tables.contains(&(to.varno as usize)) && block.entry_of(to).is_partitioned_by(to.varattno);
        if !is_key || from.varno == to.varno || equality.left.result_type() != equality.right.result_type() {
            continue;
        }
        let family = lookup::order_family(equality.left.result_type());
        for range in joins.conditions.iter().filter_map(|condition| condition.comparison()).flat_map(both_ways) {
            let is_range = lookup::op_in_opfamily(range.operator, family)
                && !lookup::op_mergejoinable(range.operator, range.left.result_type());
            if is_range
                && range.collation == equality.collation
                && range.left.equals(equality.left)
                && is_constant(range.right)
            {
                let new = make::comparison(range.operator, range.collation, equality.right.copy(), range.right.copy());
                if !conditions.iter().chain(&found).any(|known| known.equals(new)) && proofs::are_safe(block, &[new]) {
                    found.push(new);
                }
            }
        }
    }
    found
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let is_partitioned = |kind| kind as u8 == pgrx::pg_sys::RELKIND_PARTITIONED_TABLE;
    if !block.query.range_table().any(|entry| is_partitioned(entry.relkind)) {
        return false;
    }
    let mut joins = Joins::read(block.query);
    let items: Vec<usize> = joins.items.iter().copied().filter_map(index_of).collect();
    let ranges = implied(block, &joins, &joins.conditions, &items);
    if !ranges.is_empty() && choice.takes() {
        for range in ranges {
            block.query.add_condition(range);
        }
        return true;
    }
    for at in 0..joins.left.len() {
        let (Some(on), Some(right)) = (joins.left[at].on, index_of(joins.left[at].right)) else { continue };
        let ranges = implied(block, &joins, &on.and_parts(), &[right]);
        // A row that the range will drop now meets the other conditions null-extended.
        if !ranges.is_empty() && joins.can_replace(block) && proofs::has_safe_conditions(block) && choice.takes() {
            joins.left[at].on = make::and(&[on.and_parts(), ranges].concat());
            joins.store(block.query);
            return true;
        }
    }
    false
}
