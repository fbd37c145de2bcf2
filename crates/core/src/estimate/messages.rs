//! Joins of sampled tables, by passing messages towards a root table.
//!
//! A message says, per key value, how many rows a subtree yields. A sampled row's value is its chance to pass its
//! filters times each child's message at its key, and the join's size is the weighted sum of the root's values. If a
//! carrier's row is sampled and `parcel`'s message for its id is 66,000, that row is worth 66,000.
//!
//! The search asks for many overlapping sets, so each subtree's effect on its parent's rows is kept.

use super::delivery::{self, weighted_sum};
use super::{Column, KeyIndex, Sample, Statistics, TableFacts};
use crate::graph::{EdgeId, Graph, components};
use crate::relset::RelSet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::borrow::Cow;
use std::rc::Rc;

/// Kept factors are dropped once they take this many bytes.
const MAX_FACTOR_BYTES: usize = 16 << 20;

pub(super) type Pairs = SmallVec<[(Column, Column); 2]>;
pub(super) type Link = Rc<(Rc<KeyIndex>, Rc<KeyIndex>)>;

/// What one subtree multiplies each of its parent's passing rows by.
#[derive(Default)]
struct Factor {
    /// Per passing row; empty if all are 1.
    values: Vec<f32>,
    /// The places of the values that are not 0, if they are few.
    support: Option<Vec<u32>>,
    scale: f64,
    doubt: f64,
}

/// The sampled rows of one table that take part in a join, and the join's rows for each.
pub(super) struct Values<'s> {
    pub rows: Cow<'s, [u32]>,
    pub values: Cow<'s, [f32]>,
    /// A factor on all values.
    pub scale: f64,
    /// The relative variance that sampling has added so far.
    pub doubt: f64,
}

impl Values<'_> {
    /// The weighted sum of the values.
    pub fn sum(&self, sample: &Sample) -> f64 {
        weighted_sum(&self.rows, &self.values, &sample.weights.weights, |weight| weight) * self.scale
    }

    /// The mean of one number per row, each row counting by its weight and its value.
    pub fn mean(&self, sample: &Sample, mut numbers: Vec<f32>) -> Option<f64> {
        numbers.iter_mut().zip(self.values.iter()).for_each(|(number, value)| *number *= value);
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

    /// The doubt, with what this table's own sampling adds: the fewer of its rows count, the more.
    pub fn doubt_with(&self, sample: &Sample) -> f64 {
        self.doubt + if sample.whole && sample.growth <= 1.0 { 0.0 } else { 1.0 / (self.rows.len() as f64 + 0.5) }
    }
}

/// A query's tables and conditions, with the factors found so far.
pub(super) struct Messages {
    pub graph: Rc<Graph>,
    pub tables: Vec<TableFacts>,
    pub statistics: Box<dyn Statistics>,
    /// Per sampled table, its equalities: the edge, its own term, and the sampled tables that have one.
    pub equalities: Vec<SmallVec<[(EdgeId, usize, RelSet); 4]>>,
    links: FxHashMap<Pairs, Option<Link>>,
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
                    equalities[rel].push((id as EdgeId, term, rels));
                }
                seen = seen.with(rel);
            }
        }
        Messages {
            graph,
            tables,
            statistics,
            equalities,
            links: FxHashMap::default(),
            factors: FxHashMap::default(),
            factor_bytes: 0,
            scratch: Vec::new(),
            work: 0,
        }
    }

    pub fn sample(&self, rel: usize) -> Option<Rc<Sample>> {
        self.tables[rel].sample.clone()
    }

    /// The equalities between two tables.
    pub fn pairs(&self, a: usize, b: usize) -> Pairs {
        let theirs = |edge: EdgeId| {
            self.equalities[b]
                .binary_search_by_key(&edge, |equality| equality.0)
                .ok()
                .map(|at| self.equalities[b][at].1)
        };
        let shared = self.equalities[a].iter().filter(|(.., rels)| rels.contains(b));
        shared
            .filter_map(|&(edge, term, _)| Some((Column { edge, term }, Column { edge, term: theirs(edge)? })))
            .collect()
    }

    pub fn link(&mut self, pairs: &Pairs) -> Option<Link> {
        if !self.links.contains_key(pairs) {
            self.links.insert(pairs.clone(), self.statistics.keys(pairs).map(Rc::new));
        }
        self.links[pairs].clone()
    }

    /// Smaller tables come first as roots and as children: more of their rows are in the sample.
    pub fn rank(&self, rel: usize) -> (u64, usize) {
        (self.tables[rel].all_rows as u64, rel)
    }

    /// The parts of `rest` that are independent of each other once a row of `parent` is chosen.
    pub fn branches(&self, parent: usize, rest: RelSet) -> SmallVec<[RelSet; 4]> {
        components(rest, |rel| {
            self.equalities[rel].iter().map(|equality| equality.2).filter(|rels| !rels.contains(parent)).collect()
        })
        .collect()
    }

    /// The table of a branch that shares the most equalities with `parent`.
    pub fn head(&self, parent: usize, branch: RelSet) -> usize {
        let shared = |rel: usize| self.equalities[rel].iter().filter(|equality| equality.2.contains(parent)).count();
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
        let doubt = factors.iter().map(|factor| factor.doubt).sum();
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
                varying.for_each(|factor| {
                    values.to_mut().iter_mut().zip(&factor.values).for_each(|(value, by)| *value *= by)
                });
                (Cow::from(working), values)
            }
        };
        self.work += 50 + if support.is_some() { rows.len() } else { rows.len() / 4 };
        Values { rows, values, scale, doubt }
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
            factor.doubt = below.doubt_with(&child_sample) + if factor.scale < 1.0 { 0.5 } else { 0.0 };
            if let Some(link) = self.link(&pairs) {
                factor.values = self.deliver(&link, &child_sample, &below, sample.working().0);
                factor.scale *= below.scale / self.domain_growth(&pairs, sample, &child_sample);
                factor.support = support_of(&factor.values);
            } else {
                factor.scale *= below.sum(&child_sample) * self.statistics.selectivity(&pairs).0;
                factor.doubt += 0.25;
            }
        }
        self.factor_bytes += 100 + 5 * factor.values.len();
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
            .map(|equality| equality.2)
            .filter(|rels| rels.overlaps(branch) && !rels.contains(head))
            .collect();
        while let Some(other) = open.first().and_then(|&rels| (rels & branch).iter().min_by_key(|&rel| self.rank(rel)))
        {
            let mut pairs = self.pairs(parent, other);
            pairs.retain(|(column, _)| self.equalities[head].iter().all(|equality| equality.0 != column.edge));
            selectivity *= self.statistics.selectivity(&pairs).0;
            open.retain(|rels| !rels.contains(other));
        }
        selectivity
    }

    /// By how much the number of key values has grown since the samples were taken. Two tables that have both doubled
    /// join to twice the rows, not four times.
    pub fn domain_growth(&self, pairs: &Pairs, first: &Sample, second: &Sample) -> f64 {
        let unique = |column: Column| self.graph.edges[column.edge as usize].terms[column.term].unique;
        match (pairs.iter().any(|pair| unique(pair.0)), pairs.iter().any(|pair| unique(pair.1))) {
            (true, false) => first.growth,
            (false, true) => second.growth,
            (true, true) => first.growth.max(second.growth),
            (false, false) => first.growth.min(second.growth).max(1.0),
        }
    }

    /// The child's rows for each of the parent's `rows`.
    pub fn deliver(&mut self, link: &Link, child: &Sample, below: &Values, rows: &[u32]) -> Vec<f32> {
        let (parent, key) = (&link.0, &link.1);
        self.work += below.rows.len() + rows.len();
        // A table that no filter or join has touched sends the same message in every query.
        let is_plain = matches!(below.values, Cow::Borrowed(_))
            && child.rows.len() == child.weights.weights.len()
            && child.pass.iter().fold(true, |all, &pass| all & (pass == 1.0));
        let mut counts = match is_plain {
            true => delivery::look_up(parent, key, &key.degrees(), rows),
            false => delivery::counts(&mut self.scratch, parent, key, &below.rows, &below.values, rows),
        };
        if key.key.max_degree.is_infinite() && parent.key == key.key {
            super::joined::count_own_row_once(key, child, below, rows, &mut counts);
        }
        counts
    }

    /// For each of the parent's `rows`, the chance that the child has any row for it.
    pub fn deliver_existence(&mut self, link: &Link, below: &Values, rows: &[u32]) -> Vec<f32> {
        self.work += 3 * (below.rows.len() + rows.len());
        let chances: Vec<f32> = below.values.iter().map(|value| (value * below.scale as f32).min(1.0)).collect();
        delivery::chances(&link.0, &link.1, &below.rows, &chances, rows)
    }
}

fn support_of(values: &[f32]) -> Option<Vec<u32>> {
    let count = values.iter().map(|&value| u32::from(value > 0.0)).sum::<u32>() as usize;
    (count <= values.len() / 4).then(|| {
        let (mut places, mut next) = (vec![0; count + 1], 0);
        for (at, &value) in values.iter().enumerate() {
            places[next] = at as u32;
            next += usize::from(value > 0.0);
        }
        places.pop();
        places
    })
}
