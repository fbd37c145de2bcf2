//! Estimates with corrections from outside: hints, index walks, and rows seen in earlier executions.
//!
//! A correction carries over to every larger set, by the same factor.

use super::{Estimate, Estimates, JoinQuestion, Sources};
use crate::graph::EdgeId;
use crate::relset::RelSet;
use rustc_hash::FxHashMap;

/// Given a set and its estimate, the rows to use instead and who says so.
pub type Corrector = Box<dyn FnMut(RelSet, f64) -> Option<(f64, Sources)>>;

pub struct Corrected {
    inner: Box<dyn Estimates>,
    corrector: Corrector,
    /// The corrected sets, largest first, each with its rows over those that `inner` gives.
    factors: Vec<(RelSet, f64, Sources)>,
    known: FxHashMap<RelSet, Estimate>,
}

impl Corrected {
    pub fn new(inner: Box<dyn Estimates>, corrector: Corrector) -> Corrected {
        Corrected { inner, corrector, factors: Vec::new(), known: FxHashMap::default() }
    }

    /// Corrects the estimate that `inner` has for a set. Single relations must go through here before any join.
    pub fn correct(&mut self, set: RelSet, raw: Estimate) -> Estimate {
        let (mut estimate, mut left) = (raw, set);
        for &(part, factor, sources) in &self.factors {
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
        let at = self.factors.partition_point(|(part, ..)| part.len() > set.len());
        self.factors.insert(at, (set, estimate.rows / raw.rows, estimate.sources));
        self.known.insert(set, estimate);
    }
}

impl Estimates for Corrected {
    fn table_rows(&self, rel: usize) -> f64 {
        self.inner.table_rows(rel)
    }

    fn join(&mut self, question: &JoinQuestion) -> Estimate {
        let set = question.left | question.right;
        self.known.get(&set).copied().unwrap_or_else(|| {
            let raw = self.inner.join(question);
            let estimate = self.correct(set, raw);
            self.known.insert(set, estimate);
            estimate
        })
    }

    fn rows_handled_per_set(&self) -> usize {
        self.inner.rows_handled_per_set()
    }

    fn expect_cost(&mut self, cost: f64) {
        self.inner.expect_cost(cost);
    }

    fn rows_per_key(&mut self, outer: RelSet, inner: RelSet, edges: &[EdgeId]) -> Option<f64> {
        self.inner.rows_per_key(outer, inner, edges)
    }

    fn sampled_join(&mut self, wanted: RelSet, whole_only: bool) -> Option<super::SampledJoin> {
        self.inner.sampled_join(wanted, whole_only)
    }

    fn share_up_to_last_key(&mut self, edge: EdgeId, table: usize, is_alone: bool, other: RelSet) -> f64 {
        self.inner.share_up_to_last_key(edge, table, is_alone, other)
    }
}
