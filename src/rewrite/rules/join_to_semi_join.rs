//! A join that only tests whether rows exist, as a semi join.
//!
//!     SELECT DISTINCT a.* FROM a JOIN b ON b.k = a.k WHERE p(b)
//!     =>   SELECT DISTINCT a.* FROM a WHERE EXISTS (SELECT FROM b WHERE b.k = a.k AND p(b))
//!
//! Valid if nothing but the conditions reads `b`, and the block ignores repeated rows. Tables that are joined to each
//! other move together.

use super::Choice;
use crate::pg::make;
use crate::pg::nodes::Node;
use crate::rewrite::block::{Block, relations};
use crate::rewrite::joins::{Joins, index_of};
use crate::rewrite::proofs;
use pgrx::pg_sys::RTEKind;

/// The sets of `tables` that conditions connect.
fn connected(tables: &[usize], conditions: &[Node]) -> Vec<Vec<usize>> {
    let mut sets: Vec<Vec<usize>> = tables.iter().map(|&table| vec![table]).collect();
    for read in conditions.iter().map(|&condition| relations(&[condition])) {
        let (joined, rest): (Vec<_>, Vec<_>) = sets.into_iter().partition(|set| set.iter().any(|it| read.contains(it)));
        sets = rest;
        sets.extend(Some(joined.concat()).filter(|set| !set.is_empty()));
    }
    sets
}

fn exists(block: &Block, moved: Joins) -> Node {
    let (tables, query) = (moved.members(), moved.copy().into_query(block.query));
    query.move_below_own_block(1);
    for column in query.join_tree().column_uses().into_iter().filter(|it| !tables.contains(&(it.varno as usize))) {
        column.set_level(column.varlevelsup + 1);
    }
    make::exists(query)
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let (query, joins) = (block.query, Joins::read(block.query));
    if joins.items.len() < 2 || !block.ignores_duplicates() {
        return false;
    }
    let read = relations(&[block.upper_parts(), block.lateral_parts(), joins.on_conditions()].concat());
    let is_unread_table =
        |index: &usize| !read.contains(index) && query.entry_at(*index).rtekind == RTEKind::RTE_RELATION;
    let unread: Vec<usize> = joins.items.iter().filter_map(|&item| index_of(item)).filter(is_unread_table).collect();
    for tables in connected(&unread, &joins.conditions) {
        let (mut moved, mut rest) = (Joins::default(), joins.clone());
        (moved.items, rest.items) =
            joins.items.iter().partition(|&&it| index_of(it).is_some_and(|it| tables.contains(&it)));
        (moved.conditions, rest.conditions) = joins
            .conditions
            .iter()
            .partition(|&&condition| relations(&[condition]).iter().any(|it| tables.contains(it)));
        if rest.items.is_empty() || !joins.can_replace(block) || !proofs::has_safe_conditions(block) || !choice.takes()
        {
            continue;
        }
        rest.conditions.push(exists(block, moved));
        for table in tables {
            query.retire_entry(table);
        }
        rest.store(query);
        query.note_sublink();
        return true;
    }
    false
}
