//! How often each value of a column occurs, in bounded memory and a few nanoseconds per row.
//!
//! Small integers are counted in an array. Other values are listed, and sorted at the end. Whenever the list fills,
//! half of it is dropped at random; from then on a HyperLogLog sketch (Flajolet and others, 2007) counts them.

use crate::synopsis::mix;
use hyperloglockless::HyperLogLog;
use rustc_hash::FxBuildHasher;

/// The array starts a little below zero, for scores and for -1 as a marker.
const LEAST_IN_ARRAY: i64 = -1024;

/// With more, a bucket's count would be little better, and neither array nor list would stay in the processor's cache.
const MAX_ENTRIES: usize = 1 << 18;

/// With fewer, the sample itself would say more.
const MIN_ENTRIES: usize = 1 << 12;

/// A counter, a listed value, and room for both to be copied when they grow.
const BYTES_PER_ENTRY: usize = 16;

/// 2^14 registers of a byte each give a standard error of 0.8%.
const PRECISION: u8 = 14;
/// A value with fewer rows than this, once they are scaled, is nearer to occurring once than twice.
const LONE_ROWS: f32 = 1.5;

/// A value that was seen, and the table's rows and values that it stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Frequency {
    pub value: i64,
    pub rows: f32,
    pub distinct: f32,
}

pub struct ValueCounter {
    entries: usize,
    array: Vec<u32>,
    list: Vec<i64>,
    /// How often the list has been halved, and the values that were offered to it.
    halvings: u32,
    offered: u64,
    sketch: Option<HyperLogLog<FxBuildHasher>>,
}

/// A hash for the sketch. `mix` alone leaves 0 as it is, which would pass for a sign of very many values.
#[inline]
fn hash(value: i64) -> u64 {
    mix((value as u64).wrapping_add(0x9e37_79b9_7f4a_7c15))
}

impl ValueCounter {
    pub fn new(memory: usize) -> ValueCounter {
        let entries = (memory / BYTES_PER_ENTRY).clamp(MIN_ENTRIES, MAX_ENTRIES);
        ValueCounter { entries, array: Vec::new(), list: Vec::new(), halvings: 0, offered: 0, sketch: None }
    }

    #[inline]
    pub fn add(&mut self, value: i64) {
        let place = value.wrapping_sub(LEAST_IN_ARRAY) as usize;
        if let Some(rows) = self.array.get_mut(place) {
            *rows = rows.saturating_add(1);
        } else if place < self.entries {
            self.extend_array(place);
        } else {
            self.offered += 1;
            if let Some(sketch) = &mut self.sketch {
                sketch.insert_hash(hash(value));
                if mix(self.offered).trailing_zeros() < self.halvings {
                    return;
                }
            }
            self.list.push(value);
            if self.list.len() >= self.entries {
                self.halve();
            }
        }
    }

    #[cold]
    fn extend_array(&mut self, place: usize) {
        self.array.resize((place + 1).next_power_of_two().min(self.entries), 0);
        self.array[place] = 1;
    }

    #[cold]
    fn halve(&mut self) {
        self.sketch.get_or_insert_with(|| {
            let mut sketch = HyperLogLog::with_hasher(PRECISION, FxBuildHasher);
            for &value in self.list.iter() {
                sketch.insert_hash(hash(value));
            }
            sketch
        });
        // One of each two neighbours, so that a table in the column's order is thinned evenly.
        let (pairs, seed) = (self.list.len() / 2, mix(self.offered));
        for pair in 0..pairs {
            self.list[pair] = self.list[2 * pair + (mix(seed ^ pair as u64) & 1) as usize];
        }
        self.list.truncate(pairs);
        self.halvings += 1;
    }

    /// The values, ascending. Each row that was added stands for `scale` rows of the table.
    pub fn finish(mut self, scale: f64) -> Vec<Frequency> {
        self.list.sort_unstable();
        let seen = |value, rows| Frequency { value, rows, distinct: 1.0 };
        let mut all = Vec::with_capacity(self.list.len() + self.array.len());
        all.extend(self.list.chunk_by(|a, b| a == b).map(|run| seen(run[0], run.len() as f32)));
        let (listed, below) = (all.len(), all.partition_point(|it| it.value < LEAST_IN_ARRAY));
        if let Some(sketch) = &self.sketch {
            let (distinct, rows) = (sketch.raw_count().min(self.offered as f64), self.offered as f64);
            stretch(&mut all, rows / self.list.len() as f64, |_, _| distinct);
        }
        let counted = self.array.iter().zip(LEAST_IN_ARRAY..).filter(|(rows, _)| **rows > 0);
        all.extend(counted.map(|(&rows, value)| seen(value, rows as f32)));
        all[below..].rotate_left(listed - below);
        if scale > 1.0 {
            // Haas and Stokes' estimator, as for keys.
            let rows: f64 = all.iter().map(|it| f64::from(it.rows)).sum();
            stretch(&mut all, scale, |distinct, once| distinct / (1.0 - (1.0 - 1.0 / scale) * once / rows));
        }
        all
    }
}

/// Makes each row stand for `scale` rows. The values that were missed lie near those that seem to occur only once.
///
/// `total` gives the number of all values, from the number known so far and of those that occur once.
fn stretch(all: &mut [Frequency], scale: f64, total: impl FnOnce(f64, f64) -> f64) {
    let is_lone = |it: &Frequency| it.rows < LONE_ROWS * it.distinct;
    let known: f64 = all.iter().map(|it| f64::from(it.distinct)).sum();
    let once: f64 = all.iter().filter(|it| is_lone(it)).map(|it| f64::from(it.distinct)).sum();
    let factor = 1.0 + ((total(known, once) - known).max(0.0) / once.max(1.0)) as f32;
    for it in all {
        let distinct = if is_lone(it) { it.distinct * factor } else { it.distinct };
        it.rows *= scale as f32;
        it.distinct = distinct.min(it.rows);
    }
}
