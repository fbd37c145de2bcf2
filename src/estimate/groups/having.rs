//! The groups that pass `HAVING`, where it compares `count`, `sum`, `avg`, `min` or `max` with a constant.

use super::{by_server, keys, sample_for};
use crate::estimate::InnerBlocks;
use crate::estimate::result::set_rows;
use crate::estimate::scan::subquery::{level_below, output_of};
use crate::estimate::scan::table::expression_budget;
use crate::pg::expression::aggregate_call;
use crate::pg::nodes::{Node, items, list_of};
use crate::pg::optimizer::{Rel, Root};
use crate::sampling::{Budget, Threshold};
use cardinal_core::estimate::group_sizes::{Aggregate, MAX_DRAWN};
use pgrx::pg_sys;

/// One condition on a group.
struct Test {
    aggregate: Aggregate,
    /// None for `count(*)`.
    argument: Option<Node>,
    filter: Option<Node>,
    threshold: Threshold,
}

/// A condition as a test, if `meaning` finds an aggregate behind one of its sides.
fn test(root: Root, condition: Node, meaning: impl Fn(Node) -> Option<Node>) -> Option<Test> {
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
    Some(Test { aggregate, argument: call.argument, filter: call.filter, threshold })
}

/// The share that passes the tests, of a level's `count` groups. `rows` went into them, if that is known.
fn share(
    blocks: &dyn InnerBlocks,
    level: Root,
    tests: &[Test],
    rows: Option<f64>,
    count: f64,
    budget: Budget,
) -> Option<f64> {
    let query = level.query();
    (!tests.is_empty() && !query.groupClause.is_null() && query.groupingSets.is_null()).then_some(())?;
    let read: Vec<Node> = tests.iter().flat_map(|test| [test.argument, test.filter]).flatten().collect();
    let (joined, keys) = sample_for(blocks, level, &keys(level)?.0, &read, budget)?;
    let groups = joined.imagine(&keys, rows.unwrap_or_else(|| joined.total()), Some(count), budget)?;
    let results = tests.iter().map(|test| {
        let values = joined.arguments(&groups, test.aggregate, test.argument, test.filter, budget)?;
        Some(groups.aggregate(test.aggregate, &values))
    });
    let results: Vec<Vec<Option<f64>>> = results.collect::<Option<_>>()?;
    let passes =
        |at: usize| tests.iter().zip(&results).all(|(test, all)| all[at].is_some_and(|it| test.threshold.admits(it)));
    Some(groups.fraction(passes))
}

/// Runs once a level's grouping of `input` has its paths, while the server still gets our number of groups.
pub fn resize(blocks: &dyn InnerBlocks, root: Root, input: Rel, grouped: Rel) -> Option<()> {
    // SAFETY: by now the field is null or a list of conditions.
    let conditions: Vec<Node> = unsafe { items(root.query().havingQual.cast()).collect() };
    let (mut tests, mut others) = (Vec::new(), Vec::new());
    conditions.iter().for_each(|&it| test(root, it, Some).map_or_else(|| others.push(it), |test| tests.push(test)));
    let rows = input.cheapest().filter(|_| !tests.is_empty() && root.query().groupingSets.is_null())?.rows;
    let (count, budget) =
        (by_server(root, &keys(root)?.0, rows), expression_budget(grouped.paths().first()?.total_cost));
    let share = share(blocks, root, &tests, Some(rows), count, budget)?;
    let (kind, no_join) = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
    // SAFETY: the server asks the same of the whole list.
    let rest = unsafe { pg_sys::clauselist_selectivity(root.raw(), list_of(others), 0, kind, no_join) };
    set_rows(grouped, count * share * rest);
    Some(())
}

/// The same for filters that could not be moved into a grouping, such as a materialized CTE's: the share that passes
/// those on aggregates, and those filters.
pub fn share_above(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> Option<(f64, Vec<Node>)> {
    let level = level_below(root, rel).filter(|level| level.query().hasAggs && !level.hasHavingQual)?;
    let filters = rel.filters().into_iter().map(|filter| filter.expression());
    let tested = filters.filter_map(|filter| Some((filter, test(root, filter, |side| output_of(level, rel, side))?)));
    let (filters, tests): (Vec<Node>, Vec<Test>) = tested.unzip();
    level.query().limitCount.is_null().then_some(())?;
    Some((share(blocks, level, &tests, None, rel.tuples, budget)?, filters))
}
