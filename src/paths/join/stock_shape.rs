//! Keeps the joins that the server would have chosen, unless ours are predicted to win by more than the model's error.
//!
//! The server searches by its own rows and costs. Its order and its operators are then costed by ours.

use super::block::BlockPaths;
use super::stock;
use crate::pg::optimizer::{Path, Rel};
use crate::pg::planner_hooks;
use crate::query::subquery::block_below;
use cardinal_core::cost::NANOSECONDS_PER_UNIT;
use cardinal_core::relset::RelSet;
use cardinal_core::search::{Allowed, Need, Problem, Solution, Tree};
use pgrx::pg_sys::NodeTag;
use rustc_hash::FxHashMap;

/// Two plans whose costs are within this ratio finish in either order.
const MODEL_ERROR: f64 = 1.4;

/// The server's search takes about this long for two tables, and three times as long for each further one.
const SEARCH_NANOSECONDS: f64 = 15_000.0;
const GROWTH_PER_TABLE: f64 = 3.0;

/// The fraction of the running time that it may take.
const FRACTION_OF_QUERY: f64 = 0.03;

/// A problem that allows only the server's operators, and the server's order.
pub struct StockShape<'a> {
    pub problem: Problem<'a>,
    pub tree: Tree,
}

/// The server's shape, if it is to be used in place of `ours`.
pub(super) fn if_close<'a>(
    block: &BlockPaths,
    inputs: &[Rel],
    problem: &Problem<'a>,
    ours: &mut Solution,
) -> Option<StockShape<'a>> {
    let (root, query) = (block.root(), block.root().query());
    // A subquery has been planned with our rows and costs, so the server's search would not find what it does alone.
    let is_planned_by_us = |rel: Rel| rel.lateral_relids.is_null() && block_below(root, rel).is_some();
    if root.base_rels().into_iter().any(is_planned_by_us) {
        return None;
    }
    let fraction = root.fraction_read(ours.memo.estimate(ours.root).rows.get());
    let is_grouping = !query.groupClause.is_null() || (!query.distinctClause.is_null() && !query.hasDistinctOn);
    // Groups that must be sorted afterwards are all needed, whatever the `LIMIT`.
    let reads_all = !query.groupClause.is_null() && !root.sorts_as_it_groups();
    let need = Need { fraction: if reads_all { 1.0 } else { fraction }, is_grouping };
    let our_costs = ours.costs(need);
    let search = SEARCH_NANOSECONDS * GROWTH_PER_TABLE.powi(inputs.len() as i32 - 2);
    if search > FRACTION_OF_QUERY * our_costs[0].min(our_costs[1]) * NANOSECONDS_PER_UNIT {
        return None;
    }
    let joins_before = root.join_count();
    let joined = planner_hooks::search_joins(root, inputs);
    root.forget_joins(joins_before);
    let path = likely_choice(block, joined).filter(|_| need.fraction < 1.0).or(joined.cheapest())?;
    let tree = stock::tree_of(path, inputs, true)?;
    let mut exceptions = FxHashMap::default();
    pin_operators(block, path, problem.allowed, &mut exceptions);
    let problem = Problem { exceptions, ..problem.clone() };
    let costs = ours.costs_of(&problem, &tree, need)?;
    (0..costs.len()).all(|at| costs[at] <= MODEL_ERROR * our_costs[at]).then_some(StockShape { problem, tree })
}

/// A path in the wanted order if a `LIMIT` makes it cheaper than the cheapest, and otherwise that.
fn likely_choice(block: &BlockPaths, joined: Rel) -> Option<Path> {
    let cheapest = joined.cheapest()?;
    let fraction = block.root().fraction_read(joined.rows);
    let wanted = block.root().wanted_order();
    let is_ordered = |path: &Path| !path.is_parameterized() && path.order().satisfies(wanted);
    let cost = |path: &Path| path.cost().part(fraction);
    let ordered = joined.paths().into_iter().filter(is_ordered).min_by(|a, b| cost(a).total_cmp(&cost(b)));
    Some(ordered.filter(|path| cost(path) < cheapest.cost().total).unwrap_or(cheapest))
}

fn pin_operators(block: &BlockPaths, path: Path, usual: Allowed, pinned: &mut FxHashMap<RelSet, Allowed>) {
    if let Some((outer, inner)) = path.join_inputs() {
        let allowed = Allowed {
            nested_loop: usual.nested_loop && path.pathtype == NodeTag::T_NestLoop,
            hash: usual.hash && path.pathtype == NodeTag::T_HashJoin,
            merge: usual.merge && path.pathtype == NodeTag::T_MergeJoin,
            unmemoized: inner.pathtype != NodeTag::T_Memoize,
            ..usual
        };
        pinned.insert(block.set_of(path.rel()), allowed);
        pin_operators(block, outer, usual, pinned);
        pin_operators(block, inner, usual, pinned);
    } else if let Some(input) = path.input() {
        pin_operators(block, input, usual, pinned);
    }
}
