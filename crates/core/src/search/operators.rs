//! The ways to run one join, with either input outside: what all join operators have in common.

use super::memo::{Conditions, LegalJoin};
use super::{Allowed, Deduplicate, EntryId, Memo, Method, Operator, Order, Plan, PlanId};
use crate::cost::{Cost, Join, Stream};
use crate::graph::{Edge, JoinKind, Role};

/// One join with its inputs in their places.
pub(super) struct OrientedJoin<'c> {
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

impl OrientedJoin<'_> {
    /// Whether an outer row is done with at its first match.
    pub fn first_match_only(&self) -> bool {
        matches!(self.kind, JoinKind::Semi | JoinKind::Anti) && !self.flipped
    }

    /// The work of computing an equality's term from an outer row, and from an inner one.
    pub(super) fn term_operators(&self, edge: &Edge, role: Role) -> [f64; 2] {
        let Role::Key(left, right) = role else { return [0.0; 2] };
        if self.flipped { [right, left] } else { [left, right] }.map(|term| edge.terms[term].operators)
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
    /// The work of computing them from a row of the outer input, and from one of the inner.
    pub key_operators: [f64; 2],
    /// The work and the selectivity of the rest.
    pub operators: f64,
    pub selectivity: f64,
    /// Whether a condition filters an outer join's result. It does not count in the selectivity.
    pub filters_result: bool,
}

impl Memo<'_> {
    pub(super) fn offer_joins(&mut self, result: EntryId, join: &LegalJoin) {
        let &LegalJoin { left, right, legal, ref conditions } = join;
        let problem = self.problem;
        let allowed = if problem.exceptions.is_empty() { None } else { problem.exceptions.get(&self.rels(result)) };
        let allowed = *allowed.unwrap_or(&problem.allowed);
        let mut step = OrientedJoin {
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
                self.offer_step(&OrientedJoin { outer: right, inner: left, flipped: true, ..step });
            }
        }
        if legal.deduplicated {
            let right_entry = self.entry(right);
            step.groups =
                right_entry.open.iter().map(|open| f64::from(open.distinct)).product::<f64>().min(right_entry.rows);
            step.kind = JoinKind::Inner;
            self.offer_step(&OrientedJoin { deduplicate: Deduplicate::Inner, ..step });
            self.offer_step(&OrientedJoin {
                outer: right,
                inner: left,
                flipped: true,
                deduplicate: Deduplicate::Outer,
                ..step
            });
        }
    }

    fn offer_step(&mut self, step: &OrientedJoin) {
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
                && (plan.requires.is_empty() || plan.requires.overlaps(self.entry(step.result).parameter_sources))
                && (is_cheapest || step.deduplicate != Deduplicate::Outer)
                && (plan.workers == 0 || (!step.emits_inner() && self.entry(step.result).lateral.is_empty()));
            if !usable {
                continue;
            }
            // A more expensive outer plan that differs only in its order helps no operator that loses the order.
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
                self.offer_parameterized_loops(step, id);
            }
        }
    }

    /// Whether the user has fixed which input of this join is the outer one.
    fn is_forced_otherwise(&self, step: &OrientedJoin) -> bool {
        self.forced_outer.is_some_and(|outer| outer != step.outer)
    }

    pub(super) fn split(&self, step: &OrientedJoin, is_key: impl Fn(&Edge) -> bool) -> Split {
        let mut split = Split { selectivity: 1.0, ..Split::default() };
        for &(edge, role) in step.conditions {
            let edge = &self.problem.graph.edges[edge as usize];
            let decides_match = matches!(step.kind, JoinKind::Inner | JoinKind::Semi) || !edge.after_join;
            let [outer, inner] = step.term_operators(edge, role);
            if role != Role::Filter && is_key(edge) && decides_match {
                split.keys += 1.0;
                split.key_operators = [split.key_operators[0] + outer, split.key_operators[1] + inner];
            } else {
                split.operators += edge.operators + if edge.transitive { outer + inner } else { 0.0 };
                split.selectivity *= if decides_match { edge.selectivity.get() } else { 1.0 };
                split.filters_result |= !decides_match;
            }
        }
        split
    }

    /// A plan's rows as one process sees them, without duplicates if the step asks for that.
    #[inline]
    pub(super) fn stream(&self, step: &OrientedJoin, plan: &Plan) -> Stream {
        let entry = self.entry(plan.entry);
        let mut stream = Stream { cost: plan.cost, rows: entry.rows * plan.fraction, width: entry.width };
        if plan.workers > 0 {
            stream.rows /= self.problem.model.speedup(plan.workers);
        }
        let side = if plan.entry == step.outer { Deduplicate::Outer } else { Deduplicate::Inner };
        if step.deduplicate == side {
            stream = Stream { cost: self.problem.model.deduplicate(&stream, step.groups), rows: step.groups, ..stream };
        }
        stream
    }

    /// The fraction of the outer rows that find a match, in a semi or anti join.
    pub(super) fn matched_fraction(&self, step: &OrientedJoin) -> f64 {
        let left = if step.flipped { step.inner } else { step.outer };
        let kept = (self.entry(step.result).rows / self.entry(left).rows).min(1.0);
        if step.kind == JoinKind::Anti { 1.0 - kept } else { kept }
    }

    /// The rows that one process returns when `outer` drives the join.
    #[inline]
    pub(super) fn output_rows(&self, step: &OrientedJoin, outer: &Plan) -> f64 {
        let rows = self.entry(step.result).rows * outer.fraction;
        if outer.workers > 0 { rows / self.problem.model.speedup(outer.workers) } else { rows }
    }

    #[inline]
    pub(super) fn keyed_join(
        &self,
        step: &OrientedJoin,
        plan: &Plan,
        outer: Stream,
        inner: Stream,
        split: Split,
    ) -> Join {
        let rows = self.output_rows(step, plan);
        let matches = match step.kind {
            JoinKind::Semi | JoinKind::Anti if step.flipped => outer.rows.max(inner.rows * self.matched_fraction(step)),
            JoinKind::Semi | JoinKind::Anti => outer.rows * self.matched_fraction(step),
            // Such a filter mostly keeps the unmatched rows, whose number says nothing of the matches.
            _ if split.filters_result => rows.max(outer.rows.max(inner.rows)),
            _ => rows,
        };
        let all_pairs = outer.rows * self.entry(step.inner).rows;
        let pairs = if split.operators > 0.0 {
            (matches / split.selectivity.max(crate::TINY)).min(all_pairs.max(matches))
        } else {
            matches
        };
        // Each row's key is computed once to find its matches, and both again for each match.
        let [outer_key, inner_key] = split.key_operators;
        let with_key = |stream: Stream, operators: f64| Stream {
            cost: stream.cost + Cost::new(0.0, self.cost_of_operators(stream.rows * operators)),
            ..stream
        };
        let operators = split.operators + outer_key + inner_key;
        Join {
            outer: with_key(outer, outer_key),
            inner: with_key(inner, inner_key),
            keys: split.keys,
            pairs,
            operators,
            rows,
        }
    }

    #[inline]
    pub(super) fn cost_of_operators(&self, operators: f64) -> f64 {
        let settings = self.problem.model.settings();
        operators * settings.cpu_operator * settings.cpu_weight
    }

    /// A join plan that inherits what it can from its inputs.
    #[inline]
    pub(super) fn joined(
        &self,
        step: &OrientedJoin,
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
            fraction: plan.fraction,
            order,
            likely_order: if order.is_none() && step.deduplicate != Deduplicate::Outer {
                plan.likely_order
            } else {
                order
            },
            requires: plan.requires | (inner.1.requires - self.rels(step.outer)),
            workers: plan.workers,
            parallel_safe: plan.parallel_safe && inner.1.parallel_safe,
        }
    }

    /// The order in which an outer plan's rows reach the join.
    #[inline]
    pub(super) fn outer_order(&self, step: &OrientedJoin, plan: &Plan) -> Order {
        if step.deduplicate == Deduplicate::Outer { Order::NONE } else { plan.order }
    }

    /// Whether `inner` can run once, whole, beside `outer`.
    #[inline]
    pub(super) fn fits_beside(&self, step: &OrientedJoin, outer: &Plan, inner: PlanId) -> bool {
        let (plan, entry) = (self.plan(inner), self.entry(step.inner));
        plan.workers == 0
            && plan.requires == entry.lateral
            && (outer.workers == 0 || plan.parallel_safe)
            && (step.deduplicate != Deduplicate::Inner || entry.cheapest == Some(inner))
    }
}
