//! The second pass over a key: exact counts of the heavy values, and each row's importance.

use super::{Codes, DomainFrequencies, HeavyValues, Key, KeyValue, Profile};
use crate::model::{Degrees, LEVELS, Level, level_of};

/// Seen in fewer rows of a page sample, a value's count is mostly chance, and the tail's average serves better.
const MIN_SAMPLED_ROWS: u64 = 4;

pub struct KeyBuilder<'a> {
    frequencies: &'a DomainFrequencies,
    distinct: f64,
    max_degree: f64,
    scatter: f64,
    /// Makes the importance of all rows add up to 1.
    importance_per_frequency: f64,
    heavy_rows: Vec<u64>,
    rows: u64,
    /// The value before and what `frequencies` said of it, as tables are often in a key's order.
    last: (KeyValue, (f32, Option<u16>)),
}

impl<'a> KeyBuilder<'a> {
    pub fn new(profile: &Profile, frequencies: &'a DomainFrequencies) -> KeyBuilder<'a> {
        let sum = frequencies.sum_over(profile);
        KeyBuilder {
            frequencies,
            distinct: profile.distinct,
            max_degree: profile.max_degree,
            scatter: profile.scatter,
            importance_per_frequency: if sum > 0.0 { 1.0 / sum } else { 0.0 },
            heavy_rows: vec![0; frequencies.heavy.len()],
            rows: 0,
            last: (0, frequencies.of(0)),
        }
    }

    /// Counts a row, and returns the importance that this key gives it.
    #[inline]
    pub fn add(&mut self, value: KeyValue) -> f64 {
        if value != self.last.0 {
            self.last = (value, self.frequencies.of(value));
        }
        let (frequency, place) = self.last.1;
        self.rows += 1;
        if let Some(place) = place {
            self.heavy_rows[usize::from(place)] += 1;
        }
        f64::from(frequency) * self.importance_per_frequency
    }

    pub fn level(&self, value: KeyValue) -> u8 {
        match self.frequencies.of(value) {
            (frequency, Some(_)) => level_of(frequency),
            (_, None) => 0,
        }
    }

    /// For the model of a table of `table_rows` rows. Each row that was added stands for `scale` rows.
    pub fn degrees(&self, table_rows: f64, scale: f64) -> Degrees {
        let mut levels: Vec<Level> = (0..LEVELS as u8).map(|level| Level { level, values: 0.0, rows: 0.0 }).collect();
        for (&value, &rows) in self.frequencies.heavy.iter().zip(&self.heavy_rows) {
            let level = &mut levels[usize::from(self.level(value))];
            level.values += 1.0;
            level.rows += (rows as f64 * scale) as f32;
        }
        levels[0].rows = ((self.rows - self.heavy_rows.iter().sum::<u64>()) as f64 * scale) as f32;
        let other_values = (self.frequencies.distinct - self.heavy_rows.len() as f64) as f32;
        levels[0].values = other_values.max(levels[0].rows.min(1.0));
        levels.retain(|level| level.values > 0.0);
        let null_rows = (table_rows - self.rows as f64 * scale).max(0.0) as f32;
        Degrees { domain: self.frequencies.sources, levels, null_rows }
    }

    /// `sampled` has the sampled rows' values. Each row that was added stands for `scale` rows.
    pub fn finish(&self, sampled: &[Option<KeyValue>], scale: f64) -> Key {
        let counts = self.frequencies.heavy.iter().zip(&self.heavy_rows);
        let heavy: Vec<(KeyValue, f64)> = counts
            .filter_map(|(&value, &rows)| match rows {
                _ if scale <= 1.0 => Some((value, rows as f64)),
                1 if self.max_degree <= 1.0 => Some((value, 1.0)),
                _ => (rows >= MIN_SAMPLED_ROWS).then_some((value, rows as f64 * scale)),
            })
            .collect();
        let tail_rows = (self.rows as f64 * scale - heavy.iter().map(|entry| entry.1).sum::<f64>()).max(0.0);
        let present = heavy.iter().filter(|entry| entry.1 > 0.0).count() as f64;
        let tail_values = (self.distinct - present).max(1.0).min(tail_rows);
        Key {
            tail_rows,
            tail_values,
            domain_tail_values: (self.frequencies.distinct - heavy.len() as f64).max(tail_values),
            max_degree: heavy.iter().map(|entry| entry.1).fold(self.max_degree, f64::max),
            scatter: self.scatter,
            ..slotted(sampled, &heavy)
        }
    }
}

/// A key with these sampled values and these heavy ones, which ascend, and with no totals yet.
pub(super) fn slotted(sampled: &[Option<KeyValue>], heavy: &[(KeyValue, f64)]) -> Key {
    let rows = sampled.iter().enumerate().filter_map(|(row, value)| Some(((*value)?, row)));
    let mut order: Vec<_> = rows.chain(heavy.iter().zip(sampled.len()..).map(|(entry, at)| (entry.0, at))).collect();
    order.sort_unstable_by_key(|entry| entry.0);
    let (mut values, mut slots) = (Vec::new(), vec![u32::MAX; sampled.len() + heavy.len()]);
    for (value, at) in order {
        if values.last() != Some(&value) {
            values.push(value);
        }
        slots[at] = values.len() as u32 - 1;
    }
    let rows = heavy.iter().map(|entry| entry.1 as f32).collect();
    let heavy = HeavyValues { slots: slots.drain(sampled.len()..).collect(), rows };
    let slots = Codes::new(slots.into_iter().map(|slot| slot.min(values.len() as u32)).collect());
    Key {
        values: values.into(),
        slots,
        heavy,
        tail_rows: 0.0,
        tail_values: 0.0,
        domain_tail_values: 0.0,
        max_degree: 0.0,
        scatter: 0.0,
    }
}
