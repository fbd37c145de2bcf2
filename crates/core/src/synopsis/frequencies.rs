//! How much each value matters to a domain, and which values are heavy.
//!
//! A value's frequency is the sum, over the domain's keys, of its rows divided by that table's rows. A customer with
//! 2% of the orders and 5% of the complaints has 0.07, plus one part in the number of customers.

use super::{KeyValue, Profile, Sketch, mix};
use rustc_hash::FxHashMap;

/// Heavy values per domain. More cost planning time and barely improve estimates.
const HEAVY_VALUES: usize = 4096;

/// Values whose own frequency is remembered; all others get the average of the rest.
const LISTED_VALUES: usize = 1 << 16;

/// Listed values that span at most this many integers each go in an array, which is quicker than hashing.
const MAX_SPARSENESS: u64 = 8;
/// An entry of the map of listed values, with its control byte and the map's spare room.
const BYTES_PER_SCATTERED: usize = 20;

#[derive(Default)]
struct Listed {
    least: KeyValue,
    /// By the value's distance from `least`. Either this or `scattered` is empty.
    dense: Vec<(f32, Option<u16>)>,
    scattered: FxHashMap<KeyValue, (f32, Option<u16>)>,
}

impl Listed {
    /// `heavy` is among `frequencies`.
    fn new(frequencies: &[(KeyValue, f32)], heavy: &[KeyValue]) -> Listed {
        let values = || frequencies.iter().map(|entry| entry.0);
        let mut listed = Listed { least: values().min().unwrap_or(0), ..Listed::default() };
        let span = values().max().unwrap_or(0) - listed.least;
        if span < MAX_SPARSENESS * frequencies.len() as u64 {
            listed.dense = vec![(0.0, None); span as usize + 1];
        } else {
            listed.scattered.reserve(frequencies.len());
        }
        for &(value, frequency) in frequencies.iter() {
            listed.entry(value).0 = frequency;
        }
        for (&value, place) in heavy.iter().zip(0..) {
            listed.entry(value).1 = Some(place);
        }
        listed
    }

    fn entry(&mut self, value: KeyValue) -> &mut (f32, Option<u16>) {
        let dense = self.dense.get_mut((value - self.least) as usize);
        dense.unwrap_or_else(|| self.scattered.entry(value).or_default())
    }

    #[inline]
    fn get(&self, value: KeyValue) -> (f32, Option<u16>) {
        let dense = self.dense.get(value.wrapping_sub(self.least) as usize);
        dense.or_else(|| self.scattered.get(&value)).copied().unwrap_or_default()
    }
}

#[derive(Default)]
pub struct FrequenciesBuilder {
    frequencies: FxHashMap<KeyValue, f32>,
    total: f64,
    sketch: Sketch,
    /// The largest key's distinct values, and what its sketch makes of them.
    largest: (f64, f64),
    sources: u64,
}

impl FrequenciesBuilder {
    /// Adds a key, named by `source`, of a table (or a whole partition tree) with `table_rows` rows.
    pub fn add(&mut self, source: u64, profile: &Profile, table_rows: f64) {
        let table_rows = table_rows.max(1.0);
        for &(value, rows) in &profile.frequent {
            *self.frequencies.entry(value).or_default() += (f64::from(rows) / table_rows) as f32;
        }
        if self.frequencies.len() > 2 * LISTED_VALUES {
            self.frequencies = greatest(self.frequencies.drain().collect(), LISTED_VALUES).into_iter().collect();
        }
        self.total += profile.rows / table_rows;
        self.sketch.unite(&profile.sketch);
        if profile.distinct > self.largest.0 {
            self.largest = (profile.distinct, profile.sketch.distinct());
        }
        self.sources = self.sources.wrapping_add(mix(source));
    }

    pub fn finish(self) -> DomainFrequencies {
        // The largest key's own count corrects the sketch: exactly, if that key holds all the values.
        let distinct = self.largest.0 * (self.sketch.distinct() / self.largest.1.max(1.0)).max(1.0);
        let listed = greatest(self.frequencies.into_iter().collect(), LISTED_VALUES);
        let rest = (self.total - listed.iter().map(|&(_, frequency)| f64::from(frequency)).sum::<f64>()).max(0.0);
        let mut heavy: Vec<KeyValue> = greatest(listed.clone(), HEAVY_VALUES).iter().map(|entry| entry.0).collect();
        heavy.sort_unstable();
        let listed = Listed::new(&listed, &heavy);
        let base = (rest / distinct.max(1.0)) as f32;
        DomainFrequencies { listed, base, total: self.total, heavy, distinct, sources: self.sources }
    }
}

fn greatest(mut frequencies: Vec<(KeyValue, f32)>, count: usize) -> Vec<(KeyValue, f32)> {
    if frequencies.len() > count {
        frequencies.select_nth_unstable_by(count, |a, b| b.1.total_cmp(&a.1).then_with(|| mix(a.0).cmp(&mix(b.0))));
        frequencies.truncate(count);
    }
    frequencies
}

pub struct DomainFrequencies {
    listed: Listed,
    /// What every value has besides its listed frequency.
    base: f32,
    total: f64,
    /// The heavy values, ascending.
    pub heavy: Vec<KeyValue>,
    /// The distinct values of the whole domain.
    pub distinct: f64,
    /// A hash of the set of keys that were added.
    pub sources: u64,
}

impl DomainFrequencies {
    /// A value's frequency, and its place among the heavy values.
    #[inline]
    pub fn of(&self, value: KeyValue) -> (f32, Option<u16>) {
        let (frequency, place) = self.listed.get(value);
        (frequency + self.base, place)
    }

    /// About the sum of the frequencies of all rows of a key.
    pub fn sum_over(&self, profile: &Profile) -> f64 {
        let mut sum = 0.0;
        let mut rows = 0.0;
        let mut covered = 0.0;
        for &(value, count) in &profile.frequent {
            let frequency = f64::from(self.of(value).0);
            sum += frequency * f64::from(count);
            rows += f64::from(count);
            covered += frequency;
        }
        let others = (self.total - covered).max(0.0) / (self.distinct - profile.frequent.len() as f64).max(1.0);
        sum + (profile.rows - rows).max(0.0) * others
    }

    /// The part of the heavy values' frequency that falls on values for which `known` holds; 1 if there are none.
    pub fn coverage(&self, known: impl Fn(KeyValue) -> bool) -> f64 {
        let frequency = |value: &KeyValue| f64::from(self.of(*value).0);
        let all: f64 = self.heavy.iter().map(frequency).sum();
        if all > 0.0 { self.heavy.iter().filter(|&&value| known(value)).map(frequency).sum::<f64>() / all } else { 1.0 }
    }

    pub fn bytes(&self) -> usize {
        self.listed.scattered.capacity() * BYTES_PER_SCATTERED
            + (self.listed.dense.len() + self.heavy.len()) * size_of::<KeyValue>()
    }
}
