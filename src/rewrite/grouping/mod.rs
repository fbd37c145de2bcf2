//! A block that aggregates, for the rules that move or drop its grouping. `cardinal_core::grouping` decides what is valid
//! and what pays.

mod build;
mod partial;
mod shape;
mod sizes;

pub use shape::Shape;

use super::block::{Block, sublinks};
use super::proofs;
use crate::pg::nodes::{Node, Ptr};
use cardinal_core::grouping::{Aggregate, Placement, Plan};
use partial::{Kind, Part};
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::CStr;

/// The alias of each subquery that groups below a join.
const PARTIAL_GROUPS: &CStr = c"partial groups";

/// A block that could do with one row for each group of like rows, if that came with their number.
pub struct Aggregation {
    pub shape: Shape,
    /// One for each of the shape's aggregates.
    parts: Vec<Part>,
}

/// The block's own aggregates. `None` if one is in a subquery.
fn calls(block: &Block) -> Option<Vec<Ptr<pg_sys::Aggref>>> {
    let (mut calls, mut is_nested) = (Vec::<Ptr<pg_sys::Aggref>>::new(), false);
    for part in block.upper_parts() {
        part.visit_all(&mut |node, depth| {
            let call = node.downcast::<pg_sys::Aggref>().filter(|call| call.agglevelsup == depth);
            is_nested |= depth > 0 && (call.is_some() || node.type_ == NodeTag::T_GroupingFunc);
            calls.extend(call.filter(|_| calls.iter().all(|known| !known.as_node().equals(node))));
        });
    }
    (!is_nested).then_some(calls)
}

impl Aggregation {
    pub fn read(block: &Block) -> Option<Aggregation> {
        let query = block.query;
        let is_distinct = !query.distinctClause.is_null() && !query.hasDistinctOn && !query.hasWindowFuncs;
        // A key that returns a set multiplies the rows after the joins.
        let multiplies = || query.group_keys().iter().any(|&(key, _)| block.ungrouped(key).returns_set());
        if (!query.is_grouped() && !is_distinct) || (query.hasTargetSRFs && multiplies()) {
            return None;
        }
        let parts: Vec<Part> = calls(block)?.into_iter().map(Part::of).collect::<Option<Vec<_>>>()?.concat();
        let mut shape = Shape::read(block)?;
        for part in &parts {
            let columns = shape.add_columns(block, &part.inputs());
            let can_move = sublinks(&part.inputs()).is_empty() && proofs::are_safe(block, &part.inputs());
            let placement = match part.kind {
                _ if !can_move => Placement::Top,
                Kind::Whole => Placement::Top,
                Kind::DistinctCount => match part.argument.and_then(|argument| shape.column_of(argument)) {
                    Some(column) => Placement::DistinctCount(Some(column)),
                    // A missing row could have a value too.
                    None if shape.reads_left_join(&columns) => Placement::Top,
                    None => Placement::DistinctCount(None),
                },
                _ => Placement::Split,
            };
            shape.block.aggregates.push(Aggregate { columns, placement });
        }
        Some(Aggregation { shape, parts })
    }

    /// Whether it is, or reads, a subquery that groups below a join.
    pub fn is_partial(block: &Block) -> bool {
        let own = block.parent.zip(block.index).map(|(parent, index)| parent.query.entry_at(index));
        own.into_iter().chain(block.query.range_table()).any(|entry| entry.name() == PARTIAL_GROUPS)
    }

    /// Whether each aggregate is 0 for a row of weight 0, or takes nothing from such a row.
    pub fn counts_or_reads_columns(&self) -> bool {
        let mut all = self.parts.iter().zip(&self.shape.block.aggregates);
        all.all(|(part, aggregate)| part.kind == Kind::Count || !aggregate.columns.is_empty())
    }

    /// Whether an aggregate picks a value by a collation.
    pub fn compares_text(&self) -> bool {
        self.parts.iter().any(|part| part.kind == Kind::Idempotent && part.call.aggcollid != pg_sys::Oid::INVALID)
    }

    /// Whether its conditions raise no error on rows that a join would have dropped before them.
    pub fn may_reorder(&self, block: &Block) -> bool {
        let on_keys = |condition: &Node| !condition.any(|node| node.type_ == NodeTag::T_Aggref);
        let having = block.query.having().into_iter().flat_map(Node::and_parts).filter(on_keys).collect();
        proofs::are_safe_in_any_order(block, &[self.shape.joins.later_conditions(block), having].concat())
    }

    /// Whether the block can do without its own grouping, once it has these.
    ///
    /// `HAVING` then goes among the joins' conditions, and the block may be merged into those around it. Both compute
    /// aggregates for rows that a join may yet drop, where a product of weights could overflow.
    pub fn may_ungroup(&self, block: &Block, plan: &Plan) -> bool {
        let query = block.query;
        let is_merged = block.parent.is_some();
        let is_safe = || {
            let early: Vec<Node> =
                query.having().into_iter().chain(query.target_list_node().filter(|_| is_merged)).collect();
            let mut above = block.ancestors().skip(1);
            (early.is_empty() || plan.groupings.len() < 2)
                && proofs::are_safe(block, &early)
                && (query.having().is_none() || proofs::has_safe_conditions(block))
                && above.all(|outer| proofs::are_safe(outer, &[outer.query.join_tree()]))
        };
        let asks_for_grouping = |part: &Node| part.any(|node| node.type_ == NodeTag::T_GroupingFunc);
        // `HAVING count(*) > 1` is how one looks for the duplicates that a damaged index has let in.
        let may_seek_duplicates = plan.groupings.is_empty() && query.having().is_some();
        self.parts.iter().all(|part| part.kind != Kind::Whole)
            && !may_seek_duplicates
            && !block.upper_parts().iter().any(asks_for_grouping)
            && plan.has_one_row_per_group(&self.shape.block)
            && is_safe()
    }
}
