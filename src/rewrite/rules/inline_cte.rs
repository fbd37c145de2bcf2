//! Gives each reader of a shared CTE its own copy, with that reader's filters.
//!
//!     WITH c AS (q) SELECT ... FROM c x, c y WHERE x.year = 1 AND y.year = 2
//!     =>   SELECT ... FROM (SELECT * FROM (q) x WHERE year = 1 OFFSET 0) x, (SELECT * FROM (q) y WHERE year = 2 OFFSET 0) y WHERE ...
//!
//! Valid if the CTE gives the same rows each time. Only filters that can raise no error go into a copy, and `OFFSET 0`
//! keeps the others out. A plain join needs no fence if nothing in it or around it can raise one, and is merged into its
//! readers. A CTE that the user has marked `MATERIALIZED` stays so.

use super::Choice;
use crate::pg::nodes::Node;
use crate::pg::query_parts::Cte;
use crate::rewrite::block::{Block, Column, relations};
use crate::rewrite::joins::Joins;
use crate::rewrite::proofs;
use pgrx::pg_sys::{self, CTEMaterialize, NodeTag};

/// Each copy is planned.
const MAX_READERS: i32 = 8;

/// The conditions of a block that test entry `index` alone.
fn filters(reader: &Block, index: usize) -> Vec<Node> {
    let joins = Joins::read(reader.query);
    let is_foreign = |node: Node| match node.downcast::<pg_sys::Var>() {
        Some(column) => column.varlevelsup > 0 || column.varattno <= 0,
        None => node.type_ == NodeTag::T_SubLink,
    };
    let is_filter = |&it: &Node| relations(&[it]) == [index] && !it.any(is_foreign) && proofs::are_safe(reader, &[it]);
    if joins.has_item(index) { joins.conditions.into_iter().filter(is_filter).collect() } else { Vec::new() }
}

/// Whether `test` holds for an entry that reads the CTE.
fn any_reader(owner: &Block, cte: Cte, mut test: impl FnMut(&Block, usize) -> bool) -> bool {
    owner.any(&mut |reader| {
        let reads = |index: &usize| reader.read_by(*index).is_some_and(|read| read.query == cte.query());
        (1..=reader.query.range_table().count()).filter(reads).any(|index| test(reader, index))
    })
}

fn can_merge(block: &Block, cte: Cte) -> bool {
    let query = cte.query();
    !query.is_grouped()
        && query.distinctClause.is_null()
        && query.setOperations.is_null()
        && proofs::is_safe_block(&block.child(query))
        && !any_reader(block, cte, |reader, _| {
            // A subquery in a condition is merged into the block that has that condition.
            reader.ancestors().any(|outer| !proofs::has_safe_conditions(outer))
        })
}

/// A filter changes the order of the joins below it, and with that the rows that their conditions meet. A condition on a
/// lone subquery's aggregates meets each group in any case.
fn can_filter(block: &Block, cte: Cte) -> bool {
    let tests_only_aggregates = |inner: &Block| {
        let (joins, columns) = (Joins::read(inner.query), inner.query.join_tree().column_uses());
        let is_aggregate = |column: &Column| {
            let outputs = inner.read_by(column.varno as usize).map(|read| read.query.outputs()).unwrap_or_default();
            outputs
                .get((column.varattno as usize).wrapping_sub(1))
                .is_some_and(|output| output.any(|it| it.type_ == NodeTag::T_Aggref))
        };
        joins.members().len() == 1 && columns.iter().all(is_aggregate)
    };
    !block
        .child(cte.query())
        .any(&mut |inner| !proofs::are_safe(inner, &[inner.query.join_tree()]) && !tests_only_aggregates(inner))
}

fn give_copy(reader: &Block, index: usize, cte: Cte, is_merged: bool) {
    let (entry, copy) = (reader.query.entry_at(index), cte.query().copy());
    copy.move_down(entry.ctelevelsup);
    if is_merged {
        return entry.set_subquery(copy, false);
    }
    let filtered = copy.wrapped();
    let outputs = filtered.outputs();
    let inside = |node: Node| node.downcast::<pg_sys::Var>().map(|column| outputs[column.varattno as usize - 1].copy());
    let filters = filters(reader, index);
    filtered.set_where(&filters.iter().map(|filter| filter.replacing(inside)).collect::<Vec<_>>());
    filtered.fence();
    entry.set_subquery(filtered, false);
    // Tested again outside, a filter would count twice in the estimates.
    let mut joins = Joins::read(reader.query);
    if joins.can_replace(reader) {
        joins.conditions.retain(|condition| !filters.contains(condition));
        joins.store(reader.query);
    }
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    for cte in block.query.ctes() {
        let applies = cte.ctematerialized == CTEMaterialize::CTEMaterializeDefault
            && (2..=MAX_READERS).contains(&cte.cterefcount)
            && proofs::is_repeatable(&block.child(cte.query()));
        let is_merged = applies && can_merge(block, cte);
        let is_filtered = || any_reader(block, cte, |reader, index| !filters(reader, index).is_empty());
        if applies && (is_merged || (is_filtered() && can_filter(block, cte))) && choice.takes() {
            any_reader(block, cte, |reader, index| {
                give_copy(reader, index, cte, is_merged);
                false
            });
            block.query.remove_cte(cte);
            return true;
        }
    }
    false
}
