//! Index nested loops, priced by the keys that really reach the index.
//!
//! A probe for an average user finds 3 comments, but the users who wrote the outer rows may have 300 each. Asking
//! the estimator for that costs time, so a probe is first priced at the least that it could fetch, and the question
//! is asked only if it would win at that price.

use super::operators::Step;
use super::{Deduplicate, EntryId, Memo, Method, Operator, Order, Plan, PlanId, Probe};
use crate::cost::{Cost, IndexMethod, IndexUse, Join, Rescan, Scan, Stream};
use crate::graph::JoinKind;
use crate::relset::RelSet;

/// What one execution of a probe does.
#[derive(Clone, Copy)]
struct Lookup {
    fetched: f64,
    rows: f64,
    loops: f64,
    ascending: bool,
}

impl Memo<'_> {
    /// The cheapest method for a probe, and its cost.
    #[inline]
    fn price_lookup(&self, probe: &Probe, lookup: Lookup) -> (IndexMethod, Cost) {
        // Entries that the index reads and then rejects do not depend on the key.
        let entries = (probe.index.entries - probe.index.fetched).max(0.0) + lookup.fetched;
        let index = IndexUse {
            entries,
            fetched: lookup.fetched,
            loops: lookup.loops.max(1.0),
            ascending: lookup.ascending,
            ..probe.index
        };
        let scan = Scan { rows: lookup.rows, ..probe.scan };
        let mut best = (IndexMethod::Plain, Cost::new(f64::MAX, 0.0));
        for &(method, allowed) in &probe.methods {
            // A bitmap repays its set-up only over many rows.
            if method != IndexMethod::Bitmap || lookup.fetched > 4.0 || best.1.total >= crate::cost::DISABLED {
                let cost = self.problem.model.index_scan(&scan, &index, method).penalized_unless(allowed);
                best = if cost.total < best.1.total { (method, cost) } else { best };
            }
        }
        best
    }

    fn probe_plan(&self, entry: EntryId, probe: &Probe, supplier: (RelSet, u32), lookup: Lookup) -> Plan {
        let (method, cost) = self.price_lookup(probe, lookup);
        Plan {
            operator: Operator::Probe(supplier.1, method),
            entry,
            cost,
            share: lookup.rows / self.entry(entry).rows,
            order: Order::NONE,
            tendency: Order::NONE,
            requires: supplier.0,
            workers: 0,
            parallel_safe: probe.parallel_safe,
        }
    }

    /// Adds, at an average key's price, the probes that may run below a join which lacks some of their keys: inside
    /// the right input of a special join, or between two dimensions of a star.
    pub(super) fn add_standing_probes(&mut self, id: EntryId) {
        let problem = self.problem;
        let (rels, sources) = (self.rels(id), self.entry(id).sources);
        let in_company =
            problem.graph.specials.iter().any(|join| rels.overlaps(join.written_right) && join.written_right != rels);
        let input_of =
            |rel: usize| problem.inputs.iter().position(|input| input.rels.contains(rel)).map(|at| at as EntryId);
        for probe in &problem.inputs[id as usize].probes {
            for &supplier in &probe.suppliers {
                let outside = !supplier.0.is_subset(self.all);
                let star = || {
                    let dimensions: Vec<EntryId> = supplier.0.iter().filter_map(input_of).collect();
                    matches!(dimensions[..], [a, b] if !self.adjacent(a, b))
                };
                if (supplier.0.overlaps(sources) && (in_company || outside)) || (supplier.0.len() == 2 && star()) {
                    let loops = supplier.0.iter().map(|rel| self.estimates.table_rows(rel)).fold(f64::MAX, f64::min);
                    let lookup =
                        Lookup { fetched: probe.index.fetched, rows: probe.scan.rows, loops, ascending: false };
                    self.offer(self.probe_plan(id, probe, supplier, lookup));
                }
            }
        }
    }

    /// Offers a loop over `outer` for each probe of the inner table whose keys it supplies.
    pub(super) fn offer_probes(&mut self, step: &Step, outer: PlanId) {
        let problem = self.problem;
        let Some(input) = self.entry(step.inner).input.map(|at| &problem.inputs[at]) else { return };
        if input.probes.is_empty() || step.deduplicate == Deduplicate::Inner {
            return;
        }
        let (plan, outer_rels) = (*self.plan(outer), self.rels(step.outer));
        let stream = self.stream(step, &plan);
        let output = self.output_rows(step, &plan);
        let order = self.outer_order(step, &plan);
        let kept_order =
            if plan.requires.is_empty() { self.useful_part(order, self.rels(step.result)) } else { Order::NONE };
        let table_share = (self.entry(step.inner).rows
            / self.estimates.table_rows(input.rels.first().unwrap_or(0)).max(1.0))
        .min(1.0);
        // An outer join's size says nothing of its matches unless they outnumber the outer rows.
        let known_rows = match step.kind {
            JoinKind::Inner => output / stream.rows,
            JoinKind::Semi | JoinKind::Anti => self.matched_share(step),
            _ => (output / stream.rows - 1.0).max(0.0),
        };
        for probe in input.probes.iter().filter(|probe| plan.workers == 0 || probe.parallel_safe) {
            let Some(&supplier) = probe.suppliers.iter().find(|supplier| supplier.0.is_subset(outer_rels)) else {
                continue;
            };
            let edges = &problem.graph.edges;
            let left_over = step.conditions.iter().filter(|(edge, _)| !probe.edges.contains(edge));
            let operators: f64 = left_over.map(|&(edge, _)| edges[edge as usize].operators).sum();
            let probe = &ProbeHere { probe, supplier, operators };
            let leads = |(class, _): (u32, u32)| {
                edges[probe.probe.edges[0] as usize].terms.iter().any(|term| term.sort_class == class)
            };
            let mut lookup = Lookup {
                fetched: known_rows,
                rows: known_rows,
                loops: stream.rows,
                ascending: step.deduplicate != Deduplicate::Outer && plan.tendency.keys().next().is_some_and(leads),
            };
            let join = Join { outer: stream, rows: output, ..Join::default() };
            let is_whole_answer =
                step.kind == JoinKind::Inner && operators == 0.0 && probe.probe.scan.operators_run == 0.0;
            if !is_whole_answer {
                let hopeful = self.loops_over(step, outer, probe, &join, lookup, kept_order);
                if !hopeful.iter().flatten().any(|(candidate, _)| self.would_keep(candidate)) {
                    continue;
                }
                let per_key = self
                    .estimates
                    .rows_per_key(outer_rels, input.rels, &probe.probe.edges)
                    .map(|rows| rows * probe.probe.kept);
                let fetched = per_key.unwrap_or(probe.probe.index.fetched);
                lookup.fetched = if probe.probe.unique { fetched.min(1.0) } else { fetched }.max(known_rows);
                if step.kind != JoinKind::Inner {
                    lookup.rows = known_rows.max(lookup.fetched * (table_share / probe.probe.kept.max(table_share)));
                }
            }
            for (mut candidate, inner) in
                self.loops_over(step, outer, probe, &join, lookup, kept_order).into_iter().flatten()
            {
                let is_last = self.rels(step.result) == self.all;
                if let (true, Operator::Join { inner: place, .. }) =
                    (is_last || self.would_keep(&candidate), &mut candidate.operator)
                {
                    *place = self.plans.len() as PlanId;
                    self.plans.push(inner);
                    self.offer(candidate);
                }
            }
        }
    }

    /// The plain loop over a probe and the memoizing one, each with its inner plan, which is not yet in the arena.
    #[inline]
    fn loops_over(
        &self,
        step: &Step,
        outer: PlanId,
        here: &ProbeHere,
        join: &Join,
        lookup: Lookup,
        order: Order,
    ) -> [Option<(Plan, Plan)>; 2] {
        let (model, probe) = (self.problem.model, here.probe);
        let entry = self.entry(step.inner);
        let mut inner = self.probe_plan(step.inner, probe, here.supplier, lookup);
        let extra = lookup.fetched * here.operators * model.settings().cpu_operator * model.settings().cpu_weight;
        inner.cost.total += extra;
        let join = Join { inner: Stream { cost: inner.cost, rows: lookup.rows, width: entry.width }, ..*join };
        let read = self.read_share(step, lookup.rows);
        let with = |method: Method, rescan: Rescan, allowed: bool| {
            let cost = model
                .nested_loop(&join, rescan, read)
                .penalized_unless(step.allowed.nested_loop)
                .penalized_unless(allowed);
            (self.joined(step, method, outer, (PlanId::MAX, &inner), cost, order), inner)
        };
        let keys = self.distinct_keys(step, lookup.loops);
        let repeats = keys < 0.7 * lookup.loops || !step.allowed.unmemoized;
        // The server will not cache a unique match that a further condition might reject.
        let is_final = !probe.unique || here.operators == 0.0;
        let memoized = (step.allowed.memoize && repeats && is_final && !step.first_match_only()).then(|| {
            // Heavy keys come up most often but are looked up once, and all keys together have no more than the table.
            let each_once = (probe.scan.table_rows * probe.kept / (keys * lookup.fetched).max(1e-9)).min(1.0);
            let each_once = if probe.edges.len() < step.conditions.len() { 1.0 } else { each_once };
            let miss = Cost::new(inner.cost.startup, inner.cost.run() * each_once);
            with(
                Method::Memoize(keys),
                Rescan::Memoize {
                    keys,
                    miss,
                    rows: keys * lookup.rows * each_once,
                    grouped: lookup.ascending && probe.edges.len() == 1,
                },
                true,
            )
        });
        [Some(with(Method::NestedLoop, Rescan::Repeat, step.allowed.unmemoized)), memoized]
    }
}

/// A probe in one join.
struct ProbeHere<'p> {
    probe: &'p Probe,
    supplier: (RelSet, u32),
    /// The work of the join's conditions that the index does not answer.
    operators: f64,
}
