//! The fraction of row pairs that pass a condition which is no equality, by trying it on sampled rows.
//!
//! Pairs drawn at random measure a condition that often holds. One that holds for a pair in a million needs pairs
//! that are likely to pass, each weighted by how many it stands for: rows that share a value, or that lie close.

use super::Sample;
use crate::{Selectivity, Verdict};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use std::rc::Rc;

/// This many passing pairs place a fraction within about a tenth.
const ENOUGH_HITS: usize = 100;
/// Where nearly all pass or hits come in clumps, it takes this many tries or hits instead.
const PLENTY: usize = 3 * ENOUGH_HITS;
/// Steps of this part of the whole, the golden ratio's, leave the most even gaps.
const GOLDEN_STEP: f64 = 0.618;

/// Runs the condition on one sampled row of each table.
pub type PairTest<'a> = &'a mut dyn FnMut(&[u32]) -> Verdict;

/// What some tries have shown.
#[derive(Clone, Copy, Debug, Default)]
pub struct PairCounts {
    pub tries: usize,
    pub hits: usize,
    /// The weight of the pairs that passed, of those that were tested, and of all that the tries stand for.
    passed: f64,
    tested: f64,
    covered: f64,
}

impl PairCounts {
    /// The fraction of all pairs that pass.
    pub fn selectivity(&self) -> Selectivity {
        Selectivity::new(self.passed / self.covered.max(f64::MIN_POSITIVE)).min(Selectivity::ALL)
    }

    /// The fraction of the pairs with a value in common that pass.
    pub fn selectivity_of_tested(&self) -> Selectivity {
        Selectivity::new(self.passed / self.tested.max(f64::MIN_POSITIVE))
    }

    /// Whether any pair's values were known.
    pub fn has_covered_any(&self) -> bool {
        self.covered > 0.0
    }

    fn goes_on(&self, tries: usize) -> bool {
        // Where nearly all pass, it is the few that fail that an anti join keeps.
        self.tries < tries && (self.hits < ENOUGH_HITS || self.tries < PLENTY)
    }

    fn note(&mut self, outcome: Verdict, weight: f64) {
        if outcome != Verdict::Unknown {
            self.tries += 1;
            self.tested += weight;
        }
        if outcome == Verdict::Passes {
            self.hits += 1;
            self.passed += weight;
        }
    }
}

/// The places below `count`, in an order whose every start is spread evenly over them.
pub fn scattered(count: usize) -> impl Iterator<Item = usize> {
    let coprime = |step: &usize| {
        let (mut a, mut b) = (*step, count);
        while b > 0 {
            (a, b) = (b, a % b);
        }
        a == 1
    };

    let step = ((count as f64 * GOLDEN_STEP) as usize..=count).find(coprime).unwrap_or(1);
    (0..count).scan(0, move |at, _| {
        *at += step;
        *at -= if *at >= count { count } else { 0 };
        Some(*at)
    })
}

/// The places below `count` in a random order, always the same: for where [`scattered`] would fall into step with
/// itself.
pub fn shuffled(count: usize) -> Vec<u32> {
    let mut places: Vec<u32> = (0..count as u32).collect();
    places.shuffle(&mut SmallRng::seed_from_u64(count as u64));
    places
}

fn weight(sample: &Sample, at: usize) -> f64 {
    f64::from(sample.weights.weights[sample.rows[at] as usize] * sample.pass[at])
}

/// In a self join a sampled row always meets itself, so that pair stands for fewer than two different rows do.
fn self_pair_factor(samples: &[&Sample], rows: &[u32]) -> f64 {
    match (samples, rows) {
        ([a, b], [x, y]) if x == y && Rc::ptr_eq(&a.weights, &b.weights) => {
            1.0 / f64::from(a.weights.weights[*x as usize])
        }
        _ => 1.0,
    }
}

/// Tries rows of any number of tables at random, or all their combinations if there are no more than `tries`.
pub fn at_random(samples: &[&Sample], tries: usize, test: PairTest) -> PairCounts {
    let (mut counts, mut random) = (PairCounts::default(), SmallRng::seed_from_u64(tries as u64));
    let all = samples.iter().fold(1_usize, |all, sample| all.saturating_mul(sample.rows.len()));
    let (mut rows, mut listed) = (vec![0; samples.len()], (all <= tries).then(|| scattered(all)));
    for _ in 0..all.min(tries) {
        let (mut number, mut product) = (listed.as_mut().and_then(Iterator::next), 1.0);
        for (row, sample) in rows.iter_mut().zip(samples) {
            let count = sample.rows.len();
            let at = number.map_or_else(|| random.random_range(0..count), |number| number % count);
            number = number.map(|number| number / count);
            (*row, product) = (sample.rows[at], product * weight(sample, at));
        }
        counts.note(test(&rows), product * self_pair_factor(samples, &rows));
        if !counts.goes_on(tries) {
            break;
        }
    }
    PairCounts { covered: counts.tested, ..counts }
}

/// The fraction of one side's rows that pass with any row of the other, for a condition of this `selectivity` on all
/// pairs.
///
/// `None` if the tries are too few to tell a row without partners from an unlucky one.
pub fn with_partner(
    samples: [&Sample; 2],
    side: usize,
    selectivity: Selectivity,
    tries: usize,
    test: PairTest,
) -> Option<Selectivity> {
    /// Fewer rows than this give too rough a fraction.
    const MIN_ROWS: usize = 24;
    /// A row is tried until an average one has met this many partners.
    const EXPECTED_PARTNERS: f64 = 8.0;
    /// With fewer, luck decides too much.
    const MIN_PARTNERS: f64 = 2.0;
    let (ours, theirs) = (samples[side], samples[1 - side]);
    let patience = ((EXPECTED_PARTNERS / selectivity.get()) as usize)
        .max(ENOUGH_HITS)
        .min(tries / MIN_ROWS)
        .min(theirs.rows.len());
    let meets_enough = patience as f64 * selectivity.get() >= MIN_PARTNERS;
    if !meets_enough {
        return None;
    }
    let (others, mut rows) = (shuffled(theirs.rows.len()), [0; 2]);
    let (mut counts, mut used) = (PairCounts::default(), 0);
    for at in scattered(ours.rows.len()).take(PLENTY) {
        if used + patience > tries {
            break;
        }
        rows[side] = ours.rows[at];
        let mut outcome = Verdict::Unknown;
        for _ in 0..patience {
            rows[1 - side] = theirs.rows[others[used % others.len()] as usize];
            (outcome, used) = (outcome.max(test(&rows)), used + 1);
            if outcome == Verdict::Passes {
                break;
            }
        }
        counts.note(outcome, weight(ours, at));
    }
    (counts.hits > 0).then(|| counts.selectivity_of_tested())
}

/// A try without an answer, as after the budget has run out, must not count as a pair that fails.
fn answered_fraction(answered: usize, tried: usize) -> f64 {
    if tried == 0 { 1.0 } else { answered as f64 / tried as f64 }
}

/// The side with more sampled rows, and the other.
fn by_size(samples: [&Sample; 2]) -> (usize, usize) {
    if samples[0].rows.len() >= samples[1].rows.len() { (0, 1) } else { (1, 0) }
}

/// Tries the pairs of rows that have a value in common. At most `work` rows of each side are read.
///
/// `values` adds the values of a side's row to a list, and says whether they are known.
pub fn sharing_a_value(
    samples: [&Sample; 2],
    work: usize,
    values: &mut dyn FnMut(usize, u32, &mut Vec<u64>) -> bool,
    test: PairTest,
) -> PairCounts {
    /// Of a row's partners this many are tried, so that the tries spread over many rows.
    const PARTNERS: usize = 4;
    /// Pairs that take this many values to find are rare, so their join is quick and a rougher fraction must do.
    const MANY_VALUES: usize = 10_000;
    /// The hits that such a rougher answer takes.
    const FEW_HITS: usize = ENOUGH_HITS / 4;
    /// The values that may be handled for each row of `work`.
    const VALUES_PER_ROW: usize = 4;
    /// Listing this many partners takes as long as looking up one value.
    const PARTNERS_PER_VALUE: usize = 8;
    let (streamed, listed) = by_size(samples);
    let mut index = Vec::<(u64, u32)>::new();
    let mut own = Vec::new();
    let mut listed_weight = 0.0;
    for at in scattered(samples[listed].rows.len()).take(work) {
        own.clear();
        if index.len() < VALUES_PER_ROW * work && values(listed, samples[listed].rows[at], &mut own) {
            listed_weight += weight(samples[listed], at);
            index.extend(own.iter().map(|&value| (value, at as u32)));
        }
    }
    index.sort_unstable();
    let (mut counts, mut random) = (PairCounts::default(), SmallRng::seed_from_u64(0));
    let mut partners = Vec::new();
    let mut rows = [0; 2];
    let mut handled = 0;
    for at in shuffled(samples[streamed].rows.len()).into_iter().map(|at| at as usize).take(work) {
        own.clear();
        rows[streamed] = samples[streamed].rows[at];
        if !values(streamed, rows[streamed], &mut own) {
            continue;
        }
        partners.clear();
        for &value in &own {
            let run = index[index.partition_point(|entry| entry.0 < value)..].iter();
            partners.extend(run.take_while(|entry| entry.0 == value).map(|entry| entry.1 as usize));
        }
        handled += own.len() + partners.len() / PARTNERS_PER_VALUE;
        if own.len() > 1 {
            partners.sort_unstable();
            partners.dedup();
        }
        let (tried, before) = (partners.len().min(PARTNERS), counts.tries);
        for turn in 0..tried {
            let other = partners[if partners.len() > tried { random.random_range(0..partners.len()) } else { turn }];
            rows[listed] = samples[listed].rows[other];
            let pair =
                weight(samples[streamed], at) * weight(samples[listed], other) * self_pair_factor(&samples, &rows);
            counts.note(test(&rows), pair * partners.len() as f64 / tried as f64);
        }
        counts.covered +=
            weight(samples[streamed], at) * listed_weight * answered_fraction(counts.tries - before, tried);
        if !counts.goes_on(work)
            || handled > VALUES_PER_ROW * work
            || (handled > MANY_VALUES && counts.hits >= FEW_HITS)
        {
            break;
        }
    }
    counts
}

/// Tries each row with its neighbours in the other side's order: the nearest, one of the next two, one of the next
/// four, and so on both ways. Each stands for its whole stretch, so any condition is measured without bias.
///
/// `position` places a side's row on a scale that both share.
pub fn lying_close(
    samples: [&Sample; 2],
    tries: usize,
    position: &mut dyn FnMut(usize, u32) -> f64,
    test: PairTest,
) -> PairCounts {
    let (sorted, probing) = by_size(samples);
    let line = scattered(samples[sorted].rows.len()).take(tries);
    let mut line: Vec<(f64, usize)> = line.map(|at| (position(sorted, samples[sorted].rows[at]), at)).collect();
    line.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let line_weight: f64 = line.iter().map(|&(_, at)| weight(samples[sorted], at)).sum();
    let mut counts = PairCounts::default();
    let mut random = SmallRng::seed_from_u64(0);
    let mut rows = [0; 2];
    let (count, stretches) = (samples[probing].rows.len(), 2 * (line.len().max(1).ilog2() as usize + 1));
    for (done, at) in shuffled(count).into_iter().map(|at| at as usize).take(tries / stretches + 1).enumerate() {
        rows[probing] = samples[probing].rows[at];
        let own = position(probing, rows[probing]);
        let middle = line.partition_point(|entry| entry.0.total_cmp(&own).is_lt());
        let (mut tried, before) = (0, counts.tries);
        for (room, is_above) in [(middle, false), (line.len() - middle, true)] {
            for start in (0..usize::BITS).map(|power| (1 << power) - 1).take_while(|&start| start < room) {
                let stretch = start..(2 * start + 1).min(room);
                let offset = random.random_range(stretch.clone());
                let other = line[if is_above { middle + offset } else { middle - 1 - offset }].1;
                rows[sorted] = samples[sorted].rows[other];
                let pair =
                    weight(samples[probing], at) * weight(samples[sorted], other) * self_pair_factor(&samples, &rows);
                counts.note(test(&rows), pair * stretch.len() as f64);
                tried += 1;
            }
        }
        counts.covered += weight(samples[probing], at) * line_weight * answered_fraction(counts.tries - before, tried);
        // One row's hits are much alike, so it takes many rows.
        if done >= ENOUGH_HITS && counts.hits >= PLENTY {
            break;
        }
    }
    counts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::Selection;
    use crate::synopsis::Weights;

    fn whole(rows: usize) -> Sample {
        Selection::all(rows).to_sample(Rc::new(Weights { weights: vec![1.0; rows].into() }), true, 1.0, 1.0)
    }

    #[track_caller]
    fn assert_near(fraction: f64, truth: f64) {
        assert!((0.75..1.33).contains(&(fraction / truth)), "{fraction} for {truth}");
    }

    #[test]
    fn scattered_places_are_each_named_once() {
        for count in [0, 1, 2, 6, 1000, 1024] {
            let mut places: Vec<usize> = scattered(count).collect();
            places.sort_unstable();
            assert_eq!(places, (0..count).collect::<Vec<_>>());
        }
    }

    #[test]
    fn few_combinations_are_all_tried() {
        let counts = at_random(&[&whole(10), &whole(5), &whole(2)], 1000, &mut |rows| {
            Verdict::from(rows[0] + rows[1] < rows[2])
        });
        assert_eq!(counts.selectivity().get(), 0.01);
    }

    #[test]
    fn a_narrow_band_is_found_among_neighbours() {
        let (a, b) = (whole(20_000), whole(5000));
        let mut position = |side: usize, row: u32| f64::from(row) * [1.0, 4.0][side];
        let band = &mut |rows: &[u32]| Verdict::from((4 * rows[1]..4 * rows[1] + 3).contains(&rows[0]));
        assert_near(lying_close([&a, &b], 10_000, &mut position, band).selectivity().get(), 3.0 / 20_000.0);
    }

    #[test]
    fn tries_without_an_answer_do_not_lower_the_fraction() {
        let a = whole(2000);
        let b = whole(2000);
        let mut calls = 0;
        let mut test = |rows: &[u32]| {
            calls += 1;
            if calls < 1000 { Verdict::from(rows[0] == rows[1]) } else { Verdict::Unknown }
        };
        assert_near(
            lying_close([&a, &b], 10_000, &mut |_, row| row.into(), &mut test).selectivity().get(),
            1.0 / 2000.0,
        );
    }

    #[test]
    fn neighbours_measure_a_condition_that_ignores_the_order() {
        let (a, b) = (whole(2000), whole(2000));
        let counts =
            lying_close([&a, &b], 10_000, &mut |_, row| row.into(), &mut |rows| Verdict::from(rows[0] % 4 == 0));
        assert_near(counts.selectivity().get(), 0.25);
    }

    #[test]
    fn rare_common_values_are_found_and_a_pair_counts_once() {
        let (a, b) = (whole(20_000), whole(300));
        let mut values = |side: usize, row: u32, values: &mut Vec<u64>| {
            let first = u64::from(row) * [2, 100][side];
            values.extend([first, first + 1]);
            true
        };
        assert_near(
            sharing_a_value([&a, &b], 20_000, &mut values, &mut |_| Verdict::Passes).selectivity().get(),
            1.0 / 20_000.0,
        );
    }
}
