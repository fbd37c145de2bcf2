//! The ways to run one join, with either input outside: what all operators share, and hash joins.

use super::legality::Legal;
use super::memo::Conditions;
use super::{Allowed, Deduplicate, EntryId, Memo, Method, Operator, Order, Plan, PlanId};
use crate::cost::{Cost, Join, Stream};
use crate::graph::{Edge, JoinKind, Role};

/// One join with its inputs in their places.
pub(super) struct Step<'c> {
    pub result: EntryId,
    pub outer: EntryId,
    pub inner: EntryId,
    pub kind: JoinKind,
    /// Whether the join's left input is the inner one.
    pub flipped: bool,
    pub deduplicate: Deduplicate,
    /// The distinct rows of the input that loses its duplicates.
    pub groups: f64,
    pub conditions: &'c Conditions,
    pub allowed: Allowed,
}

impl Step<'_> {
    /// Whether an outer row is done with at its first match.
    pub fn first_match_only(&self) -> bool {
        matches!(self.kind, JoinKind::Semi | JoinKind::Anti) && !self.flipped
    }

    /// Whether inner rows can come out on their own, which rules out loops, parallel plans and the outer order.
    pub(super) fn emits_inner(&self) -> bool {
        self.kind == JoinKind::Full || (self.flipped && self.kind != JoinKind::Inner)
    }
}

/// The conditions as one operator sees them.
#[derive(Clone, Copy, Default)]
pub(super) struct Split {
    pub keys: f64,
    /// The work and the selectivity of the rest.
    pub operators: f64,
    pub selectivity: f64,
}

impl Memo<'_> {
    pub(super) fn offer_joins(
        &mut self,
        result: EntryId,
        left: EntryId,
        right: EntryId,
        legal: Legal,
        conditions: &Conditions,
    ) {
        let problem = self.problem;
        let allowed = if problem.exceptions.is_empty() { None } else { problem.exceptions.get(&self.rels(result)) };
        let allowed = *allowed.unwrap_or(&problem.allowed);
        let mut step = Step {
            result,
            outer: left,
            inner: right,
            kind: legal.kind,
            flipped: false,
            deduplicate: Deduplicate::Neither,
            groups: 0.0,
            conditions,
            allowed,
        };
        let flips = match legal.kind {
            JoinKind::Semi => allowed.right_semi,
            JoinKind::Anti => allowed.right_anti,
            _ => true,
        };
        if legal.direct {
            self.offer_step(&step);
            if flips {
                self.offer_step(&Step { outer: right, inner: left, flipped: true, ..step });
            }
        }
        if legal.deduplicated {
            let right_entry = self.entry(right);
            step.groups =
                right_entry.open.iter().map(|open| f64::from(open.distinct)).product::<f64>().min(right_entry.rows);
            step.kind = JoinKind::Inner;
            self.offer_step(&Step { deduplicate: Deduplicate::Inner, ..step });
            self.offer_step(&Step {
                outer: right,
                inner: left,
                flipped: true,
                deduplicate: Deduplicate::Outer,
                ..step
            });
        }
    }

    fn offer_step(&mut self, step: &Step) {
        let (outer, inner) = (self.entry(step.outer), self.entry(step.inner));
        if (self.left_deep && inner.input.is_none())
            || outer.lateral.overlaps(inner.rels)
            || self.is_forced_otherwise(step)
        {
            return;
        }
        let (outer_rels, inner_rels) = (outer.rels, inner.rels);
        let independent = inner.cheapest.filter(|_| !inner.lateral.overlaps(outer_rels));
        let hash = self.split(step, |edge| edge.hashable);
        let merge_keys = self.merge_keys(step);
        let cheapest = outer.cheapest;
        for at in 0..outer.plans.len() {
            let id = self.entry(step.outer).plans[at];
            let plan = *self.plan(id);
            let is_cheapest = Some(id) == cheapest;
            let usable = !plan.requires.overlaps(inner_rels)
                && (plan.requires.is_empty() || plan.requires.overlaps(self.entry(step.result).sources))
                && (is_cheapest || step.deduplicate != Deduplicate::Outer)
                && (plan.workers == 0 || (!step.emits_inner() && self.entry(step.result).lateral.is_empty()));
            if !usable {
                continue;
            }
            // A dearer outer plan that differs only in its order helps no operator that loses the order.
            let stands_out =
                is_cheapest || plan.order.is_none() || plan.workers > 0 || self.problem.stops_early || self.parallel;
            if let Some(independent) = independent {
                if hash.keys > 0.0 && stands_out {
                    self.offer_hash_joins(step, id, independent, hash);
                }
                if !merge_keys.is_empty() || (step.kind == JoinKind::Full && hash.keys == 0.0) {
                    self.offer_merge_joins(step, id, &merge_keys, is_cheapest);
                }
            }
            let keeps_order = !self.useful_part(plan.order, outer_rels | inner_rels).is_none();
            if !step.emits_inner() {
                if stands_out || keeps_order {
                    self.offer_loops(step, id);
                }
                self.offer_probes(step, id);
            }
        }
    }

    /// Whether the user has fixed which input of this join is the outer one.
    fn is_forced_otherwise(&self, step: &Step) -> bool {
        self.forced_outer.is_some_and(|outer| outer != step.outer)
    }

    pub(super) fn split(&self, step: &Step, is_key: impl Fn(&Edge) -> bool) -> Split {
        let mut split = Split { selectivity: 1.0, ..Split::default() };
        for &(edge, role) in step.conditions {
            let edge = &self.problem.graph.edges[edge as usize];
            if role != Role::Filter
                && is_key(edge)
                && (step.kind == JoinKind::Inner || step.kind == JoinKind::Semi || !edge.after_join)
            {
                split.keys += 1.0;
            } else {
                split.operators += edge.operators;
                split.selectivity *= edge.selectivity;
            }
        }
        split
    }

    /// A plan's rows as one process sees them, without duplicates if the step asks for that.
    #[inline]
    pub(super) fn stream(&self, step: &Step, plan: &Plan) -> Stream {
        let entry = self.entry(plan.entry);
        let mut stream = Stream { cost: plan.cost, rows: entry.rows * plan.share, width: entry.width };
        if plan.workers > 0 {
            stream.rows /= self.problem.model.speedup(plan.workers);
        }
        let side = if plan.entry == step.outer { Deduplicate::Outer } else { Deduplicate::Inner };
        if step.deduplicate == side {
            stream = Stream { cost: self.problem.model.deduplicate(&stream, step.groups), rows: step.groups, ..stream };
        }
        stream
    }

    /// The share of the outer rows that find a match, in a semi or anti join.
    pub(super) fn matched_share(&self, step: &Step) -> f64 {
        let left = if step.flipped { step.inner } else { step.outer };
        let kept = (self.entry(step.result).rows / self.entry(left).rows).min(1.0);
        if step.kind == JoinKind::Anti { 1.0 - kept } else { kept }
    }

    /// The rows that one process returns when `outer` drives the join.
    #[inline]
    pub(super) fn output_rows(&self, step: &Step, outer: &Plan) -> f64 {
        let rows = self.entry(step.result).rows * outer.share;
        if outer.workers > 0 { rows / self.problem.model.speedup(outer.workers) } else { rows }
    }

    #[inline]
    pub(super) fn keyed_join(&self, step: &Step, plan: &Plan, outer: Stream, inner: Stream, split: Split) -> Join {
        let rows = self.output_rows(step, plan);
        let matches = match step.kind {
            JoinKind::Semi | JoinKind::Anti if step.flipped => outer.rows.max(inner.rows * self.matched_share(step)),
            JoinKind::Semi | JoinKind::Anti => outer.rows * self.matched_share(step),
            _ => rows,
        };
        let all_pairs = outer.rows * self.entry(step.inner).rows;
        let pairs = if split.operators > 0.0 {
            (matches / split.selectivity.max(1e-9)).min(all_pairs.max(matches))
        } else {
            matches
        };
        Join { outer, inner, keys: split.keys, pairs, operators: split.operators, rows }
    }

    /// A join plan that inherits what it can from its inputs.
    #[inline]
    pub(super) fn joined(
        &self,
        step: &Step,
        method: Method,
        outer: PlanId,
        inner: (PlanId, &Plan),
        cost: Cost,
        order: Order,
    ) -> Plan {
        let plan = self.plan(outer);
        Plan {
            operator: Operator::Join { method, outer, inner: inner.0, deduplicate: step.deduplicate },
            entry: step.result,
            cost,
            share: plan.share,
            order,
            tendency: if order.is_none() && step.deduplicate != Deduplicate::Outer { plan.tendency } else { order },
            requires: plan.requires | (inner.1.requires - self.rels(step.outer)),
            workers: plan.workers,
            parallel_safe: plan.parallel_safe && inner.1.parallel_safe,
        }
    }

    /// The order in which an outer plan's rows reach the join.
    #[inline]
    pub(super) fn outer_order(&self, step: &Step, plan: &Plan) -> Order {
        if step.deduplicate == Deduplicate::Outer { Order::NONE } else { plan.order }
    }

    /// Whether `inner` can run once, whole, beside `outer`.
    #[inline]
    pub(super) fn fits_beside(&self, step: &Step, outer: &Plan, inner: PlanId) -> bool {
        let (plan, entry) = (self.plan(inner), self.entry(step.inner));
        plan.workers == 0
            && plan.requires == entry.lateral
            && (outer.workers == 0 || plan.parallel_safe)
            && (step.deduplicate != Deduplicate::Inner || entry.cheapest == Some(inner))
    }

    fn offer_hash_joins(&mut self, step: &Step, outer: PlanId, cheapest: PlanId, split: Split) {
        let plan = *self.plan(outer);
        let offer = |memo: &mut Self, inner: PlanId| {
            let inner_plan = memo.plan(inner);
            let model = memo.problem.model;
            let join = memo.keyed_join(step, &plan, memo.stream(step, &plan), memo.stream(step, inner_plan), split);
            let cost = model.hash_join(&join, model.speedup(inner_plan.workers)).penalized_unless(step.allowed.hash);
            let method = Method::Hash { shared: inner_plan.workers > 0 };
            memo.offer(memo.joined(step, method, outer, (inner, inner_plan), cost, Order::NONE));
        };
        if plan.workers == 0 {
            return offer(self, cheapest);
        }
        let can_share = step.allowed.parallel_hash && step.deduplicate == Deduplicate::Neither;
        for at in 0..self.entry(step.inner).plans.len() {
            let inner = self.entry(step.inner).plans[at];
            if self.fits_beside(step, &plan, inner) || (can_share && self.plan(inner).workers > 0) {
                offer(self, inner);
            }
        }
    }
}
