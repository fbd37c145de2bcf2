//! Joins of sampled tables, by passing messages towards a root table.
//!
//! A message says, per key value, how many rows a subtree yields. A sampled row's value is its chance to pass its
//! filters times each child's message at its key, and the join's size is the weighted sum of the root's values. If a
//! carrier's row is sampled and `parcel`'s message for its id is 66,000, that row is worth 66,000.
//!
//! The search asks for many overlapping sets, so each subtree's effect on its parent's rows is kept.

use super::{Column, KeyIndex, Sample, Statistics, TableFacts};
use crate::graph::{EdgeId, Graph, components};
use crate::relset::RelSet;
use crate::with_codes;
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
    /// The weighted sum of the values, each times `factor` of its row.
    #[inline]
    pub fn sum(&self, sample: &Sample, factor: impl Fn(usize) -> f32) -> f64 {
        let weights = &sample.weights.weights;
        let term = |(&row, &value): (&u32, &f32)| value * weights[row as usize] * factor(row as usize);
        // Four chains of additions keep the processor busy.
        let ((rows, rows_rest), (values, rest)) = (self.rows.as_chunks::<4>(), self.values.as_chunks::<4>());
        let mut sums = [0.0_f64; 4];
        for (rows, values) in rows.iter().zip(values) {
            (0..4).for_each(|lane| sums[lane] += f64::from(term((&rows[lane], &values[lane]))));
        }
        sums.into_iter().chain(rows_rest.iter().zip(rest).map(|pair| f64::from(term(pair)))).sum::<f64>() * self.scale
    }

    /// The doubt, with what this table's own sampling adds: the fewer of its rows count, the more.
    pub fn doubt_with(&self, sample: &Sample) -> f64 {
        self.doubt + if sample.whole { 0.0 } else { 1.0 / (self.rows.len() as f64 + 0.5) }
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
        let varying = factors.iter().filter(|factor| !factor.values.is_empty());
        let support =
            varying.clone().filter_map(|factor| factor.support.as_deref()).min_by_key(|support| support.len());
        let (rows, values): (Cow<[u32]>, Cow<[f32]>) = match support {
            Some(support) => {
                let product =
                    |at: usize| varying.clone().fold(sample.pass[at], |value, factor| value * factor.values[at]);
                let (rows, values) = support
                    .iter()
                    .map(|&at| (sample.rows[at as usize], product(at as usize)))
                    .filter(|(_, value)| *value > 0.0)
                    .unzip();
                (Cow::Owned(rows), Cow::Owned(values))
            }
            None => {
                let mut values = Cow::from(&sample.pass);
                varying.for_each(|factor| {
                    values.to_mut().iter_mut().zip(&factor.values).for_each(|(value, by)| *value *= by)
                });
                (Cow::from(&sample.rows), values)
            }
        };
        self.work += 50 + rows.len();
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
                factor.values = self.deliver(&link, &child_sample, &below, &sample.rows, false);
                factor.scale *= below.scale / self.domain_growth(&pairs, sample, &child_sample);
                factor.support = support_of(&factor.values);
            } else {
                factor.scale *= below.sum(&child_sample, |_| 1.0) * self.statistics.selectivity(&pairs).0;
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

    /// The child's message at each of the parent's `rows`: its number of rows, or with `exists` the chance of any.
    pub fn deliver(&mut self, link: &Link, child: &Sample, below: &Values, rows: &[u32], exists: bool) -> Vec<f32> {
        let (parent_key, key) = (&link.0, &link.1);
        let slots = key.key.values.len();
        self.scratch.resize(self.scratch.len().max(slots + 2), 0.0);
        self.work += 2 * below.rows.len() + 2 * rows.len();
        let capped: Vec<f32>;
        let values: &[f32] = if exists {
            capped = below.values.iter().map(|value| (value * below.scale as f32).min(1.0)).collect();
            &capped
        } else {
            &below.values
        };
        let message = &mut self.scratch[..slots + 2];
        let means = with_codes!(&key.key.slots, codes => scatter(message, key, codes, &child.weights.weights, &below.rows, values));
        let (present, degree) = key.unseen;
        message[slots] = 0.0;
        message[slots + 1] =
            present * if exists { 1.0 - (1.0 - means[1].min(1.0)).powf(degree) } else { degree * means[1] };
        let places = parent_key.places_in(key);
        let mut result: Vec<f32> = with_codes!(&parent_key.key.slots, codes => with_codes!(&*places, places => {
            let at = rows.iter().map(|&row| places[codes[row as usize] as usize] as usize);
            match key.guesses.is_empty() {
                true => at.map(|at| message[at]).collect(),
                false => at.map(|at| {
                    let at_mean = key.guesses[at.min(slots)].at_mean;
                    message[at] + at_mean.abs() * means[usize::from(at_mean > 0.0)]
                }).collect(),
            }
        }));
        let clear = |message: &mut [f32]| match below.rows.len() < slots / 8 {
            true => below
                .rows
                .iter()
                .map(|&row| key.key.slots.get(row as usize))
                .chain([slots, slots + 1])
                .for_each(|slot| message[slot] = 0.0),
            false => message.fill(0.0),
        };
        clear(message);
        if exists {
            // A sampled match is certain. Each unsampled row is one more try, at the rate that the count implies.
            below.rows.iter().zip(values).for_each(|(&row, value)| message[key.key.slots.get(row as usize)] += value);
            message[slots] = 0.0;
            for (count, &row) in result.iter_mut().zip(rows) {
                let at = places.get(parent_key.key.slots.get(row as usize));
                let rest = key.guesses.get(at).map_or(0.0, |guess| guess.rest);
                let none_unsampled =
                    if rest > 0.0 { (1.0 - ((*count - message[at]) / rest).clamp(0.0, 1.0)).powf(rest) } else { 1.0 };
                let none = if rest > 0.0 { (1.0 - message[at].min(1.0)) * none_unsampled } else { 1.0 - *count };
                // Without degrees a sampled match stands for others that were missed, so it may count more than once.
                *count = if key.key.max_degree.is_finite() { 1.0 - none.max(0.0) } else { 1.0 - none };
            }
            clear(message);
        }
        result
    }
}

/// Adds each row's value to its slot, and returns the mean value of unsampled rows with a heavy and with a tail value.
fn scatter<C: Copy + Into<u32>>(
    message: &mut [f32],
    key: &KeyIndex,
    slots: &[C],
    weights: &[f32],
    rows: &[u32],
    values: &[f32],
) -> [f32; 2] {
    let rows = rows.iter().zip(values).map(|(&row, &value)| (row as usize, slots[row as usize].into() as usize, value));
    if key.guesses.is_empty() {
        rows.for_each(|(_, slot, value)| message[slot] += value);
        return [0.0; 2];
    }
    let null = key.guesses.len() - 1;
    let (mut heavy, mut all) = (0.0_f32, 0.0_f32);
    for (row, slot, value) in rows {
        let (guess, extra) = (key.guesses[slot], (weights[row] - 1.0) * value);
        message[slot] += value + guess.gain * extra;
        all += if slot == null { 0.0 } else { extra };
        heavy += if guess.at_mean.is_sign_negative() { extra } else { 0.0 };
    }
    let overall = all / (key.extra[0] + key.extra[1]).max(f32::MIN_POSITIVE);
    let mean = |sum: f32, extra: f32| if extra > 0.5 { sum.max(0.0) / extra } else { overall.min(f32::MAX) };
    [mean(heavy, key.extra[0]), mean(all - heavy, key.extra[1])]
}

fn support_of(values: &[f32]) -> Option<Vec<u32>> {
    let count = values.iter().map(|&value| u32::from(value > 0.0)).sum::<u32>() as usize;
    (count <= values.len() / 2).then(|| {
        let (mut places, mut next) = (vec![0; count + 1], 0);
        for (at, &value) in values.iter().enumerate() {
            places[next] = at as u32;
            next += usize::from(value > 0.0);
        }
        places.pop();
        places
    })
}
