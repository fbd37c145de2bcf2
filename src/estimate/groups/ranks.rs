//! The first rows of each window partition: a subquery that is filtered on its `row_number()` or `rank()`.

use super::sample_for;
use crate::estimate::InnerBlocks;
use crate::estimate::result::keys_of;
use crate::estimate::scan::subquery::{is_padded, level_below, output_of};
use crate::pg::nodes::{Node, Ptr, items};
use crate::pg::optimizer::{Rel, Root};
use crate::sampling::{Budget, Threshold};
use cardinal_core::estimate::group_sizes::Aggregate;
use pgrx::pg_sys::{self, JoinType, NodeTag};

/// The conditions that every row of a relation must pass. The server has by now moved some of them from the
/// relation's filters into its window, so they are read where they were written.
fn written_conditions(root: Root, rel: Rel) -> Vec<Node> {
    let mut conditions = Vec::new();
    // SAFETY: each node is of its tag's type, and its conditions have been made a list.
    unsafe {
        Node::of(root.query().jointree.cast()).any(|node| {
            let list = match node.type_ {
                NodeTag::T_FromExpr => (*node.raw().cast::<pg_sys::FromExpr>()).quals,
                NodeTag::T_JoinExpr => match *node.raw().cast::<pg_sys::JoinExpr>() {
                    join if join.jointype == JoinType::JOIN_INNER => join.quals,
                    join if join.jointype != JoinType::JOIN_FULL && is_padded(root, rel.relid) => join.quals,
                    _ => return false,
                },
                _ => return false,
            };
            let list = Node::new(list).filter(|list| list.type_ == NodeTag::T_List);
            conditions.extend(list.into_iter().flat_map(|list| items(list.raw().cast())));
            false
        });
    }
    conditions
}

/// The keys that a level's output is numbered within, if it is a `row_number()` or a `rank()`.
fn partition_of(level: Root, output: Node) -> Option<Vec<Node>> {
    (output.type_ == NodeTag::T_WindowFunc).then_some(())?;
    // SAFETY: the node is a window function's call, and the list holds the level's windows.
    unsafe {
        let call = Ptr::of(output.raw().cast::<pg_sys::WindowFunc>());
        [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_].contains(&call.winfnoid.to_u32()).then_some(())?;
        let mut windows = items::<pg_sys::WindowClause>(level.query().windowClause);
        Some(keys_of(level, windows.find(|window| window.winref == call.winref)?.partitionClause))
    }
}

/// The share of a subquery's rows whose number passes the conditions on it, and those conditions. Ties are ignored.
pub fn share(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> Option<(f64, Vec<Node>)> {
    let level = level_below(root, rel).filter(|level| level.query().hasWindowFuncs)?;
    let query = level.query();
    (!query.hasAggs && query.groupClause.is_null() && query.distinctClause.is_null()).then_some(())?;
    let output = |side: Node| output_of(level, rel, side);
    let is_number = |side: Node| output(side).is_some_and(|output| partition_of(level, output).is_some());
    let on_number = |condition: Node| Some((condition, Threshold::of(root, condition, is_number)?));
    let mut tests: Vec<_> = written_conditions(root, rel).into_iter().filter_map(on_number).collect();
    let number = output(tests.first()?.1.0)?;
    tests.retain(|(_, (side, _))| output(*side) == Some(number));
    let passing = |size: f64| Threshold::count_admitted(tests.iter().map(|(_, (_, threshold))| threshold), size);
    let keys = partition_of(level, number)?;
    let share = if keys.is_empty() {
        passing(rel.tuples) / rel.tuples.max(1.0)
    } else {
        let (joined, keys) = sample_for(blocks, level, &keys, &[], budget)?;
        let groups = joined.imagine(&keys, rel.tuples, None, budget)?;
        let sizes = groups.aggregate(Aggregate::Count, &vec![Some(1.0); groups.rows().count()]);
        let size = |at: usize| sizes[at].unwrap_or(0.0);
        groups.total(|at| passing(size(at))) / groups.total(size).max(1.0)
    };
    Some((share, tests.into_iter().map(|(condition, _)| condition).collect()))
}
