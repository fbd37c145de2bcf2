//! Drops a join to a parent table of which nothing is read.
//!
//!     SELECT c.x FROM c JOIN p ON p.id = c.parent   =>   SELECT c.x FROM c WHERE c.parent IS NOT NULL
//!
//! Valid if the conditions are exactly a foreign key's, and every parent row is visible. The server does not record that
//! a key was bypassed, so it takes `cardinal.trust_foreign_keys`. The parent keeps its entry, and with it its privilege
//! check, its lock and its hold on the cached plan. In a view, an output that no outer block reads does not count.

use super::Choice;
use crate::pg::constraints::KeyColumn;
use crate::pg::nodes::Node;
use crate::pg::query_parts::Target;
use crate::pg::{make, memory};
use crate::rewrite::block::{Block, relations};
use crate::rewrite::joins::{Joins, index_of};
use crate::rewrite::proofs;
use crate::settings;

/// The targets whose values matter to anything.
fn used_targets(block: &Block) -> Vec<Target> {
    memory::check_stack_depth();
    let query = block.query;
    // The outputs decide which rows there are, or how many.
    let is_plain = query.distinctClause.is_null() && !query.hasTargetSRFs && !query.hasAggs && !query.hasWindowFuncs;
    let (Some(parent), Some(index), true) = (block.parent, block.index, is_plain) else { return query.targets() };
    if !parent.query.setOperations.is_null() || !Joins::read(parent.query).can_replace(parent) {
        return query.targets();
    }
    let outputs = used_targets(parent).into_iter().map(Target::expression).collect();
    let parts = [outputs, parent.grouping_parts(), parent.lateral_parts(), vec![parent.query.join_tree()]].concat();
    let read: Vec<_> =
        parts.iter().flat_map(|part| part.column_uses()).filter(|it| it.varno as usize == index).collect();
    let is_read = |target: &Target| read.iter().any(|column| [0, target.resno].contains(&column.varattno));
    // A subquery in it needs its own privileges.
    let has_subquery = |target: &Target| target.expression().any(|node| node.type_ == pgrx::pg_sys::NodeTag::T_SubLink);
    query.targets().into_iter().filter(|it| it.ressortgroupref != 0 || is_read(it) || has_subquery(it)).collect()
}

/// The child's side of a condition, if it is the equality of this column of the key.
fn child_side(condition: Node, parent: usize, child: usize, key: &KeyColumn) -> Option<Node> {
    let written = proofs::equality(condition)?;
    let is_column = |side: Node, index: usize, number: i16| {
        side.column().is_some_and(|column| (column.varno as usize, column.varattno) == (index, number))
    };
    let found = [written.commuted(), Some(written)].into_iter().flatten().find(|it| {
        it.operator == key.equality && is_column(it.left, parent, key.parent) && is_column(it.right, child, key.child)
    })?;
    // The key is unique, and is checked, under its columns' own collations.
    let has_own_collation = |side: Node| side.without_relabel().collation() == found.collation;
    (has_own_collation(found.left) && has_own_collation(found.right)).then_some(found.right)
}

/// The child's columns, if `conditions` join it to the parent by a foreign key and do nothing else.
fn key_columns(block: &Block, joins: &Joins, parent: usize, conditions: &[Node]) -> Option<Vec<Node>> {
    let others: Vec<usize> = relations(conditions).into_iter().filter(|&index| index != parent).collect();
    let [child] = others[..] else { return None };
    if !joins.members().contains(&child) {
        return None;
    }
    let keys = block.query.entry_at(child).foreign_keys_to(block.query.entry_at(parent));
    keys.iter().filter(|key| key.len() == conditions.len()).find_map(|key| {
        let side_of = |column| conditions.iter().find_map(|&condition| child_side(condition, parent, child, column));
        key.iter().map(side_of).collect()
    })
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let query = block.query;
    if !settings::TRUST_FOREIGN_KEYS.get() {
        return false;
    }
    let mut joins = Joins::read(query);
    if joins.items.len() < 2 || !joins.can_replace(block) {
        return false;
    }
    let used = used_targets(block);
    let outputs = used.iter().map(|target| target.expression()).collect();
    let read = relations(&[outputs, block.grouping_parts(), block.lateral_parts(), joins.on_conditions()].concat());
    for parent in joins.items.clone().into_iter().filter_map(index_of).filter(|index| !read.contains(index)) {
        let entry = query.entry_at(parent);
        if !entry.is_plain_table() || !entry.policies().is_empty() {
            continue;
        }
        let (own, others): (Vec<Node>, Vec<Node>) =
            joins.conditions.iter().partition(|&&condition| relations(&[condition]).contains(&parent));
        let Some(columns) = key_columns(block, &joins, parent, &own) else { continue };
        if !choice.takes() {
            continue;
        }
        for unused in query.targets().into_iter().filter(|target| !used.contains(target)) {
            unused.set_expression(make::null_like(unused.expression()));
        }
        let nullable = columns.into_iter().filter(|&column| !proofs::is_not_null(block, column));
        joins.conditions = others.into_iter().chain(nullable.map(make::is_not_null)).collect();
        joins.items.retain(|&item| index_of(item) != Some(parent));
        joins.store(query);
        return true;
    }
    false
}
