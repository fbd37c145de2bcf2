//! Answers questions about a model by belief propagation along its tree.

use super::{Count, Degrees, Model, Subject, Variable};
use std::cell::OnceCell;
use std::ops::RangeInclusive;

/// The values of a column that pass a filter.
pub enum Passing<'a> {
    Null,
    Within(RangeInclusive<i64>),
    OneOf(&'a [i64]),
    NoneOf(&'a [i64]),
}

/// For some variables, what a row counts for in each bucket: the fraction that passes a filter, or a join's fan-out.
#[derive(Clone, Default)]
pub struct Evidence(Vec<(usize, Vec<f32>)>);

impl Evidence {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add(&mut self, variable: usize, factors: Vec<f32>) {
        match self.0.iter_mut().find(|(known, _)| *known == variable) {
            Some((_, known)) => multiply(known, &factors),
            None => self.0.push((variable, factors)),
        }
    }
}

fn multiply(values: &mut [f32], factors: &[f32]) {
    for (value, factor) in values.iter_mut().zip(factors) {
        *value *= factor;
    }
}

/// A model that is ready for questions.
pub struct Tree {
    model: Model,
    /// Per variable, each bucket's chance given the parent's bucket, in the layout of its cells.
    conditionals: Vec<OnceCell<Vec<f32>>>,
    marginals: Vec<OnceCell<Vec<f32>>>,
}

impl Tree {
    pub fn new(model: Model) -> Tree {
        let cells = || vec![OnceCell::new(); model.variables.len()];
        Tree { conditionals: cells(), marginals: cells(), model }
    }

    /// Its memory once every part has been asked for.
    pub fn bytes(&self) -> usize {
        self.model.variables.iter().map(|it| it.cells.len() * (size_of::<Count>() + size_of::<f32>())).sum()
    }

    pub fn degrees(&self, key: usize) -> Option<&Degrees> {
        self.model.keys.get(key)
    }

    pub(super) fn find(&self, subject: Subject) -> Option<(usize, &Variable)> {
        self.model.variables.iter().enumerate().find(|(_, variable)| variable.subject == subject)
    }

    /// Adds a filter to the evidence. False if the model lacks the column.
    pub fn observe(&self, evidence: &mut Evidence, column: i16, passing: Passing) -> bool {
        let Some((at, variable)) = self.find(Subject::Column(column)) else { return false };
        let mut fractions = match passing {
            Passing::Null => vec![0.0; variable.buckets.len()],
            Passing::Within(ref range) => fractions_within(variable, range),
            Passing::OneOf(places) => fractions_listed(variable, places),
            Passing::NoneOf(places) => fractions_listed(variable, places).iter().map(|listed| 1.0 - listed).collect(),
        };
        fractions.push(f32::from(matches!(passing, Passing::Null)));
        evidence.add(at, fractions);
        true
    }

    /// How many times more rows pass all the filters than would if their columns were independent.
    pub fn lift(&self, evidence: &Evidence) -> Option<f64> {
        let alone = |(variable, factors): &(usize, Vec<f32>)| dot(self.marginal(*variable), factors);
        let independent: f64 = evidence.0.iter().map(alone).map(f64::from).product();
        let together: f32 = self.joint(evidence, evidence.0.first()?.0).iter().sum();
        (independent > 0.0).then(|| f64::from(together) / independent)
    }

    /// Per bucket of a variable, what its average row counts for.
    pub(super) fn means(&self, evidence: &Evidence, variable: usize) -> Vec<f32> {
        let marginal = self.marginal(variable);
        if evidence.is_empty() {
            return vec![1.0; marginal.len()];
        }
        self.joint(evidence, variable)
            .iter()
            .zip(marginal)
            .map(|(joint, all)| joint / all.max(f32::MIN_POSITIVE))
            .collect()
    }

    fn marginal(&self, variable: usize) -> &[f32] {
        self.marginals[variable].get_or_init(|| self.joint(&Evidence::default(), variable))
    }

    /// Per bucket of `target`, its fraction of the rows times what its average row counts for.
    fn joint(&self, evidence: &Evidence, target: usize) -> Vec<f32> {
        let variables = &self.model.variables;
        let path: Vec<usize> = std::iter::successors(Some(target), |&at| variables[at].parent).collect();
        let mut below: Vec<Option<Vec<f32>>> = vec![None; variables.len()];
        for (variable, factors) in &evidence.0 {
            below[*variable] = Some(factors.clone());
        }
        let mut other_trees = 1.0;
        for at in (0..variables.len()).rev().filter(|at| !path.contains(at)) {
            let Some(own) = below[at].take() else { continue };
            let message: Vec<f32> = self.conditional(at).chunks(own.len()).map(|line| dot(line, &own)).collect();
            match variables[at].parent.map(|parent| &mut below[parent]) {
                None => other_trees *= message[0],
                Some(Some(known)) => multiply(known, &message),
                Some(unknown) => *unknown = Some(message),
            }
        }
        let mut belief = vec![other_trees];
        for &at in path.iter().rev() {
            let mut next = vec![0.0; variables[at].width()];
            for (line, chance) in self.conditional(at).chunks(next.len()).zip(belief) {
                for (sum, cell) in next.iter_mut().zip(line) {
                    *sum += chance * cell;
                }
            }
            multiply(&mut next, below[at].as_deref().unwrap_or_default());
            belief = next;
        }
        belief
    }

    /// The pooled rows are spread as if the two variables were independent among them.
    fn conditional(&self, at: usize) -> &[f32] {
        self.conditionals[at].get_or_init(|| {
            let variable = &self.model.variables[at];
            let pooled: Vec<f32> = variable.pooled.iter().map(|rows| rows.get()).collect();
            let all_pooled = pooled.iter().sum::<f32>().max(1.0);
            let mut chances = Vec::with_capacity(variable.cells.len());
            for (line, own_pool) in variable.cells.chunks(variable.width()).zip(&variable.pooled_by_parent) {
                let part = own_pool.get() / all_pooled;
                let rows: Vec<f32> = line.iter().zip(&pooled).map(|(cell, pool)| cell.get() + part * pool).collect();
                let all = rows.iter().sum::<f32>().max(f32::MIN_POSITIVE);
                chances.extend(rows.iter().map(|rows| rows / all));
            }
            chances
        })
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// A range beyond the buckets is taken to hold a value of the nearest, since the table may have grown that way.
fn fractions_within(variable: &Variable, range: &RangeInclusive<i64>) -> Vec<f32> {
    let (low, high) = (*range.start(), *range.end());
    let touched = variable.bucket_of(low)..=variable.bucket_of(high);
    let fraction = |at: usize| {
        if low > high || !touched.contains(&at) {
            return 0.0;
        }
        let bucket = variable.buckets[at];
        let first = at.checked_sub(1).map_or(variable.least, |before| variable.buckets[before].last + 1);
        let length = |first: i64, last: i64| (i128::from(last) - i128::from(first) + 1) as f32;
        let by_length = length(first.max(low), bucket.last.min(high)) / length(first, bucket.last);
        by_length.max(1.0 / bucket.distinct.get().max(1.0))
    };
    (0..variable.buckets.len()).map(fraction).collect()
}

fn fractions_listed(variable: &Variable, places: &[i64]) -> Vec<f32> {
    let mut listed = vec![0.0_f32; variable.width()];
    for &place in places {
        listed[variable.bucket_of(place)] += 1.0;
    }
    listed
        .iter()
        .zip(&variable.buckets)
        .map(|(values, bucket)| (values / bucket.distinct.get().max(1.0)).min(1.0))
        .collect()
}
