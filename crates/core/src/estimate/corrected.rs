//! Estimates with corrections from outside: hints, Wander Join, and rows seen in earlier executions.
//!
//! A correction carries over to every larger set, by the same factor: if `a ⋈ b` has 500 rows and not 100,
//! `a ⋈ b ⋈ c` gets five times its estimate.

use super::{Estimate, Estimates, JoinQuestion, Sources};
use crate::graph::EdgeId;
use crate::relset::RelSet;
use crate::{Rows, Selectivity};
use rustc_hash::FxHashMap;

/// Given a set and its estimate, the rows to use instead and who says so.
pub type Corrector = Box<dyn FnMut(RelSet, Rows) -> Option<(Rows, Sources)>>;

#[derive(Clone, Copy)]
struct Correction {
    set: RelSet,
    /// The set's rows over those that the inner estimator gives.
    factor: f64,
    sources: Sources,
}

pub struct Corrected {
    inner: Box<dyn Estimates>,
    corrector: Corrector,
    /// Largest set first.
    corrections: Vec<Correction>,
    known: FxHashMap<RelSet, Estimate>,
}

impl Corrected {
    pub fn new(inner: Box<dyn Estimates>, corrector: Corrector) -> Corrected {
        Corrected { inner, corrector, corrections: Vec::new(), known: FxHashMap::default() }
    }

    /// Corrects the estimate that `inner` has for a set. Single relations must go through here before any join.
    pub fn correct(&mut self, set: RelSet, raw: Estimate) -> Estimate {
        let (mut estimate, mut left) = (raw, set);
        for &Correction { set: part, factor, sources } in &self.corrections {
            if part.is_subset(left) {
                left = left - part;
                estimate = Estimate::new(
                    estimate.rows * factor,
                    raw.spread(),
                    raw.bound * factor.max(1.0),
                    estimate.sources | sources,
                );
            }
        }
        if let Some((rows, sources)) = (self.corrector)(set, estimate.rows) {
            estimate = Estimate::new(rows, 1.0, raw.bound.max(rows), sources);
            self.fix(set, raw, estimate);
        }
        estimate
    }

    /// Uses `estimate` for a set in place of `raw`, which is what `inner` has for it.
    pub fn fix(&mut self, set: RelSet, raw: Estimate, estimate: Estimate) {
        let at = self.corrections.partition_point(|correction| correction.set.len() > set.len());
        self.corrections.insert(at, Correction { set, factor: estimate.rows / raw.rows, sources: estimate.sources });
        self.known.insert(set, estimate);
    }
}

impl Estimates for Corrected {
    fn table_rows(&self, rel: usize) -> Rows {
        self.inner.table_rows(rel)
    }

    fn join(&mut self, question: &JoinQuestion) -> Estimate {
        let set = question.left | question.right;
        if let Some(&known) = self.known.get(&set) {
            return known;
        }
        let raw = self.inner.join(question);
        let estimate = self.correct(set, raw);
        self.known.insert(set, estimate);
        estimate
    }

    fn known(&self, set: RelSet) -> Option<Rows> {
        self.known.get(&set).map(|estimate| estimate.rows)
    }

    fn rows_handled_per_set(&self) -> usize {
        self.inner.rows_handled_per_set()
    }

    fn expect_cost(&mut self, cost: f64) {
        self.inner.expect_cost(cost);
    }

    fn rows_per_key(&mut self, outer: RelSet, inner: RelSet, edges: &[EdgeId]) -> Option<Rows> {
        self.inner.rows_per_key(outer, inner, edges)
    }

    fn sampled_join(&mut self, wanted: RelSet, whole_only: bool) -> Option<super::SampledJoin> {
        self.inner.sampled_join(wanted, whole_only)
    }

    fn fraction_up_to_last_key(&mut self, edge: EdgeId, table: usize, is_alone: bool, other: RelSet) -> Selectivity {
        self.inner.fraction_up_to_last_key(edge, table, is_alone, other)
    }
}
