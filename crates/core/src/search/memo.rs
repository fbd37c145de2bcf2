//! The table of plans per set of relations.

use super::legality::{self, Legal};
use super::{Operator, Order, Plan, PlanId, Problem};
use crate::cost::{Cost, Stream};
use crate::estimate::{Estimate, Estimates, JoinQuestion, distinct_left};
use crate::graph::{EdgeId, Role};
use crate::relset::RelSet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// Interrupts are checked once in this many joins, which take well under a millisecond.
const JOINS_PER_INTERRUPT_CHECK: u32 = 64;

pub type EntryId = u32;

/// The edges that take effect in one join.
pub(super) type Conditions = SmallVec<[(EdgeId, Role); 4]>;

/// Plans that take parameters are kept for at most this many different needs per set; their number can grow with
/// the square of the relations.
const MAX_PARAMETERIZED: usize = 24;

/// An edge that leads out of a set.
#[derive(Clone, Copy)]
pub(super) struct Open {
    pub edge: EdgeId,
    /// At most this many distinct values of the edge's term come out of the set.
    pub distinct: f32,
}

pub(super) struct Entry {
    pub rels: RelSet,
    pub neighbours: RelSet,
    /// What a plan of this set must take parameters from, and what it may.
    pub lateral: RelSet,
    pub parameter_sources: RelSet,
    pub estimate: Estimate,
    /// The rows that plans are costed at: the estimate, leaning towards its pessimistic value.
    pub rows: f64,
    pub output_width: f64,
    pub width: f64,
    /// Ascending by edge.
    pub open: SmallVec<[Open; 6]>,
    pub plans: SmallVec<[PlanId; 6]>,
    /// The cheapest plan that is not parallel and needs no more than `lateral`.
    pub cheapest: Option<PlanId>,
    /// Its place among the problem's inputs, if it is one.
    pub input: Option<usize>,
}

/// A join that may be made, with its inputs as the query has them.
pub(super) struct LegalJoin {
    pub left: EntryId,
    pub right: EntryId,
    pub legal: Legal,
    pub conditions: Conditions,
}

pub struct Memo<'a> {
    pub(super) problem: &'a Problem<'a>,
    pub(super) estimates: &'a mut dyn Estimates,
    pub(super) entries: Vec<Entry>,
    pub(super) plans: Vec<Plan>,
    by_rels: FxHashMap<RelSet, EntryId>,
    /// Per sort class, the relations that could merge on it.
    merge_reach: Vec<RelSet>,
    has_lateral: bool,
    /// Whether parallel plans are considered.
    pub(super) parallel: bool,
    /// Whether every join's inner input must be one of the problem's inputs.
    pub(super) left_deep: bool,
    /// The outer input of the join at hand, if the user has fixed it.
    pub(super) forced_outer: Option<EntryId>,
    /// The cost of a known plan for the whole problem. A part that costs more is of no use.
    pub(super) bound: f64,
    /// Plans for the whole problem that lost, for showing the user.
    pub(super) losers: Vec<Plan>,
    pub(super) all: RelSet,
    joins: u32,
}

impl<'a> Memo<'a> {
    /// A memo whose first entries are the problem's inputs.
    pub(super) fn new(problem: &'a Problem<'a>, estimates: &'a mut dyn Estimates) -> Memo<'a> {
        let graph = problem.graph;
        let mut merge_reach = Vec::new();
        for edge in graph.edges.iter().filter(|edge| edge.mergeable) {
            for class in edge.terms.iter().map(|term| term.sort_class as usize) {
                merge_reach.resize(merge_reach.len().max(class + 1), RelSet::EMPTY);
                merge_reach[class] |= edge.rels;
            }
        }
        let mut memo = Memo {
            problem,
            estimates,
            entries: Vec::with_capacity(4 * problem.inputs.len()),
            plans: Vec::with_capacity(16 * problem.inputs.len()),
            by_rels: FxHashMap::default(),
            merge_reach,
            has_lateral: graph.relations.iter().any(|relation| !relation.lateral.is_empty()),
            parallel: false,
            left_deep: false,
            forced_outer: None,
            bound: f64::INFINITY,
            losers: Vec::new(),
            all: problem.inputs.iter().map(|input| input.rels).collect(),
            joins: 0,
        };
        let (neighbours, edges) = (graph.neighbours(), graph.edges_by_relation());
        for (at, input) in problem.inputs.iter().enumerate() {
            let mut open: Vec<EdgeId> = input.rels.iter().flat_map(|rel| edges[rel].iter().copied()).collect();
            open.sort_unstable();
            open.dedup();
            let open = open
                .into_iter()
                .map(|edge| Open { edge, distinct: memo.distinct_in(edge, input.rels, input.estimate) });
            let open = open.collect();
            let output_width = input.rels.iter().map(|rel| graph.relations[rel].output_width).sum();
            let id = memo.add_entry(
                input.rels,
                input.rels.iter().map(|rel| neighbours[rel]).collect(),
                input.estimate,
                output_width,
                open,
            );
            memo.entries[id as usize].input = Some(at);
        }
        memo.add_accesses();
        memo
    }

    /// The distinct values of an edge's term that are left in an input after its filters.
    fn distinct_in(&self, edge: EdgeId, rels: RelSet, estimate: Estimate) -> f32 {
        let terms = self.problem.graph.edges[edge as usize].terms.iter().filter(|term| term.rels.is_subset(rels));
        let all_rows = rels.only().map_or(estimate.rows, |rel| self.estimates.table_rows(rel));
        terms
            .map(|term| distinct_left(term.distinct, all_rows, estimate.hedged(self.problem.model.caution())) as f32)
            .fold(f32::MAX, f32::min)
    }

    /// Offers the inputs' access paths, the parallel ones too once those are considered.
    pub(super) fn add_accesses(&mut self) {
        let problem = self.problem;
        for (at, input) in problem.inputs.iter().enumerate() {
            for access in &input.accesses {
                let entry = &self.entries[at];
                if access.workers == 0 || self.parallel {
                    self.offer(Plan {
                        operator: Operator::Access(access.tag),
                        entry: at as EntryId,
                        cost: access.cost,
                        fraction: if access.requires == entry.lateral { 1.0 } else { access.rows / entry.rows },
                        order: access.order,
                        likely_order: if access.order.is_none() { access.likely_order } else { access.order },
                        requires: access.requires,
                        workers: access.workers,
                        parallel_safe: access.parallel_safe,
                    });
                }
            }
            if !self.parallel {
                self.add_parameterized_scans(at as EntryId);
            }
        }
    }

    fn add_entry(
        &mut self,
        rels: RelSet,
        neighbours: RelSet,
        estimate: Estimate,
        output_width: f64,
        mut open: SmallVec<[Open; 6]>,
    ) -> EntryId {
        let graph = self.problem.graph;
        let rows = estimate.hedged(self.problem.model.caution()).get();
        open.retain(|open| {
            open.distinct = open.distinct.min(rows as f32);
            !graph.edges[open.edge as usize].rels.is_subset(rels)
        });
        let lateral = if self.has_lateral { legality::lateral_needs(graph, rels) } else { RelSet::EMPTY };
        self.entries.push(Entry {
            rels,
            neighbours: neighbours - rels,
            lateral,
            parameter_sources: legality::parameter_sources(graph, rels) | lateral,
            estimate,
            rows,
            output_width,
            width: output_width + open.iter().map(|open| graph.edges[open.edge as usize].width).sum::<f64>(),
            open,
            plans: SmallVec::new(),
            cheapest: None,
            input: None,
        });
        let id = self.entries.len() as EntryId - 1;
        self.by_rels.insert(rels, id);
        id
    }

    #[inline]
    pub(super) fn entry(&self, id: EntryId) -> &Entry {
        &self.entries[id as usize]
    }

    #[inline]
    pub fn plan(&self, id: PlanId) -> &Plan {
        &self.plans[id as usize]
    }

    pub fn rels(&self, id: EntryId) -> RelSet {
        self.entry(id).rels
    }

    pub fn estimate(&self, id: EntryId) -> Estimate {
        self.entry(id).estimate
    }

    /// The plans of a set that are best in some respect, for a reader who may stop after `fraction` of the rows.
    pub fn useful_plans(&self, id: EntryId, fraction: f64) -> Vec<PlanId> {
        let plans = &self.entry(id).plans;
        let is_best = |id: PlanId, fraction: f64| {
            let plan = self.plan(id);
            let at_fraction = |plan: &Plan| Plan { cost: Cost::new(0.0, plan.cost.part(fraction)), ..*plan };
            !plans.iter().any(|&other| {
                at_fraction(self.plan(other)).dominates(&at_fraction(plan), false)
                    && !at_fraction(plan).dominates(&at_fraction(self.plan(other)), false)
            })
        };
        plans
            .iter()
            .copied()
            .filter(|&plan| is_best(plan, 1.0) || (fraction < 1.0 && is_best(plan, fraction)))
            .collect()
    }

    /// The rows of one execution that a plan was costed at.
    pub fn costed_rows(&self, plan: &Plan) -> f64 {
        self.entry(plan.entry).rows * plan.fraction
    }

    /// The cheapest plans for the whole problem that lost, cheapest first.
    pub fn losers(&self) -> &[Plan] {
        &self.losers
    }

    /// The total cost of a set's cheapest plan.
    #[inline]
    pub fn cost(&self, id: EntryId) -> f64 {
        self.entry(id).cheapest.map_or(f64::INFINITY, |plan| self.plan(plan).cost.total)
    }

    pub(super) fn adjacent(&self, a: EntryId, b: EntryId) -> bool {
        self.entry(a).neighbours.overlaps(self.entry(b).rels)
    }

    /// The join of two sets with its left input first, if it is legal.
    #[inline]
    fn classify(&mut self, a: EntryId, b: EntryId) -> Option<LegalJoin> {
        self.joins += 1;
        if self.joins.is_multiple_of(JOINS_PER_INTERRUPT_CHECK) {
            (self.problem.check_interrupts)();
        }
        let legal = legality::check(self.problem.graph, self.rels(a), self.rels(b), self.has_lateral)?;
        let (a, b) = if legal.swapped { (b, a) } else { (a, b) };
        let (left, right) = (self.entry(a), self.entry(b));
        let (few, many) = if left.open.len() < right.open.len() { (left, right) } else { (right, left) };
        let shared = few.open.iter().filter(|open| many.distinct(open.edge).is_some());
        let role =
            |open: &Open| Some((open.edge, self.problem.graph.edges[open.edge as usize].role(left.rels, right.rels)?));
        Some(LegalJoin { left: a, right: b, legal, conditions: shared.filter_map(role).collect() })
    }

    fn ask(&mut self, join: &LegalJoin) -> Estimate {
        self.estimates.join(&JoinQuestion {
            left: self.rels(join.left),
            right: self.rels(join.right),
            kind: join.legal.kind,
            complete: join.legal.direct,
            conditions: &join.conditions,
        })
    }

    /// The rows that a join would be costed at, without planning it; `None` if it is not legal.
    pub(super) fn rows_of_join(&mut self, a: EntryId, b: EntryId) -> Option<f64> {
        let join = self.classify(a, b)?;
        Some(self.ask(&join).rows.get())
    }

    /// Offers every way to join two sets, and returns their union if it has a plan.
    pub(super) fn join(&mut self, a: EntryId, b: EntryId) -> Option<EntryId> {
        let rels = self.rels(a) | self.rels(b);
        let join = self.classify(a, b)?;
        let id = match self.by_rels.get(&rels) {
            Some(&id) => id,
            None => {
                let estimate = self.ask(&join);
                let (left, right) = (self.entry(join.left), self.entry(join.right));
                let mut open: SmallVec<[Open; 6]> = left.open.iter().chain(&right.open).copied().collect();
                open.sort_by_key(|open| open.edge);
                open.dedup_by_key(|open| open.edge);
                self.add_entry(
                    rels,
                    left.neighbours | right.neighbours,
                    estimate,
                    left.output_width + right.output_width,
                    open,
                )
            }
        };
        // A join makes no new values, so each way to reach the set may tighten their number.
        let mut open = std::mem::take(&mut self.entries[id as usize].open);
        for open in &mut open {
            open.distinct = [join.left, join.right]
                .iter()
                .filter_map(|&side| self.entry(side).distinct(open.edge))
                .fold(open.distinct, f32::min);
        }
        self.entries[id as usize].open = open;
        self.offer_joins(id, &join);
        (!self.entry(id).plans.is_empty()).then_some(id)
    }

    /// The leading keys of an order that a later merge join or the rest of the query can use.
    #[inline]
    pub(super) fn useful_part(&self, order: Order, rels: RelSet) -> Order {
        if order.is_none() {
            return order;
        }
        let reaches_out = |class: u32| self.merge_reach.get(class as usize).is_some_and(|reach| !reach.is_subset(rels));
        let mergeable = order.keys().take_while(|&(class, direction)| direction == 0 && reaches_out(class)).count();
        order.prefix(mergeable.max(order.common_keys(self.problem.wanted)))
    }

    /// Whether a plan would be kept. Its order must already be cut to the useful part.
    #[inline]
    pub(super) fn would_keep(&self, plan: &Plan) -> bool {
        let entry = self.entry(plan.entry);
        let early = self.problem.stops_early;
        (entry.input.is_some() || (if early { plan.cost.startup } else { plan.cost.total }) <= self.bound)
            && !entry.plans.iter().any(|&kept| self.plan(kept).dominates(plan, early))
    }

    /// Keeps a plan unless another beats it, and drops those that it beats.
    #[inline]
    pub(super) fn offer(&mut self, mut plan: Plan) {
        let entry = self.entry(plan.entry);
        plan.order =
            if plan.requires == entry.lateral { self.useful_part(plan.order, entry.rels) } else { Order::NONE };
        if entry.rels == self.all && plan.is_complete() {
            self.note_contender(plan);
        }
        if self.would_keep(&plan) {
            self.keep(plan);
        }
    }

    fn keep(&mut self, plan: Plan) {
        let (plans, early) = (&self.plans, self.problem.stops_early);
        let entry = &mut self.entries[plan.entry as usize];
        let is_parameterized = |plan: &Plan| plan.requires != entry.lateral;
        let crowded =
            || entry.plans.iter().filter(|&&kept| is_parameterized(&plans[kept as usize])).count() >= MAX_PARAMETERIZED;
        if entry.input.is_none() && is_parameterized(&plan) && crowded() {
            return;
        }
        entry.plans.retain(|kept| !plan.dominates(&plans[*kept as usize], early));
        let id = plans.len() as PlanId;
        entry.plans.push(id);
        if plan.workers == 0
            && plan.requires == entry.lateral
            && entry.cheapest.is_none_or(|best| plan.cost.total <= plans[best as usize].cost.total)
        {
            entry.cheapest = Some(id);
        }
        let rows = entry.rows;
        let width = entry.width;
        let is_all = entry.rels == self.all;
        self.plans.push(plan);
        // The server itself gathers the last join, perhaps after aggregating in the workers.
        if plan.workers > 0 && !(is_all && self.all.len() == self.problem.graph.relations.len()) {
            let cost = self.problem.model.gather(&Stream { cost: plan.cost, rows, width });
            self.offer(Plan {
                operator: Operator::Gather(id),
                cost,
                order: Order::NONE,
                workers: 0,
                parallel_safe: false,
                ..plan
            });
        }
    }

    /// Remembers the few cheapest plans for the whole problem.
    fn note_contender(&mut self, plan: Plan) {
        const SHOWN: usize = 6;
        let at = self.losers.partition_point(|other| other.cost.total < plan.cost.total);
        if at < SHOWN && self.losers.get(at).is_none_or(|other| other.cost != plan.cost) {
            self.losers.insert(at, plan);
            self.losers.truncate(SHOWN);
        }
    }

    /// What a set's cheapest plan costs once it is sorted as the query would like.
    pub(super) fn cost_in_wanted_order(&self, id: EntryId) -> f64 {
        let (entry, total) = (self.entry(id), self.cost(id));
        if self.problem.wanted.is_none() && entry.rels.len() == self.problem.graph.relations.len() {
            return total;
        }
        let stream = Stream { cost: Cost::new(0.0, total), rows: entry.rows, width: entry.width };
        self.problem
            .model
            .sort(&stream, self.problem.wanted.keys().count() as f64)
            .penalized_unless(self.problem.allowed.sort)
            .total
    }
}

impl Entry {
    /// The distinct values on an edge, if it leads out of the set.
    #[inline]
    pub fn distinct(&self, edge: EdgeId) -> Option<f32> {
        self.open.binary_search_by_key(&edge, |open| open.edge).ok().map(|at| self.open[at].distinct)
    }
}
