//! Joins of sampled tables, by passing messages towards a root table.
//!
//! A message says, per key value, how many rows a subtree yields. A sampled row's value is its chance to pass its
//! filters times each child's message at its key, and the join's size is the weighted sum of the root's values. If a
//! carrier's row is sampled and `parcel`'s message for its id is 66,000, that row is worth 66,000.
//!
//! The search asks for many overlapping sets, so each subtree's effect on its parent's rows is kept.

use super::message_kernels::{self, weighted_sum};
use super::{KeyIndex, Sample, Statistics, TableFacts, TermRef};
use crate::graph::{EdgeId, Graph, components};
use crate::relset::RelSet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::borrow::Cow;
use std::rc::Rc;

/// Kept factors are dropped once they take this many bytes.
const MAX_FACTOR_BYTES: usize = 16 << 20;
/// A factor's own bytes with its entry in the map.
const FACTOR_BYTES: usize = 100;
/// A factor lists the rows that it leaves if they are at most one in this many.
const SPARSE: usize = 4;
/// A row's value, and its part of that list.
const FACTOR_BYTES_PER_ROW: usize = size_of::<f32>() + size_of::<u32>() / SPARSE;
/// The relative variance that a condition adds when only the catalog has judged it.
pub(super) const CATALOG_VARIANCE: f64 = 0.25;
/// What the equalities that close a cycle add: they are taken to be independent of the others, and seldom are.
const CYCLE_VARIANCE: f64 = 0.5;
/// Work is counted in rows that are reached through an index. Setting up one table's values takes this many.
const SETUP_WORK: usize = 50;
/// A loop without indirection handles this many rows in the time of one such row.
const DENSE_SPEEDUP: usize = 4;
/// The chance of any match takes this many passes over the rows, where a count takes one.
const EXISTENCE_PASSES: usize = 3;

pub(super) type Pairs = SmallVec<[(TermRef, TermRef); 2]>;

/// The two sides of a join key, comparable with each other.
pub(super) struct KeyPair {
    pub parent: Rc<KeyIndex>,
    pub child: Rc<KeyIndex>,
}

/// An equality, as one sampled table takes part in it.
#[derive(Clone, Copy)]
pub(super) struct Equality {
    pub edge: EdgeId,
    /// The table's own term.
    pub term: usize,
    /// The sampled tables that have a term.
    pub rels: RelSet,
}

/// What one subtree multiplies each of its parent's passing rows by.
#[derive(Default)]
struct Factor {
    /// Per passing row; empty if all are 1.
    values: Vec<f32>,
    /// The places of the values that are not 0, if they are few.
    support: Option<Vec<u32>>,
    scale: f64,
    variance: f64,
}

/// The sampled rows of one table that take part in a join, and the join's rows for each.
pub(super) struct Values<'s> {
    pub rows: Cow<'s, [u32]>,
    pub values: Cow<'s, [f32]>,
    /// A factor on all values.
    pub scale: f64,
    /// The relative variance that sampling has added so far.
    pub variance: f64,
}

impl Values<'_> {
    /// The weighted sum of the values.
    pub fn sum(&self, sample: &Sample) -> f64 {
        weighted_sum(&self.rows, &self.values, &sample.weights.weights, |weight| weight) * self.scale
    }

    /// The mean of one number per row, each row counting by its weight and its value.
    pub fn mean(&self, sample: &Sample, mut numbers: Vec<f32>) -> Option<f64> {
        for (number, value) in numbers.iter_mut().zip(self.values.iter()) {
            *number *= value;
        }
        let all = self.sum(sample);
        (all > 0.0)
            .then(|| weighted_sum(&self.rows, &numbers, &sample.weights.weights, |weight| weight) * self.scale / all)
    }

    /// Visits the place in `rows`, which ascend, of each of its own rows, with that row's value.
    pub fn each_own(&self, rows: &[u32], mut visit: impl FnMut(usize, f32)) {
        let mut own = self.rows.iter().zip(self.values.iter()).peekable();
        for (at, &row) in rows.iter().enumerate() {
            while let Some((&other, &value)) = own.next_if(|(other, _)| **other <= row) {
                if other == row {
                    visit(at, value);
                }
            }
        }
    }

    /// The variance, with what this table's own sampling adds: the fewer of its rows count, the more.
    pub fn variance_with(&self, sample: &Sample) -> f64 {
        self.variance + if sample.whole && sample.growth <= 1.0 { 0.0 } else { 1.0 / (self.rows.len() as f64 + 0.5) }
    }
}

/// A query's tables and conditions, with the factors found so far.
pub(super) struct Messages {
    pub graph: Rc<Graph>,
    pub tables: Vec<TableFacts>,
    pub statistics: Box<dyn Statistics>,
    /// Per sampled table, its equalities, ascending by edge.
    pub equalities: Vec<SmallVec<[Equality; 4]>>,
    key_pairs: FxHashMap<Pairs, Option<Rc<KeyPair>>>,
    factors: FxHashMap<(usize, RelSet), Rc<Factor>>,
    factor_bytes: usize,
    /// A message by slot. It is all zeros between uses.
    scratch: Vec<f32>,
    /// The rows handled so far.
    pub work: usize,
}

impl Messages {
    pub fn new(graph: Rc<Graph>, tables: Vec<TableFacts>, statistics: Box<dyn Statistics>) -> Messages {
        let mut equalities = vec![SmallVec::new(); tables.len()];
        for (id, edge) in graph.edges.iter().enumerate().filter(|(_, edge)| edge.hashable && !edge.after_join) {
            let sampled = edge
                .terms
                .iter()
                .enumerate()
                .filter_map(|(at, term)| Some((at, term.rels.only().filter(|&rel| tables[rel].sample.is_some())?)));
            let rels: RelSet = sampled.clone().map(|(_, rel)| rel).collect();
            let mut seen = RelSet::EMPTY;
            for (term, rel) in sampled.filter(|_| edge.transitive || rels == edge.rels) {
                if !seen.contains(rel) {
                    equalities[rel].push(Equality { edge: id as EdgeId, term, rels });
                }
                seen = seen.with(rel);
            }
        }
        Messages {
            graph,
            tables,
            statistics,
            equalities,
            key_pairs: FxHashMap::default(),
            factors: FxHashMap::default(),
            factor_bytes: 0,
            scratch: Vec::new(),
            work: 0,
        }
    }

    pub fn sample(&self, rel: usize) -> Option<Rc<Sample>> {
        self.tables[rel].sample.clone()
    }

    /// The sampled tables that have an equality with `rel`.
    pub fn neighbours(&self, rel: usize) -> RelSet {
        self.equalities[rel].iter().map(|equality| equality.rels).collect()
    }

    pub fn has_equality(&self, rel: usize, edge: EdgeId) -> bool {
        self.equalities[rel].iter().any(|equality| equality.edge == edge)
    }

    /// The equalities between two tables.
    pub fn pairs(&self, a: usize, b: usize) -> Pairs {
        let theirs = |edge: EdgeId| {
            self.equalities[b]
                .binary_search_by_key(&edge, |equality| equality.edge)
                .ok()
                .map(|at| self.equalities[b][at].term)
        };
        let shared = self.equalities[a].iter().filter(|equality| equality.rels.contains(b));
        shared
            .filter_map(|&Equality { edge, term, .. }| {
                Some((TermRef { edge, term }, TermRef { edge, term: theirs(edge)? }))
            })
            .collect()
    }

    pub fn key_pair(&mut self, pairs: &Pairs) -> Option<Rc<KeyPair>> {
        if !self.key_pairs.contains_key(pairs) {
            let keys = self.statistics.keys(pairs).map(|(parent, child)| Rc::new(KeyPair { parent, child }));
            self.key_pairs.insert(pairs.clone(), keys);
        }
        self.key_pairs[pairs].clone()
    }

    /// Smaller tables come first as roots and as children: more of their rows are in the sample.
    pub fn rank(&self, rel: usize) -> (u64, usize) {
        (self.tables[rel].all_rows.get() as u64, rel)
    }

    /// The parts of `rest` that are independent of each other once a row of `parent` is chosen.
    pub fn branches(&self, parent: usize, rest: RelSet) -> SmallVec<[RelSet; 4]> {
        components(rest, |rel| {
            self.equalities[rel].iter().map(|equality| equality.rels).filter(|rels| !rels.contains(parent)).collect()
        })
        .collect()
    }

    /// The table of a branch that shares the most equalities with `parent`.
    pub fn head(&self, parent: usize, branch: RelSet) -> usize {
        let shared = |rel: usize| self.equalities[rel].iter().filter(|equality| equality.rels.contains(parent)).count();
        branch.iter().min_by_key(|&rel| (usize::MAX - shared(rel), self.rank(rel))).unwrap_or(parent)
    }

    /// The join of the connected sampled tables `set`, per passing row of `root`, whose sample is given.
    pub fn values<'s>(&mut self, root: usize, sample: &'s Sample, set: RelSet) -> Values<'s> {
        let factors: SmallVec<[Rc<Factor>; 4]> = self
            .branches(root, set.without(root))
            .into_iter()
            .map(|branch| self.factor(root, sample, branch))
            .collect();
        let scale = factors.iter().map(|factor| factor.scale).product::<f64>() * sample.growth;
        let variance = factors.iter().map(|factor| factor.variance).sum();
        let (working, pass) = sample.working();
        let varying = factors.iter().filter(|factor| !factor.values.is_empty());
        let support =
            varying.clone().filter_map(|factor| factor.support.as_deref()).min_by_key(|support| support.len());
        let (rows, values): (Cow<[u32]>, Cow<[f32]>) = match support {
            Some(support) => {
                let product = |at: usize| varying.clone().fold(pass[at], |value, factor| value * factor.values[at]);
                let (rows, values) = support
                    .iter()
                    .map(|&at| (working[at as usize], product(at as usize)))
                    .filter(|(_, value)| *value > 0.0)
                    .unzip();
                (Cow::Owned(rows), Cow::Owned(values))
            }
            None => {
                let mut values = Cow::from(pass);
                for factor in varying {
                    for (value, by) in values.to_mut().iter_mut().zip(&factor.values) {
                        *value *= by;
                    }
                }
                (Cow::from(working), values)
            }
        };
        self.work += SETUP_WORK + if support.is_some() { rows.len() } else { rows.len() / DENSE_SPEEDUP };
        Values { rows, values, scale, variance }
    }

    fn factor(&mut self, parent: usize, sample: &Sample, branch: RelSet) -> Rc<Factor> {
        if let Some(factor) = self.factors.get(&(parent, branch)) {
            return factor.clone();
        }
        let child = self.head(parent, branch);
        let pairs = self.pairs(parent, child);
        let mut factor = Factor { scale: self.closing_selectivity(parent, child, branch), ..Factor::default() };
        if let Some(child_sample) = self.sample(child) {
            let below = self.values(child, &child_sample, branch);
            factor.variance =
                below.variance_with(&child_sample) + if factor.scale < 1.0 { CYCLE_VARIANCE } else { 0.0 };
            if let Some(key_pair) = self.key_pair(&pairs) {
                factor.values = self.match_counts(&key_pair, &child_sample, &below, sample.working().0);
                factor.scale *= below.scale / self.domain_growth(&pairs, sample, &child_sample);
                factor.support = support_of(&factor.values);
            } else {
                factor.scale *= below.sum(&child_sample) * self.statistics.selectivity(&pairs).0.get();
                factor.variance += CATALOG_VARIANCE;
            }
        }
        self.factor_bytes += FACTOR_BYTES + FACTOR_BYTES_PER_ROW * factor.values.len();
        if self.factor_bytes > MAX_FACTOR_BYTES {
            self.factors.clear();
            self.factor_bytes = 0;
        }
        self.factors.entry((parent, branch)).insert_entry(Rc::new(factor)).get().clone()
    }

    /// The selectivity of the equalities that close a cycle: those between `parent` and a branch that miss its head.
    fn closing_selectivity(&mut self, parent: usize, head: usize, branch: RelSet) -> f64 {
        let mut selectivity = 1.0;
        let mut open: SmallVec<[RelSet; 4]> = self.equalities[parent]
            .iter()
            .map(|equality| equality.rels)
            .filter(|rels| rels.overlaps(branch) && !rels.contains(head))
            .collect();
        while let Some(other) = open.first().and_then(|&rels| (rels & branch).iter().min_by_key(|&rel| self.rank(rel)))
        {
            let mut pairs = self.pairs(parent, other);
            pairs.retain(|(column, _)| !self.has_equality(head, column.edge));
            selectivity *= self.statistics.selectivity(&pairs).0.get();
            open.retain(|rels| !rels.contains(other));
        }
        selectivity
    }

    /// By how much the number of key values has grown since the samples were taken. Two tables that have both doubled
    /// join to twice the rows, not four times.
    pub fn domain_growth(&self, pairs: &Pairs, first: &Sample, second: &Sample) -> f64 {
        let unique = |column: TermRef| self.graph.edges[column.edge as usize].terms[column.term].unique;
        match (pairs.iter().any(|pair| unique(pair.0)), pairs.iter().any(|pair| unique(pair.1))) {
            (true, false) => first.growth,
            (false, true) => second.growth,
            (true, true) => first.growth.max(second.growth),
            (false, false) => first.growth.min(second.growth).max(1.0),
        }
    }

    /// The child's rows for each of the parent's `rows`.
    pub fn match_counts(&mut self, key_pair: &Rc<KeyPair>, child: &Sample, below: &Values, rows: &[u32]) -> Vec<f32> {
        let (parent, key) = (&key_pair.parent, &key_pair.child);
        self.work += below.rows.len() + rows.len();
        // A table that no filter or join has touched sends the same message in every query.
        let is_plain = matches!(below.values, Cow::Borrowed(_))
            && child.rows.len() == child.weights.weights.len()
            && child.pass.iter().fold(true, |all, &pass| all & (pass == 1.0));
        let mut counts = if is_plain {
            message_kernels::look_up(parent, key, key.degrees(), rows)
        } else {
            message_kernels::counts(&mut self.scratch, parent, key, &below.rows, &below.values, rows)
        };
        if key.key.max_degree.is_infinite() && parent.key == key.key {
            count_own_row_once(key, child, below, rows, &mut counts);
        }
        counts
    }

    /// For each of the parent's `rows`, the chance that the child has any row for it.
    pub fn match_chances(&mut self, key_pair: &Rc<KeyPair>, below: &Values, rows: &[u32]) -> Vec<f32> {
        self.work += EXISTENCE_PASSES * (below.rows.len() + rows.len());
        let chances: Vec<f32> = below.values.iter().map(|value| (value * below.scale as f32).min(1.0)).collect();
        message_kernels::chances(&key_pair.parent, &key_pair.child, &below.rows, &chances, rows)
    }
}

fn support_of(values: &[f32]) -> Option<Vec<u32>> {
    let count = values.iter().map(|&value| u32::from(value > 0.0)).sum::<u32>() as usize;
    if count > values.len() / SPARSE {
        return None;
    }
    let (mut places, mut next) = (vec![0; count + 1], 0);
    for (at, &value) in values.iter().enumerate() {
        places[next] = at as u32;
        next += usize::from(value > 0.0);
    }
    places.pop();
    Some(places)
}

/// In a self join on a key without degrees, a sampled row meets itself for certain: that is one row, not its weight.
///
/// `message` has a value for each of `rows`. Both lists of rows ascend.
fn count_own_row_once(key: &KeyIndex, child: &Sample, below: &Values, rows: &[u32], message: &mut [f32]) {
    below.each_own(rows, |at, value| {
        let row = rows[at] as usize;
        if key.key.slots.get(row) < key.key.values.len() {
            message[at] = (message[at] - (child.weights.weights[row] - 1.0) * value).max(value);
        }
    });
}
