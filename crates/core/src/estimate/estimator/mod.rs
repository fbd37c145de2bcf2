//! The size of any join, from the sizes of its inputs.
//!
//! `rows(A ⋈ B) = rows(A) * rows(B) * selectivity`. The selectivity is measured on the samples of the tables around
//! the condition: on all of A and B while that is affordable, so that the formula cancels out, and on the nearest few
//! in a large query. Conditions that no sample covers add the catalog's selectivities.

mod join_size;
mod keys;

use super::messages::{Messages, Pairs};
use super::{Estimate, Estimates, JoinQuestion, Sources, Statistics, TableFacts};
use super::{key_range, message_kernels};
use crate::graph::{EdgeId, Graph, JoinKind, components};
use crate::relset::RelSet;
use crate::{Rows, Selectivity};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::rc::Rc;

/// Queries of up to this many relations are sampled as a whole, while the work lasts.
const MAX_WHOLE_QUERY: usize = 20;

/// The sampled rows that may be handled before anything is known of what the query will cost: a few milliseconds.
const FIRST_BUDGET: usize = 5_000_000;

/// The rows that may be handled after that, per unit of the query's cost, and at most: a fifth of its time.
const ROWS_PER_COST: f64 = 1000.0;
const MAX_BUDGET: f64 = 4e7;

/// Otherwise this many tables on each side of a condition are looked at.
const NEARBY: usize = 2;

/// No estimate is hedged against an error larger than this: beyond it every plan looks bad.
const MAX_SPREAD: f64 = 20.0;
/// Past this many times the budget, and [`OVERRUN_ROWS`] more, even the nearby tables are too many.
const MAX_OVERRUN: usize = 4;
/// What a query without any budget may still spend on nearby tables.
const OVERRUN_ROWS: usize = 1_000_000;
/// A join that the samples miss from this many roots is missed from the others too.
const MAX_ROOTS: usize = 3;
/// Where no value of a key has more rows than this, the average is right whichever values are looked up.
const EVEN_DEGREE: f64 = 2.0;

/// A size that was measured on samples.
#[derive(Clone, Copy)]
struct Measured {
    rows: Rows,
    variance: f64,
}

/// A merge join's read of `table` in the order of `edge`, which ends with the keys of `limit`.
#[derive(PartialEq, Eq, Hash)]
struct MergeScan {
    edge: EdgeId,
    table: usize,
    limit: usize,
}

pub struct Estimator {
    messages: Messages,
    known: FxHashMap<RelSet, Estimate>,
    measured: FxHashMap<RelSet, Measured>,
    /// The lateral joins that return under one row per call.
    rows_per_call: FxHashMap<RelSet, Rows>,
    /// Per relation, those that are joined to it by inner joins alone.
    peers: Vec<RelSet>,
    /// The rows that message passing may handle before it turns to nearby tables only.
    budget: usize,
    selectivities: FxHashMap<Pairs, (Selectivity, Sources)>,
    per_key: FxHashMap<(RelSet, Pairs), Option<Rows>>,
    key_ranges: FxHashMap<MergeScan, key_range::ReadFractions>,
}

impl Estimator {
    pub fn new(graph: Rc<Graph>, tables: Vec<TableFacts>, statistics: Box<dyn Statistics>) -> Estimator {
        let all = RelSet::below(tables.len());
        let fenced = graph
            .specials
            .iter()
            .flat_map(|join| [Some(join.written_right), (join.kind == JoinKind::Full).then_some(join.written_left)])
            .flatten();
        let peers = |rel: usize| {
            fenced.clone().fold(all, |peers, side| if side.contains(rel) { peers & side } else { peers - side })
        };
        Estimator {
            known: tables.iter().enumerate().map(|(rel, table)| (RelSet::single(rel), table.estimate)).collect(),
            measured: FxHashMap::default(),
            rows_per_call: FxHashMap::default(),
            peers: (0..tables.len()).map(peers).collect(),
            budget: if tables.len() <= MAX_WHOLE_QUERY { FIRST_BUDGET } else { 0 },
            selectivities: FxHashMap::default(),
            per_key: FxHashMap::default(),
            key_ranges: FxHashMap::default(),
            messages: Messages::new(graph.clone(), tables, statistics),
        }
    }

    /// The estimate of a set that was asked for before.
    pub fn known(&self, set: RelSet) -> Estimate {
        self.known.get(&set).copied().unwrap_or_else(|| {
            let parts = set.iter().map(|rel| self.messages.tables[rel].estimate.rows);
            Estimate::new(parts.fold(Rows::ONE, Rows::max), MAX_SPREAD, Rows::UNBOUNDED, Sources::CATALOG)
        })
    }

    /// The sampled tables of `side` that are inner-joined to `rel`: all of them, or the nearest.
    fn around(&self, rel: usize, side: RelSet, is_last_join: bool) -> RelSet {
        let within = side & self.peers[rel];
        let neighbours = |rel: usize| self.messages.neighbours(rel);
        if self.messages.work < self.budget || (is_last_join && self.budget > 0) {
            return crate::graph::reachable(rel, within, neighbours);
        }
        // The neighbour that is filtered hardest says the most about which keys are left.
        let fraction = |rel: &usize| {
            (self.messages.tables[*rel].estimate.rows / self.messages.tables[*rel].all_rows.max(Rows::ONE)).to_bits()
        };
        let mut near = RelSet::single(rel);
        if self.messages.work >= MAX_OVERRUN * self.budget + OVERRUN_ROWS {
            return near;
        }
        for _ in 1..NEARBY {
            if let Some(next) = ((neighbours(rel) & within) - near).iter().min_by_key(fraction) {
                near = near.with(next);
            }
        }
        near
    }

    /// Whether the tables that are sampled whole leave an inner join no row. It is asked only under a policy, where such
    /// joins are common and no index may be asked.
    fn is_surely_empty(&mut self, set: RelSet) -> bool {
        let (graph, tables) = (&self.messages.graph, &self.messages.tables);
        if !set.iter().any(|rel| tables[rel].hides_rows) {
            return false;
        }
        let inner = graph.specials.iter().fold(set, |inner, join| match join.kind {
            JoinKind::Full => inner - join.written_left - join.written_right,
            _ => inner - join.written_right,
        });
        if inner.iter().any(|rel| tables[rel].is_empty) {
            return true;
        }
        let is_whole = |rel: &usize| tables[*rel].sample.as_ref().is_some_and(|it| it.whole && it.growth <= 1.0);
        let whole = components(inner.iter().filter(is_whole).collect(), |rel| self.messages.neighbours(rel));
        let joins: SmallVec<[RelSet; 4]> = whole.filter(|part| part.len() > 1).collect();
        let can_afford = self.messages.work < self.budget || (set.len() == self.peers.len() && self.budget > 0);
        can_afford && joins.into_iter().any(|join| self.measure(join).rows == Rows::ZERO)
    }

    /// The inner join of connected sampled tables. If no row of the first root takes part, another is tried.
    fn measure(&mut self, set: RelSet) -> Measured {
        if let Some(&measured) = self.measured.get(&set) {
            return measured;
        }
        let mut roots: SmallVec<[usize; 12]> = set.iter().collect();
        roots.sort_by_key(|&rel| self.messages.rank(rel));
        let mut measured = Measured { rows: Rows::ZERO, variance: 0.0 };
        for &root in roots.iter().take(MAX_ROOTS) {
            let Some(sample) = self.messages.sample(root) else { continue };
            let values = self.messages.values(root, &sample, set);
            measured = Measured { rows: Rows::new(values.sum(&sample)), variance: values.variance_with(&sample) };
            if measured.rows > Rows::ZERO || measured.variance == 0.0 {
                break;
            }
        }
        self.measured.insert(set, measured);
        measured
    }
}

impl Estimates for Estimator {
    fn known(&self, set: RelSet) -> Option<Rows> {
        self.known.get(&set).map(|estimate| estimate.rows)
    }

    fn table_rows(&self, rel: usize) -> Rows {
        self.messages.tables[rel].all_rows
    }

    fn join(&mut self, question: &JoinQuestion) -> Estimate {
        let set = question.left | question.right;
        if let Some(&known) = self.known.get(&set) {
            return known;
        }
        let mut estimate = self.estimate_join(question);
        if estimate.rows > Rows::ONE && self.is_surely_empty(set) {
            // A row may have come since, so the pessimistic value stays.
            estimate.rows = Rows::ONE;
        }
        self.known.insert(set, estimate);
        estimate
    }

    fn rows_handled_per_set(&self) -> usize {
        self.messages.work / self.known.len()
    }

    fn expect_cost(&mut self, cost: f64) {
        if self.budget > 0 {
            self.budget = self.messages.work + (cost * ROWS_PER_COST).min(MAX_BUDGET) as usize;
        }
    }

    fn rows_per_key(&mut self, outer: RelSet, inner: RelSet, edges: &[EdgeId]) -> Option<Rows> {
        let inner = inner.only().filter(|&rel| !self.messages.tables[rel].hides_rows)?;
        let has_all = |rel: &usize| edges.iter().all(|edge| self.messages.has_equality(*rel, *edge));
        if !has_all(&inner) {
            return None;
        }
        let root = outer.iter().filter(has_all).min_by_key(|&rel| self.messages.rank(rel))?;
        let mut pairs = self.messages.pairs(root, inner);
        pairs.retain(|(column, _)| edges.contains(&column.edge));
        let key_pair = self.messages.key_pair(&pairs)?;
        if key_pair.child.key().max_degree <= EVEN_DEGREE {
            return None;
        }
        let asked = (self.around(root, outer, false), pairs);
        if let Some(&answer) = self.per_key.get(&asked) {
            return answer;
        }
        let (sample, table) = (self.messages.sample(root)?, self.messages.sample(inner)?);
        let values = self.messages.values(root, &sample, asked.0);
        self.messages.work += values.rows.len();
        let fetched = values.mean(
            &sample,
            message_kernels::look_up(&key_pair.parent, &key_pair.child, key_pair.child.degrees(), &values.rows),
        );
        let answer =
            fetched.map(|rows| Rows::new(rows * table.growth / self.messages.domain_growth(&asked.1, &sample, &table)));
        self.per_key.insert(asked, answer);
        answer
    }

    fn sampled_join(&mut self, wanted: RelSet, whole_only: bool) -> Option<super::SampledJoin> {
        self.messages.sampled_join(wanted, &self.peers, whole_only)
    }

    fn fraction_up_to_last_key(&mut self, edge: EdgeId, table: usize, is_alone: bool, other: RelSet) -> Selectivity {
        let holds = |rel: &usize| self.messages.has_equality(*rel, edge);
        // The smallest table on the other side limits its keys the most. Joins can only lower the last one further.
        let limit = other.iter().filter(holds).min_by_key(|&rel| self.messages.tables[rel].estimate.rows.get() as u64);
        let Some(limit) = limit.filter(|_| holds(&table)) else { return Selectivity::ALL };
        let messages = &mut self.messages;
        let fractions = *self.key_ranges.entry(MergeScan { edge, table, limit }).or_insert_with(|| {
            let mut pairs = messages.pairs(table, limit);
            pairs.retain(|(column, _)| column.edge == edge);
            key_range::read_fractions(messages, &pairs, table, limit).unwrap_or(key_range::ReadFractions::ALL)
        });
        if is_alone { fractions.scanned } else { fractions.scanned.max(fractions.passing) }
    }
}
