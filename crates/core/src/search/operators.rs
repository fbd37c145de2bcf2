//! The ways to run one join: hash, merge and nested loop, with either input outside.

use super::legality::{Legal, splits_placeholder};
use super::memo::Conditions;
use super::{Allowed, Deduplicate, EntryId, Memo, Method, Operator, Order, Plan, PlanId};
use crate::cost::{Cost, Join, Merge, Rescan, Stream};
use crate::graph::{Edge, EdgeId, JoinKind, Role, SortClass};
use crate::relset::RelSet;
use smallvec::SmallVec;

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
    fn emits_inner(&self) -> bool {
        self.kind == JoinKind::Full || (self.flipped && self.kind != JoinKind::Inner)
    }
}

/// The conditions as one operator sees them.
#[derive(Clone, Copy, Default)]
struct Split {
    keys: f64,
    /// The work and the selectivity of the rest.
    operators: f64,
    selectivity: f64,
}

/// An edge that a merge join can use, with its terms' sort classes outside and inside.
type MergeKeys = SmallVec<[(EdgeId, SortClass, SortClass); 4]>;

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

    fn split(&self, step: &Step, is_key: impl Fn(&Edge) -> bool) -> Split {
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
    fn keyed_join(&self, step: &Step, plan: &Plan, outer: Stream, inner: Stream, split: Split) -> Join {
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
    fn fits_beside(&self, step: &Step, outer: &Plan, inner: PlanId) -> bool {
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

    fn merge_keys(&self, step: &Step) -> MergeKeys {
        let mut keys = MergeKeys::new();
        if step.kind == JoinKind::Semi && step.flipped {
            return keys;
        }
        for &(id, role) in step.conditions {
            let edge = &self.problem.graph.edges[id as usize];
            let decides_match = matches!(step.kind, JoinKind::Inner | JoinKind::Semi) || !edge.after_join;
            match role {
                Role::Key(left, right) if edge.mergeable && decides_match => {
                    let (outer, inner) = if step.flipped { (right, left) } else { (left, right) };
                    keys.push((id, edge.terms[outer].sort_class, edge.terms[inner].sort_class));
                }
                // A merge join can emit unmatched inner rows only if it merges on every condition.
                _ if decides_match && step.emits_inner() => return MergeKeys::new(),
                _ => {}
            }
        }
        keys
    }

    fn offer_merge_joins(&mut self, step: &Step, outer: PlanId, keys: &MergeKeys, is_cheapest: bool) {
        let plan = *self.plan(outer);
        let order = self.outer_order(step, &plan);
        let key_for = |class: SortClass| keys.iter().find(|key| key.1 == class);
        let leading: SmallVec<[_; 4]> =
            order.keys().map_while(|(class, direction)| Some((key_for(class)?, direction))).collect();
        if leading.len() == keys.len() {
            let inner_order = leading.iter().fold(Order::NONE, |order, (key, direction)| order.then(key.2, *direction));
            let first = leading.first().filter(|(_, direction)| *direction == 0).map(|(key, _)| key.0);
            self.offer_merge(step, outer, None, inner_order, first);
        } else if is_cheapest || (plan.workers > 0 && order.is_none()) {
            // Any key may lead the sort; with many, only a few orders are worth a look.
            for lead in 0..keys.len().min(3) {
                let rotated = || keys[lead..].iter().chain(&keys[..lead]);
                let sorted = rotated().fold(Order::NONE, |order, key| order.then(key.1, 0));
                self.offer_merge(
                    step,
                    outer,
                    Some(sorted),
                    rotated().fold(Order::NONE, |order, key| order.then(key.2, 0)),
                    Some(keys[lead].0),
                );
            }
        }
    }

    /// Offers merge joins of `outer`, after sorting it by `sort` if given, on a leading ascending key `edge`.
    fn offer_merge(
        &mut self,
        step: &Step,
        outer: PlanId,
        sort: Option<Order>,
        inner_order: Order,
        edge: Option<EdgeId>,
    ) {
        let (plan, model) = (*self.plan(outer), self.problem.model);
        let sorted = |stream: Stream| Stream {
            cost: model.sort(&stream, inner_order.keys().count() as f64).penalized_unless(step.allowed.sort),
            ..stream
        };
        let split = self.split(step, |edge| edge.mergeable);
        let outer_stream = self.stream(step, &plan);
        let outer_stream = if sort.is_some() { sorted(outer_stream) } else { outer_stream };
        let order = if step.emits_inner() { Order::NONE } else { sort.unwrap_or(plan.order) };
        let (outer_rels, inner_rels) = (self.rels(step.outer), self.rels(step.inner));
        for at in 0..self.entry(step.inner).plans.len() {
            let inner = self.entry(step.inner).plans[at];
            let inner_plan = *self.plan(inner);
            let presorted = inner_plan.order.satisfies(inner_order) && step.deduplicate != Deduplicate::Inner;
            if !(presorted || self.entry(step.inner).cheapest == Some(inner)) || !self.fits_beside(step, &plan, inner) {
                continue;
            }
            let inner_stream = self.stream(step, &inner_plan);
            let join = self.keyed_join(
                step,
                &plan,
                outer_stream,
                if presorted { inner_stream } else { sorted(inner_stream) },
                split,
            );
            let rereads = !step.first_match_only() && join.pairs > join.inner.rows;
            let buffered = presorted && (rereads || self.entry(step.inner).input.is_none());
            // Only an input that arrives sorted saves much by stopping early, and one that is preserved never stops.
            let mut share = |stops: bool, read: PlanId, other: RelSet| match edge
                .filter(|_| stops)
                .and_then(|edge| Some((edge, self.ordering_scan(read)?)))
            {
                Some((edge, (table, is_alone))) => self.estimates.share_up_to_last_key(edge, table, is_alone, other),
                None => 1.0,
            };
            let outer_share =
                share(sort.is_none() && matches!(step.kind, JoinKind::Inner | JoinKind::Semi), outer, inner_rels);
            let inner_share = share(presorted && !step.emits_inner(), inner, outer_rels);
            let cost = model
                .merge_join(&join, &Merge { outer_share, inner_share, buffered })
                .penalized_unless(step.allowed.merge);
            let method = Method::Merge { sort_outer: sort.is_some(), buffered };
            self.offer(self.joined(step, method, outer, (inner, &inner_plan), cost, order));
        }
    }

    /// The table whose scan gives a plan its order, and whether the plan is only that scan.
    fn ordering_scan(&self, plan: PlanId) -> Option<(usize, bool)> {
        match self.plan(plan).operator {
            Operator::Access(_) => Some((self.rels(self.plan(plan).entry).only()?, true)),
            Operator::Join { method: Method::NestedLoop | Method::Memoize(_), outer, .. } => {
                Some((self.ordering_scan(outer)?.0, false))
            }
            // A merge join has had the discount for its own inputs, and kept rows are made once however few are read.
            _ => None,
        }
    }

    /// The share of an inner execution's rows that a loop reads, when it is expected to return `matches` matches.
    pub(super) fn read_share(&self, step: &Step, matches: f64) -> f64 {
        if !step.first_match_only() {
            return 1.0;
        }
        let matched = self.matched_share(step).max(1e-9);
        matched * (2.0 / ((matches / matched).max(1.0) + 1.0)) + (1.0 - matched)
    }

    /// The distinct parameter values among `calls` outer rows.
    pub(super) fn distinct_keys(&self, step: &Step, calls: f64) -> f64 {
        let outer = self.entry(step.outer);
        let per_edge = step.conditions.iter().map(|&(edge, _)| outer.distinct(edge).map_or(calls, f64::from));
        if step.conditions.is_empty() { calls } else { per_edge.product::<f64>().min(calls).max(1.0) }
    }

    /// Whether a loop that still needs `requires` afterwards is worth having.
    fn may_still_require(&self, step: &Step, inner: &Plan, requires: RelSet) -> bool {
        let outer = self.entry(step.outer);
        // A fact table's index may take one key from this dimension and another from the next.
        let star =
            outer.input.is_some() && inner.requires.overlaps(outer.rels) && !inner.requires.is_subset(outer.rels);
        let wanted = star || requires.overlaps(self.entry(step.result).sources);
        requires.is_empty() || (wanted && !splits_placeholder(self.problem.graph, outer.rels, inner.requires))
    }

    /// Offers nested loops over the inner set's own plans.
    fn offer_loops(&mut self, step: &Step, outer: PlanId) {
        let (plan, model) = (*self.plan(outer), self.problem.model);
        let (outer_rels, order) = (self.rels(step.outer), self.outer_order(step, &plan));
        let all = self.split(step, |_| false);
        for at in 0..self.entry(step.inner).plans.len() {
            let inner = self.entry(step.inner).plans[at];
            let inner_plan = *self.plan(inner);
            let driven = inner_plan.requires.overlaps(outer_rels);
            let is_cheapest = self.entry(step.inner).cheapest == Some(inner);
            let requires = plan.requires | (inner_plan.requires - outer_rels);
            let usable = inner_plan.workers == 0
                && (is_cheapest || (step.deduplicate != Deduplicate::Inner && (driven || (plan.workers > 0 && inner_plan.requires.is_empty()))))
                && !(driven && step.deduplicate == Deduplicate::Inner)
                // A probe whose keys are all here is priced by those keys, in `offer_probes`.
                && !(matches!(inner_plan.operator, Operator::Probe(..)) && inner_plan.requires.is_subset(outer_rels))
                && (plan.workers == 0 || (inner_plan.parallel_safe && requires.is_empty()))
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
            let mut share = plan.share;
            let read = if driven && inner_plan.share < 1.0 {
                let lookups = join.outer.rows * join.inner.rows;
                if requires != plan.requires | self.entry(step.result).lateral {
                    share *= (lookups / join.rows).min(1.0);
                    join.rows = join.rows.min(lookups);
                } else if step.kind == JoinKind::Inner && join.rows > lookups {
                    // The keys that arrive are heavier than the average that the inner plan was priced for.
                    join.inner.cost = Cost::new(join.inner.cost.startup, join.inner.cost.run() * join.rows / lookups);
                    join.inner.rows = join.rows / join.outer.rows;
                }
                self.read_share(step, join.inner.rows)
            } else {
                // Such a loop is cheap only while both inputs are tiny, so it is priced as if the outer were not.
                if model.caution() > 0.0
                    && !driven
                    && !step.conditions.is_empty()
                    && step.deduplicate != Deduplicate::Outer
                {
                    join.outer.rows *= (self.estimate(step.outer).high / self.entry(step.outer).rows).max(1.0);
                }
                join.operators = all.operators;
                self.read_share(step, if step.conditions.is_empty() { join.inner.rows } else { 3.0 })
            };
            let offer = |memo: &mut Self, method: Method, rescan: Rescan, allowed: bool| {
                let cost = model
                    .nested_loop(&join, rescan, read)
                    .penalized_unless(step.allowed.nested_loop)
                    .penalized_unless(allowed);
                memo.offer(Plan { share, ..memo.joined(step, method, outer, (inner, &inner_plan), cost, order) });
            };
            offer(self, Method::NestedLoop, Rescan::Repeat, !driven || step.allowed.unmemoized);
            if !driven && step.allowed.materialize && plan.workers == 0 && step.deduplicate != Deduplicate::Inner {
                offer(self, Method::Materialize, Rescan::Materialize, true);
            }
            if driven && step.allowed.memoize && !step.first_match_only() && self.entry(step.inner).input.is_some() {
                let keys = self.distinct_keys(step, join.outer.rows);
                offer(
                    self,
                    Method::Memoize(keys),
                    Rescan::Memoize { keys, miss: join.inner.cost, rows: keys * join.inner.rows, grouped: false },
                    true,
                );
            }
        }
    }
}
