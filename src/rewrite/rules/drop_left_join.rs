//! Drops a left join of which nothing is read, where repeated rows do not matter.
//!
//!     SELECT DISTINCT a.x FROM a LEFT JOIN b ON ...   =>   SELECT DISTINCT a.x FROM a
//!
//! A left join keeps each row of its left side at least once. The server drops one only if that is exactly once. The table
//! keeps its entry, and with it its privilege check, its lock and its hold on the cached plan.

use super::Choice;
use crate::pg::nodes::Node;
use crate::rewrite::block::{Block, relations};
use crate::rewrite::joins::{Joins, index_of};
use pgrx::pg_sys::{NodeTag, RTEKind};

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let query = block.query;
    if query.distinctClause.is_null() && !query.is_grouped() {
        return false;
    }
    let joins = Joins::read(query);
    if joins.left.is_empty() {
        return false;
    }
    let parts = [block.upper_parts(), block.lateral_parts(), joins.conditions.clone()].concat();
    let read = relations(&parts);
    for (at, join) in joins.left.iter().enumerate() {
        let Some(right) = index_of(join.right).filter(|right| !read.contains(right)) else { continue };
        let mut rest = joins.clone();
        rest.left.remove(at);
        // A subquery in the condition needs its own privileges.
        let has_subquery = |on: Node| on.any(|node| node.type_ == NodeTag::T_SubLink);
        if query.entry_at(right).rtekind == RTEKind::RTE_RELATION
            && !join.on.is_some_and(has_subquery)
            && !relations(&rest.on_conditions()).contains(&right)
            && block.ignores_duplicates()
            && joins.can_replace(block)
            && choice.takes()
        {
            rest.store(query);
            return true;
        }
    }
    false
}
