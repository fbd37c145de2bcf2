//! All that is known of one query block that joins: its tables, its graph and its estimates.

use super::statistics::BlockStatistics;
use super::stock::StockEstimates;
use crate::estimate::Context;
use crate::estimate::effort::{Depth, Effort};
use crate::estimate::scan::table::{Table, is_unique_lookup};
use crate::hints::JoinRules;
use crate::pg::optimizer::{Rel, Root};
use crate::query::{QueryBlock, TableCounts};
use crate::sampling::Budget;
use crate::settings;
use cardinal_core::Rows;
use cardinal_core::estimate::{Corrected, Estimates, Estimator, Sources, TableFacts};
use cardinal_core::graph::Graph;
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::IndexPath;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

#[derive(Clone)]
pub struct BlockEstimates {
    pub block: Rc<QueryBlock>,
    pub graph: Rc<Graph>,
    pub tables: Rc<[Table]>,
    pub estimates: Rc<RefCell<Box<dyn Estimates>>>,
    /// Known once they have been planned.
    pub groups: Rc<Cell<Option<Groups>>>,
}

/// How many groups a block has before `HAVING`, and after.
#[derive(Clone, Copy)]
pub struct Groups {
    pub all: f64,
    pub passing: f64,
}

/// The cost of a kind of scan that a relation does not have.
const NO_SCAN: f64 = 1e9;

/// What the server's cheapest scans of a relation cost.
struct ScanCosts {
    whole: f64,
    parameterized: f64,
}

impl ScanCosts {
    fn of(rel: Rel) -> ScanCosts {
        let mut costs = ScanCosts { whole: NO_SCAN, parameterized: NO_SCAN };
        for path in rel.paths() {
            let least = if path.param_info.is_null() { &mut costs.whole } else { &mut costs.parameterized };
            *least = least.min(path.total_cost);
        }
        costs
    }
}

/// A rough cost of the whole block by the server's own paths: one table is read on its own, and each other one is
/// read whole or by a parameterized scan for each of its rows, whichever costs less.
fn rough_cost(rels: &[Rel]) -> f64 {
    let costs: Vec<ScanCosts> = rels.iter().copied().map(ScanCosts::of).collect();
    let starting_with = |first: usize| {
        let cost = |(at, scan): (usize, &ScanCosts)| {
            if at == first { scan.whole } else { scan.whole.min(scan.parameterized * rels[first].rows) }
        };
        costs.iter().enumerate().map(cost).sum()
    };
    (0..rels.len()).map(starting_with).fold(f64::MAX, f64::min)
}

/// Whether one row is looked up by a unique key and each other table follows from it by a unique key.
fn is_chain_of_lookups(block: &QueryBlock) -> bool {
    let mut single: RelSet = (0..block.rels.len()).filter(|&at| is_unique_lookup(block.rels[at])).collect();
    let follows = |rel: Rel, known: RelSet| {
        rel.paths().iter().any(|path| {
            let index = path.downcast::<IndexPath>().filter(|_| !path.param_info.is_null() && path.rows <= 1.0);
            index.is_some_and(|scan| scan.index().unique && scan.clauses().len() >= scan.index().nkeycolumns as usize)
                && block.set(path.parameters()).is_subset(known)
        })
    };
    while let Some(next) =
        (0..block.rels.len()).find(|&at| !single.is_empty() && !single.contains(at) && follows(block.rels[at], single))
    {
        single = single.with(next);
    }
    single.len() == block.rels.len()
}

impl Context<'_> {
    pub(in crate::estimate) fn block(self, root: Root) -> Option<BlockEstimates> {
        self.state.blocks.borrow().iter().rev().find(|block| block.block.root == root).cloned()
    }
}

impl BlockEstimates {
    /// Estimates the block whose relations are `rels`. The pass keeps the result, for the blocks around it.
    pub fn new(context: Context, root: Root, rels: Vec<Rel>, rules: &JoinRules, effort: Effort) -> BlockEstimates {
        let mut block = QueryBlock::new(root, rels);
        let cost = rough_cost(&block.rels).min(effort.stakes);
        let budget = Budget::for_cost(cost);
        let is_settled = effort.depth > Depth::Catalog && is_chain_of_lookups(&block);
        let effort = if is_settled { Effort { depth: Depth::Catalog, ..effort } } else { effort };
        let samples_joins = effort.depth == Depth::Samples;
        let tables: Rc<[Table]> = block
            .rels
            .iter()
            .map(|&rel| Table::new(&context, root, rel, effort.budget_for(rel, cost)))
            .map(|table| table.with_feedback(context.learner))
            .collect();
        let counts = tables.iter().map(|table| TableCounts {
            all_rows: Rows::new(table.all_rows),
            sampled: table.sampled.as_ref().map(|sampled| &sampled.table),
        });
        let graph = Rc::new(block.read_graph(&counts.collect::<Vec<_>>()));
        let block = Rc::new(block);
        let mut estimates: Box<dyn Estimates> = if settings::ESTIMATOR.get() == settings::Estimator::Postgres {
            Box::new(StockEstimates::new(&block))
        } else {
            let facts = tables.iter().map(|table| TableFacts {
                estimate: table.estimate,
                all_rows: Rows::new(table.all_rows),
                rows_per_call: table.rows_per_call,
                sample: if samples_joins { table.sample() } else { None },
                hides_rows: table.sampled.as_ref().is_some_and(|sampled| sampled.table.is_under_policy()),
                is_empty: table.has_exact_sample()
                    && table
                        .sampled
                        .as_ref()
                        .is_some_and(|it| it.table.is_whole() && it.filtered.selection.count() == 0),
            });
            let statistics = BlockStatistics {
                block: block.clone(),
                graph: graph.clone(),
                tables: tables.clone(),
                budget,
                conditions: FxHashMap::default(),
                on_null_extension: FxHashMap::default(),
                may_use_models: samples_joins,
                models: None,
            };
            let estimator = Estimator::new(graph.clone(), facts.collect(), Box::new(statistics));
            if samples_joins {
                super::wander_join::refine(Box::new(estimator), &block, &graph, &tables, cost)
            } else {
                Box::new(estimator)
            }
        };
        let corrections = rules.row_corrections();
        let seen = context.learner.map(|learner| learner.joins(&block, &graph));
        if !corrections.is_empty() || seen.is_some() {
            let correct = move |set, rows: Rows| {
                let rows = rows.get();
                let learned =
                    seen.as_ref().and_then(|seen| seen.rows(set, rows)).map(|(rows, source)| (Rows::new(rows), source));
                corrections.get(&set).map(|hint| (Rows::new(hint.apply(rows)), Sources::HINT)).or(learned)
            };
            estimates = Box::new(Corrected::new(estimates, Box::new(correct)));
        }
        let block =
            BlockEstimates { block, graph, tables, estimates: Rc::new(RefCell::new(estimates)), groups: Rc::default() };
        context.state.blocks.borrow_mut().push(block.clone());
        block
    }
}
