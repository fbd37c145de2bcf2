//! The parts of a synopsis, as the estimator reads them. Each is stored and loaded on its own.

use crate::image::Array;

/// One small number per sampled row, in the narrowest type that holds them all.
#[derive(Clone, Debug, PartialEq)]
pub enum Codes {
    U8(Array<u8>),
    U16(Array<u16>),
    U32(Array<u32>),
}

/// Evaluates an expression with a [`Codes`] bound as a slice of its own width, so that loops compile per width.
#[macro_export]
macro_rules! with_codes {
    ($codes:expr, $slice:ident => $body:expr) => {
        match $codes {
            $crate::synopsis::Codes::U8($slice) => $body,
            $crate::synopsis::Codes::U16($slice) => $body,
            // The conversions that the narrower widths need do nothing here.
            #[allow(clippy::useless_conversion, clippy::unnecessary_cast)]
            $crate::synopsis::Codes::U32($slice) => $body,
        }
    };
}

impl Codes {
    pub fn new(codes: Vec<u32>) -> Codes {
        match codes.iter().max().copied().unwrap_or(0) {
            0..=0xff => Codes::U8(codes.iter().map(|&code| code as u8).collect()),
            0x100..=0xffff => Codes::U16(codes.iter().map(|&code| code as u16).collect()),
            _ => Codes::U32(codes.into()),
        }
    }

    pub fn len(&self) -> usize {
        with_codes!(self, codes => codes.len())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn bytes(&self) -> usize {
        with_codes!(self, codes => size_of_val(&codes[..]))
    }

    #[inline]
    pub fn get(&self, row: usize) -> usize {
        with_codes!(self, codes => codes[row] as usize)
    }
}

/// How many of the table's rows each sampled row stands for.
#[derive(Clone, Debug, PartialEq)]
pub struct Weights {
    /// Per sampled row, its Horvitz-Thompson weight: at least 1, and exactly 1 throughout for a table kept whole.
    pub weights: Array<f32>,
}

/// The sampled rows that would have been drawn whatever their importance. Which these are does not depend on any value
/// in the table, so they tell nothing of its other rows.
#[derive(Clone, Debug, PartialEq)]
pub struct EvenSample {
    /// Places in the sample, in an order of which every prefix is such a sample too.
    pub rows: Vec<u32>,
}

/// The distinct values of a sampled column.
#[derive(Clone, Debug, PartialEq)]
pub enum Dictionary {
    /// Values that the server passes in a machine word, as it passes them.
    Words(Array<u64>),
    /// Values that it passes by pointer. Value `n` starts at `words[starts[n]]`, so each is aligned to 8 bytes.
    /// Variable-length values are uncompressed and have a full four-byte header.
    Blobs { starts: Array<u32>, words: Array<u64> },
}

impl Dictionary {
    pub fn len(&self) -> usize {
        match self {
            Dictionary::Words(words) => words.len(),
            Dictionary::Blobs { starts, .. } => starts.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// One column of the sample.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// Per sampled row: its value's place in the dictionary, [`Column::null_code`] or [`Column::unknown_code`].
    pub codes: Codes,
    pub dictionary: Dictionary,
    /// Whether the dictionary ascends by the type's default B-tree order under the column's collation. Neighbours
    /// may compare equal (1.0 and 1.00).
    pub sorted: bool,
    /// Whether any row has the unknown code.
    pub has_unknown: bool,
}

impl Column {
    pub fn null_code(&self) -> usize {
        self.dictionary.len()
    }

    /// A number by which the rows of a sorted column come in this order.
    pub fn place_in_order(&self, row: usize, descending: bool, nulls_first: bool) -> i64 {
        match self.codes.get(row) {
            code if code >= self.null_code() && nulls_first => i64::MIN,
            code if code >= self.null_code() => i64::MAX,
            code if descending => -(code as i64),
            code => code as i64,
        }
    }

    /// The column of these rows alone. Its dictionary has no other row's value.
    pub fn of_rows(&self, rows: &[u32]) -> Column {
        let mut is_used = vec![false; self.unknown_code() + 1];
        for &row in rows {
            is_used[self.codes.get(row as usize)] = true;
        }
        let kept = (0..self.null_code()).filter(|&code| is_used[code]);
        let dictionary = self.dictionary.with_only(kept.clone());
        let mut renumbered = vec![0; is_used.len()];
        for (code, new) in kept.chain([self.null_code(), self.unknown_code()]).zip(0..) {
            renumbered[code] = new;
        }
        let codes = Codes::new(rows.iter().map(|&row| renumbered[self.codes.get(row as usize)]).collect());
        Column { codes, dictionary, sorted: self.sorted, has_unknown: is_used[self.unknown_code()] }
    }

    /// The code of a value that is not NULL but was not kept: it was too wide, or the column's space ran out.
    pub fn unknown_code(&self) -> usize {
        self.dictionary.len() + 1
    }
}

/// Stands for a join key's value: values that compare equal have the same one, whatever their table.
pub type KeyValue = u64;

/// The slots of a key's heavy values, ascending, each with its exact number of rows in this table (maybe 0).
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeavyValues {
    pub slots: Array<u32>,
    pub rows: Array<f32>,
}

impl HeavyValues {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// Each slot with its rows.
    pub fn iter(&self) -> impl Iterator<Item = (u32, f32)> {
        self.slots.iter().copied().zip(self.rows.iter().copied())
    }

    /// `None` if the slot's value is not heavy.
    pub fn rows_of(&self, slot: u32) -> Option<f32> {
        self.slots.binary_search(&slot).ok().map(|at| self.rows[at])
    }
}

/// One join key: which value each sampled row has, and how often the values occur in the whole table.
///
/// A *slot* is a place in `values`.
#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    /// The values of the sampled rows and the heavy values of the key's domain, ascending.
    pub values: Array<KeyValue>,
    /// Per sampled row its value's slot, or `values.len()` for NULL.
    pub slots: Codes,
    pub heavy: HeavyValues,
    /// The table's rows with a value that is neither heavy nor NULL.
    pub tail_rows: f64,
    /// The distinct values among those rows.
    pub tail_values: f64,
    /// The distinct values that are not heavy, over all keys of the domain; at least `tail_values`.
    pub domain_tail_values: f64,
    /// The most rows that any one value has.
    pub max_degree: f64,
    /// Of the rows that are not the first of their value, the fraction on another page than the one before with that
    /// value.
    pub scatter: f64,
}
