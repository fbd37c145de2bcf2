//! Subqueries that aggregate all their rows into one.

use super::block::Block;
use super::proofs;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::query::Query;
use pgrx::pg_sys::{self, NodeTag};

/// Whether it does nothing else, and so gives exactly one row.
pub fn is_plain(query: Query) -> bool {
    proofs::is_one_group(query)
        && query.having().is_none()
        && query.limits().next().is_none()
        && !query.hasWindowFuncs
        && query.sortClause.is_null()
        && query.distinctClause.is_null()
}

/// The aggregates in its select list, unless that has anything else that belongs to a block.
pub fn in_outputs(query: Query) -> Option<Vec<Node>> {
    let (mut aggregates, mut is_movable) = (Vec::new(), true);
    query.target_list_node()?.replacing(|node| {
        let call = node.downcast::<pg_sys::Aggref>();
        is_movable &= call.is_none_or(|call| call.agglevelsup == 0);
        is_movable &= !matches!(node.type_, NodeTag::T_Var | NodeTag::T_SubLink | NodeTag::T_GroupingFunc);
        aggregates.extend(call.map(Ptr::as_node));
        call.map(Ptr::as_node)
    });
    is_movable.then_some(aggregates)
}

/// Whether the block would raise no error on any row, if it gave these aggregates alone.
pub fn are_safe(block: &Block, aggregates: &[Node]) -> bool {
    let bare = block.query.copy();
    bare.clear_outputs();
    for aggregate in aggregates {
        bare.add_output(aggregate.copy());
    }
    proofs::is_safe_block(&Block { query: bare, ..*block })
}
