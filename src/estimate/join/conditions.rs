//! The selectivity of join conditions that are no equalities, from pairs of sampled rows.

use super::statistics::BlockStatistics;
use crate::pg::nodes::Node;
use crate::pg::server_settings;
use crate::query::Origin;
use crate::sampling::{Budget, PairCondition, PairSelectivity, null_extended_selectivity};
use cardinal_core::Selectivity;
use cardinal_core::estimate::{Sources, Statistics, TermRef};
use cardinal_core::graph::{Edge, EdgeId, SpecialJoin};
use cardinal_core::relset::RelSet;

/// What the samples say of one condition.
#[derive(Clone, Copy)]
pub struct Measured {
    pub selectivity: Selectivity,
    pub sources: Sources,
    pub excludes_itself: bool,
    /// For an outer, semi or anti join without a key.
    pub with_partner: Option<MatchedRows>,
}

/// A table of a join's left side, and the fraction of its rows that match.
#[derive(Clone, Copy)]
pub struct MatchedRows {
    pub table: usize,
    pub fraction: Selectivity,
}

impl BlockStatistics {
    /// An edge's clause, if it can be run.
    fn runnable(&self, edge: EdgeId) -> Option<Node> {
        let Origin::Clause(clause) = self.block.origins[edge as usize] else { return None };
        Some(clause.expression()).filter(|clause| clause.pure_inputs().is_some())
    }

    /// The equalities between two tables.
    fn equalities(&self, a: usize, b: usize) -> Vec<(TermRef, TermRef)> {
        let usable = self.graph.edges.iter().zip(0..).filter(|(edge, _)| edge.hashable && !edge.after_join);
        let pair = |(found, edge): (&Edge, EdgeId)| {
            Some((TermRef { edge, term: found.term_of(a)? }, TermRef { edge, term: found.term_of(b)? }))
        };
        usable.filter_map(pair).collect()
    }

    /// Without a key or an index the join itself will try every pair, which makes more tries worth their while.
    fn budget_without_key(&self, rels: RelSet) -> Budget {
        let tables = || rels.iter().map(|rel| &self.tables[rel]);
        let has_parameterized_scan =
            tables().any(|table| table.rel.paths().iter().any(|path| !path.param_info.is_null()));
        let pairs: f64 =
            if has_parameterized_scan { 0.0 } else { tables().map(|table| table.estimate.rows.get()).product() };
        self.budget.max(Budget::for_cost(pairs * server_settings::cpu_operator_cost()))
    }

    /// The fraction of rows that pass an edge when the relations `null_extended` are all NULLs.
    pub(super) fn measure_on_null_extension(&self, edge: EdgeId, null_extended: RelSet) -> Option<Selectivity> {
        let clause = self.runnable(edge)?;
        let read = clause.columns().into_iter().map(|var| self.block.place(var.varno as usize));
        let sampled = |rel: usize| Some((&self.tables[rel].sampled.as_ref()?.table, self.tables[rel].sample()?));
        let kept: Vec<_> =
            (read.collect::<Option<RelSet>>()? - null_extended).iter().map(sampled).collect::<Option<_>>()?;
        null_extended_selectivity(self.block.root, clause, &kept, self.budget)
    }

    /// Measures an edge together with those that take effect in the same joins, and divides the result among them.
    pub(super) fn measure_condition(&mut self, edge: EdgeId) -> Option<Measured> {
        let graph = self.graph.clone();
        let asked = &graph.edges[edge as usize];
        let goes_along = |other: &Edge| {
            (other.rels, other.after_join) == (asked.rels, asked.after_join)
                && other.terms.is_empty()
                && asked.terms.is_empty()
        };
        self.runnable(edge)?;
        let edges = graph.edges.iter().zip(0..).filter(|&(other, id)| id == edge || goes_along(other));
        let (edges, parts): (Vec<EdgeId>, Vec<Node>) =
            edges.filter_map(|(_, id)| Some((id, self.runnable(id)?))).unzip();
        self.conditions.extend(edges.iter().map(|&edge| (edge, None)));
        let read = parts.iter().flat_map(|&part| part.columns());
        let rels: RelSet = read.map(|var| self.block.place(var.varno as usize)).collect::<Option<_>>()?;
        let all_tables = self.tables.clone();
        let sampled = |rel: usize| Some((&all_tables[rel].sampled.as_ref()?.table, all_tables[rel].sample()?));
        let tables: Vec<_> = rels.iter().map(sampled).collect::<Option<_>>()?;
        let condition = PairCondition::new(&parts, &tables)?;
        let equalities = if let [a, b] = rels.iter().collect::<Vec<_>>()[..] { self.equalities(a, b) } else { vec![] };
        let budget = if equalities.is_empty() && rels.len() == self.tables.len() {
            self.budget_without_key(rels)
        } else {
            self.budget
        };
        let keys = self.keys(&equalities);
        let selectivity = match condition.selectivity(keys.as_ref().map(|(a, b)| [&**a, &**b]), budget)? {
            PairSelectivity::About(selectivity) => selectivity,
            PairSelectivity::AtMost(limit) => {
                limit.min(edges.iter().map(|&edge| graph.edges[edge as usize].selectivity.get()).product())
            }
        };
        let sources = tables.iter().fold(Sources::default(), |all, (table, _)| all | table.source);
        let on_the_left =
            |join: &SpecialJoin| (rels - join.written_right).only().filter(|_| rels.overlaps(join.min_right));
        let left = if equalities.is_empty() { graph.specials.iter().find_map(on_the_left) } else { None };
        let with_partner = left.and_then(|table| {
            let side = rels.iter().position(|rel| rel == table)?;
            Some(MatchedRows {
                table,
                fraction: condition.fraction_with_partner(side, Selectivity::new(selectivity), budget)?,
            })
        });
        let excludes_itself = keys.is_some() && !graph.specials.is_empty() && condition.excludes_itself(budget);
        let measured = Measured {
            selectivity: Selectivity::new(selectivity.powf(1.0 / edges.len() as f64)),
            sources,
            excludes_itself,
            with_partner,
        };
        self.conditions.extend(edges.iter().map(|&edge| (edge, Some(measured))));
        Some(measured)
    }
}
