//! Orders one list of relations: chooses who searches, and hands the winning plans to the server.

use super::block::BlockPaths;
use super::build::PathBuilder;
use super::inputs::InputReader;
use super::stock;
use super::stock_shape::{self, StockShape};
use crate::cost::model;
use crate::estimate::groups;
use crate::paths::foreign::pushdown;
use crate::paths::operators::{adaptive_join, ordered_merge};
use crate::paths::scan::costing::ScanCosting;
use crate::paths::scan::head_start;
use crate::paths::{Context, explain};
use crate::pg::optimizer::{Rel, Root};
use crate::settings::{self, Estimator, JoinSearch};
use crate::trace::Declined;
use cardinal_core::cost::CostModel;
use cardinal_core::estimate::Estimate;
use cardinal_core::search::{self, Problem, Strategy, Tree};
use pgrx::pg_sys::Oid;

/// What the trace calls the server's own search.
const STOCK_SEARCH: &str = "postgres";

struct SearchResult {
    joined: Rel,
    /// The name of the search that chose the order.
    search: &'static str,
}

/// The joined relation, or `None` if the server should search by itself.
pub fn plan(context: Context, root: Root, inputs: &[Rel]) -> Option<Rel> {
    match context.block(root).and_then(|block| order(context, &block, inputs)) {
        Ok(SearchResult { joined, search }) => {
            groups::prepare(context.estimation, root, joined);
            context.estimation.record.borrow_mut().note_block(root.base_rels().len(), Some(search));
            Some(joined)
        }
        Err(reason) => {
            context.estimation.record.borrow_mut().declined = Some(reason);
            None
        }
    }
}

/// Whether two of the inputs have the same mark.
fn any_two_alike<T: PartialEq>(inputs: &[Rel], mark: impl Fn(&Rel) -> Option<T>) -> bool {
    let marks: Vec<T> = inputs.iter().filter_map(mark).collect();
    marks.iter().enumerate().any(|(at, mark)| marks[..at].contains(mark))
}

/// Whether a join may run on another server. Only the server's own search asks the wrapper about every pair.
fn has_remote_joins(inputs: &[Rel]) -> bool {
    any_two_alike(inputs, |rel| Some(rel.serverid).filter(|&server| server != Oid::INVALID))
}

/// Whether a join may run partition by partition.
fn has_partition_joins(inputs: &[Rel]) -> bool {
    any_two_alike(inputs, |rel| rel.consider_partitionwise_join.then_some(rel.part_scheme))
}

fn strategy() -> Strategy {
    match settings::JOIN_SEARCH.get() {
        JoinSearch::Auto | JoinSearch::Postgres => Strategy::Auto,
        JoinSearch::Bushy => Strategy::Bushy,
        JoinSearch::LeftDeep => Strategy::LeftDeep,
        JoinSearch::Linearized => Strategy::Linearized,
        JoinSearch::Greedy => Strategy::Greedy,
    }
}

fn order(context: Context, block: &BlockPaths, inputs: &[Rel]) -> Result<SearchResult, Declined> {
    let root = block.root();
    let model = model::current(root.total_table_pages);
    let joins_before = root.join_count();
    let sets: Vec<_> = inputs.iter().map(|&rel| block.set_of(rel)).collect();
    for at in sets.iter().filter_map(|set| set.only()) {
        pushdown::cost_scans(context, &block.tables[at]);
    }
    let by_stock = settings::JOIN_SEARCH.get() == JoinSearch::Postgres;
    let mut fixed = block.rules.leading(&sets);
    block.rules.keep_joins_whole(inputs);
    let is_remote = block.rules.is_empty() && has_remote_joins(inputs);
    if fixed.is_none() && (by_stock || is_remote) {
        let joined = stock::search(context, block, inputs, &*model);
        if !is_remote {
            fixed = joined.cheapest().and_then(|path| stock::tree_of(path, inputs, false));
        }
        if fixed.is_none() {
            explain::note_search(context, block, joined, None);
            return Ok(SearchResult { joined, search: STOCK_SEARCH });
        }
        // Only the order is kept. Making these joins again would free paths that others are built on.
        root.forget_joins(joins_before);
    }
    let is_free = fixed.is_none() && !has_partition_joins(inputs);
    let merges = if is_free { ordered_merge::over_joins(context, block, inputs, &*model) } else { Vec::new() };
    let Some(result) = search_and_build(context, block, inputs, &*model, fixed.as_ref()) else {
        root.forget_joins(joins_before);
        return Err(Declined::NoLegalOrder);
    };
    if is_free && block.is_whole(result.joined) {
        adaptive_join::adapt(context, block, result.joined, &*model);
        ordered_merge::offer(root, result.joined, &merges);
    }
    Ok(if by_stock { SearchResult { search: STOCK_SEARCH, ..result } } else { result })
}

fn problem<'a>(
    context: Context<'a>,
    block: &'a BlockPaths,
    inputs: &[Rel],
    model: &'a dyn CostModel,
) -> (Problem<'a>, InputReader<'a>) {
    let root = block.root();
    let mut reader = InputReader::new(context, block, model);
    let problem = Problem {
        graph: &block.graph,
        model,
        inputs: inputs.iter().map(|&rel| reader.read(rel)).collect(),
        wanted: block.query.order(root.wanted_order()),
        stops_early: root.tuple_fraction > 0.0,
        allowed: model::allowed(),
        exceptions: block.rules.exceptions(model::allowed()),
        check_interrupts: &|| {
            pgrx::check_for_interrupts!();
        },
    };
    (problem, reader)
}

/// The rows of a join of some of the block's relations. `None` if they cannot be joined before the others.
pub fn estimate(context: Context, block: &BlockPaths, inputs: &[Rel], model: &dyn CostModel) -> Option<Estimate> {
    let ((problem, _), mut estimates) = (problem(context, block, inputs, model), block.estimates.borrow_mut());
    search::solve(&problem, &mut **estimates, strategy(), None).map(|solution| solution.memo.estimate(solution.root))
}

/// Joins them by our search alone, and leaves no trace of it.
pub fn join_plainly(context: Context, block: &BlockPaths, inputs: &[Rel], model: &dyn CostModel) -> Option<Rel> {
    let ((problem, reader), mut estimates) = (problem(context, block, inputs, model), block.estimates.borrow_mut());
    let solution = search::solve(&problem, &mut **estimates, strategy(), None)?;
    PathBuilder::new(context, block, &problem, &solution.memo, &reader.accesses).finish(solution.root)
}

fn search_and_build(
    context: Context,
    block: &BlockPaths,
    inputs: &[Rel],
    model: &dyn CostModel,
    fixed: Option<&Tree>,
) -> Option<SearchResult> {
    let root = block.root();
    let hints = context.estimation.hints;
    let (problem, reader) = problem(context, block, inputs, model);
    let joins_before = root.join_count();
    let mut estimates = block.estimates.borrow_mut();
    let mut solution = search::solve(&problem, &mut **estimates, strategy(), fixed)?;
    let search = solution.strategy.into();
    if block.rules.is_empty() && has_partition_joins(inputs) {
        // The order is ours, and the server chooses the operators, for the whole and for each pair of partitions.
        let tree = solution.tree()?;
        drop(estimates);
        root.forget_joins(joins_before);
        let joined = stock::follow(context, block, inputs, model, &tree)?;
        explain::note_search(context, block, joined, None);
        return Some(SearchResult { joined, search });
    }
    // A user who has chosen the search, the estimates, the model or a part of the plan gets what that gives.
    let is_free = settings::JOIN_SEARCH.get() == JoinSearch::Auto
        && settings::ESTIMATOR.get() != Estimator::Postgres
        && model.caution() > 0.0
        && hints.is_empty();
    let shape = if is_free { stock_shape::if_close(block, inputs, &problem, &mut solution) } else { None };
    let losers = explain::losers(context, block, &solution.memo);
    let (problem, solution) = match &shape {
        Some(StockShape { problem, tree }) => {
            drop(solution);
            (problem, search::solve(problem, &mut **estimates, Strategy::Auto, Some(tree))?)
        }
        None => (&problem, solution),
    };
    let joined = PathBuilder::new(context, block, problem, &solution.memo, &reader.accesses).finish(solution.root)?;
    if block.is_whole(joined) && head_start::is_limited(root) {
        for (table, candidates) in
            block.tables.iter().zip(&block.candidates).filter(|(table, _)| table.sampled.is_some())
        {
            let rule = hints.scan_rule(root, table.rel);
            head_start::credit(
                joined,
                &ScanCosting::new(table, &rule, model),
                candidates.as_deref().unwrap_or_default(),
            );
        }
        joined.sort_paths();
    }
    explain::note_search(context, block, joined, Some(losers));
    block.rules.review(hints, root, joined.cheapest()?, solution.followed, &|rel| block.set_of(rel));
    Some(SearchResult { joined, search })
}
