//! The selectivity of join conditions that are no equalities, from pairs of sampled rows.

use super::statistics::LevelStatistics;
use crate::estimate::result::columns_of;
use crate::estimate::scan::table::expression_budget;
use crate::pg::nodes::Node;
use crate::query::Origin;
use crate::sampling::{Budget, Condition, Share, null_extended_selectivity};
use cardinal_core::estimate::{Sources, Statistics, TermRef};
use cardinal_core::graph::{Edge, EdgeId, SpecialJoin};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys;

/// What the samples say of one condition.
#[derive(Clone, Copy)]
pub struct Measured {
    pub selectivity: f64,
    pub sources: Sources,
    pub excludes_itself: bool,
    /// For an outer, semi or anti join without a key: a table of its left side, and the share of its rows that match.
    pub with_partner: Option<(usize, f64)>,
}

impl LevelStatistics {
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
        let has_probe = tables().any(|table| table.rel.paths().iter().any(|path| !path.param_info.is_null()));
        let pairs: f64 = if has_probe { 0.0 } else { tables().map(|table| table.estimate.rows.get()).product() };
        // SAFETY: a setting, read on the server's only thread.
        Budget(self.budget.0.max(expression_budget(pairs * unsafe { pg_sys::cpu_operator_cost }).0))
    }

    /// The share of rows that pass an edge when the relations `padded` are all NULLs.
    pub(super) fn measure_on_padding(&self, edge: EdgeId, padded: RelSet) -> Option<f64> {
        let clause = self.runnable(edge)?;
        let read = columns_of(clause).into_iter().map(|var| self.block.place(var.varno as usize));
        let sampled = |rel: usize| Some((&self.tables[rel].sampled.as_ref()?.table, self.tables[rel].sample()?));
        let kept: Vec<_> = (read.collect::<Option<RelSet>>()? - padded).iter().map(sampled).collect::<Option<_>>()?;
        null_extended_selectivity(self.block.root, clause, &kept, self.budget)
    }

    /// Measures an edge together with those that take effect in the same joins, and shares the result out among them.
    pub(super) fn measure_condition(&mut self, edge: EdgeId) -> Option<()> {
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
        let read = parts.iter().flat_map(|&part| columns_of(part));
        let rels: RelSet = read.map(|var| self.block.place(var.varno as usize)).collect::<Option<_>>()?;
        let level = self.tables.clone();
        let sampled = |rel: usize| Some((&level[rel].sampled.as_ref()?.table, level[rel].sample()?));
        let tables: Vec<_> = rels.iter().map(sampled).collect::<Option<_>>()?;
        let condition = Condition::new(&parts, &tables)?;
        let equalities = if let [a, b] = rels.iter().collect::<Vec<_>>()[..] { self.equalities(a, b) } else { vec![] };
        let budget = if equalities.is_empty() && rels.len() == self.tables.len() {
            self.budget_without_key(rels)
        } else {
            self.budget
        };
        let keys = self.keys(&equalities);
        let share = match condition.share(keys.as_ref().map(|(a, b)| [&**a, &**b]), budget)? {
            Share::About(share) => share,
            Share::AtMost(limit) => {
                limit.min(edges.iter().map(|&edge| graph.edges[edge as usize].selectivity.get()).product())
            }
        };
        let sources = tables.iter().fold(Sources::default(), |all, (table, _)| all | table.source);
        let on_the_left =
            |join: &SpecialJoin| (rels - join.written_right).only().filter(|_| rels.overlaps(join.min_right));
        let with_partner =
            graph.specials.iter().find_map(on_the_left).filter(|_| equalities.is_empty()).and_then(|left| {
                Some((left, condition.fraction_with_partner(rels.iter().position(|rel| rel == left)?, share, budget)?))
            });
        let excludes_itself = keys.is_some() && !graph.specials.is_empty() && condition.excludes_itself(budget);
        let measured =
            Measured { selectivity: share.powf(1.0 / edges.len() as f64), sources, excludes_itself, with_partner };
        self.conditions.extend(edges.iter().map(|&edge| (edge, Some(measured))));
        Some(())
    }
}
