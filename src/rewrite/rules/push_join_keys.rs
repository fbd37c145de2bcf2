//! Pushes a join's keys into a subquery that groups, has `DISTINCT` or windows, or is a set operation.
//!
//!     FROM a JOIN (SELECT k, sum(x) FROM b GROUP BY k) v ON v.k = a.k
//!     =>   FROM a JOIN LATERAL (SELECT * FROM (SELECT k, sum(x) FROM b GROUP BY k) v WHERE v.k = a.k OFFSET 0) v ON true
//!
//! This only moves the join's condition to the subquery's rows. The server then takes it below the grouping, as far as its own
//! rules allow. `OFFSET 0` keeps it from merging the new block back into the join.

use super::Choice;
use crate::pg::expression::Comparison;
use crate::pg::make;
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::rewrite::block::{Block, relations};
use crate::rewrite::joins::{Joins, index_of};
use crate::rewrite::proofs;
use pgrx::pg_sys::{self, NodeTag};

/// Whether the server plans it apart, and can take a condition into it.
fn is_candidate(query: Query) -> bool {
    let is_apart = !query.groupClause.is_null()
        || !query.distinctClause.is_null()
        || query.hasWindowFuncs
        || !query.setOperations.is_null();
    is_apart && query.limits().next().is_none()
}

/// The equalities of the subquery's columns, on the left, with columns of items that depend on no other.
fn keys(block: &Block, joins: &Joins, inner: &Block, index: usize, conditions: &[Node]) -> Vec<(Node, Comparison)> {
    let is_key = |key: &Comparison| {
        let (Some(own), Some(other)) = (key.left.column(), joins.item_column(key.right)) else { return false };
        let output = inner.query.outputs().get(own.varattno as usize - 1).copied();
        own.varno as usize == index
            && other.varno as usize != index
            && !block.entry_of(other).lateral
            && own.varcollid == key.collation
            && output.is_some_and(|it| !it.any(|node| matches!(node.type_, NodeTag::T_Aggref | NodeTag::T_WindowFunc)))
    };
    let key = |&condition: &Node| {
        let written = proofs::equality(condition).filter(|_| proofs::are_safe(block, &[condition]))?;
        Some((condition, [written.commuted(), Some(written)].into_iter().flatten().find(is_key)?))
    };
    conditions.iter().filter_map(key).collect()
}

fn push(block: &Block, index: usize, subquery: Query, keys: &[Comparison]) {
    let filtered = subquery.wrapped();
    let outputs = filtered.outputs();
    let inside = |node: Node| node.downcast::<pg_sys::Var>().map(|column| outputs[column.varattno as usize - 1].copy());
    let equal = |key: &Comparison| {
        make::comparison(key.operator, key.collation, key.left.replacing(inside), key.right.seen_from_below())
    };
    filtered.set_where(&keys.iter().map(equal).collect::<Vec<_>>());
    filtered.fence();
    block.query.entry_at(index).set_subquery(filtered, true);
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let mut joins = Joins::read(block.query);
    let as_items = joins.items.iter().map(|&item| (item, joins.conditions.clone()));
    let as_right_sides = joins.left.iter().map(|join| (join.right, join.on.map(Node::and_parts).unwrap_or_default()));
    for (item, conditions) in as_items.chain(as_right_sides).collect::<Vec<_>>() {
        let Some(index) = index_of(item) else { continue };
        let entry = block.query.entry_at(index);
        let Some(subquery) =
            entry.subquery().filter(|&it| is_candidate(it) && !entry.lateral && !entry.security_barrier)
        else {
            continue;
        };
        let (moved, keys): (Vec<Node>, Vec<Comparison>) =
            keys(block, &joins, &block.child(subquery), index, &conditions).into_iter().unzip();
        // It goes after the items that it reads, so nothing may need it earlier.
        let is_free = || !relations(&block.lateral_parts()).contains(&index) && joins.can_replace(block);
        // The fence keeps out the other conditions, by which the server would have spared it some rows.
        let is_filtered = || {
            let tests =
                joins.conditions.iter().copied().chain(joins.on_conditions().into_iter().flat_map(Node::and_parts));
            let is_outermost = block.parent.is_none() && block.query.having().is_none();
            !is_outermost || tests.filter(|&test| relations(&[test]).contains(&index)).count() > keys.len()
        };
        let is_safe = || !is_filtered() || proofs::is_safe_block(&block.child(subquery));
        if keys.is_empty() || !is_free() || !is_safe() || !proofs::is_safe_to_merge(block) || !choice.takes() {
            continue;
        }
        push(block, index, subquery, &keys);
        joins.conditions.retain(|condition| !moved.contains(condition));
        if let Some(join) = joins.left.iter_mut().find(|join| join.right == item) {
            let rest: Vec<Node> = conditions.into_iter().filter(|condition| !moved.contains(condition)).collect();
            join.on = Some(make::and(&rest).unwrap_or_else(make::truth));
        }
        joins.items.sort_by_key(|&other| other == item);
        joins.store(block.query);
        return true;
    }
    false
}
