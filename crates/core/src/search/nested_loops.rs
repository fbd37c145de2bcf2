//! Nested loops over the inner set's own plans: repeated, materialized or memoized.

use super::legality::splits_placeholder;
use super::operators::OrientedJoin;
use super::{Deduplicate, Memo, Method, Operator, Plan, PlanId};
use crate::Rows;
use crate::cost::{Cost, Join, Rescan};
use crate::estimate::STALE_ROWS;
use crate::graph::JoinKind;
use crate::relset::RelSet;

/// An outer row that finds a match in an inner input without an index is taken to have this many, so that the loop
/// reads half of that input.
const ASSUMED_MATCHES: f64 = 3.0;

/// Sets are estimated apart, so a join may have more rows than its inputs have pairs. Then the inputs are too low,
/// and a loop's conditions reject further pairs: at least one for each result, we take it.
fn outer_rows_for_result(kind: JoinKind, join: &Join) -> f64 {
    let needed = join.rows / join.inner.rows.max(1.0);
    if kind == JoinKind::Inner && needed > join.outer.rows.ceil() { 2.0 * needed } else { join.outer.rows }
}

impl Memo<'_> {
    /// The fraction of an inner execution's rows that a loop reads, when it is expected to return `matches` matches.
    pub(super) fn read_fraction(&self, step: &OrientedJoin, matches: f64) -> f64 {
        if !step.first_match_only() {
            return 1.0;
        }
        let matched = self.matched_fraction(step).max(crate::TINY);
        matched * (2.0 / ((matches / matched).max(1.0) + 1.0)) + (1.0 - matched)
    }

    /// The distinct parameter values among `calls` outer rows.
    pub(super) fn distinct_keys(&self, step: &OrientedJoin, calls: f64) -> f64 {
        let outer = self.entry(step.outer);
        let per_edge = step.conditions.iter().map(|&(edge, _)| outer.distinct(edge).map_or(calls, f64::from));
        if step.conditions.is_empty() { calls } else { per_edge.product::<f64>().min(calls).max(1.0) }
    }

    /// Whether a loop that still needs `requires` afterwards is worth having.
    fn may_still_require(&self, step: &OrientedJoin, inner: &Plan, requires: RelSet) -> bool {
        let outer = self.entry(step.outer);
        // A fact table's index may take one key from this dimension and another from the next.
        let star =
            outer.input.is_some() && inner.requires.overlaps(outer.rels) && !inner.requires.is_subset(outer.rels);
        let wanted = star || requires.overlaps(self.entry(step.result).parameter_sources);
        requires.is_empty() || (wanted && !splits_placeholder(self.problem.graph, outer.rels, inner.requires))
    }

    /// Offers nested loops over the inner set's own plans.
    pub(super) fn offer_loops(&mut self, step: &OrientedJoin, outer: PlanId) {
        let (plan, model) = (*self.plan(outer), self.problem.model);
        let (outer_rels, order) = (self.rels(step.outer), self.outer_order(step, &plan));
        let all = self.split(step, |_| false);
        let outer_estimate = self.estimate(step.outer);
        let is_one_row = outer_estimate.rows <= Rows::ONE && outer_estimate.high <= Rows::ONE + STALE_ROWS;
        for at in 0..self.entry(step.inner).plans.len() {
            let inner = self.entry(step.inner).plans[at];
            let inner_plan = *self.plan(inner);
            let driven = inner_plan.requires.overlaps(outer_rels);
            let is_cheapest = self.entry(step.inner).cheapest == Some(inner);
            let requires = plan.requires | (inner_plan.requires - outer_rels);
            let is_deduplicated = step.deduplicate == Deduplicate::Inner;
            let suits_workers = plan.workers > 0 && inner_plan.requires.is_empty();
            let is_candidate =
                if is_deduplicated { is_cheapest && !driven } else { is_cheapest || driven || suits_workers };
            // A parameterized scan whose keys are all here is costed by those keys, in `offer_parameterized_loops`.
            let is_costed_by_keys = matches!(inner_plan.operator, Operator::ParameterizedScan(..))
                && inner_plan.requires.is_subset(outer_rels);
            let is_parallel_safe = plan.workers == 0 || (inner_plan.parallel_safe && requires.is_empty());
            let usable = inner_plan.workers == 0
                && is_candidate
                && !is_costed_by_keys
                && is_parallel_safe
                && self.may_still_require(step, &inner_plan, requires);
            if !usable {
                continue;
            }
            let mut join = Join {
                outer: self.stream(step, &plan),
                inner: self.stream(step, &inner_plan),
                rows: self.output_rows(step, &plan),
                ..Join::default()
            };
            let mut fraction = plan.fraction;
            let read = if driven && inner_plan.fraction < 1.0 {
                let lookups = join.outer.rows * join.inner.rows;
                if requires != plan.requires | self.entry(step.result).lateral {
                    fraction *= (lookups / join.rows).min(1.0);
                    join.rows = join.rows.min(lookups);
                } else if step.kind == JoinKind::Inner && join.rows > lookups {
                    // The keys that arrive are heavier than the average that the inner plan was costed for.
                    join.inner.cost = Cost::new(join.inner.cost.startup, join.inner.cost.run() * join.rows / lookups);
                    join.inner.rows = join.rows / join.outer.rows;
                }
                self.read_fraction(step, join.inner.rows)
            } else {
                // Such a loop is cheap only while both inputs are tiny, so it is costed as if the outer were not.
                if model.caution() > 0.0
                    && !driven
                    && !is_one_row
                    && !step.conditions.is_empty()
                    && step.deduplicate != Deduplicate::Outer
                {
                    join.outer.rows *= (outer_estimate.high.get() / self.entry(step.outer).rows).max(1.0);
                    join.outer.rows = outer_rows_for_result(step.kind, &join);
                }
                join.operators = all.operators;
                self.read_fraction(step, if step.conditions.is_empty() { join.inner.rows } else { ASSUMED_MATCHES })
            };
            let offer = |memo: &mut Self, method: Method, rescan: Rescan, allowed: bool| {
                let cost = model
                    .nested_loop(&join, rescan, read)
                    .penalized_unless(step.allowed.nested_loop)
                    .penalized_unless(allowed);
                memo.offer(Plan { fraction, ..memo.joined(step, method, outer, (inner, &inner_plan), cost, order) });
            };
            offer(self, Method::NestedLoop, Rescan::Repeat, !driven || step.allowed.unmemoized);
            let is_read_once = is_one_row && model.caution() > 0.0;
            if !driven && !is_read_once && step.allowed.materialize && plan.workers == 0 && !is_deduplicated {
                offer(self, Method::Materialize, Rescan::Materialize, true);
            }
            if driven && step.allowed.memoize && !step.first_match_only() && self.entry(step.inner).input.is_some() {
                let keys = self.distinct_keys(step, join.outer.rows);
                let rescan =
                    Rescan::Memoize { keys, miss: join.inner.cost, rows: keys * join.inner.rows, grouped: false };
                offer(self, Method::Memoize(keys), rescan, true);
            }
        }
    }
}
