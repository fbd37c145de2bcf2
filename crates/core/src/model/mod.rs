//! A table's row-free model: two-dimensional histograms, joined in a Chow-Liu tree.
//!
//! Each column is a variable, and so is each join key, whose value there is its *level*: how frequent the key's value is
//! in all the tables that join on it. The tree tells how filters go together, and which levels the passing rows have.
//! If the users with over 1,000 points are those on the top levels, a join with their posts is estimated as large.
//!
//! No bucket and no cell speaks of only a few rows, and no key's value is kept.

mod build;
mod inference;
mod joins;
#[cfg(test)]
pub(crate) mod tests;

pub use build::ModelBuilder;
pub use inference::{Evidence, Passing, Tree};
pub use joins::{JoinedModel, ModelJoins};

use serde::{Deserialize, Serialize};

/// A key's levels are below this number. Level 0 has the values that are not heavy.
pub const LEVELS: usize = 100;

/// A variable has at most this many buckets, that of NULL among them.
const MAX_BUCKETS: usize = 64;

/// A count is stored in a byte, to about 4%.
const STEPS_PER_DOUBLING: f32 = 8.0;

/// The level of a heavy value with this frequency. Values on one level differ by a quarter at most.
pub fn level_of(frequency: f32) -> u8 {
    const LEVELS_PER_DOUBLING: f32 = 3.0;
    /// The frequency of the top level. The sum over several tables can pass 1.
    const GREATEST: f32 = 4.0;
    let below_top = (GREATEST / frequency).log2() * LEVELS_PER_DOUBLING;
    (LEVELS as f32 - 1.0 - below_top).clamp(1.0, LEVELS as f32 - 1.0) as u8
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// By its number. Its values are places, as in a histogram.
    Column(i16),
    /// By its place in the header.
    Key(usize),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Count(u8);

impl Count {
    fn new(count: f32) -> Count {
        Count(if count < 1.0 { 0 } else { (1.0 + count.log2() * STEPS_PER_DOUBLING).round() as u8 })
    }

    fn get(self) -> f32 {
        if self.0 == 0 { 0.0 } else { (f32::from(self.0 - 1) / STEPS_PER_DOUBLING).exp2() }
    }
}

/// The values after the bucket before, up to `last`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Bucket {
    last: i64,
    distinct: Count,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Variable {
    subject: Subject,
    least: i64,
    /// They ascend. The bucket of NULL follows them.
    buckets: Vec<Bucket>,
    /// An earlier variable. Without one, the histogram has a single line.
    parent: Option<usize>,
    /// The rows in each pair of buckets, a line for each of the parent's.
    cells: Vec<Count>,
    /// The rows of the cells that were too small to keep, by the parent's bucket and by its own.
    pooled_by_parent: Vec<Count>,
    pooled: Vec<Count>,
}

impl Variable {
    fn width(&self) -> usize {
        self.buckets.len() + 1
    }

    fn bucket_of(&self, place: i64) -> usize {
        self.buckets.partition_point(|bucket| bucket.last < place).min(self.buckets.len().saturating_sub(1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Level {
    pub level: u8,
    /// The domain's values on it, and this table's rows that have one of them.
    pub values: f32,
    pub rows: f32,
}

/// How a table's rows spread over a key's levels.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Degrees {
    /// Levels compare between keys that have the same number here.
    pub domain: u64,
    pub levels: Vec<Level>,
    pub null_rows: f32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Model {
    /// Parents come first.
    variables: Vec<Variable>,
    /// In the header's order.
    keys: Vec<Degrees>,
}

impl Model {
    /// Whether its parts fit each other, as those of a damaged one need not.
    pub fn is_consistent(&self) -> bool {
        let fits = |(at, variable): (usize, &Variable)| {
            let lines = match variable.parent {
                None => 1,
                Some(parent) if parent < at => self.variables[parent].width(),
                Some(_) => return false,
            };
            variable.width() <= MAX_BUCKETS
                && variable.buckets.is_sorted_by(|a, b| a.last < b.last)
                && variable.buckets.first().is_none_or(|first| variable.least <= first.last)
                && (variable.pooled_by_parent.len(), variable.pooled.len()) == (lines, variable.width())
                && variable.cells.len() == lines * variable.width()
        };
        let is_count = |count: f32| count.is_finite() && count >= 0.0;
        let is_level = |it: &Level| usize::from(it.level) < LEVELS && is_count(it.rows) && is_count(it.values);
        self.variables.iter().enumerate().all(fits)
            && self.keys.iter().all(|key| is_count(key.null_rows) && key.levels.iter().all(is_level))
    }
}
