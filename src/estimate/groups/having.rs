//! The groups that pass `HAVING`, where it compares `count`, `sum`, `avg`, `min` or `max` with a constant.

use super::{GroupFilters, Grouping, sample_for};
use crate::estimate::InnerBlocks;
use crate::pg::expression::aggregate_call;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::query::subquery::{block_below, is_null_extended, output_of};
use crate::sampling::{Budget, Threshold};
use cardinal_core::estimate::group_sizes::{Aggregate, MAX_DRAWN};

/// One condition on a group.
struct AggregateTest {
    aggregate: Aggregate,
    /// None for `count(*)`.
    argument: Option<Node>,
    filter: Option<Node>,
    threshold: Threshold,
}

fn is_never_null(block: Root, argument: Node) -> bool {
    argument.column().is_some_and(|var| {
        let entry = block.rel(var.varno as usize).map(|rel| block.entry(rel));
        entry.is_some_and(|entry| entry.is_not_null(var.varattno)) && !is_null_extended(block, var.varno as u32)
    })
}

/// A condition as a test, if `meaning` finds an aggregate of `block` behind one of its sides.
fn test(root: Root, block: Root, condition: Node, meaning: impl Fn(Node) -> Option<Node>) -> Option<AggregateTest> {
    let (compared, threshold) =
        Threshold::of(root, condition, |side| meaning(side).and_then(aggregate_call).is_some())?;
    let call = aggregate_call(meaning(compared)?)?;
    let aggregate = match (call.name.to_bytes(), call.is_distinct) {
        (b"count", false) => Aggregate::Count,
        (b"count", true) if threshold.limit <= MAX_DRAWN as f64 / 2.0 => Aggregate::CountDistinct,
        (b"sum", false) => Aggregate::Sum,
        (b"avg", false) => Aggregate::Average,
        (b"min", _) => Aggregate::Least,
        (b"max", _) => Aggregate::Greatest,
        _ => return None,
    };
    // The sample then need not reach the argument's table.
    let argument = call.argument.filter(|&it| aggregate != Aggregate::Count || !is_never_null(block, it));
    Some(AggregateTest { aggregate, argument, filter: call.filter, threshold })
}

/// The fraction that passes the tests, of a block's `count` groups. `rows` went into them, if that is known.
fn selectivity(
    blocks: &dyn InnerBlocks,
    block: Root,
    tests: &[AggregateTest],
    rows: Option<f64>,
    count: f64,
    budget: Budget,
) -> Option<f64> {
    let query = block.query();
    if tests.is_empty() || query.groupClause.is_null() || !query.groupingSets.is_null() {
        return None;
    }
    let read: Vec<Node> = tests.iter().flat_map(|test| [test.argument, test.filter]).flatten().collect();
    let (joined, keys) = sample_for(blocks, block, &Grouping::of(block)?.keys, &read, budget)?;
    let groups = joined.group_size_model(&keys, rows.unwrap_or_else(|| joined.total()), Some(count), budget)?;
    let results = tests.iter().map(|test| {
        let values = joined.arguments(&groups, test.aggregate, test.argument, test.filter, budget)?;
        Some(groups.aggregate(test.aggregate, &values))
    });
    let results: Vec<Vec<Option<f64>>> = results.collect::<Option<_>>()?;
    let passes =
        |at: usize| tests.iter().zip(&results).all(|(test, all)| all[at].is_some_and(|it| test.threshold.admits(it)));
    Some(groups.fraction(passes))
}

/// How many of the `count` groups of `input` pass. To be asked once the grouping has its paths.
pub(super) fn passing_groups(
    blocks: &dyn InnerBlocks,
    root: Root,
    input: Rel,
    grouped: Rel,
    count: f64,
) -> Option<f64> {
    let as_test = |condition: Node| test(root, root, condition, Some);
    let (mut plain, mut ors, mut others) = (Vec::new(), Vec::new(), Vec::new());
    for condition in root.having_conditions() {
        let arms: Vec<_> = condition.or_arms().into_iter().map(|arm| (arm, as_test(arm))).collect();
        if arms.iter().all(|(_, test)| test.is_none()) {
            others.push(condition);
        } else if arms.len() > 1 {
            ors.push(arms);
        } else {
            plain.extend(arms.into_iter().filter_map(|(_, test)| test));
        }
    }
    if (plain.is_empty() && ors.is_empty()) || !root.query().groupingSets.is_null() {
        return None;
    }
    let rows = input.cheapest()?.rows;
    /// A group's aggregates take several of its rows to judge.
    const EFFORT: f64 = 2.0;
    let questions = ors.iter().map(Vec::len).sum::<usize>() + usize::from(!plain.is_empty());
    let budget = Budget::for_cost(EFFORT * grouped.paths().first()?.total_cost).part(questions);
    let measure = |tests: &[AggregateTest]| selectivity(blocks, root, tests, Some(rows), count, budget);
    let mut fraction = root.stock_having_selectivity(&others);
    if !plain.is_empty() {
        fraction *= measure(&plain)?;
    }
    for arms in ors {
        let mut failing = 1.0;
        for (arm, test) in arms {
            failing *= 1.0 - test.map_or_else(|| Some(root.stock_having_selectivity(&[arm])), |it| measure(&[it]))?;
        }
        fraction *= 1.0 - failing;
    }
    Some(count * fraction)
}

/// The same for filters that could not be moved into a grouping, such as a materialized CTE's.
pub fn selectivity_above(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> Option<GroupFilters> {
    let block = block_below(root, rel).filter(|block| block.query().hasAggs && !block.hasHavingQual)?;
    let filters = rel.filters().into_iter().map(|filter| filter.expression());
    let tested =
        filters.filter_map(|filter| Some((filter, test(root, block, filter, |side| output_of(block, rel, side))?)));
    let (conditions, tests): (Vec<Node>, Vec<AggregateTest>) = tested.unzip();
    if !block.query().limitCount.is_null() {
        return None;
    }
    Some(GroupFilters { conditions, selectivity: selectivity(blocks, block, &tests, None, rel.tuples, budget)? })
}
