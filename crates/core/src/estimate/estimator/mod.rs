//! The size of any join, from the sizes of its inputs.
//!
//! `rows(A ⋈ B) = rows(A) * rows(B) * selectivity`. The selectivity is measured on the samples of the tables around
//! the condition: on all of A and B while that is affordable, so that the formula cancels out, and on the nearest few
//! in a large query. Conditions that no sample covers add the catalog's selectivities.

mod join_size;
mod keys;

use super::messages::{Messages, Pairs};
use super::{Estimate, Estimates, JoinQuestion, Sources, Statistics, TableFacts};
use super::{delivery, key_range};
use crate::graph::{EdgeId, Graph, JoinKind};
use crate::relset::RelSet;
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

/// A size that was measured on samples.
#[derive(Clone, Copy)]
struct Measured {
    rows: f64,
    doubt: f64,
}

pub struct Estimator {
    messages: Messages,
    known: FxHashMap<RelSet, Estimate>,
    measured: FxHashMap<RelSet, Measured>,
    /// The lateral joins that return under one row per call.
    fractions: FxHashMap<RelSet, f64>,
    /// Per relation, those that are joined to it by inner joins alone.
    peers: Vec<RelSet>,
    /// The rows that message passing may handle before it turns to nearby tables only.
    budget: usize,
    selectivities: FxHashMap<Pairs, (f64, Sources)>,
    per_key: FxHashMap<(RelSet, Pairs), Option<f64>>,
    key_ranges: FxHashMap<(EdgeId, usize, usize), key_range::Shares>,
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
            fractions: FxHashMap::default(),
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
            Estimate::new(parts.fold(1.0, f64::max), MAX_SPREAD, f64::MAX, Sources::CATALOG)
        })
    }

    /// The sampled tables of `side` that are inner-joined to `rel`: all of them, or the nearest.
    fn around(&self, rel: usize, side: RelSet, is_last_join: bool) -> RelSet {
        let within = side & self.peers[rel];
        let neighbours =
            |rel: usize| self.messages.equalities[rel].iter().map(|equality| equality.2).collect::<RelSet>();
        if self.messages.work < self.budget || (is_last_join && self.budget > 0) {
            return crate::graph::reachable(rel, within, neighbours);
        }
        // The neighbour that is filtered hardest says the most about which keys are left.
        let share = |rel: &usize| {
            (self.messages.tables[*rel].estimate.rows / self.messages.tables[*rel].all_rows.max(1.0)).to_bits()
        };
        let mut near = RelSet::single(rel);
        // Past a few times the budget, even those are too many.
        for _ in 1..if self.messages.work < 4 * self.budget + 1_000_000 { NEARBY } else { 1 } {
            near |= ((neighbours(rel) & within) - near).iter().min_by_key(share).into_iter().collect();
        }
        near
    }

    /// The inner join of connected sampled tables. If no row of the first root takes part, another is tried.
    fn measure(&mut self, set: RelSet) -> Measured {
        if let Some(&measured) = self.measured.get(&set) {
            return measured;
        }
        let mut roots: SmallVec<[usize; 12]> = set.iter().collect();
        roots.sort_by_key(|&rel| self.messages.rank(rel));
        let mut measured = Measured { rows: 0.0, doubt: 0.0 };
        for &root in roots.iter().take(3) {
            let Some(sample) = self.messages.sample(root) else { continue };
            let values = self.messages.values(root, &sample, set);
            measured = Measured { rows: values.sum(&sample), doubt: values.doubt_with(&sample) };
            if measured.rows > 0.0 || measured.doubt == 0.0 {
                break;
            }
        }
        self.measured.insert(set, measured);
        measured
    }
}

impl Estimates for Estimator {
    fn table_rows(&self, rel: usize) -> f64 {
        self.messages.tables[rel].all_rows
    }

    fn join(&mut self, question: &JoinQuestion) -> Estimate {
        let set = question.left | question.right;
        self.known.get(&set).copied().unwrap_or_else(|| {
            let estimate = self.estimate_join(question);
            self.known.insert(set, estimate);
            estimate
        })
    }

    fn rows_handled_per_set(&self) -> usize {
        self.messages.work / self.known.len()
    }

    fn expect_cost(&mut self, cost: f64) {
        if self.budget > 0 {
            self.budget = self.messages.work + (cost * ROWS_PER_COST).min(MAX_BUDGET) as usize;
        }
    }

    fn rows_per_key(&mut self, outer: RelSet, inner: RelSet, edges: &[EdgeId]) -> Option<f64> {
        let inner = inner.only()?;
        let has_all = |rel: &usize| {
            edges.iter().all(|edge| self.messages.equalities[*rel].iter().any(|equality| equality.0 == *edge))
        };
        let root =
            outer.iter().filter(has_all).min_by_key(|&rel| self.messages.rank(rel)).filter(|_| has_all(&inner))?;
        let mut pairs = self.messages.pairs(root, inner);
        pairs.retain(|(column, _)| edges.contains(&column.edge));
        let link = self.messages.link(&pairs)?;
        let key = link.1.key();
        // Where no value stands out, the average is right whichever keys arrive.
        if key.max_degree <= 2.0 {
            return None;
        }
        let asked = (self.around(root, outer, false), pairs);
        if let Some(&answer) = self.per_key.get(&asked) {
            return answer;
        }
        let (sample, table) = (self.messages.sample(root)?, self.messages.sample(inner)?);
        let values = self.messages.values(root, &sample, asked.0);
        self.messages.work += values.rows.len();
        let fetched = values.mean(&sample, delivery::look_up(&link.0, &link.1, &link.1.degrees(), &values.rows));
        let answer = fetched.map(|rows| rows * table.growth / self.messages.domain_growth(&asked.1, &sample, &table));
        self.per_key.insert(asked, answer);
        answer
    }

    fn sampled_join(&mut self, wanted: RelSet, whole_only: bool) -> Option<super::SampledJoin> {
        self.messages.sampled_join(wanted, &self.peers, whole_only)
    }

    fn share_up_to_last_key(&mut self, edge: EdgeId, table: usize, is_alone: bool, other: RelSet) -> f64 {
        let holds = |rel: &usize| self.messages.equalities[*rel].iter().any(|equality| equality.0 == edge);
        // The smallest table on the other side limits its keys the most. Joins can only lower the last one further.
        let limit = other.iter().filter(holds).min_by_key(|&rel| self.messages.tables[rel].estimate.rows as u64);
        let Some(limit) = limit.filter(|_| holds(&table)) else { return 1.0 };
        let messages = &mut self.messages;
        let shares = *self.key_ranges.entry((edge, table, limit)).or_insert_with(|| {
            let mut pairs = messages.pairs(table, limit);
            pairs.retain(|(column, _)| column.edge == edge);
            key_range::shares(messages, &pairs, table, limit).unwrap_or(key_range::Shares::ALL)
        });
        if is_alone { shares.scanned } else { shares.scanned.max(shares.passing) }
    }
}
