//! A join key made ready for estimation: how each value's unsampled rows are guessed, and where its values lie in
//! other keys. None of this depends on the query, so it is kept between queries.
//!
//! A value has `rest` unsampled rows: known exactly if it is heavy, else from the tail's average. They count at a
//! shrunken mean: that of the value's `n` sampled rows, with one more row at the mean of all heavy, or all tail, values.

use crate::synopsis::{Codes, Key, KeyValue, Weights};
use crate::with_codes;
use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

/// A key remembers its value's places in this many other keys.
const MAX_PARTNERS: usize = 8;

/// How one value's unsampled rows enter its count.
#[derive(Clone, Copy, Default)]
pub(super) struct Guess {
    /// What each unit of a sampled row's `weight - 1` adds, per unit of that row's own value.
    pub gain: f32,
    /// The rows that count at the heavy values' mean (negative) or at the tail's (positive).
    pub at_mean: f32,
    pub rest: f32,
}

pub struct KeyIndex {
    pub(super) key: Rc<Key>,
    /// Per slot, then one for NULL; empty if the table is whole.
    pub(super) guesses: Vec<Guess>,
    /// The sums of `weight - 1` over the sampled rows with a heavy value, and with a tail value.
    pub(super) extra: [f32; 2],
    /// The chance that a value which is in no slot has rows, and how many it then has.
    pub(super) unseen: (f32, f32),
    /// Whether the order of the values is that of the column.
    pub(super) ordered: bool,
    partners: RefCell<Vec<(Weak<Key>, Rc<Codes>)>>,
    degrees: RefCell<Option<Rc<[f32]>>>,
    bytes: Cell<usize>,
}

impl KeyIndex {
    fn with(key: Rc<Key>, guesses: Vec<Guess>, extra: [f32; 2], unseen: (f32, f32), ordered: bool) -> KeyIndex {
        let bytes = Cell::new(size_of_val(&guesses[..]));
        KeyIndex {
            key,
            guesses,
            extra,
            unseen,
            ordered,
            partners: RefCell::default(),
            degrees: RefCell::default(),
            bytes,
        }
    }

    /// For a key whose degrees were counted over the whole table.
    pub fn new(key: Rc<Key>, weights: &Weights, whole: bool, ordered: bool) -> KeyIndex {
        if whole {
            return KeyIndex::with(key, Vec::new(), [0.0; 2], (0.0, 0.0), ordered);
        }
        let slots = key.values.len();
        let tail_degree = (key.tail_rows / key.tail_values.max(1.0)) as f32;
        // The three fields first gather the value's `weight - 1`, its rows that have any, and its rows not yet seen.
        let mut guesses = vec![Guess { gain: 0.0, at_mean: 0.0, rest: tail_degree }; slots + 1];
        key.heavy.iter().for_each(|&(slot, rows)| guesses[slot as usize].rest = rows);
        with_codes!(&key.slots, codes => for (&slot, &weight) in codes.iter().zip(&weights.weights) {
            let guess = &mut guesses[slot as usize];
            guess.gain += weight - 1.0;
            guess.at_mean += f32::from(weight > 1.0);
            guess.rest -= 1.0;
        });
        guesses[slots] = Guess::default();
        let all_extra: f32 = guesses.iter().map(|guess| guess.gain).sum();
        let heavy_extra: f32 = key.heavy.iter().map(|&(slot, _)| guesses[slot as usize].gain).sum();
        for guess in &mut guesses {
            let (extra, rows, rest) = (guess.gain, guess.at_mean, guess.rest.max(0.0));
            let at_mean = rest / (rows + 1.0);
            *guess = Guess { gain: at_mean * rows / extra.max(f32::MIN_POSITIVE), at_mean, rest };
        }
        key.heavy.iter().for_each(|&(slot, _)| guesses[slot as usize].at_mean *= -1.0);
        let seen = (slots - key.heavy.len()) as f64;
        let present = ((key.tail_values - seen) / (key.domain_tail_values - seen).max(1.0)).clamp(0.0, 1.0);
        KeyIndex::with(
            key,
            guesses,
            [heavy_extra, (all_extra - heavy_extra).max(0.0)],
            (present as f32, tail_degree),
            ordered,
        )
    }

    /// For values that only the sample knows: each sampled row simply counts at its weight.
    pub fn from_sample(values: &[Option<KeyValue>], whole: bool, ordered: bool) -> KeyIndex {
        let mut sorted: Vec<(KeyValue, u32)> =
            values.iter().zip(0..).filter_map(|(value, row)| Some(((*value)?, row))).collect();
        sorted.sort_unstable_by_key(|&(value, _)| value);
        let groups: Vec<&[(KeyValue, u32)]> = sorted.chunk_by(|a, b| a.0 == b.0).collect();
        let mut slots = vec![groups.len() as u32; values.len()];
        groups.iter().zip(0..).for_each(|(group, slot)| group.iter().for_each(|&(_, row)| slots[row as usize] = slot));
        let most = groups.iter().map(|group| group.len()).max().unwrap_or(0) as f64;
        let key = Key {
            values: groups.iter().map(|group| group[0].0).collect(),
            slots: Codes::new(slots),
            heavy: Vec::new(),
            tail_rows: 0.0,
            tail_values: 0.0,
            domain_tail_values: 0.0,
            max_degree: if whole { most } else { f64::INFINITY },
            scatter: 1.0,
        };
        let mut guesses = vec![Guess { gain: 1.0, ..Guess::default() }; if whole { 0 } else { groups.len() }];
        guesses.extend((!whole).then(Guess::default));
        let own_bytes = 8 * key.values.len() + 2 * values.len();
        let index = KeyIndex::with(Rc::new(key), guesses, [0.0; 2], (0.0, 0.0), ordered);
        index.bytes.set(index.bytes.get() + own_bytes);
        index
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The memory that it holds beyond a stored key's own.
    pub fn bytes(&self) -> usize {
        let places = |codes: &Codes| with_codes!(codes, codes => size_of_val(&codes[..]));
        self.bytes.get() + self.partners.borrow().iter().map(|(_, codes)| places(codes)).sum::<usize>()
    }

    /// For each of our slots and for NULL, the place of that value in a message of `other`: its slot there, `other`'s
    /// number of slots for NULL, and one more for a value that `other` has not seen.
    pub(super) fn places_in(&self, other: &KeyIndex) -> Rc<Codes> {
        let mut partners = self.partners.borrow_mut();
        if let Some((_, places)) = partners.iter().find(|(key, _)| key.as_ptr() == Rc::as_ptr(&other.key)) {
            return places.clone();
        }
        let (ours, theirs) = (&self.key.values, &other.key.values);
        let null = theirs.len() as u32;
        let mut places = vec![null + 1; ours.len()];
        let (mut a, mut b) = (0, 0);
        while let (Some(&x), Some(&y)) = (ours.get(a), theirs.get(b)) {
            places[a] = if x == y { b as u32 } else { null + 1 };
            a += usize::from(x <= y);
            b += usize::from(y <= x);
        }
        places.push(null);
        let places = Rc::new(Codes::new(places));
        partners.retain(|(key, _)| key.strong_count() > 0);
        if partners.len() >= MAX_PARTNERS {
            partners.remove(0);
        }
        partners.push((Rc::downgrade(&other.key), places.clone()));
        places
    }

    /// The table's rows per slot, then 0 for NULL, then those of a value that is in no slot.
    pub(super) fn degrees(&self, weights: &Weights) -> Rc<[f32]> {
        let count = || {
            let slots = self.key.values.len();
            let mut degrees = vec![0.0; slots + 2];
            with_codes!(&self.key.slots, codes => for (&slot, &weight) in codes.iter().zip(&weights.weights) {
                degrees[slot as usize] += 1.0 + self.guesses.get(slot as usize).map_or(0.0, |guess| guess.gain * (weight - 1.0));
            });
            degrees.iter_mut().zip(&self.guesses).for_each(|(degree, guess)| *degree += guess.at_mean.abs());
            degrees[slots..].copy_from_slice(&[0.0, self.unseen.0 * self.unseen.1]);
            self.bytes.set(self.bytes.get() + size_of_val(&degrees[..]));
            degrees.into()
        };
        self.degrees.borrow_mut().get_or_insert_with(count).clone()
    }
}
