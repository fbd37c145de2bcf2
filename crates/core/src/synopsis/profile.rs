//! The first pass over a key: how often its values occur, in bounded memory.
//!
//! Counts are exact while the values fit. Past that, the rarer half is forgotten whenever the table fills, and
//! the survivors' counts drop by the median (Misra and Gries, 1982), so a frequent value is never lost.

use super::{KeyValue, Sketch, mix};
use rustc_hash::FxHashMap;
use std::cmp::Reverse;

/// What the rest of a key's domain needs to know of it. All figures are for the whole table.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    /// The most frequent values, ascending, with their rows. Empty for a unique key.
    pub frequent: Vec<(KeyValue, u32)>,
    pub sketch: Sketch,
    /// The rows whose key is not NULL.
    pub rows: f64,
    pub distinct: f64,
    pub max_degree: f64,
    /// See [`super::Key::scatter`].
    pub scatter: f64,
}

impl Profile {
    /// For a table of which nothing may be kept that speaks of only a few rows.
    pub fn without_rare_values(mut self) -> Profile {
        const MIN_ROWS: u32 = 20;
        self.frequent.retain(|&(_, rows)| rows >= MIN_ROWS);
        Profile { sketch: Sketch::WITHHELD, ..self }
    }
}

/// An entry's 25 bytes, in a table that may be only 7/16 full and is copied when it grows.
const BYTES_PER_VALUE: usize = 96;

/// Fewer counters than this could not even find the heavy values.
const MIN_VALUES: usize = 1024;

struct ValueCount {
    rows: u32,
    /// `rows`, less what every pruning since the value came has taken off.
    credit: u32,
    page: u32,
}

pub struct Counter {
    unique: bool,
    capacity: usize,
    seen: FxHashMap<KeyValue, ValueCount>,
    pruned: bool,
    sketch: Sketch,
    rows: u64,
    repeats: u64,
    jumps: u64,
}

impl Counter {
    pub fn new(unique: bool, memory: usize) -> Counter {
        let capacity = (memory / BYTES_PER_VALUE).max(MIN_VALUES);
        let (seen, sketch) = Default::default();
        Counter { unique, capacity, seen, pruned: false, sketch, rows: 0, repeats: 0, jumps: 0 }
    }

    #[inline]
    pub fn add(&mut self, value: KeyValue, page: u32) {
        self.rows += 1;
        if self.unique {
            self.sketch.add(value);
        } else if let Some(seen) = self.seen.get_mut(&value) {
            self.repeats += 1;
            self.jumps += u64::from(seen.page != page);
            *seen = ValueCount { rows: seen.rows.saturating_add(1), credit: seen.credit.saturating_add(1), page };
        } else {
            if self.seen.len() >= self.capacity {
                self.prune();
            }
            self.sketch.add(value);
            self.seen.insert(value, ValueCount { rows: 1, credit: 1, page });
        }
    }

    fn prune(&mut self) {
        let mut credits: Vec<u32> = self.seen.values().map(|seen| seen.credit).collect();
        let median = *credits.select_nth_unstable(self.seen.len() / 2).1;
        // Emptied and refilled, because removals would leave marks that make the table grow.
        let kept: Vec<_> = self.seen.drain().filter(|(_, seen)| seen.credit > median).collect();
        self.seen
            .extend(kept.into_iter().map(|(value, seen)| (value, ValueCount { credit: seen.credit - median, ..seen })));
        self.pruned = true;
    }

    /// Lists up to `listed` values. Each row that was added stands for `scale` rows of the table.
    pub fn finish(mut self, listed: usize, scale: f64) -> Profile {
        self.sketch.settle();
        let rows = self.rows as f64;
        let seen = match (self.unique, self.pruned) {
            (true, _) => rows,
            (_, true) => self.sketch.distinct().min(rows),
            _ => self.seen.len() as f64,
        };
        // Haas and Stokes' estimator scales the distinct values up by how many of them were seen only once.
        let once = (seen - self.seen.values().filter(|seen| seen.rows > 1).count() as f64).max(0.0);
        let once = if self.pruned { once.min(seen * seen / rows) } else { once };
        let distinct = if rows > 0.0 { seen / (1.0 - (1.0 - 1.0 / scale) * once / rows) } else { 0.0 };
        let scaled = |rows: u32| if rows > 1 { (f64::from(rows) * scale) as u32 } else { rows };
        let mut frequent: Vec<_> = self.seen.iter().map(|(&value, seen)| (value, scaled(seen.rows))).collect();
        if frequent.len() > listed {
            frequent.select_nth_unstable_by_key(listed, |&(value, rows)| (Reverse(rows), mix(value)));
            frequent.truncate(listed);
        }
        frequent.sort_unstable();
        // Repeats that came after their value was forgotten were far from the row before.
        let missed = if self.pruned { (rows - seen - self.repeats as f64).max(0.0) } else { 0.0 };
        Profile {
            max_degree: frequent.iter().map(|&(_, rows)| f64::from(rows)).fold(rows.min(1.0), f64::max),
            scatter: (self.jumps as f64 + missed) / (self.repeats as f64 + missed).max(1.0),
            frequent,
            sketch: self.sketch,
            rows: rows * scale,
            distinct,
        }
    }
}
