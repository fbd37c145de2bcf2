//! The size of any join, from the sizes of its inputs.
//!
//! `rows(A ⋈ B) = rows(A) * rows(B) * selectivity`. The selectivity is measured on the samples of the tables around
//! the condition: on all of A and B while that is affordable, so that the formula cancels out, and on the nearest few
//! in a large query. Conditions that no sample covers add the catalog's selectivities.

use super::messages::{Messages, Pairs};
use super::{Column, Estimate, Estimates, JoinQuestion, Sources, Statistics, TableFacts, distinct_left};
use super::{delivery, key_range};
use crate::graph::{EdgeId, Graph, JoinKind, Role};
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

/// The relative variance that a condition adds when only the catalog has judged it.
const CATALOG_DOUBT: f64 = 0.25;

/// The relative variance that it adds when it was measured on only a part of the tables that it joins.
const NEARBY_DOUBT: f64 = 0.1;

/// No estimate is hedged against an error larger than this: beyond it every plan looks bad.
const MAX_SPREAD: f64 = 20.0;

/// A size that was measured on samples.
#[derive(Clone, Copy)]
struct Measured {
    rows: f64,
    doubt: f64,
}

/// What the conditions of one join amount to.
struct Effect {
    selectivity: f64,
    /// The inner join's size, if it was measured as a whole.
    rows: Option<f64>,
    /// The most rows that the samples could have missed, if they found none.
    ceiling: Option<f64>,
    /// The share of the left rows with a match, if it was measured.
    matched: Option<f64>,
    doubt: f64,
    sources: Sources,
}

pub struct Estimator {
    messages: Messages,
    known: FxHashMap<RelSet, Estimate>,
    measured: FxHashMap<RelSet, Measured>,
    /// Per relation, those that are joined to it by inner joins alone.
    peers: Vec<RelSet>,
    /// The rows that message passing may handle before it turns to nearby tables only.
    budget: usize,
    selectivities: FxHashMap<Pairs, (f64, Sources)>,
    per_key: FxHashMap<(RelSet, Pairs), Option<f64>>,
    key_ranges: FxHashMap<(EdgeId, usize, usize), key_range::Shares>,
}

fn spread_of(doubt: f64) -> f64 {
    (2.0 * doubt.sqrt()).exp().min(MAX_SPREAD)
}

fn doubt_of(estimate: &Estimate) -> f64 {
    (estimate.spread().ln() / 2.0).powi(2)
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

    /// The share of `left`'s rows that find a match in `right`, where the two meet at the tables `a` and `b`.
    fn measure_matches(&mut self, (a, left): (usize, RelSet), (b, right): (usize, RelSet)) -> Option<f64> {
        let (sample, child) = (self.messages.sample(a)?, self.messages.sample(b)?);
        let link = self.messages.link(&self.messages.pairs(a, b))?;
        let below = self.messages.values(b, &child, right);
        let values = self.messages.values(a, &sample, left);
        values.mean(&sample, self.messages.deliver_existence(&link, &below, &values.rows)).map(|share| share.min(1.0))
    }

    /// The term of an edge that speaks for one side: one that is not behind a special join, with the fewest values.
    fn speaker(&self, edge: EdgeId, side: RelSet, default: usize) -> Column {
        let graph = &self.messages.graph;
        let terms = &graph.edges[edge as usize].terms;
        let depth = |rels: RelSet| {
            graph
                .specials
                .iter()
                .filter(|join| join.written_right.overlaps(rels) && !side.is_subset(join.written_right))
                .count()
        };
        let candidates = terms.iter().enumerate().filter(|(_, term)| term.rels.is_subset(side));
        let best = if terms.len() > 2 {
            candidates.min_by_key(|(_, term)| (depth(term.rels), term.distinct as u64))
        } else {
            None
        };
        Column { edge, term: best.map_or(default, |(at, _)| at) }
    }

    fn rels_of(&self, column: Column) -> RelSet {
        self.messages.graph.edges[column.edge as usize].terms[column.term].rels
    }

    fn sampled_rel(&self, column: Column) -> Option<usize> {
        self.rels_of(column)
            .only()
            .filter(|&rel| self.messages.equalities[rel].iter().any(|equality| equality.0 == column.edge))
    }

    fn catalog_selectivity(&mut self, pairs: Pairs) -> (f64, Sources) {
        let statistics = &mut self.messages.statistics;
        *self.selectivities.entry(pairs).or_insert_with_key(|pairs| statistics.selectivity(pairs))
    }

    /// The share of a key's rows that an earlier equality within `side` has kept by dropping its NULLs. The catalog's
    /// selectivity is for whole tables, and would drop them again.
    fn already_not_null(&mut self, side: RelSet, key: impl Iterator<Item = Column>) -> f64 {
        let Messages { graph, statistics, .. } = &mut self.messages;
        let was_joined = |column: &Column| {
            graph.edges[column.edge as usize].terms.iter().filter(|term| term.rels.is_subset(side)).nth(1).is_some()
        };
        1.0 - key.filter(was_joined).map(|column| statistics.null_fraction(column)).fold(0.0, f64::max)
    }

    /// Measures the first of `keys` that has samples on both sides, and removes the keys that this covers.
    fn measure_keys(&mut self, question: &JoinQuestion, keys: &mut Pairs, effect: &mut Effect) -> Option<()> {
        let (a, b) =
            keys.iter().find_map(|&(left, right)| Some((self.sampled_rel(left)?, self.sampled_rel(right)?)))?;
        let is_last = (question.left | question.right).len() == self.peers.len();
        let (left, right) = (self.around(a, question.left, is_last), self.around(b, question.right, is_last));
        let joined = self.measure(left | right);
        if joined.rows <= 0.0 && joined.doubt > 0.0 {
            // The samples have missed it. So it is small, but how small only the catalog can say.
            let weight = |rel: usize| {
                self.messages.tables[rel]
                    .sample
                    .as_ref()
                    .map_or(1.0, |sample| self.messages.tables[rel].all_rows / sample.weights.weights.len() as f64)
            };
            effect.ceiling = ((left | right) == (question.left | question.right))
                .then(|| (left | right).iter().map(weight).fold(1.0, f64::max));
            effect.doubt += 1.0;
            return None;
        }
        if left == question.left && right == question.right {
            effect.rows = Some(joined.rows);
        } else {
            let pairs = self.measure(left).rows * self.measure(right).rows;
            effect.selectivity = (pairs > 0.0).then(|| joined.rows / pairs)?;
            effect.doubt += NEARBY_DOUBT;
        }
        let covers = |edge: EdgeId, side: RelSet| {
            side.iter().any(|rel| self.messages.equalities[rel].iter().any(|equality| equality.0 == edge))
        };
        keys.retain(|(column, _)| !(covers(column.edge, left) && covers(column.edge, right)));
        if question.kind != JoinKind::Inner && keys.is_empty() {
            effect.matched = self.measure_matches((a, left), (b, right));
        }
        effect.doubt += joined.doubt;
        effect.sources =
            (left | right).iter().fold(effect.sources, |all, rel| all | self.messages.tables[rel].estimate.sources);
        Some(())
    }

    /// The effect of the equalities in `keys`.
    fn key_effect(&mut self, question: &JoinQuestion, mut keys: Pairs) -> Effect {
        let mut effect = Effect {
            selectivity: 1.0,
            rows: None,
            ceiling: None,
            matched: None,
            doubt: 0.0,
            sources: Sources::default(),
        };
        self.measure_keys(question, &mut keys, &mut effect);
        // Equalities between the same two relations may be one composite key.
        keys.sort_by_key(|&(left, right)| (self.rels_of(left), self.rels_of(right)));
        let groups: SmallVec<[Pairs; 2]> = keys
            .chunk_by(|a, b| self.rels_of(a.0) == self.rels_of(b.0) && self.rels_of(a.1) == self.rels_of(b.1))
            .map(Pairs::from)
            .collect();
        for group in groups {
            let not_null = self.already_not_null(question.left, group.iter().map(|pair| pair.0))
                * self.already_not_null(question.right, group.iter().map(|pair| pair.1));
            let (selectivity, sources) = self.catalog_selectivity(group);
            let selectivity = (selectivity / not_null.max(f64::MIN_POSITIVE)).min(1.0);
            effect.selectivity *= selectivity;
            effect.rows = effect.rows.map(|rows| rows * selectivity);
            effect.doubt += CATALOG_DOUBT;
            effect.sources = effect.sources | sources;
        }
        if let Some(ceiling) = effect.ceiling {
            effect.rows = Some(
                ceiling.min(effect.selectivity * self.known(question.left).rows * self.known(question.right).rows),
            );
        }
        effect
    }

    /// The share of one side's rows whose key the other side can have at all.
    fn contained_share(&self, keys: impl Iterator<Item = (Column, Column)>, other_rows: f64) -> f64 {
        let term = |column: Column| &self.messages.graph.edges[column.edge as usize].terms[column.term];
        let share = |(ours, theirs): (Column, Column)| {
            let all_rows = term(theirs).rels.only().map_or(other_rows, |rel| self.table_rows(rel));
            distinct_left(term(theirs).distinct, all_rows, other_rows) / term(ours).distinct.max(1.0)
        };
        keys.map(share).fold(1.0, f64::min)
    }

    /// The most rows of `side` that one key can match.
    fn max_degree(&mut self, side: RelSet, keys: impl Iterator<Item = (Column, Column)> + Clone) -> f64 {
        let bound = self.known(side).bound;
        let Some(rel) = side.only() else { return bound };
        if keys.clone().any(|(ours, _)| self.messages.graph.edges[ours.edge as usize].terms[ours.term].unique) {
            return 1.0;
        }
        let other = keys.clone().find_map(|(ours, theirs)| self.sampled_rel(ours).and(self.sampled_rel(theirs)));
        let link = other.and_then(|other| self.messages.link(&self.messages.pairs(other, rel)));
        // A table may have changed since its degrees were counted, so the bound leaves room.
        link.map_or(bound, |link| {
            bound.min(
                2.0 * link.1.key().max_degree * self.messages.sample(rel).map_or(1.0, |sample| sample.growth.max(1.0)),
            )
        })
    }

    fn estimate_join(&mut self, question: &JoinQuestion) -> Estimate {
        let graph = self.messages.graph.clone();
        let (left, right) = (self.known(question.left), self.known(question.right));
        let is_outer = matches!(question.kind, JoinKind::Left | JoinKind::Full | JoinKind::Anti);
        let (mut keys, mut filter, mut later) = (Pairs::new(), 1.0, SmallVec::<[EdgeId; 2]>::new());
        let (mut filter_doubt, mut filter_sources) = (0.0, Sources::default());
        for &(id, role) in question.conditions {
            let edge = &graph.edges[id as usize];
            match role {
                _ if is_outer && edge.after_join => later.push(id),
                Role::Key(a, b) => keys.push((self.speaker(id, question.left, a), self.speaker(id, question.right, b))),
                Role::Filter => {
                    let (selectivity, sources) = self
                        .messages
                        .statistics
                        .filter_selectivity(id)
                        .unwrap_or((edge.selectivity, Sources::POSTGRES));
                    filter *= selectivity;
                    filter_doubt += CATALOG_DOUBT;
                    filter_sources = filter_sources | sources;
                }
            }
        }
        let effect = self.key_effect(question, keys.clone());
        let key_pairs = effect.rows.unwrap_or(left.rows * right.rows * effect.selectivity);
        let flipped = keys.iter().map(|&(a, b)| (b, a));
        // Under `a.x < b.x` some rows have many partners and others none, which no average shows.
        let with_partner = (question.conditions.iter())
            .filter(|(id, _)| question.kind != JoinKind::Inner && keys.is_empty() && !later.contains(id))
            .find_map(|&(id, _)| self.messages.statistics.share_with_partner(id, question.left))
            .unwrap_or(1.0);
        // Each of a matched row's partners is one more chance to pass the other conditions.
        let matched = |by_key: f64, rows: f64| {
            by_key * (1.0 - (1.0 - filter.min(1.0)).powf((key_pairs / (rows * by_key).max(1e-12)).max(1.0)))
        };
        let left_by_key = || {
            effect
                .matched
                .unwrap_or_else(|| self.contained_share(keys.iter().copied(), right.rows).min(key_pairs / left.rows))
        };
        let left_alone = || left.rows * (1.0 - matched(left_by_key(), left.rows).min(with_partner));
        let pairs = key_pairs * filter;
        let (mut rows, padded) = match question.kind {
            JoinKind::Inner => (pairs, 0.0),
            JoinKind::Semi if !question.complete => (pairs.min(left.rows * right.rows), 0.0),
            JoinKind::Semi => (left.rows - left_alone(), 0.0),
            JoinKind::Anti => (left_alone(), left_alone()),
            JoinKind::Left => ((pairs + left_alone()).max(left.rows), left_alone()),
            JoinKind::Full => {
                let by_key = self.contained_share(flipped.clone(), left.rows).min(key_pairs / right.rows);
                let alone = left_alone() + right.rows * (1.0 - matched(by_key, right.rows));
                ((pairs + alone).max(left.rows).max(right.rows), alone)
            }
        };
        let padded_share = (padded / rows.max(1e-9)).min(1.0);
        for edge in later.iter().map(|&id| &graph.edges[id as usize]) {
            rows *= edge.holds_on_padding.map_or(edge.selectivity, |holds| {
                padded_share * f64::from(holds) + (1.0 - padded_share) * edge.selectivity
            });
        }
        let bound = match question.kind {
            JoinKind::Semi | JoinKind::Anti if question.complete => left.bound,
            JoinKind::Inner => (left.bound * self.max_degree(question.right, flipped))
                .min(right.bound * self.max_degree(question.left, keys.iter().copied())),
            JoinKind::Full => left.bound * right.bound + left.bound + right.bound,
            _ => left.bound * self.max_degree(question.right, flipped).max(1.0),
        };
        let inherited = if effect.rows.is_some() { 0.0 } else { doubt_of(&left).max(doubt_of(&right)) };
        let spread = spread_of(effect.doubt.max(inherited) + filter_doubt + 0.25 * effect.doubt.min(inherited));
        let mut estimate =
            Estimate::new(rows, spread, bound, left.sources | right.sources | effect.sources | filter_sources);
        // Even exact counts are of the past, and an anti join's few survivors are easily missed.
        let slack = if question.kind == JoinKind::Anti { 0.02 * left.rows } else { 0.0 };
        estimate.high = (estimate.high + 2.0 + slack).min(estimate.bound);
        estimate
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
