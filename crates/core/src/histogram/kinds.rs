//! The rules that cut a column's values into buckets (Poosala, Ioannidis, Haas and Shekita, 1996).
//!
//! A bucket reaches from its least value to its greatest, so a value between two buckets has no rows.

use super::{Frequency, Histogram, v_optimal};
use crate::histogram::Bucket;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Each bucket covers an equal stretch of values.
    EquiWidth,
    /// Each bucket has about as many rows.
    EquiDepth,
    /// Up to half of the buckets hold one frequent value each, and the others are equi-depth.
    Compressed,
    /// The values of a bucket are as alike in frequency as can be.
    VOptimal,
}

impl Kind {
    /// A histogram of at most `limit` buckets over ascending values. If there are no more values, each gets its own.
    pub fn build(self, values: &[Frequency], limit: usize) -> Histogram {
        let limit = limit.max(1);
        let spans = match self {
            _ if values.len() <= limit => cut(values.iter(), |_, _| true),
            Kind::EquiWidth => equi_width(values, limit),
            Kind::EquiDepth => equi_depth(values.iter(), limit),
            Kind::Compressed => return compressed(values, limit),
            Kind::VOptimal => v_optimal::buckets(values, limit),
        };
        Histogram { singles: Vec::new(), spans }
    }
}

/// Starts a bucket at each value for which `starts` holds, given the rows of all values before it.
pub(super) fn cut<'a>(
    mut values: impl Iterator<Item = &'a Frequency>,
    mut starts: impl FnMut(&Frequency, f64) -> bool,
) -> Vec<Bucket> {
    let Some(first) = values.next() else { return Vec::new() };
    starts(first, 0.0);
    let open =
        |it: &Frequency| Bucket { values: it.value..=it.value, rows: it.rows.into(), distinct: it.distinct.into() };
    let mut buckets = Vec::new();
    let (mut last, mut closed_rows) = (open(first), 0.0);
    for it in values {
        if starts(it, closed_rows + last.rows) {
            closed_rows += last.rows;
            buckets.push(std::mem::replace(&mut last, open(it)));
        } else {
            last.values = *last.values.start()..=it.value;
            last.rows += f64::from(it.rows);
            last.distinct += f64::from(it.distinct);
        }
    }
    buckets.push(last);
    buckets
}

pub(super) fn rows<'a>(values: impl Iterator<Item = &'a Frequency>) -> f64 {
    values.map(|it| f64::from(it.rows)).sum()
}

fn equi_width(values: &[Frequency], limit: usize) -> Vec<Bucket> {
    let (least, mut current) = (values[0].value, 0);
    let width = (values[values.len() - 1].value.abs_diff(least) / limit as u64).saturating_add(1);
    cut(values.iter(), |it, _| {
        let place = (it.value.abs_diff(least) / width).min(limit as u64 - 1);
        std::mem::replace(&mut current, place) != place
    })
}

/// The rule of an equi-depth histogram: a value goes to the bucket that its middle row falls in.
pub(super) fn at_depths(rows: f64, limit: usize) -> impl FnMut(&Frequency, f64) -> bool {
    let depth = rows / limit as f64;
    let mut place = 0.0_f64;
    let mut next = 0.0;
    move |it, before| {
        let middle = before + f64::from(it.rows) / 2.0;
        let starts = middle >= next;
        if starts {
            // Rounding may put a middle that lies on a bound back into the bucket before.
            place = place.max((middle / depth).floor()) + 1.0;
            next = if place < limit as f64 { place * depth } else { f64::INFINITY };
        }
        starts
    }
}

fn equi_depth<'a>(values: impl Iterator<Item = &'a Frequency> + Clone, limit: usize) -> Vec<Bucket> {
    cut(values.clone(), at_depths(rows(values), limit))
}

/// Tells the values that are more frequent than the average, and among the `limit` most frequent.
pub(super) fn frequent(values: &[Frequency], limit: usize) -> impl Fn(&Frequency) -> bool + Copy + use<> {
    // One that stands for others too was seen once, and its rows are mostly theirs.
    let own_rows = |it: &Frequency| if it.distinct > 1.0 { 0.0 } else { it.rows };
    let mut cutoff = (rows(values.iter()) / values.len() as f64) as f32;
    let mut above: Vec<f32> = values.iter().map(own_rows).filter(|&rows| rows > cutoff).collect();
    if above.len() > limit {
        cutoff = *above.select_nth_unstable_by(limit, |a, b| b.total_cmp(a)).1;
    }
    move |it| own_rows(it) > cutoff
}

fn compressed(values: &[Frequency], limit: usize) -> Histogram {
    let is_frequent = frequent(values, limit / 2);
    let singles = cut(values.iter().filter(|it| is_frequent(it)), |_, _| true);
    let spans = equi_depth(values.iter().filter(|it| !is_frequent(it)), limit - singles.len());
    Histogram { singles, spans }
}
