//! The group-size model: how large the groups of a sampled result are, and what their aggregates come to.
//!
//! A group that the sample holds well is read off its rows. The others have one or two sampled rows or none, so they
//! are simulated. Their number and their rows give the mean size, and the pairs of sampled rows that share a group give
//! the variance; sizes are drawn from the binomial, Poisson or negative binomial with those moments. A simulated
//! group's rows are drawn from the sample, and agree with each other as often as sampled rows of one group do.

use rand::distr::{Distribution, weighted::WeightedIndex};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::{Binomial, Gamma, Poisson};
use std::ops::Range;

/// A group with this many sampled rows is known to within about a third.
const WELL_SAMPLED: usize = 8;

/// A simulated group draws this many rows at most, and each stands for its fraction of the group.
pub const MAX_DRAWN: usize = 16;
/// A binomial of this many tries is a Poisson distribution for all purposes.
const MAX_BINOMIAL_TRIES: f64 = 1e6;
/// Where no simulated group passes, the estimate is the geometric mean of one group and this fraction of one simulated
/// group's worth.
const MISSABLE_FRACTION: f64 = 0.2;

/// A sampled row.
#[derive(Clone, Copy)]
pub struct GroupMember {
    pub group: u64,
    pub row: u32,
    /// The table's rows that it stands for, and the result's rows for each of them.
    pub weight: f32,
    pub count: f32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Aggregate {
    Count,
    /// It saturates at [`MAX_DRAWN`].
    CountDistinct,
    Sum,
    Average,
    Least,
    Greatest,
}

impl Aggregate {
    /// Its result on values that each occur a number of times.
    fn of(self, values: impl Iterator<Item = (Option<f64>, f64)>) -> Option<f64> {
        let values = values.filter_map(|(value, times)| Some((value?, times)));
        let totals = |sums: (f64, f64), (value, times): (f64, f64)| (sums.0 + value * times, sums.1 + times);
        match self {
            Aggregate::Count => Some(values.map(|(_, times)| times).sum::<f64>().round()),
            Aggregate::CountDistinct => {
                let mut bits: Vec<u64> = values.map(|(value, _)| value.to_bits()).collect();
                bits.sort_unstable();
                Some(bits.chunk_by(u64::eq).count() as f64)
            }
            Aggregate::Sum | Aggregate::Average => {
                let (sum, rows) = values.fold((0.0, 0.0), totals);
                (rows > 0.0).then(|| if self == Aggregate::Sum { sum } else { sum / rows })
            }
            Aggregate::Least => values.map(|(value, _)| value).reduce(f64::min),
            Aggregate::Greatest => values.map(|(value, _)| value).reduce(f64::max),
        }
    }
}

pub struct GroupSizeModel {
    /// By group.
    members: Vec<GroupMember>,
    /// The groups that are read off their members, each with a factor on the members' weights.
    known: Vec<(Range<usize>, f64)>,
    /// The members of the other groups, and a way to draw one by weight.
    pool: Vec<usize>,
    draw: Option<WeightedIndex<f64>>,
    /// Each simulated group's table rows, and the groups that one of them stands for.
    sizes: Vec<f64>,
    stands_for: f64,
}

/// Sizes of at least 1 and at most `largest`, for `groups` groups with `rows` rows and `pairs` ordered pairs in all.
/// One pair in the sample stands for `per_pair` of those.
fn draw_sizes(groups: f64, rows: f64, (pairs, per_pair): (f64, f64), largest: f64, count: usize) -> Vec<f64> {
    // Where no two sampled rows share a group, half a pair may still have been missed.
    let pairs = pairs.max(per_pair / 2.0);
    // Every row but a group's first makes at least two pairs, which bounds the error of the count of groups.
    let extra = (rows / groups - 1.0).min(pairs / groups / 2.0).max(crate::TINY);
    // Sizes are taken to vary by chance alone, unless the pairs are too many or too few for that.
    let (measured, error) = (pairs / groups - extra * (extra + 1.0), 2.0 * (pairs * per_pair).sqrt() / groups);
    let variance = extra.clamp(measured - error, measured + error).max(0.0);
    let mut random = SmallRng::seed_from_u64(0);
    let poisson = |mean: f64, random: &mut SmallRng| Poisson::new(mean).map_or(0.0, |poisson| poisson.sample(random));
    let uneven = Gamma::new(extra * extra / (variance - extra), (variance - extra) / extra).ok();
    let tries = (extra * extra / (extra - variance)).ceil().min(MAX_BINOMIAL_TRIES);
    let even = Binomial::new(tries as u64, extra / tries).ok();
    let size = |_| {
        let more = match (uneven.filter(|_| variance > extra), even.filter(|_| variance < extra)) {
            (Some(uneven), _) => poisson(uneven.sample(&mut random), &mut random),
            (_, Some(even)) => even.sample(&mut random) as f64,
            _ => poisson(extra, &mut random),
        };
        (1.0 + more).min(largest)
    };
    (0..count).map(size).collect()
}

impl GroupSizeModel {
    /// `groups` is their number, and `largest` the most table rows that one can have. `counted` gives the table rows
    /// of a member's group, if they were counted. The `simulations` stand for all groups that are not known.
    pub fn new(
        mut members: Vec<GroupMember>,
        groups: f64,
        largest: f64,
        counted: impl Fn(GroupMember) -> Option<f64>,
        simulations: usize,
    ) -> GroupSizeModel {
        members.sort_unstable_by_key(|member| (member.group, member.row));
        let (mut known, mut pool) = (Vec::new(), Vec::new());
        let (mut rows, mut pairs) = (0.0, 0.0);
        let mut start = 0;
        let is_whole = members.iter().all(|member| member.weight <= 1.0);
        for group in members.chunk_by(|a, b| a.group == b.group) {
            let places = start..start + group.len();
            start = places.end;
            let weights = group.iter().map(|member| f64::from(member.weight));
            let (size, squares) = weights.fold((0.0, 0.0), |sums, weight| (sums.0 + weight, sums.1 + weight * weight));
            match counted(group[0]).or((is_whole || group.len() >= WELL_SAMPLED).then_some(size)) {
                Some(exact) => known.push((places, exact / size)),
                None => {
                    pool.extend(places);
                    (rows, pairs) = (rows + size, pairs + size * size - squares);
                }
            }
        }
        let draw = WeightedIndex::new(pool.iter().map(|&at| f64::from(members[at].weight))).ok();
        let others = (groups - known.len() as f64).max(1.0);
        let per_pair = 2.0 * (rows / pool.len().max(1) as f64).powi(2);
        let count = if draw.is_some() { simulations } else { 0 };
        let sizes = draw_sizes(others, rows, (pairs, per_pair), largest, count);
        GroupSizeModel { members, known, pool, draw, sizes, stands_for: others / simulations as f64 }
    }

    /// The sampled rows, in the order in which [`GroupSizeModel::aggregate`] takes their values.
    pub fn rows(&self) -> impl Iterator<Item = u32> {
        self.members.iter().map(|member| member.row)
    }

    /// How much more alike the rows of one small group are than any two rows: from 0 to 1.
    fn likeness(&self, values: &[Option<f64>]) -> f64 {
        let distance = |a: usize, b: usize| Some((values[a]? - values[b]?).abs());
        let mean = |distances: Vec<f64>| distances.iter().sum::<f64>() / distances.len() as f64;
        let mates = self.pool.windows(2).filter(|pair| self.members[pair[0]].group == self.members[pair[1]].group);
        let within = mean(mates.filter_map(|pair| distance(pair[0], pair[1])).collect());
        let any = super::pairs::shuffled(self.pool.len());
        let between = any.windows(2).filter_map(|two| distance(self.pool[two[0] as usize], self.pool[two[1] as usize]));
        // `max` also turns the NaN of an empty list into 0.
        (1.0 - within / mean(between.collect())).max(0.0)
    }

    /// For `min` or `max`: the small groups' values, the most extreme last, each with the weight up to it.
    fn ranked(&self, aggregate: Aggregate, values: &[Option<f64>]) -> Vec<(f64, f64)> {
        let sign = match aggregate {
            Aggregate::Least => -1.0,
            Aggregate::Greatest => 1.0,
            _ => return Vec::new(),
        };
        let weighted = self.pool.iter().filter_map(|&at| Some((values[at]?, f64::from(self.members[at].weight))));
        let mut ranked: Vec<(f64, f64)> = weighted.collect();
        ranked.sort_unstable_by(|a, b| (sign * a.0).total_cmp(&(sign * b.0)));
        for at in 1..ranked.len() {
            ranked[at].1 += ranked[at - 1].1;
        }
        ranked
    }

    /// An aggregate's result in each group, known or simulated.
    pub fn aggregate(&self, aggregate: Aggregate, values: &[Option<f64>]) -> Vec<Option<f64>> {
        let times = |at: usize, rows: f64| (values[at], rows * f64::from(self.members[at].count));
        let known = self.known.iter().map(|(places, factor)| {
            aggregate.of(places.clone().map(|at| times(at, factor * f64::from(self.members[at].weight))))
        });
        // Two rows agree if both copy the group's first.
        let copying = if aggregate == Aggregate::Count { 0.0 } else { self.likeness(values).sqrt() };
        let mut random = SmallRng::seed_from_u64(1);
        let ranked = self.ranked(aggregate, values);
        let simulated = self.sizes.iter().map(|&size| {
            let (draw, drawn) = (self.draw.as_ref()?, (size as usize).min(MAX_DRAWN));
            let first = draw.sample(&mut random);
            if let Some(&(_, all)) = ranked.last() {
                // The most extreme of `n` draws lies at the `n`th root of one uniform draw.
                let rank = all * random.random::<f64>().powf(1.0 / (1.0 + (size - 1.0) * (1.0 - copying)));
                return Some(ranked[ranked.partition_point(|entry| entry.1 < rank)].0);
            }
            let mut row = || if random.random::<f64>() < copying { first } else { draw.sample(&mut random) };
            aggregate.of((0..drawn).map(|_| times(self.pool[row()], size / drawn as f64)))
        });
        known.chain(simulated).collect()
    }

    /// The sum over all groups of a number that is given for each of [`GroupSizeModel::aggregate`]'s results.
    pub fn total(&self, each: impl Fn(usize) -> f64) -> f64 {
        let (known, all) = (self.known.len(), self.known.len() + self.sizes.len());
        (0..known).map(&each).sum::<f64>() + self.stands_for * (known..all).map(&each).sum::<f64>()
    }

    /// The fraction of the groups that pass. If none does, a few of those that were simulated still might.
    pub fn fraction(&self, passes: impl Fn(usize) -> bool) -> f64 {
        let missable = if self.sizes.is_empty() { 0.0 } else { (MISSABLE_FRACTION * self.stands_for).sqrt() };
        self.total(|at| f64::from(passes(at))).max(missable) / self.total(|_| 1.0).max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Samples one row in ten of 20,000 groups, and returns estimate / truth for the groups that pass.
    fn error(size: fn(u64) -> u64, value: fn(u64, u64) -> f64, aggregate: Aggregate, passes: fn(f64) -> bool) -> f64 {
        let mut random = SmallRng::seed_from_u64(7);
        let all = (0..20_000).flat_map(|group| (0..size(group)).map(move |nth| (group, value(group, nth))));
        let sampled: Vec<(u64, f64)> = all.filter(|_| random.random::<f64>() < 0.1).collect();
        let member = |(&(group, _), row)| GroupMember { group, row, weight: 10.0, count: 1.0 };
        let groups =
            GroupSizeModel::new(sampled.iter().zip(0..).map(member).collect(), 20_000.0, f64::MAX, |_| None, 2000);
        let values: Vec<_> = groups.rows().map(|row| Some(sampled[row as usize].1)).collect();
        let results = groups.aggregate(aggregate, &values);
        let exact = |group: u64| aggregate.of((0..size(group)).map(|nth| (Some(value(group, nth)), 1.0)));
        let truth = (0..20_000).filter(|&group| exact(group).is_some_and(passes)).count();
        groups.fraction(|at| results[at].is_some_and(passes)) * 20_000.0 / truth as f64
    }

    fn noise(group: u64, nth: u64) -> f64 {
        (crate::synopsis::mix(group * 1000 + nth) % 100) as f64
    }

    #[track_caller]
    fn assert_near(error: f64) {
        assert!((0.5..2.0).contains(&error), "{error}");
    }

    #[test]
    fn a_few_duplicates_among_single_rows_are_found() {
        assert_near(error(|group| 1 + u64::from(group % 10 == 0), noise, Aggregate::Count, |count| count > 1.0));
    }

    #[test]
    fn a_few_large_groups_are_read_off_the_sample() {
        let size = |group| if group % 400 == 0 { 300 } else { 3 };
        assert_near(error(size, noise, Aggregate::Count, |count| count > 100.0));
    }

    #[test]
    fn sums_and_extremes_follow_the_sizes() {
        assert_near(error(|group| 1 + group % 9, noise, Aggregate::Sum, |sum| sum > 400.0));
        assert_near(error(|group| 1 + group % 9, noise, Aggregate::Greatest, |most| most > 98.0));
    }

    #[test]
    fn values_that_go_with_their_group_do_not_average_out() {
        assert_near(error(|_| 10, |group, _| noise(group, 0), Aggregate::Average, |mean| mean > 89.0));
    }
}
