//! Decides whether a level is worth an index walk, and corrects its estimates by what the walk finds.

use super::graph::{Numbering, Origin};
use super::table::Table;
use crate::pg::errors;
use crate::sampling::{Budget, Link, Tables, Walkable};
use cardinal_core::estimate::{Corrected, Estimates, walk};
use cardinal_core::graph::{Edge, Graph};

/// What a unit of the server's own cost takes at least. It overprices pages that are in memory.
const NANOSECONDS_PER_STOCK_COST: f64 = 2000.0;

/// In nanoseconds. Less buys too few look-ups to learn from.
const MIN_BUDGET: f64 = 7e4;

/// From this many tables on, an error early in the plan grows too much to trust that the query is cheap.
const MANY_TABLES: usize = 5;

/// Choosing each next table takes an estimate per candidate, which a larger query cannot afford.
const MAX_TABLES: usize = 20;

/// With more sampled rows than this passing in every table, the samples have enough to go on.
const FEW_ROWS: usize = 1000;

fn link(numbering: &Numbering, origin: &Origin, edge: &Edge) -> Option<Link> {
    let rel_of = |var: crate::pg::nodes::Ptr<pgrx::pg_sys::Var>| numbering.place(var.varno as usize);
    match origin {
        Origin::Class(class, terms) => {
            let members =
                terms.iter().map(|&(term, compared_as)| Some((rel_of(term.column()?)?, term.column()?, compared_as)));
            Some(Link::Class(*class, members.collect::<Option<_>>()?))
        }
        Origin::Clause(clause) => {
            let expression = Some(clause.expression().folded(numbering.root)).filter(|_| !edge.after_join)?;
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
    numbering: &Numbering,
    graph: &Graph,
    tables: &[Table],
    cost: f64,
) -> Box<dyn Estimates> {
    let scans = cost * NANOSECONDS_PER_STOCK_COST;
    let is_cheap = scans * walk::SHARE_OF_QUERY < MIN_BUDGET && tables.len() < MANY_TABLES;
    if is_cheap || tables.len() > MAX_TABLES || !is_doubtful(graph, tables) {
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
    let can_start = |rel: &usize| {
        walk::can_start(graph, *rel)
            && walkable[*rel].as_ref().is_some_and(|table| table.sample.is_some() || table.probe.is_some())
    };
    let Some(start) = (0..tables.len())
        .filter(can_start)
        .min_by(|&a, &b| tables[a].estimate.rows.total_cmp(&tables[b].estimate.rows))
    else {
        return estimates;
    };
    let found = errors::attempt(|| {
        let links: Vec<Link> = numbering
            .origins
            .iter()
            .zip(&graph.edges)
            .map(|(origin, edge)| link(numbering, origin, edge).unwrap_or(Link::Opaque(edge.rels)))
            .collect();
        // An operator takes some tens of nanoseconds, and conditions are the smaller part of a look-up.
        walk::walk(
            graph,
            &mut *estimates,
            &mut Tables::new(&walkable, &links, Budget(walk::MAX_BUDGET / 20.0)),
            start,
            scans,
        )
    });
    let mut corrected = Corrected::new(estimates, Box::new(|_, _| None));
    found.into_iter().flatten().for_each(|(set, raw, walked)| corrected.fix(set, raw, walked));
    Box::new(corrected)
}
