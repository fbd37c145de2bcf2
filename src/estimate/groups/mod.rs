//! The number of groups of a level's `GROUP BY` or `DISTINCT`: [`count`] finds it, and [`steering`] has the server
//! choose its aggregation by it. The other modules estimate what depends on the rows within the groups.

mod count;
pub mod having;
pub mod ranks;
mod set_operations;
mod steering;

pub use steering::Steering;

use super::Context;
use super::result::{columns_of, keys_of};
use super::scan::subquery::{is_padded, nearest};
use super::scan::table::expression_budget;
use crate::estimate::InnerBlocks;
use crate::pg::compat;
use crate::pg::nodes::{Node, list_of};
use crate::pg::optimizer::{Rel, Root};
use crate::sampling::{Budget, Joined};
use crate::settings::{self, Estimator};
use crate::trace::record;
use pgrx::pg_sys;
use std::ptr::null_mut;

/// The expressions whose groups the server will estimate next, and the clause's name.
fn keys(root: Root) -> Option<(Vec<Node>, &'static str)> {
    let query = root.query();
    let (grouping, distinct) = (list_of(compat::group_clauses(root)), list_of(compat::distinct_clauses(root)));
    if !grouping.is_null() {
        return Some((keys_of(root, grouping), "GROUP BY"));
    }
    // After an aggregation the server takes every row for distinct.
    let is_aggregated = query.hasAggs || root.hasHavingQual || !query.groupClause.is_null() || query.hasWindowFuncs;
    (!distinct.is_null() && !is_aggregated).then(|| (keys_of(root, distinct), "DISTINCT"))
}

/// The groups that the server expects among so many rows.
fn by_server(root: Root, keys: &[Node], rows: f64) -> f64 {
    // SAFETY: a list of this level's expressions.
    unsafe { pg_sys::estimate_num_groups(root.raw(), list_of(keys.iter().copied()), rows, null_mut(), null_mut()) }
}

/// One sample of a level that has its `keys` and the expressions in `read`, and the keys as that sample knows them.
fn sample_for(
    blocks: &dyn InnerBlocks,
    root: Root,
    keys: &[Node],
    read: &[Node],
    budget: Budget,
) -> Option<(Joined, Vec<Node>)> {
    let tables = |nodes: &[Node]| -> Vec<u32> {
        nodes.iter().flat_map(|&node| columns_of(node)).map(|var| var.varno as u32).collect()
    };
    let wanted = [tables(keys), tables(read)].concat();
    (!wanted.iter().any(|&index| is_padded(root, index))).then_some(())?;
    let sample = |wanted: &[u32]| {
        let joined = blocks.block_sample(root, wanted, true, budget)?;
        let keys: Vec<Node> = keys.iter().map(|&key| nearest(root, &joined, key)).collect();
        tables(&keys).into_iter().chain(tables(read)).all(|index| joined.covers(index)).then_some((joined, keys))
    };
    // The table that the aggregates read often has the key too, as the column that it is joined on.
    sample(&wanted).or_else(|| sample(&tables(read)))
}

/// Runs once `rel` has its paths. If it is the whole of a level that groups, the groups are counted.
pub fn prepare(context: Context, root: Root, rel: Rel) -> Option<()> {
    let (keys, clause) = keys(root)?;
    let is_whole = root.base_rels().iter().all(|base| rel.members().contains(&(base.relid as usize)));
    (is_whole && rel.rows > 1.0 && settings::ESTIMATOR.get() == Estimator::Synopsis).then_some(())?;
    let cost = rel.paths().iter().map(|path| path.total_cost).reduce(f64::min)?;
    // SAFETY: a setting, read on the server's only thread.
    let grouping_cost = rel.rows * (keys.len() + 1) as f64 * unsafe { pg_sys::cpu_operator_cost };
    let counted = count::groups(&context, root, &keys, rel.rows, expression_budget(cost + grouping_cost))?;
    let stock_rows = context.record.borrow().trace.is_some().then(|| by_server(root, &keys, rel.rows));
    context.state.steering.replace(Steering::new(root, &counted));
    if let Some(stock_rows) = stock_rows {
        let names = root.base_rels().into_iter().map(|rel| crate::pg::encoding::from_server(&root.alias(rel)));
        let (rows, source) = (by_server(root, &keys, rel.rows), format!("{} ({clause})", counted.source));
        let estimate = record::Estimate { relations: names.collect(), rows, stock_rows, source };
        context.record.borrow_mut().trace.as_mut()?.estimates.push(estimate);
    }
    Some(())
}

/// Runs once a step above the joins has its paths.
pub fn after_step(
    context: Context,
    root: Root,
    step: pg_sys::UpperRelationKind::Type,
    input: Option<Rel>,
    output: Rel,
) {
    use pg_sys::UpperRelationKind::{UPPERREL_DISTINCT, UPPERREL_FINAL, UPPERREL_GROUP_AGG, UPPERREL_SETOP};
    // An arm of a set operation, and a partition's own grouping, come before the whole.
    if output.reloptkind != pg_sys::RelOptKind::RELOPT_UPPER_REL {
        return;
    }
    match (step, input) {
        _ if settings::ESTIMATOR.get() != Estimator::Synopsis => None,
        (UPPERREL_GROUP_AGG, Some(input)) => having::resize(&context, root, input, output),
        (UPPERREL_SETOP, _) => set_operations::resize(&context, root, output),
        _ => None,
    };
    if matches!(step, UPPERREL_GROUP_AGG | UPPERREL_DISTINCT | UPPERREL_FINAL) {
        context.state.steering.take().into_iter().for_each(Steering::finish);
    }
}
