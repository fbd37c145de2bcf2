//! The groups that pass `HAVING`, where it compares `count`, `sum`, `avg`, `min` or `max` with a constant.

use super::{by_server, keys, sample_for};
use crate::pg::nodes::{Node, Ptr, items, list_of};
use crate::pg::optimizer::{Rel, Root};
use crate::planner::result::set_rows;
use crate::planner::statement::Statement;
use crate::planner::table::expression_budget;
use crate::sampling::Threshold;
use cardinal_core::estimate::imagined::{Aggregate, MAX_DRAWN};
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::CStr;

/// One condition on a group.
struct Test {
    aggregate: Aggregate,
    /// None for `count(*)`.
    argument: Option<Node>,
    filter: Option<Node>,
    threshold: Threshold,
}

fn test(root: Root, condition: Node) -> Option<Test> {
    let (compared, threshold) = Threshold::of(root, condition, |side| side.type_ == NodeTag::T_Aggref)?;
    // SAFETY: the node is an aggregate's call, whose function has a name and whose arguments are target entries.
    let (call, name, argument, filter) = unsafe {
        let call = Ptr::of(compared.raw().cast::<pg_sys::Aggref>());
        let name = CStr::from_ptr(Ptr::new(pg_sys::get_func_name(call.aggfnoid))?.raw());
        let argument = items::<pg_sys::TargetEntry>(call.args).next().and_then(|entry| Node::new(entry.expr.cast()));
        (call, name, argument, Node::new(call.aggfilter.cast()))
    };
    (call.aggfnoid.to_u32() < pg_sys::FirstGenbkiObjectId && call.agglevelsup == 0).then_some(())?;
    let aggregate = match (name.to_bytes(), call.aggdistinct.is_null()) {
        (b"count", true) => Aggregate::Count,
        (b"count", false) if threshold.limit <= MAX_DRAWN as f64 / 2.0 => Aggregate::CountDistinct,
        (b"sum", true) => Aggregate::Sum,
        (b"avg", true) => Aggregate::Average,
        (b"min", _) => Aggregate::Least,
        (b"max", _) => Aggregate::Greatest,
        _ => return None,
    };
    Some(Test { aggregate, argument, filter, threshold })
}

/// Runs once a level's grouping of `input` has its paths, while the server still gets our number of groups.
pub fn resize(statement: &Statement, root: Root, input: Rel, grouped: Rel) -> Option<()> {
    let query = root.query();
    // SAFETY: by now the field is null or a list of conditions.
    let conditions: Vec<Node> = unsafe { items(query.havingQual.cast()).collect() };
    (!conditions.is_empty() && !query.groupClause.is_null() && query.groupingSets.is_null()).then_some(())?;
    let (mut tests, mut others) = (Vec::new(), Vec::new());
    conditions.iter().for_each(|&it| test(root, it).map_or_else(|| others.push(it), |test| tests.push(test)));
    (!tests.is_empty()).then_some(())?;
    let ((keys, _), rows) = (keys(root)?, input.cheapest()?.rows);
    let budget = expression_budget(grouped.paths().first()?.total_cost);
    let read: Vec<Node> = tests.iter().flat_map(|test| [test.argument, test.filter]).flatten().collect();
    let (joined, own_keys) = sample_for(statement, root, &keys, &read, budget)?;
    let count = by_server(root, &keys, rows);
    let groups = joined.imagine(&own_keys, rows, Some(count), budget)?;
    let results = tests.iter().map(|test| {
        let values = joined.arguments(&groups, test.aggregate, test.argument, test.filter, budget)?;
        Some(groups.aggregate(test.aggregate, &values))
    });
    let results: Vec<Vec<Option<f64>>> = results.collect::<Option<_>>()?;
    let passes =
        |at: usize| tests.iter().zip(&results).all(|(test, all)| all[at].is_some_and(|it| test.threshold.admits(it)));
    let (kind, no_join) = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
    // SAFETY: the server asks the same of the whole list.
    let rest = unsafe { pg_sys::clauselist_selectivity(root.raw(), list_of(others), 0, kind, no_join) };
    set_rows(grouped, count * groups.share(passes) * rest);
    Some(())
}
