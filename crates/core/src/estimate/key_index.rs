//! A join key made ready for estimation: how each value's unsampled rows are imputed, and where its values lie in
//! other keys. None of this depends on the query, so it is kept between queries, and in the cache that has the key.
//!
//! A value has `rest` unsampled rows: known exactly if it is heavy, else from the tail's average. They count at a
//! shrunken mean: that of the value's `n` sampled rows, with one more row at the mean of all heavy, or all tail,
//! values.
//! That is linear in the sampled rows, so it comes down to one factor per row and one per value.

use super::NEARLY_ALL;
use crate::image::{Address, Array, Image, ImageName, ImageReader, ImageWriter, find_or_make};
use crate::synopsis::{Codes, HeavyValues, Key, KeyValue, Weights};
use crate::with_codes;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::{Rc, Weak};

/// A key remembers its rows' places in this many other keys.
const MAX_PARTNERS: usize = 12;
/// Less than this many unsampled rows are rounding, and count as none.
const HALF_A_ROW: f32 = 0.5;

/// How the unsampled rows enter the counts. A negative sign marks a heavy value.
#[derive(Default)]
pub(super) struct Imputation {
    /// Per sampled row: the rows of its value that it stands for.
    pub stands_for: Array<f32>,
    /// Per sampled row: its part in the mean of the heavy or of the tail values. Each kind sums to 1.
    pub in_mean: Array<f32>,
    /// Per place in a message: the rows that count at that mean.
    pub at_mean: Array<f32>,
    /// Per slot: its unsampled rows.
    pub rest: Array<f32>,
    /// Whether the heavy, and the tail, values have any sampled row to take a mean from.
    pub has_mean: [bool; 2],
    /// The chance that a value which is in no slot has rows.
    pub presence: f32,
}

pub struct KeyIndex {
    pub(super) key: Rc<Key>,
    /// `None` if the table is whole.
    pub(super) imputation: Option<Imputation>,
    /// The table's rows with a value, if they were counted.
    pub(super) counted_rows: Option<f64>,
    /// Whether the order of the values is that of the column.
    pub(super) ordered: bool,
    partners: RefCell<Vec<(Weak<Key>, Rc<Codes>)>>,
    degrees: OnceCell<Array<f32>>,
    own_bytes: Cell<usize>,
}

/// What the sample holds of one value.
#[derive(Clone, Copy, Default)]
struct SlotTally {
    /// The sum of its rows' `weight - 1`.
    excess_weight: f32,
    /// Its rows that stand for others too.
    weighted_rows: f32,
    rows: f32,
}

impl Imputation {
    fn new(key: &Key, weights: &[f32]) -> Imputation {
        let slots = key.values.len();
        let mut tallies = vec![SlotTally::default(); slots + 1];
        with_codes!(&key.slots, codes => for (&slot, &weight) in codes.iter().zip(weights) {
            let tally = &mut tallies[slot as usize];
            tally.excess_weight = tally.excess_weight + weight - 1.0;
            tally.weighted_rows += f32::from(weight > 1.0);
            tally.rows += 1.0;
        });
        tallies[slots] = SlotTally::default();
        let tail_degree = (key.tail_rows / key.tail_values.max(1.0)) as f32;
        let mut rest: Vec<f32> = tallies[..slots].iter().map(|tally| (tail_degree - tally.rows).max(0.0)).collect();
        for (slot, rows) in key.heavy.iter() {
            rest[slot as usize] = (rows - tallies[slot as usize].rows).max(0.0);
        }
        let heavy: f32 = key.heavy.slots.iter().map(|&slot| tallies[slot as usize].excess_weight).sum();
        let tail = (tallies.iter().map(|tally| f64::from(tally.excess_weight)).sum::<f64>() as f32 - heavy).max(0.0);
        let mut at_mean: Vec<f32> =
            rest.iter().zip(&tallies).map(|(rest, tally)| rest / (tally.weighted_rows + 1.0)).collect();
        // Per slot, what each unit of a row's `weight - 1` adds to its own value's rows, and to the mean.
        let mut rates: Vec<[f32; 2]> = at_mean
            .iter()
            .zip(&tallies)
            .map(|(rows, tally)| {
                [rows * tally.weighted_rows / tally.excess_weight.max(crate::TINY as f32), 1.0 / tail.max(HALF_A_ROW)]
            })
            .collect();
        for &slot in &key.heavy.slots {
            (at_mean[slot as usize], rates[slot as usize][1]) = (-at_mean[slot as usize], -1.0 / heavy.max(HALF_A_ROW));
        }
        rates.push([0.0; 2]);
        let per_row = |kind: usize, base: f32| {
            let rate = |slot: usize, weight: f32| base + rates[slot][kind] * (weight - 1.0);
            with_codes!(&key.slots, codes => {
                codes.iter().zip(weights).map(|(&slot, &weight)| rate(slot as usize, weight)).collect()
            })
        };
        let seen = (slots - key.heavy.len()) as f64;
        let presence = ((key.tail_values - seen) / (key.domain_tail_values - seen).max(1.0)).clamp(0.0, 1.0) as f32;
        at_mean.extend([0.0, presence * tail_degree]);
        Imputation {
            stands_for: per_row(0, 1.0),
            in_mean: per_row(1, 0.0),
            at_mean: at_mean.into(),
            rest: rest.into(),
            has_mean: [heavy > HALF_A_ROW, tail > HALF_A_ROW],
            presence,
        }
    }
}

impl Image for Imputation {
    fn write_image(&self, out: &mut ImageWriter) {
        out.flag(self.has_mean[0]);
        out.flag(self.has_mean[1]);
        out.float(self.presence.into());
        for array in [&self.stands_for, &self.in_mean, &self.at_mean, &self.rest] {
            out.array(array);
        }
    }

    fn read_image(input: &mut ImageReader) -> Imputation {
        Imputation {
            has_mean: [input.flag(), input.flag()],
            presence: input.float() as f32,
            stands_for: input.array(),
            in_mean: input.array(),
            at_mean: input.array(),
            rest: input.array(),
        }
    }
}

/// For each sampled row of `key`, the place of its value in a message of `partner`.
fn places(key: &Key, partner: &Key) -> Codes {
    let (ours, theirs) = (&key.values[..], &partner.values[..]);
    let null = theirs.len() as u32;
    let mut by_slot = vec![null + 1; ours.len()];
    let (mut a, mut b) = (0, 0);
    while let (Some(&x), Some(&y)) = (ours.get(a), theirs.get(b)) {
        by_slot[a] = if x == y { b as u32 } else { null + 1 };
        a += usize::from(x <= y);
        b += usize::from(y <= x);
    }
    by_slot.push(null);
    with_codes!(&key.slots, codes => match u16::try_from(null + 1) {
        Ok(_) => Codes::U16(codes.iter().map(|&slot| by_slot[slot as usize] as u16).collect()),
        Err(_) => Codes::U32(codes.iter().map(|&slot| by_slot[slot as usize]).collect()),
    })
}

impl KeyIndex {
    fn with(key: Rc<Key>, imputation: Option<Imputation>, counted_rows: Option<f64>, ordered: bool) -> KeyIndex {
        let floats = imputation.as_ref().map_or(0, |imputation| {
            imputation.stands_for.len() + imputation.in_mean.len() + imputation.at_mean.len() + imputation.rest.len()
        });
        KeyIndex {
            key,
            imputation,
            counted_rows,
            ordered,
            partners: RefCell::default(),
            degrees: OnceCell::new(),
            own_bytes: Cell::new(size_of::<f32>() * floats),
        }
    }

    /// For a key whose degrees were counted over the whole table.
    pub fn new(key: Rc<Key>, weights: &Weights, whole: bool, ordered: bool) -> KeyIndex {
        let counted = key.tail_rows + key.heavy.rows.iter().map(|&rows| f64::from(rows)).sum::<f64>();
        let address = key.values.entry().zip(weights.weights.entry()).map(|(key, weights)| Address {
            cache: key.cache,
            name: ImageName::Imputation { key: key.serial, weights: weights.serial },
        });
        let imputation = (!whole).then(|| find_or_make(address, || Imputation::new(&key, &weights.weights)));
        KeyIndex::with(key, imputation, Some(counted), ordered)
    }

    /// For an even sample of a key whose counts may not be used. The sample's own stand in for them, so that a value's
    /// unsampled rows still count where a strict filter has left none of its sampled ones.
    pub fn smoothed(self, weights: &Weights) -> KeyIndex {
        if self.imputation.is_none() {
            return self;
        }
        // A key whose values seldom repeat may be unique, and then its sampled values have no other rows.
        if self.key.values.len() as f64 > NEARLY_ALL * weights.weights.len() as f64 {
            return self;
        }
        let rows = self.degrees()[..self.key.values.len()].to_vec();
        let heavy = HeavyValues { slots: (0..rows.len() as u32).collect(), rows: rows.into() };
        let key = Key { heavy, ..Key::clone(&self.key) };
        let imputation = Imputation::new(&key, &weights.weights);
        let index = KeyIndex::with(Rc::new(key), Some(imputation), None, self.ordered);
        index.own_bytes.set(index.own_bytes.get() + self.own_bytes.get());
        index
    }

    /// For values that only the sample knows: each sampled row simply counts at its weight.
    pub fn from_sample(values: &[Option<KeyValue>], weights: &Weights, whole: bool, ordered: bool) -> KeyIndex {
        let mut sorted: Vec<(KeyValue, u32)> =
            values.iter().zip(0..).filter_map(|(value, row)| Some(((*value)?, row))).collect();
        sorted.sort_unstable_by_key(|&(value, _)| value);
        let groups: Vec<&[(KeyValue, u32)]> = sorted.chunk_by(|a, b| a.0 == b.0).collect();
        let mut slots = vec![groups.len() as u32; values.len()];
        for (group, slot) in groups.iter().zip(0..) {
            for &(_, row) in *group {
                slots[row as usize] = slot;
            }
        }
        let most = groups.iter().map(|group| group.len()).max().unwrap_or(0) as f64;
        let key = Key {
            values: groups.iter().map(|group| group[0].0).collect(),
            slots: Codes::new(slots),
            heavy: HeavyValues::default(),
            tail_rows: 0.0,
            tail_values: 0.0,
            domain_tail_values: 0.0,
            max_degree: if whole { most } else { f64::INFINITY },
            scatter: 1.0,
        };
        let key_bytes = size_of::<KeyValue>() * key.values.len() + key.slots.bytes();
        let imputation = (!whole).then(|| Imputation { stands_for: weights.weights.clone(), ..Imputation::default() });
        let index = KeyIndex::with(Rc::new(key), imputation, None, ordered);
        index.own_bytes.set(index.own_bytes.get() + key_bytes);
        index
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The memory that it holds beyond a stored key's own.
    pub fn bytes(&self) -> usize {
        self.own_bytes.get() + self.partners.borrow().iter().map(|(_, places)| places.bytes()).sum::<usize>()
    }

    /// The length of its messages: a place per slot, then one for NULL, then one for any value that is in no slot.
    pub(super) fn places(&self) -> usize {
        self.key.values.len() + 2
    }

    /// Of our values that are in no slot of `other`, the most that can be in its domain. It is under 1 only for keys that
    /// `ANALYZE` did not count together, such as the two columns by which 9,000 returns refer to 90,000 sales.
    pub(super) fn fraction_in_domain_of(&self, other: &KeyIndex) -> f32 {
        if other.imputation.as_ref().is_none_or(|imputation| imputation.presence == 0.0) {
            return 1.0;
        }
        let beyond_slots = |values: f64| (values - other.key.values.len() as f64).max(1.0);
        let domain = beyond_slots(other.key.domain_tail_values + other.key.heavy.len() as f64);
        let fraction = domain / beyond_slots(self.key.tail_values + self.key.heavy.len() as f64);
        // Both are read from sketches.
        if fraction < NEARLY_ALL { fraction as f32 } else { 1.0 }
    }

    /// For each of our sampled rows, the place of its value in a message of `other`.
    pub(super) fn places_in(&self, other: &KeyIndex) -> Rc<Codes> {
        let mut partners = self.partners.borrow_mut();
        if let Some((_, places)) = partners.iter().find(|(key, _)| key.as_ptr() == Rc::as_ptr(&other.key)) {
            return places.clone();
        }
        let address = self.key.values.entry().zip(other.key.values.entry()).map(|(key, partner)| Address {
            cache: key.cache,
            name: ImageName::Places { key: key.serial, partner: partner.serial },
        });
        let places = Rc::new(find_or_make(address, || places(&self.key, &other.key)));
        partners.retain(|(key, _)| key.strong_count() > 0);
        if partners.len() >= MAX_PARTNERS {
            partners.remove(0);
        }
        partners.push((Rc::downgrade(&other.key), places.clone()));
        places
    }

    /// The message of the unfiltered table: its rows per place.
    pub(super) fn degrees(&self) -> &[f32] {
        self.degrees.get_or_init(|| {
            let source = self.imputation.as_ref().map_or(self.key.values.entry(), |imputation| imputation.rest.entry());
            let address = source.map(|it| Address { cache: it.cache, name: ImageName::Degrees { source: it.serial } });
            let degrees = find_or_make(address, || self.count_degrees());
            self.own_bytes.set(self.own_bytes.get() + size_of_val(&degrees[..]));
            degrees
        })
    }

    fn count_degrees(&self) -> Array<f32> {
        let mut degrees = vec![0.0; self.places()];
        with_codes!(&self.key.slots, codes => match &self.imputation {
            None => for &slot in codes {
                degrees[slot as usize] += 1.0;
            },
            Some(imputation) => for (&slot, rows) in codes.iter().zip(&imputation.stands_for) {
                degrees[slot as usize] += rows;
            },
        });
        if let Some(imputation) = &self.imputation {
            for (degree, rows) in degrees.iter_mut().zip(&imputation.at_mean) {
                *degree += rows.abs();
            }
        }
        degrees[self.key.values.len()] = 0.0;
        degrees.into()
    }
}
