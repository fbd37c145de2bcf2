//! Index nested loops, costed by the keys that really reach the index.
//!
//! A parameterized scan for an average user finds 3 comments, but the users who wrote the outer rows may have 300
//! each. Asking the estimator for that takes time, so the scan is first costed at the least that it could fetch, and
//! the question is asked only if it would win at that cost.

use super::operators::OrientedJoin;
use super::{Deduplicate, EntryId, Memo, Method, Operator, Order, Parameterization, ParameterizedScan, Plan, PlanId};
use crate::cost::{Cost, IndexMethod, IndexUse, Join, Rescan, Scan, Stream};
use crate::estimate::Sources;
use crate::graph::JoinKind;

/// A bitmap repays its set-up only over more rows than this.
const MIN_BITMAP_ROWS: f64 = 4.0;
/// Memoize is considered if the distinct keys are fewer than this fraction of the look-ups.
const MAX_DISTINCT_FOR_MEMOIZE: f64 = 0.7;

/// What one execution of a parameterized scan does.
#[derive(Clone, Copy)]
struct Lookup {
    fetched: f64,
    rows: f64,
    loops: f64,
    ascending: bool,
}

impl Memo<'_> {
    /// The cheapest method for a look-up, and its cost.
    #[inline]
    fn cost_lookup(&self, parameterized: &ParameterizedScan, lookup: Lookup) -> (IndexMethod, Cost) {
        // Entries that the index reads and then rejects do not depend on the key.
        let entries = (parameterized.index.entries - parameterized.index.fetched).max(0.0) + lookup.fetched;
        let index = IndexUse {
            entries,
            fetched: lookup.fetched,
            loops: lookup.loops.max(1.0),
            ascending: lookup.ascending,
            ..parameterized.index
        };
        let scan = Scan { rows: lookup.rows, ..parameterized.scan };
        let mut best = (IndexMethod::Plain, Cost::new(f64::MAX, 0.0));
        for &(method, allowed) in &parameterized.methods {
            if method != IndexMethod::Bitmap
                || lookup.fetched > MIN_BITMAP_ROWS
                || best.1.total >= crate::cost::DISABLED
            {
                let cost = self.problem.model.index_scan(&scan, &index, method).penalized_unless(allowed);
                if cost.total < best.1.total {
                    best = (method, cost);
                }
            }
        }
        best
    }

    fn parameterized_plan(
        &self,
        entry: EntryId,
        parameterized: &ParameterizedScan,
        parameterization: Parameterization,
        lookup: Lookup,
    ) -> Plan {
        let (method, cost) = self.cost_lookup(parameterized, lookup);
        Plan {
            operator: Operator::ParameterizedScan(parameterization.tag, method),
            entry,
            cost,
            fraction: lookup.rows / self.entry(entry).rows,
            order: Order::NONE,
            likely_order: Order::NONE,
            requires: parameterization.rels,
            workers: 0,
            parallel_safe: parameterized.parallel_safe,
        }
    }

    /// Adds, at an average key's cost, the parameterized scans that may run below a join which lacks some of their
    /// keys: inside the right input of a special join, or between two dimensions of a star.
    pub(super) fn add_parameterized_scans(&mut self, id: EntryId) {
        let problem = self.problem;
        let (rels, sources) = (self.rels(id), self.entry(id).parameter_sources);
        let in_company =
            problem.graph.specials.iter().any(|join| rels.overlaps(join.written_right) && join.written_right != rels);
        let input_of =
            |rel: usize| problem.inputs.iter().position(|input| input.rels.contains(rel)).map(|at| at as EntryId);
        for parameterized in &problem.inputs[id as usize].parameterized_scans {
            for &parameterization in &parameterized.parameterizations {
                let outside = !parameterization.rels.is_subset(self.all);
                let star = || {
                    let dimensions: Vec<EntryId> = parameterization.rels.iter().filter_map(input_of).collect();
                    matches!(dimensions[..], [a, b] if !self.adjacent(a, b))
                };
                if (parameterization.rels.overlaps(sources) && (in_company || outside))
                    || (parameterization.rels.len() == 2 && star())
                {
                    let loops = parameterization
                        .rels
                        .iter()
                        .map(|rel| self.estimates.table_rows(rel).get())
                        .fold(f64::MAX, f64::min);
                    let lookup = Lookup {
                        fetched: parameterized.index.fetched,
                        rows: parameterized.scan.rows,
                        loops,
                        ascending: false,
                    };
                    self.offer(self.parameterized_plan(id, parameterized, parameterization, lookup));
                }
            }
        }
    }

    /// Offers a loop over `outer` for each parameterized scan of the inner table whose keys it supplies.
    pub(super) fn offer_parameterized_loops(&mut self, step: &OrientedJoin, outer: PlanId) {
        let problem = self.problem;
        let Some(input) = self.entry(step.inner).input.map(|at| &problem.inputs[at]) else { return };
        if input.parameterized_scans.is_empty() || step.deduplicate == Deduplicate::Inner {
            return;
        }
        let (plan, outer_rels) = (*self.plan(outer), self.rels(step.outer));
        let stream = self.stream(step, &plan);
        let output = self.output_rows(step, &plan);
        let order = self.outer_order(step, &plan);
        let kept_order =
            if plan.requires.is_empty() { self.useful_part(order, self.rels(step.result)) } else { Order::NONE };
        let table_selectivity = (self.entry(step.inner).rows
            / self.estimates.table_rows(input.rels.first().unwrap_or(0)).get().max(1.0))
        .min(1.0);
        // An outer join's size says nothing of its matches unless they outnumber the outer rows.
        let known_rows = match step.kind {
            JoinKind::Inner => output / stream.rows,
            JoinKind::Semi | JoinKind::Anti => self.matched_fraction(step),
            _ => (output / stream.rows - 1.0).max(0.0),
        };
        for parameterized in
            input.parameterized_scans.iter().filter(|parameterized| plan.workers == 0 || parameterized.parallel_safe)
        {
            let Some(&parameterization) = parameterized
                .parameterizations
                .iter()
                .find(|parameterization| parameterization.rels.is_subset(outer_rels))
            else {
                continue;
            };
            let edges = &problem.graph.edges;
            let left_over = step.conditions.iter().filter(|(edge, _)| !parameterized.edges.contains(edge));
            let operators: f64 = left_over.map(|&(edge, _)| edges[edge as usize].operators).sum();
            let answered = step.conditions.iter().filter(|(edge, _)| parameterized.edges.contains(edge));
            let key_operators = answered.map(|&(edge, role)| step.term_operators(&edges[edge as usize], role)[0]).sum();
            let here = &ScanInJoin { scan: parameterized, parameterization, operators, key_operators };
            let leads = |(class, _): (u32, u32)| {
                edges[parameterized.edges[0] as usize].terms.iter().any(|term| term.sort_class == class)
            };
            // Sets are estimated apart, so a join may have more rows than its outer input allows.
            let known_rows = if parameterized.unique { known_rows.min(1.0) } else { known_rows };
            // Where the join's size is the server's guess, an index of another kind knows better what it will find.
            let is_guessed =
                parameterized.index.quoted.is_some() && self.estimate(step.result).sources.contains(Sources::POSTGRES);
            let known_rows = if is_guessed { known_rows.min(parameterized.index.fetched) } else { known_rows };
            let mut lookup = Lookup {
                fetched: known_rows,
                rows: known_rows,
                loops: stream.rows,
                ascending: step.deduplicate != Deduplicate::Outer && plan.likely_order.keys().next().is_some_and(leads),
            };
            let join = Join { outer: stream, rows: output, ..Join::default() };
            let is_whole_answer =
                step.kind == JoinKind::Inner && operators == 0.0 && parameterized.scan.operators_run == 0.0;
            if !is_whole_answer {
                let hopeful = self.loops_over(step, outer, here, &join, lookup, kept_order);
                if !hopeful.iter().flatten().any(|(candidate, _)| self.would_keep(candidate)) {
                    continue;
                }
                let per_key = self
                    .estimates
                    .rows_per_key(outer_rels, input.rels, &parameterized.edges)
                    .map(|rows| rows.get() * parameterized.kept);
                let fetched = per_key.unwrap_or(parameterized.index.fetched);
                lookup.fetched = if parameterized.unique { fetched.min(1.0) } else { fetched }.max(known_rows);
                if step.kind != JoinKind::Inner {
                    lookup.rows = known_rows
                        .max(lookup.fetched * (table_selectivity / parameterized.kept.max(table_selectivity)));
                }
            }
            for (mut candidate, inner) in
                self.loops_over(step, outer, here, &join, lookup, kept_order).into_iter().flatten()
            {
                let is_last = self.rels(step.result) == self.all;
                if (is_last || self.would_keep(&candidate))
                    && let Operator::Join { inner: place, .. } = &mut candidate.operator
                {
                    *place = self.plans.len() as PlanId;
                    self.plans.push(inner);
                    self.offer(candidate);
                }
            }
        }
    }

    /// The plain loop over a parameterized scan and the memoizing one, each with its inner plan, which is not yet in
    /// the arena.
    #[inline]
    fn loops_over(
        &self,
        step: &OrientedJoin,
        outer: PlanId,
        here: &ScanInJoin,
        join: &Join,
        lookup: Lookup,
        order: Order,
    ) -> [Option<(Plan, Plan)>; 2] {
        let (model, parameterized) = (self.problem.model, here.scan);
        let entry = self.entry(step.inner);
        let mut inner = self.parameterized_plan(step.inner, parameterized, here.parameterization, lookup);
        // An index of another kind has its keys in its own cost.
        let key_operators = if parameterized.index.quoted.is_some() { 0.0 } else { here.key_operators };
        let extra = [key_operators, lookup.fetched * here.operators].map(|operators| self.cost_of_operators(operators));
        inner.cost = inner.cost + Cost::new(extra[0], extra[1]);
        let join = Join { inner: Stream { cost: inner.cost, rows: lookup.rows, width: entry.width }, ..*join };
        let read = self.read_fraction(step, lookup.rows);
        let with = |method: Method, rescan: Rescan, allowed: bool| {
            let cost = model
                .nested_loop(&join, rescan, read)
                .penalized_unless(step.allowed.nested_loop)
                .penalized_unless(allowed);
            (self.joined(step, method, outer, (PlanId::MAX, &inner), cost, order), inner)
        };
        let keys = self.distinct_keys(step, lookup.loops);
        let repeats = keys < MAX_DISTINCT_FOR_MEMOIZE * lookup.loops || !step.allowed.unmemoized;
        // The server will not cache a unique match that a further condition might reject.
        let is_final = !parameterized.unique || here.operators == 0.0;
        let memoized = (step.allowed.memoize && repeats && is_final && !step.first_match_only()).then(|| {
            // Heavy keys come up most often but are looked up once, and all keys together have no more than the table.
            let each_once = (parameterized.scan.table_rows * parameterized.kept
                / (keys * lookup.fetched).max(crate::TINY))
            .min(1.0);
            let each_once = if parameterized.edges.len() < step.conditions.len() { 1.0 } else { each_once };
            let miss = Cost::new(inner.cost.startup, inner.cost.run() * each_once);
            with(
                Method::Memoize(keys),
                Rescan::Memoize {
                    keys,
                    miss,
                    rows: keys * lookup.rows * each_once,
                    grouped: lookup.ascending && parameterized.edges.len() == 1,
                },
                true,
            )
        });
        [Some(with(Method::NestedLoop, Rescan::Repeat, step.allowed.unmemoized)), memoized]
    }
}

/// A parameterized scan in one join.
struct ScanInJoin<'p> {
    scan: &'p ParameterizedScan,
    parameterization: Parameterization,
    /// The work of the join's conditions that the index does not answer.
    operators: f64,
    /// That of computing the keys from an outer row.
    key_operators: f64,
}
