//! Decides whether a block is worth a Wander Join through its indexes, and corrects its estimates by what that finds.

use crate::estimate::scan::table::Table;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::{make, sandbox};
use crate::query::{Origin, QueryBlock};
use crate::sampling::{Budget, ClassMember, IndexSource, JoinCondition, SourceTable};
use cardinal_core::estimate::wander_join::{self, Route, Start};
use cardinal_core::estimate::{Corrected, Estimates};
use cardinal_core::graph::{Edge, Graph};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys;

/// What a unit of the server's own cost takes at least. It overrates the cost of pages that are in memory.
const NANOSECONDS_PER_STOCK_COST: f64 = 2000.0;

/// An operator takes some tens of nanoseconds, and conditions are the smaller part of a look-up.
const NANOSECONDS_PER_OPERATOR: f64 = 20.0;

/// In nanoseconds. Less buys too few look-ups to learn from.
const MIN_BUDGET: f64 = 7e4;

/// New rows earn a Wander Join the budget of at most this many fetches: enough to count a few new keys.
const MAX_NEW_ROWS: f64 = 5000.0;

/// From this many tables on, an error early in the plan grows too much to trust that the query is cheap.
const MANY_TABLES: usize = 5;

/// Choosing each next table takes an estimate per candidate, which a larger query cannot afford.
const MAX_TABLES: usize = 20;

/// With more sampled rows than this passing in every table, the samples have enough to go on.
const FEW_ROWS: usize = 1000;

fn condition(block: &QueryBlock, origin: &Origin, edge: &Edge) -> Option<JoinCondition> {
    let rel_of = |var: Ptr<pg_sys::Var>| block.place(var.varno as usize);
    let clause = |expression: Node| {
        let expression = Some(expression.folded(block.root)).filter(|_| !edge.after_join)?;
        let columns = expression.pure_inputs()?.into_iter().map(|var| Some((rel_of(var)?, var)));
        Some(JoinCondition::Clause(expression, edge.rels, columns.collect::<Option<_>>()?))
    };
    match origin {
        Origin::Class(class, terms) if terms.iter().any(|(term, _)| term.column().is_none()) => {
            let [(left, left_type), (right, right_type)] = terms[..] else { return None };
            clause(make::comparison(class.equality(left_type, right_type)?, class.ec_collation, left, right))
        }
        Origin::Class(class, terms) => {
            let members = terms.iter().map(|&(term, compared_as)| {
                let var = term.column()?;
                Some(ClassMember { rel: rel_of(var)?, var, compared_as })
            });
            Some(JoinCondition::Class(*class, members.collect::<Option<_>>()?))
        }
        Origin::Clause(written) => clause(written.expression()),
    }
}

/// Whether the samples are likely to misjudge the joins: few of their rows pass, or conditions go beyond a tree of
/// equalities.
fn is_doubtful(graph: &Graph, tables: &[Table]) -> bool {
    let is_thin = |table: &Table| {
        !table.filters.is_empty()
            && table.sampled.is_some()
            && table.sample().is_none_or(|sample| sample.rows.len() <= FEW_ROWS)
    };
    let is_partial = |table: &Table| {
        table.sampled.as_ref().is_some_and(|sampled| !sampled.table.is_whole() || sampled.table.growth > 1.0)
    };
    let has_more =
        graph.edges.iter().any(|edge| edge.terms.is_empty()) && graph.edges.iter().any(|edge| !edge.terms.is_empty());
    has_more || graph.has_cycle() || (tables.iter().any(is_thin) && tables.iter().any(is_partial))
}

/// The estimates, corrected by a Wander Join if one is worth it in a query of this cost.
pub fn refine(
    mut estimates: Box<dyn Estimates>,
    block: &QueryBlock,
    graph: &Graph,
    tables: &[Table],
    cost: f64,
) -> Box<dyn Estimates> {
    // The server's cost rests on its own rows. Any plan starts with all of some table's.
    let fewest = tables.iter().map(|table| table.estimate.rows.get()).fold(f64::MAX, f64::min);
    // Nor does it know the rows added since ANALYZE, which may all belong to one new key.
    let newest = tables.iter().filter_map(|table| Some(table.sampled.as_ref()?.table.new_rows())).fold(0.0, f64::max);
    let scans = (cost * NANOSECONDS_PER_STOCK_COST).max(fewest.max(newest.min(MAX_NEW_ROWS)) * wander_join::FETCH);
    let is_cheap = scans * wander_join::FRACTION_OF_QUERY < MIN_BUDGET && tables.len() < MANY_TABLES;
    let has_index = |table: &Table| !table.rel.indexlist.is_null() || block.root.entry(table.rel).inh;
    if is_cheap || tables.len() > MAX_TABLES || !tables.iter().any(has_index) {
        return estimates;
    }
    let is_coarse = |table: &&Table| {
        table.sampled.as_ref().is_some_and(|it| it.table.rows() / it.table.sample_rows() as f64 > wander_join::COARSE)
    };
    let is_doubtful = is_doubtful(graph, tables);
    if !is_doubtful && tables.iter().filter(is_coarse).count() < 2 {
        return estimates;
    }
    let sources: Vec<Option<SourceTable>> = tables
        .iter()
        .map(|table| {
            let sampled = table.sampled.as_ref().filter(|sampled| sampled.table.can_read_rows())?;
            Some(SourceTable {
                table: &sampled.table,
                sample: table.sample(),
                dive: sampled.dive.as_ref().map(|dive| &dive.search),
            })
        })
        .collect();
    let start = |(rel, source_table): (usize, &Option<SourceTable>)| {
        let SourceTable { sample, dive, .. } = source_table.as_ref()?;
        let sampled = sample.as_ref().map_or(0, |sample| sample.rows.len());
        (sampled > 0 || dive.is_some()).then_some(Start { rel, rows: tables[rel].estimate.rows, sampled })
    };
    let starts: Vec<Start> = sources.iter().enumerate().filter_map(start).collect();
    if starts.is_empty() {
        return estimates;
    }
    let filtered: RelSet = (0..tables.len()).filter(|&rel| !tables[rel].filters.is_empty()).collect();
    let found = sandbox::run(|| {
        let joins: Vec<JoinCondition> = block
            .origins
            .iter()
            .zip(&graph.edges)
            .map(|(origin, edge)| condition(block, origin, edge).unwrap_or(JoinCondition::Opaque(edge.rels)))
            .collect();
        let mut source = IndexSource::new(
            &sources,
            &joins,
            Budget::of_operators(wander_join::MAX_BUDGET / NANOSECONDS_PER_OPERATOR),
        );
        let by_look_ups = Route::by_look_ups(graph, &mut *estimates, &source, &starts, filtered, scans);
        let is_enough = by_look_ups.as_ref().is_some_and(|route| filtered.is_subset(route.tables()));
        let rarest = || Route::from_rarest(graph, &mut *estimates, &source, &starts, scans);
        let route = (is_doubtful && !is_enough).then(rarest).flatten().or(by_look_ups)?;
        Some(wander_join::run(&route, &mut source))
    });
    let mut corrected = Corrected::new(estimates, Box::new(|_, _| None));
    for join in found.flatten().into_iter().flatten() {
        corrected.fix(join.set, join.prior, join.refined);
    }
    Box::new(corrected)
}
