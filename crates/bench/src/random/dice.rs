//! Seeded choices.

use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::ops::RangeInclusive;

pub struct Dice(SmallRng);

impl Dice {
    /// Each `stream` of a seed is independent of the others, so one query can be made again without those before it.
    pub fn new(seed: u64, stream: &str) -> Dice {
        Dice(SmallRng::seed_from_u64(u128::from_le_bytes(md5::compute(format!("{seed} {stream}")).0) as u64))
    }

    pub fn roll(&mut self, range: RangeInclusive<usize>) -> usize {
        self.0.random_range(range)
    }

    /// True this many times in a hundred.
    pub fn chance(&mut self, percent: usize) -> bool {
        self.roll(0..=99) < percent
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.roll(0..=choices.len() - 1)].clone()
    }

    /// A small number, so that joins find matches, or NULL.
    pub fn number(&mut self) -> String {
        if self.chance(15) { "NULL::int".into() } else { self.roll(0..=4).to_string() }
    }

    pub fn word(&mut self) -> &'static str {
        self.pick(&["'a'", "'a'", "'b'", "'ab'", "''", "NULL::text"])
    }
}
