//! One synopsis for a parent table, made of its children's.
//!
//! Each child gives an evenly spaced part of its sampled rows, more if it is larger, and their weights grow to match.
//! Of very many children only some are read, each with a chance in proportion to its rows, and those stand for the
//! rest.

use super::key_builder::slotted;
use super::{Column, ColumnBuilder, Key, KeyValue, Value, Weights};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rustc_hash::FxHashMap;

/// Reading a part of this many children takes some milliseconds.
const MAX_CHILDREN: usize = 64;

/// A merged column's room for blobs. Without a limit it could hold as much as all the children's together.
const BLOB_BYTES_PER_ROW: usize = 160;
/// Without this margin, rounding could leave a claim that fits just short of its cap.
const ROUNDING_MARGIN: f64 = 1.0 + 1e-9;

/// A child that is read.
pub struct ChildSample {
    pub child: usize,
    /// How many children like it this one stands for.
    pub stands_for: f64,
    /// The child's sampled rows, and how many of them are kept.
    sampled: usize,
    quota: usize,
}

/// A kept row of a child's sample, and its place in the merged one.
#[derive(Clone, Copy)]
struct Placed {
    row: usize,
    place: usize,
}

/// Which children are read. It is small: the rows are placed anew, and alike, for each part.
pub struct Merge {
    pub samples: Vec<ChildSample>,
    pub sample_rows: usize,
    random: SmallRng,
}

impl Merge {
    /// Plans a sample of about `limit` rows from children given as (rows, sampled rows).
    pub fn new(children: &[(f64, usize)], limit: usize) -> Merge {
        let mut random = SmallRng::seed_from_u64(children.len() as u64);
        let sizes: Vec<_> = children.iter().map(|&(rows, sampled)| (rows, sampled.min(1) as f64)).collect();
        let (mut chosen, mut position) = (Vec::new(), random.random::<f64>());
        for (child, chance) in divide(MAX_CHILDREN as f64, &sizes).into_iter().enumerate() {
            position += chance;
            if position >= 1.0 {
                position -= 1.0;
                chosen.push((child, 1.0 / chance));
            }
        }
        let sizes: Vec<_> = chosen.iter().map(|&(at, times)| (children[at].0 * times, children[at].1 as f64)).collect();
        let samples = chosen.into_iter().zip(divide(limit as f64, &sizes)).map(|((child, stands_for), quota)| {
            ChildSample { child, stands_for, sampled: children[child].1, quota: quota.ceil() as usize }
        });
        let samples: Vec<_> = samples.collect();
        Merge { sample_rows: samples.iter().map(|sample| sample.quota).sum(), samples, random }
    }

    /// Each child that is read, with its kept rows in the order of their places.
    fn placed(&self) -> Vec<(&ChildSample, Vec<Placed>)> {
        let mut random = self.random.clone();
        let mut places: Vec<u32> = (0..self.sample_rows as u32).collect();
        places.shuffle(&mut random);
        let (mut places, mut by_place) = (places.into_iter(), vec![(0, 0); self.sample_rows]);
        for (at, &ChildSample { sampled, quota, .. }) in self.samples.iter().enumerate() {
            // Evenly spaced in priority order, so that important and ordinary rows keep their proportions.
            let start = random.random_range(0..sampled);
            for (step, place) in (0..quota).zip(&mut places) {
                by_place[place as usize] = (at as u32, ((step * sampled + start) / quota) as u32);
            }
        }
        let mut placed: Vec<_> = self.samples.iter().map(|sample| (sample, Vec::with_capacity(sample.quota))).collect();
        for (place, (at, row)) in by_place.into_iter().enumerate() {
            placed[at as usize].1.push(Placed { row: row as usize, place });
        }
        placed
    }

    /// `load` gives a child's part, here and below; without one the parent has none.
    pub fn weights(&self, mut load: impl FnMut(usize) -> Option<Weights>) -> Option<Weights> {
        let mut weights = vec![1.0; self.sample_rows];
        for (sample, kept_rows) in self.placed() {
            let child = load(sample.child)?.weights;
            let kept: f64 = kept_rows.iter().map(|kept| f64::from(child[kept.row])).sum();
            let all: f64 = child[..sample.sampled].iter().copied().map(f64::from).sum();
            let factor = (sample.stands_for * all / kept).max(1.0) as f32;
            for Placed { row, place } in kept_rows {
                weights[place] = child[row] * factor;
            }
        }
        Some(Weights { weights: weights.into() })
    }

    /// The merged column, still to be sorted. Each child has its part of the room, so the values that do not fit are
    /// those of the last rows, as in a table's own sample.
    pub fn column(&self, by_value: bool, mut load: impl FnMut(usize) -> Option<Column>) -> Option<ColumnBuilder> {
        let mut builder = ColumnBuilder::new(by_value, 0);
        let placed = self.placed();
        for (sample, kept_rows) in &placed {
            let child = load(sample.child)?;
            builder.allow_more(BLOB_BYTES_PER_ROW * kept_rows.len());
            for kept in kept_rows {
                builder.push(match child.codes.get(kept.row) {
                    code if code == child.null_code() => Value::Null,
                    code if code == child.unknown_code() => Value::Unknown,
                    code => child.dictionary.get(code),
                });
            }
        }
        builder.move_rows(placed.iter().flat_map(|(_, kept_rows)| kept_rows).map(|kept| kept.place));
        Some(builder)
    }

    /// `disjoint` says that no value occurs in two children.
    pub fn key(&self, disjoint: bool, mut load: impl FnMut(usize) -> Option<Key>) -> Option<Key> {
        let (mut sampled, mut heavy) = (vec![None; self.sample_rows], FxHashMap::<KeyValue, (f64, usize)>::default());
        let (mut rows, mut values) = (0.0, 0.0);
        let (mut most_values, mut domain_values) = (0.0f64, 0.0f64);
        let (mut max_degree, mut scatter) = (0.0f64, 0.0);
        for (sample, kept_rows) in self.placed() {
            let child = load(sample.child)?;
            for Placed { row, place } in kept_rows {
                sampled[place] = child.values.get(child.slots.get(row)).copied();
            }
            let (mut child_rows, mut child_values) = (child.tail_rows, child.tail_values);
            let times = if disjoint { 1.0 } else { sample.stands_for };
            for (slot, count) in child.heavy.iter() {
                let entry = heavy.entry(child.values[slot as usize]).or_default();
                *entry = (entry.0 + f64::from(count) * times, entry.1 + 1);
                child_rows += f64::from(count);
                child_values += f64::from(count.min(1.0));
            }
            rows += child_rows * sample.stands_for;
            values += child_values * sample.stands_for;
            scatter += child.scatter * child_rows * sample.stands_for;
            most_values = most_values.max(child_values);
            domain_values = domain_values.max(child.domain_tail_values + child.heavy.len() as f64);
            max_degree =
                if disjoint { max_degree.max(child.max_degree) } else { max_degree + child.max_degree * times };
        }
        // A count is whole if every child has its part of it, or if the one child that can have the value does.
        let all_read = self.samples.iter().all(|sample| sample.stands_for <= 1.0);
        let whole = |&(count, children): &(f64, usize)| {
            let is_in_all = children == self.samples.len();
            if disjoint { count > 0.0 || (all_read && is_in_all) } else { is_in_all }
        };
        let mut heavy: Vec<_> = heavy.into_iter().filter(|it| whole(&it.1)).map(|(value, it)| (value, it.0)).collect();
        heavy.sort_unstable_by_key(|entry| entry.0);
        // The children's keys sample a domain, so together they have no more values than it has.
        let values = if disjoint { values } else { values.min(domain_values).max(most_values) };
        let tail_rows = (rows - heavy.iter().map(|entry| entry.1).sum::<f64>()).max(0.0);
        let tail_values = (values - heavy.iter().filter(|entry| entry.1 > 0.0).count() as f64).max(1.0).min(tail_rows);
        Some(Key {
            tail_rows,
            tail_values,
            domain_tail_values: (domain_values - heavy.len() as f64).max(tail_values),
            max_degree,
            scatter: (scatter / rows.max(1.0)).min(1.0),
            ..slotted(&sampled, &heavy)
        })
    }
}

/// Divides `total` among claims given as (size, cap): in proportion to size, with what a cap cuts off going to the
/// rest.
fn divide(mut total: f64, claims: &[(f64, f64)]) -> Vec<f64> {
    let size = |at: usize| claims[at].0.max(1.0);
    let mut order: Vec<usize> = (0..claims.len()).collect();
    order.sort_by(|&a, &b| (claims[a].1 / size(a)).total_cmp(&(claims[b].1 / size(b))));
    let (mut parts, mut sizes) = (vec![0.0; claims.len()], order.iter().map(|&at| size(at)).sum::<f64>());
    for at in order {
        parts[at] = (total * size(at) / sizes * ROUNDING_MARGIN).min(claims[at].1);
        total -= parts[at];
        sizes -= size(at);
    }
    parts
}
