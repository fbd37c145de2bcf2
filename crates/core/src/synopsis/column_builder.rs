//! Turns the sampled rows' values of one column into codes and a dictionary.

use super::{Codes, Column, Dictionary};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::cmp::Ordering;
use std::hash::BuildHasher;

const NULL: u32 = u32::MAX;
const UNKNOWN: u32 = u32::MAX - 1;
/// An entry of the map of known values, with its control byte.
const BYTES_PER_KNOWN: usize = size_of::<(u64, u32)>() + 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Unknown,
    Word(u64),
    Blob(&'a [u8]),
}

fn blob<'a>(starts: &[u32], words: &'a [u64], code: usize) -> Value<'a> {
    let end = starts.get(code + 1).map_or(words.len(), |&end| end as usize);
    Value::Blob(bytemuck::cast_slice(&words[starts[code] as usize..end]))
}

impl Dictionary {
    /// An entry; a blob comes with the zeros that pad it.
    pub fn get(&self, code: usize) -> Value<'_> {
        match self {
            Dictionary::Words(words) => Value::Word(words[code]),
            Dictionary::Blobs { starts, words } => blob(starts, words, code),
        }
    }

    /// These entries, in this order.
    pub(super) fn with_only(&self, codes: impl Iterator<Item = usize>) -> Dictionary {
        let mut kept = DictionaryBuilder::new(matches!(self, Dictionary::Words(_)));
        for code in codes {
            kept.push(self.get(code));
        }
        kept.finish()
    }

    pub fn bytes(&self) -> usize {
        match self {
            Dictionary::Words(words) => size_of_val(&words[..]),
            Dictionary::Blobs { starts, words } => size_of_val(&starts[..]) + size_of_val(&words[..]),
        }
    }
}

struct DictionaryBuilder {
    by_value: bool,
    /// Empty if the values are words.
    starts: Vec<u32>,
    words: Vec<u64>,
}

impl DictionaryBuilder {
    fn new(by_value: bool) -> DictionaryBuilder {
        DictionaryBuilder { by_value, starts: Vec::new(), words: Vec::new() }
    }

    fn len(&self) -> usize {
        if self.by_value { self.words.len() } else { self.starts.len() }
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.starts[..]) + size_of_val(&self.words[..])
    }

    /// Whether an entry is this value, whose hash it has. A word is its own hash.
    fn holds(&self, code: usize, value: Value) -> bool {
        let Value::Blob(bytes) = value else { return true };
        matches!(blob(&self.starts, &self.words, code), Value::Blob(kept) if kept.starts_with(bytes))
    }

    fn push(&mut self, value: Value) {
        match value {
            Value::Word(word) if self.by_value => self.words.push(word),
            Value::Blob(bytes) if !self.by_value => {
                let start = self.words.len();
                self.starts.push(start as u32);
                self.words.resize(start + bytes.len().div_ceil(8), 0);
                bytemuck::cast_slice_mut(&mut self.words[start..])[..bytes.len()].copy_from_slice(bytes);
            }
            _ => unreachable!("a column's values are all words or all blobs"),
        }
    }

    fn finish(self) -> Dictionary {
        let words = self.words.into();
        if self.by_value { Dictionary::Words(words) } else { Dictionary::Blobs { starts: self.starts.into(), words } }
    }
}

/// Compares two entries of a dictionary by their codes.
pub type Comparator<'a> = &'a dyn Fn(&Dictionary, usize, usize) -> Ordering;

pub struct ColumnBuilder {
    codes: Vec<u32>,
    dictionary: DictionaryBuilder,
    /// Codes by word, or by a blob's hash.
    known: FxHashMap<u64, u32>,
    blob_budget: usize,
}

impl ColumnBuilder {
    /// Once the blobs fill `blob_budget` bytes, every later value is unknown, even one seen before: the rows that
    /// are known then remain a fair sample.
    pub fn new(by_value: bool, blob_budget: usize) -> ColumnBuilder {
        let blob_budget = if by_value { usize::MAX } else { blob_budget };
        ColumnBuilder {
            codes: Vec::new(),
            dictionary: DictionaryBuilder::new(by_value),
            known: Default::default(),
            blob_budget,
        }
    }

    pub fn allow_more(&mut self, bytes: usize) {
        self.blob_budget = self.blob_budget.saturating_add(bytes);
    }

    pub fn is_full(&self) -> bool {
        self.dictionary.bytes() >= self.blob_budget
    }

    pub fn push(&mut self, value: Value) {
        let code = match value {
            Value::Null => NULL,
            Value::Word(word) => self.code(word, value),
            Value::Blob(bytes) if !self.is_full() => self.code(FxBuildHasher.hash_one(bytes), value),
            _ => UNKNOWN,
        };
        self.codes.push(code);
    }

    fn code(&mut self, hash: u64, value: Value) -> u32 {
        let next = self.dictionary.len() as u32;
        let code = *self.known.entry(hash).or_insert(next);
        if code != next && self.dictionary.holds(code as usize, value) {
            return code;
        }
        self.dictionary.push(value);
        next
    }

    /// Moves each row to its place; every place is named once.
    pub fn move_rows(&mut self, places: impl Iterator<Item = usize>) {
        for (place, code) in places.zip(self.codes.clone()) {
            self.codes[place] = code;
        }
    }

    pub fn bytes(&self) -> usize {
        self.dictionary.bytes() + self.codes.len() * size_of::<u32>() + self.known.capacity() * BYTES_PER_KNOWN
    }

    pub fn finish(self, order: Option<Comparator>) -> Column {
        let ColumnBuilder { mut codes, dictionary, .. } = self;
        let mut dictionary = dictionary.finish();
        let size = dictionary.len() as u32;
        let mut renumbered: Vec<u32> = (0..size).collect();
        if let Some(order) = order {
            let mut ascending = renumbered.clone();
            ascending.sort_by(|&a, &b| order(&dictionary, a as usize, b as usize));
            for (new, &old) in ascending.iter().enumerate() {
                renumbered[old as usize] = new as u32;
            }
            dictionary = dictionary.with_only(ascending.iter().map(|&old| old as usize));
        }
        let has_unknown = codes.contains(&UNKNOWN);
        for code in &mut codes {
            *code = match *code {
                NULL => size,
                UNKNOWN => size + 1,
                old => renumbered[old as usize],
            };
        }
        Column { codes: Codes::new(codes), dictionary, sorted: order.is_some(), has_unknown }
    }
}
