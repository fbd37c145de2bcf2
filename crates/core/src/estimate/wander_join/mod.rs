//! Wander Join: carries real rows through a query's joins by index look-ups, where samples alone would miss them.
//!
//! It starts from the rows of one table, as its [`Route`] says, and adds one table at a time (Li, Wu, Yi and Zhao,
//! 2016), but all walks advance together. Rows that agree on every column still needed are merged into one
//! with their summed weight, so a join that multiplies rows multiplies no work. While the budget covers every row the
//! count is exact. Otherwise the heaviest are followed first, by priority sampling, and each step stops once its
//! confidence interval is narrow enough. The walk ends when the interval has become too wide to say anything.
//!
//! A start row of weight 50 whose key has 40 index entries, of which 8 are fetched and 2 pass, counts 50 * 2 * 40 / 8
//! = 500 rows.

mod route;

pub use route::{COARSE, FRACTION_OF_QUERY, MAX_BUDGET, Route, Start};

use super::{Estimate, STALE_ROWS, Sources, spread_of};
use crate::graph::JoinKind;
use crate::relset::RelSet;
use crate::{Rows, Selectivity};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use route::{RouteStep, USUAL_BUDGET, earned, variance_of};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::time::{Duration, Instant};

/// What each part of a look-up takes, in nanoseconds. They only apportion the budget, so the result is repeatable.
pub const DESCENT: f64 = 1000.0;
pub const ENTRY: f64 = 16.0;
pub const FETCH: f64 = 330.0;

/// Opening a table and its index, and compiling its conditions.
const STEP_SETUP: f64 = 17_000.0;

/// The budget counts on pages in memory. A walk that overruns twice its budget by this much is waiting for a disk.
const PATIENCE: Duration = Duration::from_millis(100);

/// Rows that come from a few lucky ones share that luck, however many they are. So a step has at least this fraction of
/// the variance of the one before.
const SHARED_LUCK: f64 = 0.5;

/// A step that runs out of budget after fewer rows than this has met keys too heavy to count, and says nothing.
const MIN_FOLLOWED: usize = 12;

/// A step stops at this relative variance: a 95% interval of about 15% either way.
const GOOD_ENOUGH: f64 = 0.005;
/// A step does not trust its own variance before it has followed this many rows.
const MIN_FOLLOWED_TO_STOP: usize = 100;
/// A step that is precise enough still goes on to an exact count if that takes less than this part of its allowance.
const WORTH_FINISHING: f64 = 0.25;
/// The clock is read once in this many rows.
const ROWS_PER_CLOCK_READ: usize = 16;
/// Most keys have few rows, so each may take this many times its even part of the allowance.
const FETCH_HEADROOM: f64 = 4.0;
/// The allowance is divided among this many rows at most, since the heaviest come first and matter most.
const MAX_CLAIMANTS: usize = 64;
/// Fewer fetches than this say too little of a key's rows.
const MIN_FETCHES: f64 = 8.0;
/// If all of a key's fetched rows pass, the others very likely do: that removes this much of their variance.
const AGREEMENT: f64 = 0.9;
/// A walk's own measure of its variance misses the rows that it never met, so it is taken this many times.
const VARIANCE_MARGIN: f64 = 2.0;

/// The values of the columns that later joins need, by the source's own numbers; 0 is NULL or not needed.
pub type Tuple = SmallVec<[u32; 8]>;

/// Some of a join's rows.
#[derive(Clone, Copy, Default)]
pub struct WeightedRows {
    pub weight: f64,
    /// The relative variance of that weight: 0 if it was counted, near 1 if one row stands for many.
    pub relative_variance: f64,
}

/// One look-up: the rows that the index has for the key, how many of them were fetched, and the work done.
pub struct LookupResult {
    pub entries: usize,
    pub fetched: usize,
    pub work: f64,
}

/// The tables that a walk runs on.
pub trait DataSource {
    /// Up to about `limit` weighted rows that stand for all of a table's rows that pass its filters.
    fn start(&mut self, rel: usize, limit: usize) -> Option<Vec<(Tuple, WeightedRows)>>;

    /// The table's rows that an average sampled row stands for, besides itself.
    fn unsampled_per_row(&self, rel: usize) -> f64;

    /// Whether `rel` has an index on something that `done` supplies, and conditions that can be evaluated.
    fn can_add(&self, done: RelSet, rel: usize) -> bool;

    /// Gets ready for look-ups in `rel`. Returns the fraction that passes any of its filters which are left untested.
    fn begin(&mut self, done: RelSet, rel: usize, kind: JoinKind) -> Option<Selectivity>;

    /// Fetches up to `limit` of a tuple's matches, evenly spread, and adds each that passes to `out`, joined to it.
    /// `None` if that would take more than `budget`.
    fn look_up(&mut self, tuple: &Tuple, limit: usize, budget: f64, out: &mut Vec<Tuple>) -> Option<LookupResult>;

    /// Clears the columns that no join after the present one needs.
    fn narrow(&self, tuple: &mut Tuple);
}

/// A weighted sum with its variance.
#[derive(Clone, Copy, Default)]
struct Total {
    sum: f64,
    variance: f64,
}

impl Total {
    fn add(&mut self, weighted: WeightedRows) {
        self.sum += weighted.weight;
        self.variance += weighted.weight.powi(2) * weighted.relative_variance;
    }

    fn weighted(self) -> WeightedRows {
        WeightedRows { weight: self.sum, relative_variance: self.variance / self.sum.powi(2).max(f64::MIN_POSITIVE) }
    }
}

impl WeightedRows {
    /// These rows, having been picked with this chance.
    pub fn picked(self, chance: f64) -> WeightedRows {
        WeightedRows { weight: self.weight / chance, relative_variance: 1.0 - (1.0 - self.relative_variance) * chance }
    }
}

fn merged(rows: impl IntoIterator<Item = (Tuple, WeightedRows)>) -> Vec<(Tuple, WeightedRows)> {
    let mut totals: FxHashMap<Tuple, Total> = FxHashMap::default();
    for (tuple, weighted) in rows {
        totals.entry(tuple).or_default().add(weighted);
    }
    totals.into_iter().map(|(tuple, total)| (tuple, total.weighted())).collect()
}

/// A row that waits to be followed.
struct Candidate {
    priority: f64,
    tuple: Tuple,
    weighted: WeightedRows,
}

/// What came of following one row.
struct Followed {
    /// Where its results end among the step's.
    end: usize,
    /// The fraction of a row that each result counts as.
    each: f64,
    /// The chance that a match was fetched, and how much that chance matters.
    chance: f64,
    unevenness: f64,
}

/// A set of relations on a route, with what the samples and what the walk make of it.
pub struct Refinement {
    pub set: RelSet,
    pub prior: Estimate,
    pub refined: Estimate,
}

struct Walk<'g> {
    source: &'g mut dyn DataSource,
    rows: Vec<(Tuple, WeightedRows)>,
    budget: f64,
    deadline: Instant,
    /// Whether every row that the walk started with has been followed to the end.
    is_complete: bool,
    rng: SmallRng,
}

impl Walk<'_> {
    /// Joins one more table within `allowance`, or until the relative variance is `enough`, and returns the join's
    /// rows.
    fn step(&mut self, kind: JoinKind, untested: Selectivity, allowance: f64, enough: f64) -> Option<WeightedRows> {
        let mut rows: Vec<Candidate> = std::mem::take(&mut self.rows)
            .into_iter()
            .map(|(tuple, weighted)| Candidate {
                priority: weighted.weight / (1.0 - self.rng.random::<f64>()),
                tuple,
                weighted,
            })
            .collect();
        rows.sort_by(|a, b| b.priority.total_cmp(&a.priority));
        let (mut followed, mut out) = (Vec::new(), Vec::new());
        let (mut spent, mut seen) = (0.0, Total::default());
        for (at, Candidate { tuple, .. }) in rows.iter().enumerate() {
            let (rows_left, allowance_left) = (rows.len() - at, allowance - spent);
            let is_precise = at >= MIN_FOLLOWED_TO_STOP && seen.weighted().relative_variance < enough && seen.sum > 0.0;
            if spent >= allowance || (is_precise && rows_left as f64 * spent / at as f64 > allowance * WORTH_FINISHING)
            {
                break;
            }
            if at % ROWS_PER_CLOCK_READ == 0 && Instant::now() >= self.deadline {
                return None;
            }
            let limit = (FETCH_HEADROOM * allowance_left / (rows_left.min(MAX_CLAIMANTS) as f64 * FETCH))
                .min(allowance_left / FETCH)
                .max(MIN_FETCHES);
            let before = out.len();
            let found = self.source.look_up(tuple, limit as usize, self.budget - spent, &mut out)?;
            spent += found.work;
            let chance = if found.entries > found.fetched { found.fetched as f64 / found.entries as f64 } else { 1.0 };
            let is_matched = out.len() > before;
            let (each, chance) = match (kind, is_matched) {
                (JoinKind::Inner, _) | (JoinKind::Left, true) => (untested.get(), chance),
                _ => {
                    out.truncate(before);
                    if is_matched == (kind == JoinKind::Semi) {
                        out.push(tuple.clone());
                    }
                    (1.0, 1.0)
                }
            };
            self.is_complete &= found.entries == found.fetched;
            seen.add(WeightedRows { weight: (out.len() - before) as f64 / chance, relative_variance: 1.0 });
            let unevenness = 1.0 - AGREEMENT * (out.len() - before) as f64 / found.fetched.max(1) as f64;
            followed.push(Followed { end: out.len(), each, chance, unevenness });
        }
        if followed.len() < MIN_FOLLOWED.min(rows.len()) {
            return None;
        }
        self.budget -= spent + STEP_SETUP;
        self.is_complete &= followed.len() == rows.len();
        Some(self.advance(&rows, followed, out))
    }

    /// Weighs the results `out` of the `rows` that were followed, makes them the walk's rows, and returns their sum.
    fn advance(&mut self, rows: &[Candidate], followed: Vec<Followed>, out: Vec<Tuple>) -> WeightedRows {
        let threshold = rows.get(followed.len()).map_or(0.0, |row| row.priority);
        let (mut total, mut results) = (Total::default(), Vec::new());
        let mut out = out.into_iter();
        for (Followed { end, each, chance, unevenness }, Candidate { weighted, .. }) in followed.into_iter().zip(rows) {
            let parent = weighted.picked((weighted.weight / threshold).min(1.0));
            let (child, count) =
                (WeightedRows { weight: parent.weight * each, ..parent }.picked(chance), end - results.len());
            // The results of one row share its luck, and each has its own in being fetched.
            total.add(WeightedRows {
                weight: child.weight * count as f64,
                relative_variance: (parent.relative_variance + (1.0 - chance) * unevenness / count.max(1) as f64)
                    .min(1.0),
            });
            results.extend(out.by_ref().take(count).map(|tuple| (tuple, child)));
        }
        for (tuple, _) in results.iter_mut() {
            self.source.narrow(tuple);
        }
        self.rows = merged(results);
        total.weighted()
    }
}

/// What a walk and a synopsis say together, each by its precision.
fn blend(walked: WeightedRows, prior: Estimate) -> Estimate {
    let variance = VARIANCE_MARGIN * walked.relative_variance;
    let prior_variance = variance_of(prior);
    let trust = prior_variance / (prior_variance + variance);
    let rows = Rows::new(walked.weight.max(1.0).powf(trust) * prior.rows.get().powf(1.0 - trust));
    let mut estimate =
        Estimate::new(rows, spread_of(variance * trust), prior.bound.max(rows), prior.sources | Sources::INDEX);
    estimate.high = (estimate.high + STALE_ROWS).min(estimate.bound);
    estimate
}

/// Follows a route. Returns what it has found of each set on the way.
pub fn run(route: &Route, source: &mut dyn DataSource) -> Vec<Refinement> {
    let mut granted = route.budget;
    let Some(rows) = source.start(route.start, (granted / DESCENT) as usize) else { return Vec::new() };
    let is_certain = rows.iter().all(|(_, weighted)| weighted.relative_variance == 0.0);
    let deadline = Instant::now() + PATIENCE + Duration::from_nanos(2 * granted as u64);
    let rng = SmallRng::seed_from_u64(0);
    let mut walk = Walk { source, rows: merged(rows), budget: granted, deadline, is_complete: true, rng };
    let mut done = RelSet::single(route.start);
    let mut found = Vec::new();
    let mut shared_variance = 0.0_f64;
    for (at, &RouteStep { rel, kind, prior, surviving }) in route.steps.iter().enumerate() {
        if walk.budget < STEP_SETUP || walk.rows.is_empty() {
            break;
        }
        let allowance = walk.budget / ((route.steps.len() - at) as f64).sqrt();
        let Some(fraction) = walk.source.begin(done, rel, kind) else { break };
        let Some(walked) = walk.step(kind, fraction, allowance, GOOD_ENOUGH * surviving) else { break };
        shared_variance = (SHARED_LUCK * shared_variance).max(walked.relative_variance);
        let walked = WeightedRows { relative_variance: shared_variance, ..walked };
        done = done.with(rel);
        // A query that turns out to have more rows takes longer, and is worth more.
        let more = (route.effort * (earned(Rows::new(walked.weight)) - earned(prior.rows)))
            .min(USUAL_BUDGET - granted)
            .max(0.0);
        (granted, walk.budget) = (granted + more, walk.budget + more);
        if walked.weight > 0.0 {
            found.push(Refinement { set: done, prior, refined: blend(walked, prior) });
        } else if walk.is_complete {
            // Nothing is left of the rows that it started with. Any result comes from rows that the sample lacks.
            let nothing = WeightedRows { weight: 0.0, relative_variance: if is_certain { 0.0 } else { 1.0 } };
            found.push(Refinement { set: done, prior, refined: blend(nothing, prior) });
        }
    }
    found
}
