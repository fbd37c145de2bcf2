//! The number of groups of a block's `GROUP BY` or `DISTINCT`: [`count`] finds it, and [`steering`] has the server
//! choose its aggregation by it. The other modules estimate what depends on the rows within the groups.

mod count;
pub mod having;
mod keys;
pub mod ranks;
mod set_operations;
mod steering;

pub use steering::Steering;

use super::Context;
use super::join::block::Groups;
use super::scan::subquery::nearest;
use crate::estimate::InnerBlocks;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::{compat, encoding, server_settings};
use crate::query::subquery::is_null_extended;
use crate::sampling::{Budget, Joined};
use crate::settings::{self, Estimator};
use crate::trace::record;
use cardinal_core::relset::RelSet;
use pgrx::pg_sys;

/// No plan depends on the groups among so few rows, and finding those rows in large tables' samples takes long.
const FEW_ROWS: f64 = 10.0;

/// Filters on a subquery's ranks or aggregates.
pub struct GroupFilters {
    pub conditions: Vec<Node>,
    pub selectivity: f64,
}

/// The grouping that the server will estimate next.
struct Grouping {
    keys: Vec<Node>,
    clause: &'static str,
}

impl Grouping {
    fn of(root: Root) -> Option<Grouping> {
        let keys = root.keys_of(compat::group_clauses(root));
        if !keys.is_empty() {
            return Some(Grouping { keys, clause: "GROUP BY" });
        }
        // After an aggregation the server takes every row for distinct.
        let query = root.query();
        if query.hasAggs || root.hasHavingQual || !query.groupClause.is_null() || query.hasWindowFuncs {
            return None;
        }
        let keys = root.keys_of(compat::distinct_clauses(root));
        (!keys.is_empty()).then_some(Grouping { keys, clause: "DISTINCT" })
    }
}

/// One sample of a block that has its `keys` and the expressions in `read`, and the keys as that sample knows them.
fn sample_for(
    blocks: &dyn InnerBlocks,
    root: Root,
    keys: &[Node],
    read: &[Node],
    budget: Budget,
) -> Option<(Joined, Vec<Node>)> {
    let tables = |nodes: &[Node]| -> Vec<u32> {
        nodes.iter().flat_map(|&node| node.columns()).map(|var| var.varno as u32).collect()
    };
    let wanted = [tables(keys), tables(read)].concat();
    if wanted.iter().any(|&index| is_null_extended(root, index)) {
        return None;
    }
    let sample = |wanted: &[u32]| {
        let joined = blocks.block_sample(root, wanted, true, budget)?;
        let keys: Vec<Node> = keys.iter().map(|&key| nearest(root, &joined, key)).collect();
        tables(&keys).into_iter().chain(tables(read)).all(|index| joined.covers(index)).then_some((joined, keys))
    };
    // The table that the aggregates read often has the key too, as the column that it is joined on.
    sample(&wanted).or_else(|| sample(&tables(read)))
}

/// The rows of the smallest join of the keys' tables with one more. Further joins add no group, as after
/// `tag.id IN (SELECT ... LIMIT 10)`, although the sample cannot tell which ten are left.
fn smallest_join_with(context: Context, root: Root, keys: &[Node]) -> Option<f64> {
    // A lateral relation's rows are those of one call.
    let planned = context.block(root).filter(|_| !root.hasLateralRTEs)?;
    let columns = keys.iter().flat_map(|&key| key.columns());
    let own: RelSet = columns.map(|var| planned.block.place(var.varno as usize)).collect::<Option<_>>()?;
    let others = (0..planned.tables.len()).filter(|&other| !own.contains(other) && !own.is_empty());
    let estimates = planned.estimates.borrow();
    others.filter_map(|other| estimates.known(own.with(other))).map(|rows| rows.get().max(1.0)).reduce(f64::min)
}

/// Runs once `rel` has its paths. If it is the whole of a block that groups, the groups are counted.
pub fn prepare(context: Context, root: Root, rel: Rel) {
    let Some(Grouping { keys, clause }) = Grouping::of(root) else { return };
    let is_whole = root.base_rels().iter().all(|base| rel.relids().iter().any(|member| member == base.relid as usize));
    if !is_whole || rel.rows <= 1.0 || settings::ESTIMATOR.get() != Estimator::Synopsis {
        return;
    }
    let Some(cost) = rel.paths().iter().map(|path| path.total_cost).reduce(f64::min) else { return };
    if rel.rows <= FEW_ROWS && cost > rel.rows && !keys.iter().all(|&key| keys::is_fixed(root, key)) {
        return;
    }
    let grouping_cost = rel.rows * (keys.len() + 1) as f64 * server_settings::cpu_operator_cost();
    let budget = Budget::for_cost(cost + grouping_cost);
    let Some(mut counted) = count::groups(&context, root, &keys, rel.rows, budget) else { return };
    counted.groups = counted.groups.min(smallest_join_with(context, root, &keys).unwrap_or(f64::MAX));
    let is_traced = context.record.borrow().trace.is_some();
    let stock_rows = is_traced.then(|| root.stock_groups(&keys, rel.rows));
    context.state.steering.replace(Steering::new(root, &counted));

    let Some(stock_rows) = stock_rows else { return };
    let rows = root.stock_groups(&keys, rel.rows);
    let relations = root.base_rels().into_iter().map(|rel| encoding::from_server(&root.alias(rel))).collect();
    let source = format!("{} ({clause})", counted.source);
    if let Some(trace) = &mut context.record.borrow_mut().trace {
        trace.estimates.push(record::Estimate { relations, rows, stock_rows, source });
    }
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
    let count_groups = |input: Rel| Some(root.stock_groups(&Grouping::of(root)?.keys, input.cheapest()?.rows));
    let count = input.filter(|_| step == UPPERREL_GROUP_AGG && root.hasHavingQual).and_then(count_groups);
    // `HAVING` may test the keys, whose statistics are hidden until now.
    if matches!(step, UPPERREL_GROUP_AGG | UPPERREL_DISTINCT | UPPERREL_FINAL)
        && let Some(steering) = context.state.steering.take()
    {
        steering.finish();
    }
    let rows = match (step, input.zip(count)) {
        _ if settings::ESTIMATOR.get() != Estimator::Synopsis => None,
        (_, Some((input, count))) => having::passing_groups(&context, root, input, output, count),
        (UPPERREL_SETOP, _) => set_operations::rows(&context, root, output),
        _ => None,
    };
    if let Some(rows) = rows {
        set_rows(output, rows);
    }
    if step == UPPERREL_GROUP_AGG
        && let Some(block) = context.block(root)
    {
        let aggregation = output.paths().iter().find_map(|path| path.downcast::<pg_sys::AggPath>());
        block.groups.set(aggregation.map(|it| Groups { all: it.numGroups, passing: it.path.rows }));
    }
}

/// Gives a step above the joins a new number of rows.
fn set_rows(rel: Rel, rows: f64) {
    let rows = rows.round().max(1.0);
    rel.set_rows(rows);
    for path in rel.paths() {
        path.set_rows(rows);
    }
}
