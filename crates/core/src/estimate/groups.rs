//! How many groups a weighted sample stands for.
//!
//! Groups that the sample met once or twice tell how many it missed (Chao and Lin, 2012):
//! `unseen = once² / (2 twice + once / odds)`, where `odds` is the mean of `weight - 1` over the groups met once.
//! That is exact on average for groups of equal size, and is raised for others. If 1,000 rows of weight 10 are all
//! different, `unseen = 1000² / (1000 / 9) = 9,000`.

use super::group_sizes::GroupMember;
use rustc_hash::FxHashMap;

/// Fewer groups than this that were met once, among mostly others, are strays and say little of those missed.
const MIN_SINGLETONS: f64 = 3.0;

/// What the sample holds of one group. Rows may be present only by chance, so these are probabilities.
#[derive(Clone, Copy)]
struct Group {
    /// The chances that none, one and two of its rows are present. A row that had to be sampled counts as many.
    met: [f32; 3],
    /// The chance of one row, times that row's `weight - 1`.
    odds: f32,
    /// Whether it has a row that had to be sampled.
    is_certain: bool,
    first_row: u32,
}

#[derive(Default)]
pub struct GroupTally {
    places: FxHashMap<u64, u32>,
    groups: Vec<Group>,
    /// The rows that its members stand for.
    rows: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GroupCount {
    pub seen: f64,
    pub unseen: f64,
    once: f64,
}

/// A group of the sample, as one weighted row.
#[derive(Clone, Copy)]
pub struct Representative {
    pub first_row: u32,
    /// The groups that it stands for.
    pub weight: f32,
    /// The chance that it is there.
    pub presence: f32,
}

impl GroupCount {
    pub fn total(self) -> f64 {
        self.seen + self.unseen
    }
}

impl GroupTally {
    /// Adds a sampled row that stands for `weight` rows, and is there with the chance `presence`.
    #[inline]
    pub fn add(&mut self, group: u64, row: u32, weight: f32, presence: f32) {
        let next = self.groups.len() as u32;
        self.rows += f64::from(weight * presence.min(1.0));
        // Codes and timestamps differ in few bits, which the map's own hash spreads badly.
        let place = *self.places.entry(crate::synopsis::mix(group)).or_insert(next);
        if place == next {
            self.groups.push(Group { met: [1.0, 0.0, 0.0], odds: 0.0, is_certain: false, first_row: row });
        }
        let Group { met, odds, is_certain, .. } = &mut self.groups[place as usize];
        *is_certain |= weight <= 1.0;
        let (absent, by_luck) = (1.0 - presence.min(1.0), if weight > 1.0 { presence.min(1.0) } else { 0.0 });
        *odds = *odds * absent + met[0] * by_luck * (weight - 1.0);
        *met = [met[0] * absent, met[1] * absent + met[0] * by_luck, met[2] * absent + met[1] * by_luck];
    }

    pub fn count(&self) -> GroupCount {
        let sum = |part: fn(&Group) -> f32| self.groups.iter().map(|group| f64::from(part(group))).sum::<f64>();
        let once = sum(|group| group.met[1]);
        let twice = sum(|group| group.met[2]);
        let odds = sum(|group| group.odds);
        let unseen = if odds > 0.0 { once * once / (2.0 * twice + once * once / odds) } else { 0.0 };
        let seen = sum(|group| 1.0 - group.met[0]);
        let by_luck = sum(|group| if group.is_certain { 0.0 } else { 1.0 - group.met[0] });
        let unseen = if odds > 0.0 { with_skew(by_luck, [once, twice], odds / once, unseen) } else { unseen };
        // With no group met twice, a single stray row would stand for as many groups as it does for rows.
        let are_strays = once < MIN_SINGLETONS && once < self.groups.len() as f64 / 2.0;
        let few = if are_strays { once } else { f64::MAX };
        GroupCount { seen, unseen: unseen.min(few), once }
    }

    /// The groups, given that all of a table's `rows` have `values`. A skewed key has far more rare values than a sample
    /// suggests, and a part of the rows has at least its part of them, as far as the groups met once can stand for them.
    pub fn count_among(&self, values: f64, rows: f64) -> f64 {
        let count = self.count();
        let most = count.seen + self.groups.iter().map(|group| f64::from(group.odds)).sum::<f64>();
        (values * self.rows / rows.max(1.0)).min(most).max(count.total()).min(values)
    }

    /// One for each group. The groups that were missed are most like those that were met once.
    pub fn representatives(&self) -> impl Iterator<Item = Representative> {
        let count = self.count();
        let missed = (count.unseen / count.once.max(f64::MIN_POSITIVE)) as f32;
        self.groups.iter().filter(|group| group.met[0] < 1.0).map(move |group| {
            let presence = 1.0 - group.met[0];
            Representative { first_row: group.first_row, weight: 1.0 + missed * group.met[1] / presence, presence }
        })
    }
}

/// Raises the groups that a sample has missed if their sizes are uneven, as more frequent ones than even sizes would give
/// show. Their number then grows by a power of the rows (Heaps' law), whose exponent is the fraction met once. That
/// exponent falls as rows are added, so the truth lies between the two figures.
fn with_skew(seen: f64, [once, twice]: [f64; 2], odds: f64, unseen_if_even: f64) -> f64 {
    /// With fewer groups met once, chance decides their proportions.
    const MIN_ONCE: f64 = 10.0;
    /// Below this the sample has met nearly all groups.
    const MIN_EXPONENT: f64 = 0.2;
    /// Chance can give even sizes this many times more frequent groups than expected.
    const MIN_EXCESS: f64 = 1.5;
    /// How far towards the power law the most uneven sizes lead.
    const MAX_TRUST: f64 = 0.7;
    let (more_often, mean) = (seen - once - twice, 2.0 * twice / once);
    if once < MIN_ONCE.max(MIN_EXPONENT * seen) || twice < MIN_SINGLETONS || more_often < MIN_ONCE {
        return unseen_if_even;
    }
    let more_often_if_even = once * (mean.exp_m1() - mean - mean * mean / 2.0) / mean;
    if more_often < MIN_EXCESS * more_often_if_even {
        return unseen_if_even;
    }
    let trust = MAX_TRUST * (1.0 - more_often_if_even / more_often);
    let (if_even, by_power) = (seen + unseen_if_even, seen * (1.0 + odds).powf(once / seen));
    (if_even * (by_power / if_even).powf(trust) - seen).max(unseen_if_even)
}

impl FromIterator<GroupMember> for GroupTally {
    fn from_iter<I: IntoIterator<Item = GroupMember>>(members: I) -> GroupTally {
        let members = members.into_iter();
        let mut tally = GroupTally::default();
        // Growing the map takes longer than filling it.
        tally.places.reserve(members.size_hint().0);
        for member in members {
            tally.add(member.group, member.row, member.weight, member.count);
        }
        tally
    }
}

/// A sample of whole pages, with one member for each group on each page: rows that share a page were not met by luck.
///
/// A page's largest run often goes on in pages that were not read, so only the others stand for further groups.
pub fn by_page(members: impl Iterator<Item = GroupMember>, page_of_rows: &[u32], page_weight: f32) -> Vec<GroupMember> {
    let mut members: Vec<GroupMember> = members.collect();
    let page = |member: &GroupMember| page_of_rows[member.row as usize];
    members.sort_unstable_by_key(page);
    let mut merged = Vec::new();
    // Neighbouring pages count as one, or a run across their border would pass for a group that was met twice.
    for on_page in members.chunk_by_mut(|a, b| page(b) - page(a) <= 1) {
        on_page.sort_unstable_by_key(|member| member.group);
        let runs = || on_page.chunk_by(|a, b| a.group == b.group);
        let largest = runs().max_by_key(|run| run.len()).map(|run| run[0].group);
        merged.extend(runs().map(|run| {
            let weight = match run {
                [only] => only.weight,
                _ if largest == Some(run[0].group) => 1.0,
                _ => page_weight,
            };
            GroupMember { weight, count: run.iter().map(|member| member.count).sum(), ..run[0] }
        }));
    }
    merged
}

/// The chance that a row is left, if it yields `count` rows of which each is kept with the chance `kept`.
#[inline]
pub fn presence(count: f32, kept: f32) -> f32 {
    if count <= 1.0 || kept >= 1.0 { (count * kept).min(1.0) } else { 1.0 - (1.0 - kept).powf(count) }
}

/// The groups among `rows` rows, if each row picks one group from each of several independent parts.
pub fn combined(parts: &[f64], rows: f64) -> f64 {
    let (possible, largest) = (parts.iter().product::<f64>(), parts.iter().copied().fold(1.0, f64::max));
    let met = if parts.len() > 1 { -possible * (-rows / possible).exp_m1() } else { possible };
    met.max(largest).min(rows).max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    /// Samples 200,000 rows, each with the chance `1 / weight`, and returns estimate / truth.
    fn error(group: impl Fn(u32) -> u64, weight: impl Fn(u32) -> f32) -> f64 {
        let (mut random, mut tally) = (SmallRng::seed_from_u64(1), GroupTally::default());
        for row in (0..200_000).filter(|&row| random.random::<f32>() * weight(row) < 1.0) {
            tally.add(group(row), row, weight(row), 1.0);
        }
        let stood_for: f64 = tally.representatives().map(|group| f64::from(group.weight * group.presence)).sum();
        assert!((stood_for / tally.count().total() - 1.0).abs() < 1e-3);
        tally.count().total() / (0..200_000).map(group).collect::<rustc_hash::FxHashSet<_>>().len() as f64
    }

    #[test]
    fn groups_of_equal_size_are_counted_within_a_tenth() {
        for size in [1, 2, 10, 100, 5000] {
            for weight in [|_| 20.0, |row| [1.0, 10.0, 40.0][row as usize / 10_000 % 3]] as [fn(u32) -> f32; 2] {
                let error = error(|row| u64::from(row / size), weight);
                assert!((0.8..1.1).contains(&error), "groups of {size}: {error}");
            }
        }
    }

    #[test]
    fn groups_of_a_power_law_are_counted_within_a_factor_of_three() {
        for (exponent, weight) in [(0.6, (|_| 30.0) as fn(u32) -> f32), (1.0, |_| 100.0), (1.0, |_| 10.0)] {
            let error = error(|row| (200_000.0 / f64::from(row + 1)).powf(1.0 / exponent) as u64, weight);
            assert!((0.33..3.0).contains(&error), "{exponent}: {error}");
        }
    }

    #[test]
    fn one_large_group_does_not_hide_the_small_ones() {
        let error = error(|row| u64::from(if row % 10 == 0 { row } else { 1 }), |_| 20.0);
        assert!((0.9..1.1).contains(&error), "{error}");
    }

    #[test]
    fn known_values_of_a_skewed_key_raise_the_count_only_if_rare_ones_were_met() {
        let skewed = |row: u32| u64::from(if row.is_multiple_of(10) { row } else { 1 + row % 2000 });
        let count = |is_kept: fn(u32) -> bool| {
            let mut tally = GroupTally::default();
            for row in (0..200_000).step_by(41).filter(|&row| is_kept(row)) {
                tally.add(skewed(row), row, 41.0, 1.0);
            }
            (tally.count().total(), tally.count_among(21_800.0, 200_000.0))
        };
        let (alone, among) = count(|row| row < 180_000);
        assert!(alone < 6000.0 && (17_000.0..22_000.0).contains(&among), "{alone} and {among}");
        assert_eq!(count(|row| row % 2000 == 7).1, 1.0);
    }

    #[test]
    fn a_whole_table_is_counted_exactly() {
        assert_eq!(error(|row| u64::from(row.isqrt()), |_| 1.0), 1.0);
    }

    #[test]
    fn a_group_of_doubtful_rows_counts_at_the_chance_of_any() {
        let mut tally = GroupTally::default();
        for row in 0..2 {
            tally.add(7, row, 1.0, 0.5);
        }
        assert_eq!(tally.count().total(), 0.75);
    }

    #[test]
    fn independent_parts_multiply_until_the_rows_run_out() {
        assert_eq!(combined(&[10.0, 20.0], 1e6).round(), 200.0);
        assert_eq!(combined(&[1e3, 1e3], 1e6).round(), 632_121.0);
    }
}
