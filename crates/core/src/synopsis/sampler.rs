//! Priority sampling (Duffield, Lund and Thorup, 2007), and the choice of pages in a table too large to read.
//!
//! A row of importance `w` draws the priority `w / u`, with `u` uniform in (0, 1]. The rows of greatest priority
//! are kept. With `t` the next priority, a kept row stands for `max(1, t / w)` rows.

use super::EvenSample;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

struct Candidate<T> {
    priority: f64,
    importance: f64,
    row: T,
}

/// The kept rows, in priority order.
pub struct Drawn<T> {
    pub rows: Vec<T>,
    pub weights: Vec<f32>,
    pub even: EvenSample,
}

pub struct Sampler<T> {
    limit: usize,
    candidates: Vec<Candidate<T>>,
    /// The greatest priority that was turned away.
    threshold: f64,
    random: SmallRng,
}

impl<T> Sampler<T> {
    pub fn new(limit: usize, seed: u64) -> Sampler<T> {
        Sampler { limit, candidates: Vec::new(), threshold: 0.0, random: SmallRng::seed_from_u64(seed) }
    }

    #[inline]
    pub fn offer(&mut self, row: T, importance: f64) {
        let priority = importance / (1.0 - self.random.random::<f64>());
        if priority > self.threshold {
            self.candidates.push(Candidate { priority, importance, row });
            if self.candidates.len() > self.limit + self.limit / 2 {
                self.trim();
            }
        }
    }

    fn trim(&mut self) {
        if self.candidates.len() > self.limit {
            let next = self.candidates.select_nth_unstable_by(self.limit, |a, b| b.priority.total_cmp(&a.priority)).1;
            self.threshold = next.priority;
            self.candidates.truncate(self.limit);
        }
    }

    /// No importance is under 1, so a row with `1 / u` above the threshold is always kept. The threshold is rounded up,
    /// since its last digits depend on every row.
    fn even(&self) -> EvenSample {
        const STEPS_PER_DOUBLING: f64 = 4.0;
        let threshold = ((self.threshold.max(1.0).log2() * STEPS_PER_DOUBLING).ceil() / STEPS_PER_DOUBLING).exp2();
        let luck = self.candidates.iter().map(|kept| kept.priority / kept.importance);
        let mut lucky: Vec<(f64, u32)> = luck.zip(0..).filter(|&(luck, _)| luck >= threshold).collect();
        lucky.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        EvenSample { rows: lucky.into_iter().map(|(_, place)| place).collect() }
    }

    /// Each row that was offered stands for `scale` rows.
    pub fn finish(mut self, scale: f64) -> Drawn<T> {
        self.trim();
        self.candidates.sort_unstable_by(|a, b| b.priority.total_cmp(&a.priority));
        let weight = |importance: f64| ((self.threshold / importance).max(1.0) * scale) as f32;
        let even = self.even();
        let (rows, weights) = self.candidates.into_iter().map(|kept| (kept.row, weight(kept.importance))).unzip();
        Drawn { rows, weights, even }
    }
}

/// Up to `limit` of `pages` page numbers, ascending: one at random from each of that many equal stretches.
pub fn spread_pages(pages: u32, limit: u32, seed: u64) -> impl Iterator<Item = u32> {
    let (count, mut random) = (u64::from(limit.min(pages)), SmallRng::seed_from_u64(seed));
    let start = move |stretch: u64| (stretch * u64::from(pages) / count) as u32;
    (0..count).map(move |stretch| random.random_range(start(stretch)..start(stretch + 1)))
}
