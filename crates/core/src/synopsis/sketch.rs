//! A set of values in bounded space: the smallest of their hashes (Bar-Yossef and others, 2002).
//!
//! If the 2,048 smallest hashes fill a hundredth of the range, the set has about 204,800 values. Two sketches are
//! samples of their sets by the same rule, so they also tell how far the sets overlap.

use super::{KeyValue, mix};

/// Gives distinct counts a standard error of 1/sqrt(2048), about 2%.
const SIZE: usize = 2048;

#[derive(Clone, Debug, PartialEq)]
pub struct Sketch {
    /// Every hash of the set up to `limit`; ascending and distinct after `settle`.
    pub(super) hashes: Vec<u64>,
    pub(super) limit: u64,
}

impl Default for Sketch {
    fn default() -> Sketch {
        Sketch { hashes: Vec::new(), limit: u64::MAX }
    }
}

impl FromIterator<KeyValue> for Sketch {
    fn from_iter<I: IntoIterator<Item = KeyValue>>(values: I) -> Sketch {
        let mut sketch = Sketch::default();
        for value in values {
            sketch.add(value);
        }
        sketch.settle();
        sketch
    }
}

impl Sketch {
    /// Of a set whose values may not be kept. A hash can be turned back into a number.
    pub(super) const WITHHELD: Sketch = Sketch { hashes: Vec::new(), limit: 0 };

    #[inline]
    pub(super) fn add(&mut self, value: KeyValue) {
        let hash = mix(value);
        if hash <= self.limit {
            self.hashes.push(hash);
            if self.hashes.len() >= 2 * SIZE {
                self.settle();
            }
        }
    }

    pub(super) fn settle(&mut self) {
        self.hashes.sort_unstable();
        self.hashes.dedup();
        if self.hashes.len() > SIZE {
            self.hashes.truncate(SIZE);
            self.limit = self.hashes[SIZE - 1];
        }
    }

    pub fn unite(&mut self, other: &Sketch) {
        self.limit = self.limit.min(other.limit);
        self.hashes.extend(&other.hashes);
        self.hashes.retain(|&hash| hash <= self.limit);
        self.settle();
    }

    /// The number of values in the set; exact for a small one.
    pub fn distinct(&self) -> f64 {
        self.hashes.len() as f64 * (u64::MAX as f64 / self.limit.max(1) as f64)
    }

    /// The fraction of this set's values that `other` has too, or `None` if `other` is too much larger to tell.
    pub fn fraction_within(&self, other: &Sketch) -> Option<f64> {
        let ours = &self.hashes[..self.hashes.partition_point(|&hash| hash <= other.limit)];
        let common = ours.iter().filter(|hash| other.hashes.binary_search(hash).is_ok()).count();
        (!ours.is_empty()).then(|| common as f64 / ours.len() as f64)
    }
}
