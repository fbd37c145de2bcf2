//! Merge joins: on inputs that arrive in order or are sorted for it, and how early they stop.

use super::operators::OrientedJoin;
use super::{Deduplicate, Memo, Method, Operator, Order, PlanId};
use crate::cost::{Merge, Stream};
use crate::graph::{EdgeId, JoinKind, Role, SortClass};
use crate::relset::RelSet;
use smallvec::SmallVec;

/// Any key may lead the sort; with many, only this many orders are worth a look.
const MAX_SORT_ORDERS: usize = 3;

/// An edge that a merge join can use, with its terms' sort classes outside and inside.
pub(super) struct MergeKey {
    edge: EdgeId,
    outer: SortClass,
    inner: SortClass,
}

type MergeKeys = SmallVec<[MergeKey; 4]>;

impl Memo<'_> {
    pub(super) fn merge_keys(&self, step: &OrientedJoin) -> MergeKeys {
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
                    keys.push(MergeKey {
                        edge: id,
                        outer: edge.terms[outer].sort_class,
                        inner: edge.terms[inner].sort_class,
                    });
                }
                // A merge join can emit unmatched inner rows only if it merges on every condition.
                _ if decides_match && step.emits_inner() => return MergeKeys::new(),
                _ => {}
            }
        }
        keys
    }

    pub(super) fn offer_merge_joins(
        &mut self,
        step: &OrientedJoin,
        outer: PlanId,
        keys: &MergeKeys,
        is_cheapest: bool,
    ) {
        let plan = *self.plan(outer);
        let order = self.outer_order(step, &plan);
        let key_for = |class: SortClass| keys.iter().find(|key| key.outer == class);
        let leading: SmallVec<[_; 4]> =
            order.keys().map_while(|(class, direction)| Some((key_for(class)?, direction))).collect();
        if leading.len() == keys.len() {
            let inner_order =
                leading.iter().fold(Order::NONE, |order, (key, direction)| order.then(key.inner, *direction));
            let first = leading.first().filter(|(_, direction)| *direction == 0).map(|(key, _)| key.edge);
            self.offer_merge(step, outer, None, inner_order, first);
        } else if is_cheapest || (plan.workers > 0 && order.is_none()) {
            for lead in 0..keys.len().min(MAX_SORT_ORDERS) {
                let rotated = || keys[lead..].iter().chain(&keys[..lead]);
                let sorted = rotated().fold(Order::NONE, |order, key| order.then(key.outer, 0));
                self.offer_merge(
                    step,
                    outer,
                    Some(sorted),
                    rotated().fold(Order::NONE, |order, key| order.then(key.inner, 0)),
                    Some(keys[lead].edge),
                );
            }
        }
    }

    /// Offers merge joins of `outer`, after sorting it by `sort` if given, on a leading ascending key `edge`.
    fn offer_merge(
        &mut self,
        step: &OrientedJoin,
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
            // Only an input that arrives sorted saves much by stopping early, and one that is preserved never stops.
            let mut fraction = |stops: bool, read: PlanId, other: RelSet| {
                if stops
                    && let Some(edge) = edge
                    && let Some((table, is_alone)) = self.ordering_scan(read)
                {
                    return self.estimates.fraction_up_to_last_key(edge, table, is_alone, other).get();
                }
                1.0
            };
            let outer_fraction =
                fraction(sort.is_none() && matches!(step.kind, JoinKind::Inner | JoinKind::Semi), outer, inner_rels);
            let inner_fraction = fraction(presorted && !step.emits_inner(), inner, outer_rels);
            let rereads = !step.first_match_only() && join.pairs > join.inner.rows * inner_fraction;
            let buffered = presorted && (rereads || self.entry(step.inner).input.is_none());
            let cost = model
                .merge_join(&join, &Merge { outer_fraction, inner_fraction, buffered })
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
}
