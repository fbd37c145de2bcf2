//! The first rows of each window partition: a subquery that is filtered on its `row_number()` or `rank()`.

use super::{GroupFilters, sample_for};
use crate::estimate::InnerBlocks;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::query::subquery::{block_below, is_null_extended, output_of};
use crate::sampling::{Budget, Threshold};
use cardinal_core::estimate::group_sizes::Aggregate;
use pgrx::pg_sys::{self, JoinType};

/// The conditions that every row of a relation must pass. The server has by now moved some of them from the
/// relation's filters into its window, so they are read where they were written.
fn written_conditions(root: Root, rel: Rel) -> Vec<Node> {
    root.written_conditions(|join| {
        join == JoinType::JOIN_INNER || (join != JoinType::JOIN_FULL && is_null_extended(root, rel.relid))
    })
}

/// The keys that a block's output is numbered within, if it is a `row_number()` or a `rank()`.
fn partition_of(block: Root, output: Node) -> Option<Vec<Node>> {
    let call = output.downcast::<pg_sys::WindowFunc>()?;
    if ![pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_].contains(&call.winfnoid.to_u32()) {
        return None;
    }
    block.partition_keys(call)
}

/// A condition on a row's number.
struct RankTest {
    condition: Node,
    /// The side that has the number.
    subject: Node,
    threshold: Threshold,
}

/// The fraction of a subquery's rows whose number passes the conditions on it, and those conditions. Ties are ignored.
pub fn selectivity(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> Option<GroupFilters> {
    let block = block_below(root, rel).filter(|block| block.query().hasWindowFuncs)?;
    let query = block.query();
    if query.hasAggs || !query.groupClause.is_null() || !query.distinctClause.is_null() {
        return None;
    }
    let output = |side: Node| output_of(block, rel, side);
    let is_number = |side: Node| output(side).is_some_and(|output| partition_of(block, output).is_some());
    let on_number = |condition: Node| {
        let (subject, threshold) = Threshold::of(root, condition, is_number)?;
        Some(RankTest { condition, subject, threshold })
    };
    let mut tests: Vec<_> = written_conditions(root, rel).into_iter().filter_map(on_number).collect();
    let number = output(tests.first()?.subject)?;
    tests.retain(|test| output(test.subject) == Some(number));
    let passing = |size: f64| Threshold::count_admitted(tests.iter().map(|test| &test.threshold), size);
    let keys = partition_of(block, number)?;
    let selectivity = if keys.is_empty() {
        passing(rel.tuples) / rel.tuples.max(1.0)
    } else {
        let (joined, keys) = sample_for(blocks, block, &keys, &[], budget)?;
        let groups = joined.group_size_model(&keys, rel.tuples, None, budget)?;
        let sizes = groups.aggregate(Aggregate::Count, &vec![Some(1.0); groups.rows().count()]);
        let size = |at: usize| sizes[at].unwrap_or(0.0);
        groups.total(|at| passing(size(at))) / groups.total(size).max(1.0)
    };
    Some(GroupFilters { conditions: tests.into_iter().map(|test| test.condition).collect(), selectivity })
}
