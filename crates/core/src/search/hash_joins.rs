//! Hash joins: on the inner set's cheapest plan, or in a parallel plan on a private or a shared table.

use super::operators::{OrientedJoin, Split};
use super::{Deduplicate, Memo, Method, Order, PlanId};

impl Memo<'_> {
    pub(super) fn offer_hash_joins(&mut self, step: &OrientedJoin, outer: PlanId, cheapest: PlanId, split: Split) {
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
        let can_fraction = step.allowed.parallel_hash && step.deduplicate == Deduplicate::Neither;
        for at in 0..self.entry(step.inner).plans.len() {
            let inner = self.entry(step.inner).plans[at];
            if self.fits_beside(step, &plan, inner) || (can_fraction && self.plan(inner).workers > 0) {
                offer(self, inner);
            }
        }
    }
}
