//! Decides whether a level is worth an index walk, and corrects its estimates by what the walk finds.

use crate::estimate::scan::table::Table;
use crate::pg::sandbox;
use crate::query::{Origin, QueryBlock};
use crate::sampling::{Budget, Link, Tables, Walkable};
use cardinal_core::estimate::wander_join::{self, Route, Start};
use cardinal_core::estimate::{Corrected, Estimates};
use cardinal_core::graph::{Edge, Graph};
use cardinal_core::relset::RelSet;

/// What a unit of the server's own cost takes at least. It overprices pages that are in memory.
const NANOSECONDS_PER_STOCK_COST: f64 = 2000.0;

/// In nanoseconds. Less buys too few look-ups to learn from.
const MIN_BUDGET: f64 = 7e4;

/// New rows earn a walk the budget of at most this many fetches: enough to count a few new keys.
const MAX_NEW_ROWS: f64 = 5000.0;

/// From this many tables on, an error early in the plan grows too much to trust that the query is cheap.
const MANY_TABLES: usize = 5;

/// Choosing each next table takes an estimate per candidate, which a larger query cannot afford.
const MAX_TABLES: usize = 20;

/// With more sampled rows than this passing in every table, the samples have enough to go on.
const FEW_ROWS: usize = 1000;

fn link(block: &QueryBlock, origin: &Origin, edge: &Edge) -> Option<Link> {
    let rel_of = |var: crate::pg::nodes::Ptr<pgrx::pg_sys::Var>| block.place(var.varno as usize);
    match origin {
        Origin::Class(class, terms) => {
            let members =
                terms.iter().map(|&(term, compared_as)| Some((rel_of(term.column()?)?, term.column()?, compared_as)));
            Some(Link::Class(*class, members.collect::<Option<_>>()?))
        }
        Origin::Clause(clause) => {
            let expression = Some(clause.expression().folded(block.root)).filter(|_| !edge.after_join)?;
            let columns = expression.pure_inputs()?.into_iter().map(|var| Some((rel_of(var)?, var)));
            Some(Link::Clause(expression, edge.rels, columns.collect::<Option<_>>()?))
        }
    }
}

/// Whether the samples are likely to misjudge the joins: few of their rows pass, or conditions go beyond a tree of
/// equalities.
fn is_doubtful(graph: &Graph, tables: &[Table]) -> bool {
    let is_rare = |table: &Table| {
        !table.filters.is_empty()
            && table.sampled.is_some()
            && table.sample().is_none_or(|sample| sample.rows.len() <= FEW_ROWS)
    };
    let is_partial = |table: &Table| {
        table.sampled.as_ref().is_some_and(|sampled| !sampled.table.is_whole() || sampled.table.growth > 1.0)
    };
    let has_more =
        graph.edges.iter().any(|edge| edge.terms.is_empty()) && graph.edges.iter().any(|edge| !edge.terms.is_empty());
    has_more || graph.has_cycle() || (tables.iter().any(is_rare) && tables.iter().any(is_partial))
}

/// The estimates, corrected by a walk if one is worth it in a query of this cost.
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
    if is_cheap || tables.len() > MAX_TABLES || tables.iter().all(|table| table.rel.indexlist.is_null()) {
        return estimates;
    }
    let is_coarse = |table: &&Table| {
        table.sampled.as_ref().is_some_and(|it| it.table.rows() / it.table.sample_rows() as f64 > wander_join::COARSE)
    };
    let is_doubtful = is_doubtful(graph, tables);
    if !is_doubtful && tables.iter().filter(is_coarse).count() < 2 {
        return estimates;
    }
    let walkable: Vec<Option<Walkable>> = tables
        .iter()
        .map(|table| {
            let sampled = table.sampled.as_ref().filter(|sampled| sampled.table.can_read_rows())?;
            Some(Walkable {
                table: &sampled.table,
                sample: table.sample(),
                probe: sampled.probed.as_ref().map(|(probe, _)| probe),
            })
        })
        .collect();
    let start = |(rel, walkable): (usize, &Option<Walkable>)| {
        let Walkable { sample, probe, .. } = walkable.as_ref()?;
        let sampled = sample.as_ref().map_or(0, |sample| sample.rows.len());
        (sampled > 0 || probe.is_some()).then_some(Start { rel, rows: tables[rel].estimate.rows, sampled })
    };
    let starts: Vec<Start> = walkable.iter().enumerate().filter_map(start).collect();
    if starts.is_empty() {
        return estimates;
    }
    let filtered: RelSet = (0..tables.len()).filter(|&rel| !tables[rel].filters.is_empty()).collect();
    let found = sandbox::run(|| {
        let links: Vec<Link> = block
            .origins
            .iter()
            .zip(&graph.edges)
            .map(|(origin, edge)| link(block, origin, edge).unwrap_or(Link::Opaque(edge.rels)))
            .collect();
        // An operator takes some tens of nanoseconds, and conditions are the smaller part of a look-up.
        let mut ground = Tables::new(&walkable, &links, Budget(wander_join::MAX_BUDGET / 20.0));
        let by_look_ups = Route::by_look_ups(graph, &mut *estimates, &ground, &starts, filtered, scans);
        let is_enough = by_look_ups.as_ref().is_some_and(|route| filtered.is_subset(route.tables()));
        let rarest = || Route::from_rarest(graph, &mut *estimates, &ground, &starts, scans);
        let route = (is_doubtful && !is_enough).then(rarest).flatten().or(by_look_ups)?;
        Some(wander_join::run(&route, &mut ground))
    });
    let mut corrected = Corrected::new(estimates, Box::new(|_, _| None));
    found.flatten().into_iter().flatten().for_each(|found| corrected.fix(found.set, found.prior, found.refined));
    Box::new(corrected)
}
