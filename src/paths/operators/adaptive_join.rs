//! Puts an adaptive join in place of a finished plan's join to a table, if the other side's rows are unsure, and may be on
//! either side of the count at which an index nested loop and a hash join cost the same.

use super::joins::{self, FedJoin, JoinedTable};
use crate::cost::model;
use crate::estimate::scan::table::Table;
use crate::executor::Operator;
use crate::paths::Context;
use crate::paths::join::block::BlockPaths;
use crate::pg::optimizer::{Path, PathKeys, Rel};
use crate::pg::{memory, server_settings};
use cardinal_core::cost::{CostModel, DISABLED, Stream, TwoWays};
use cardinal_core::relset::RelSet;
use cardinal_core::search::Method;
use pgrx::pg_sys::{NodeTag, RTEKind};
use std::ops::Range;

/// A merge join or a cached loop stays if it is this many times cheaper than both ways.
const CLEARLY_CHEAPER: f64 = 1.25;

/// The wrong way must cost this many times the right one at an end of the range. Within less, the model is as unsure.
const WORTH_ADAPTING: f64 = 2.0;

/// The outer side's hash table is first made for this many times the threshold.
const FIRST_HASHED: f64 = 2.0;

/// So few that the tests see both ways.
const FORCED_THRESHOLD: f64 = 3.0;

struct Adapting<'a> {
    context: Context<'a>,
    block: &'a BlockPaths,
    model: &'a dyn CostModel,
}

/// Whether its rows depend on something that planning cannot see.
fn is_unknown(table: &Table) -> bool {
    let is_hidden = |node: crate::pg::nodes::Node| node.type_ == NodeTag::T_Param;
    let is_function = matches!(table.rel.rtekind, RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC);
    (is_function && table.sampled.is_none())
        || table.filters.iter().any(|filter| filter.expression().any(is_hidden) || filter.expression().is_volatile())
}

impl Adapting<'_> {
    fn possible_rows(&self, set: RelSet) -> Option<Range<f64>> {
        let estimate = self.block.size_of(set)?.estimate;
        let most =
            set.only().map(|at| &self.block.tables[at]).filter(|table| table.rel.rtekind == RTEKind::RTE_RELATION);
        Some(match set.iter().any(|at| is_unknown(&self.block.tables[at])) {
            true => 1.0..estimate.bound.get().min(most.map_or(f64::MAX, |table| table.all_rows)),
            false => estimate.rows.get() / estimate.spread()..estimate.high.get(),
        })
    }

    /// `side` is the input of `join` that would be buffered, and `other` reads one table.
    fn replace(&self, join: Path, side: Path, other: Path) -> Option<Path> {
        let Adapting { context, block, model } = *self;
        let (set, is_forced) = (block.set_of(side.rel()), super::are_forced());
        let rows = self.possible_rows(set).filter(|rows| is_forced || rows.end > WORTH_ADAPTING * rows.start)?;
        let table = JoinedTable::new(context, block, block.set_of(other.rel()).only()?, model);
        let whole = table
            .cheapest(RelSet::EMPTY)
            .filter(|it| is_forced || (super::WORTH_A_NODE..DISABLED).contains(&it.cost.total))?;
        let lookup = table.cheapest(set).filter(|it| !side.is_parameterized() && it.cost.total < DISABLED)?;
        let width = f64::from(other.target().width);
        let ways = TwoWays {
            outer_width: side.target().width.into(),
            lookup: Stream { cost: lookup.cost, rows: lookup.rows, width },
            table: Stream { cost: whole.cost, rows: whole.rows, width },
        };

        let feed = |scan: Path, method: Method, side_is_first: bool| -> Option<FedJoin> {
            let distinct_of = side.input().filter(|_| side.type_ == NodeTag::T_UniquePath);
            joins::feeding(
                context,
                block,
                distinct_of.unwrap_or(side),
                distinct_of.is_some(),
                scan,
                method,
                side_is_first,
            )
        };
        let by_hash = |rows: f64, hashes_table| ways.by_hash(model, rows, hashes_table);
        // The hash join is for the rows at which it takes over, unless more are expected.
        let usual = ways.break_even(model, false).unwrap_or(rows.end).max(side.rows);
        let prefers_table = by_hash(usual, true) < by_hash(usual, false);
        let (hashed, hashes_table, threshold) =
            [prefers_table, !prefers_table].into_iter().find_map(|hashes_table| {
                let threshold = if is_forced { FORCED_THRESHOLD } else { ways.break_even(model, hashes_table)? };
                let regret = |rows: f64| {
                    let (looping, hashing) = (ways.by_loop(model, rows), by_hash(rows, hashes_table));
                    let planned = if side.rows > threshold { hashing } else { looping };
                    planned / looping.min(hashing)
                };
                let own = join.cost().total - side.cost().total;
                let is_outdone =
                    ways.by_loop(model, side.rows).min(by_hash(side.rows, hashes_table)) > CLEARLY_CHEAPER * own;
                let is_plain = join.pathtype != NodeTag::T_MergeJoin && other.pathtype != NodeTag::T_Memoize;
                let pays = regret(rows.start).max(regret(rows.end)) > WORTH_ADAPTING && (is_plain || !is_outdone);
                let hashed = (is_forced || pays)
                    .then(|| feed(table.make(&whole), Method::Hash { shared: false }, hashes_table))??;
                Some((hashed.join, hashes_table, threshold))
            })?;
        let looped = feed(table.make(&lookup), Method::NestedLoop, true)?.join;

        let (few, many) = (side.rows.min(threshold), side.rows.max(threshold));
        for (way, rows, cost) in [(looped, few, ways.by_loop(model, few)), (hashed, many, by_hash(many, hashes_table))]
        {
            way.set_cost(0.0, cost);
            way.set_rows(join.rows * rows / side.rows.max(1.0));
        }
        // A hash join splits into batches by its estimate, and can add batches later but never take any away.
        if let Some((_, fed)) = hashed.join_inputs().filter(|_| !hashes_table) {
            fed.set_rows(FIRST_HASHED * threshold);
        }
        let operator = Operator::AdaptiveJoin { threshold: threshold as u32 };
        let adaptive = operator.path(join.rel(), &[side, looped, hashed], PathKeys::NONE);
        adaptive.set_cost(join.cost().startup.max(side.cost().part(few / side.rows.max(1.0))), join.cost().total);
        adaptive.set_rows(join.rows);
        Some(adaptive)
    }

    /// The path itself, or a copy with adaptive joins. Those return their rows in no order.
    fn adapt(&self, path: Path, keeps_order: bool) -> Path {
        memory::check_stack_depth();
        let Some((first, second)) = path.join_inputs().filter(|_| !path.is_parameterized()) else { return path };
        let [outer, inner] = match path.pathtype {
            NodeTag::T_NestLoop => [self.adapt(first, keeps_order), second],
            kind => [first, second].map(|input| self.adapt(input, kind == NodeTag::T_MergeJoin)),
        };
        let path = if (outer, inner) == (first, second) { path } else { path.with_join_inputs(outer, inner) };
        if keeps_order {
            return path;
        }
        // Asking the server for a join takes that relation's paths away.
        let (rel, whole, partial) = (path.rel(), path.rel().paths(), path.rel().partial_paths());
        let is_repeated = |side: Path| matches!(side.pathtype, NodeTag::T_Material | NodeTag::T_Memoize);
        let sides = [(outer, inner), (inner, outer)].into_iter();
        let adaptive =
            sides.filter(|&(side, _)| !is_repeated(side)).find_map(|(side, other)| self.replace(path, side, other));
        if !whole.is_empty() {
            rel.set_paths(whole, partial);
        }
        adaptive.unwrap_or(path)
    }
}

/// Changes the paths of the relation that joins a whole block.
pub fn adapt(context: Context, block: &BlockPaths, joined: Rel, model: &dyn CostModel) {
    let root = block.root();
    // Buffering would defeat a `LIMIT`. A block around this one may want to run it in a worker.
    let may_run_in_worker =
        root.parent().is_some() && joined.consider_parallel && server_settings::max_parallel_workers_per_gather() > 0;
    let reads_all = root.tuple_fraction <= 0.0 || root.query().hasAggs || !root.query().sortClause.is_null();
    let is_wanted = super::are_forced() || (reads_all && !may_run_in_worker && model.caution() > 0.0);
    if !is_wanted || joined.is_empty() || !model::allowed().hash || !joins::are_allowed(context, root) {
        return;
    }
    let (adapting, partial) = (Adapting { context, block, model }, joined.partial_paths());
    let paths = joined.paths().into_iter().map(|path| adapting.adapt(path, !path.order().is_none())).collect();
    joined.set_paths(paths, partial);
}
