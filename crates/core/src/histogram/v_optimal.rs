//! V-optimal buckets: those with the least squared error when each value is given its bucket's average.
//!
//! The exact dynamic program takes buckets * values^2 steps, minutes for one column. This starts from fine buckets
//! instead, and keeps joining the two neighbours whose union adds the least error. Joining `m` values of `a` rows each
//! with `n` of `b` adds `(a - b)^2 * mn / (m + n)`.

use super::Frequency;
use super::kinds::{at_depths, cut, frequent, rows};
use crate::histogram::Bucket;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Per final bucket, the frequent values and the equi-depth cuts that the joining starts from.
const FINENESS: usize = 2;
/// Each frequent value makes up to two cuts, and each depth one. With no more values than that, each gets a bucket.
const CUTS_PER_FINE_BUCKET: usize = 3;

fn fine_buckets(values: &[Frequency], limit: usize) -> Vec<Bucket> {
    let (is_frequent, mut after_frequent) = (frequent(values, limit), false);
    let (mut at_depth, are_few) = (at_depths(rows(values.iter()), limit), values.len() <= CUTS_PER_FINE_BUCKET * limit);
    cut(values.iter(), |it, before| {
        at_depth(it, before) | std::mem::replace(&mut after_frequent, is_frequent(it)) | is_frequent(it) | are_few
    })
}

/// The error that joining adds, then the rows, so that among equally frequent values buckets grow evenly. The bits of
/// floats that are not negative sort as the floats do.
fn cost(a: &Bucket, b: &Bucket) -> (u32, u32) {
    let gap = a.rows / a.distinct - b.rows / b.distinct;
    let error = gap * gap * a.distinct * b.distinct / (a.distinct + b.distinct);
    ((error as f32).to_bits(), ((a.rows + b.rows) as f32).to_bits())
}

pub(super) fn buckets(values: &[Frequency], limit: usize) -> Vec<Bucket> {
    let mut buckets = fine_buckets(values, FINENESS * limit);
    let count = buckets.len();
    // A list linked both ways. A bucket that was joined to the one before it has no `next`.
    let mut next: Vec<Option<usize>> = (1..=count).map(Some).collect();
    let mut previous: Vec<usize> = (0..count).map(|at| at.saturating_sub(1)).collect();
    let offer = |buckets: &[Bucket], left: usize, right: usize| Reverse((cost(&buckets[left], &buckets[right]), left));
    let mut offers: BinaryHeap<_> = (1..count).map(|right| offer(&buckets, right - 1, right)).collect();
    let mut remaining = count;
    while remaining > limit
        && let Some(best @ Reverse((_, left))) = offers.pop()
    {
        // An offer is out of date if either bucket has changed since.
        let Some(right) = next[left].filter(|&right| right < count && offer(&buckets, left, right) == best) else {
            continue;
        };
        let (a, b) = (&buckets[left], &buckets[right]);
        let values = *a.values.start()..=*b.values.end();
        buckets[left] = Bucket { values, rows: a.rows + b.rows, distinct: a.distinct + b.distinct };
        next[left] = next[right].take();
        remaining -= 1;
        if let Some(after) = next[left].filter(|&after| after < count) {
            previous[after] = left;
            offers.push(offer(&buckets, left, after));
        }
        if left > 0 {
            offers.push(offer(&buckets, previous[left], left));
        }
    }
    buckets.into_iter().zip(next).filter_map(|(bucket, next)| next.map(|_| bucket)).collect()
}
