//! Carries real rows through a query's joins by index look-ups, where samples alone would miss them.
//!
//! It starts from the rows of one table, as its [`Route`] says, and adds one table at a time, as Wander Join does (Li, Wu, Yi
//! and Zhao, 2016), but all walks advance together. Rows that agree on every column still needed are merged into one
//! with their summed weight, so a join that multiplies rows multiplies no work. While the budget covers every row the
//! count is exact. Otherwise the heaviest are followed first, by priority sampling, and each step stops once its
//! confidence interval is narrow enough. The walk ends when the interval has become too wide to say anything.

mod route;

pub use route::{COARSE, MAX_BUDGET, Route, SHARE_OF_QUERY, Start};

use super::{Estimate, Sources};
use crate::graph::JoinKind;
use crate::relset::RelSet;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use route::{Step, USUAL_BUDGET, earned, variance_of};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::time::{Duration, Instant};

/// What each part of a look-up takes, in nanoseconds. They only apportion the budget, so the result is repeatable.
pub const DESCENT: f64 = 1000.0;
pub const ENTRY: f64 = 16.0;
pub const FETCH: f64 = 330.0;

/// Opening a table and its index, and compiling its conditions.
const STEP: f64 = 17_000.0;

/// The budget counts on pages in memory. A walk that overruns twice its budget by this much is waiting for a disk.
const PATIENCE: Duration = Duration::from_millis(100);

/// Rows that come from a few lucky ones share that luck, however many they are. So a step has at least this share of
/// the variance of the one before.
const SHARED_LUCK: f64 = 0.5;

/// A step that runs out of budget after fewer rows than this has met keys too heavy to count, and says nothing.
const MIN_FOLLOWED: usize = 12;

/// A step stops at this relative variance: a 95% interval of about 15% either way.
const GOOD_ENOUGH: f64 = 0.005;

/// The values of the columns that later joins need, by the ground's own numbers; 0 is NULL or not needed.
pub type Tuple = SmallVec<[u32; 8]>;

/// Some of a join's rows.
#[derive(Clone, Copy, Default)]
pub struct Bundle {
    pub weight: f64,
    /// The relative variance of that weight: 0 if it was counted, near 1 if one row stands for many.
    pub noise: f64,
}

/// One look-up: the rows that the index has for the key, how many of them were fetched, and the work done.
pub struct Found {
    pub entries: usize,
    pub fetched: usize,
    pub work: f64,
}

/// The tables that a walk runs on.
pub trait Ground {
    /// Up to about `limit` weighted rows that stand for all of a table's rows that pass its filters.
    fn start(&mut self, rel: usize, limit: usize) -> Option<Vec<(Tuple, Bundle)>>;

    /// The table's rows that an average sampled row stands for, besides itself.
    fn unsampled_per_row(&self, rel: usize) -> f64;

    /// Whether `rel` has an index on something that `done` supplies, and conditions that can be evaluated.
    fn can_add(&self, done: RelSet, rel: usize) -> bool;

    /// Gets ready for look-ups in `rel`. Returns the share that passes any of its filters which are left untested.
    fn begin(&mut self, done: RelSet, rel: usize, kind: JoinKind) -> Option<f64>;

    /// Fetches up to `limit` of a tuple's matches, evenly spread, and adds each that passes to `out`, joined to it.
    /// `None` if that would take more than `budget`.
    fn look_up(&mut self, tuple: &Tuple, limit: usize, budget: f64, out: &mut Vec<Tuple>) -> Option<Found>;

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
    fn add(&mut self, bundle: Bundle) {
        self.sum += bundle.weight;
        self.variance += bundle.weight.powi(2) * bundle.noise;
    }

    fn bundle(self) -> Bundle {
        Bundle { weight: self.sum, noise: self.variance / self.sum.powi(2).max(f64::MIN_POSITIVE) }
    }
}

impl Bundle {
    /// These rows, having been picked with this chance.
    pub fn picked(self, chance: f64) -> Bundle {
        Bundle { weight: self.weight / chance, noise: 1.0 - (1.0 - self.noise) * chance }
    }
}

fn merged(rows: impl IntoIterator<Item = (Tuple, Bundle)>) -> Vec<(Tuple, Bundle)> {
    let mut totals: FxHashMap<Tuple, Total> = FxHashMap::default();
    rows.into_iter().for_each(|(tuple, bundle)| totals.entry(tuple).or_default().add(bundle));
    totals.into_iter().map(|(tuple, total)| (tuple, total.bundle())).collect()
}

struct Walk<'g> {
    ground: &'g mut dyn Ground,
    rows: Vec<(Tuple, Bundle)>,
    budget: f64,
    deadline: Instant,
    /// Whether every row that the walk started with has been followed to the end.
    is_complete: bool,
    rng: SmallRng,
}

impl Walk<'_> {
    /// Joins one more table within `allowance`, or until the relative variance is `enough`, and returns the join's rows.
    fn step(&mut self, kind: JoinKind, share: f64, allowance: f64, enough: f64) -> Option<Bundle> {
        let mut rows: Vec<(f64, Tuple, Bundle)> = std::mem::take(&mut self.rows)
            .into_iter()
            .map(|(tuple, bundle)| (bundle.weight / (1.0 - self.rng.random::<f64>()), tuple, bundle))
            .collect();
        rows.sort_by(|a, b| b.0.total_cmp(&a.0));
        // Per row followed: where its results end, what each stands for, the chance that it was fetched, and
        // how much that chance matters.
        let (mut followed, mut out, mut spent, mut seen) = (Vec::new(), Vec::new(), 0.0, Total::default());
        for (at, (_, tuple, _)) in rows.iter().enumerate() {
            let is_precise = at >= 100 && seen.bundle().noise < enough && seen.sum > 0.0;
            if spent >= allowance || (is_precise && (rows.len() - at) as f64 * spent / at as f64 > allowance / 4.0) {
                break;
            }
            (at % 16 > 0 || Instant::now() < self.deadline).then_some(())?;
            // Most keys have few rows, so each may take a few times its even share.
            let limit = (4.0 * (allowance - spent) / ((rows.len() - at).min(64) as f64 * FETCH))
                .min((allowance - spent) / FETCH)
                .max(8.0);
            let before = out.len();
            let found = self.ground.look_up(tuple, limit as usize, self.budget - spent, &mut out)?;
            spent += found.work;
            let chance = if found.entries > found.fetched { found.fetched as f64 / found.entries as f64 } else { 1.0 };
            let is_matched = out.len() > before;
            let (each, chance) = match (kind, is_matched) {
                (JoinKind::Inner, _) | (JoinKind::Left, true) => (share, chance),
                _ => {
                    out.truncate(before);
                    out.extend((is_matched == (kind == JoinKind::Semi)).then(|| tuple.clone()));
                    (1.0, 1.0)
                }
            };
            self.is_complete &= found.entries == found.fetched;
            seen.add(Bundle { weight: (out.len() - before) as f64 / chance, noise: 1.0 });
            // If all that were fetched pass, the others very likely do.
            let unevenness = 1.0 - 0.9 * (out.len() - before) as f64 / found.fetched.max(1) as f64;
            followed.push((out.len(), each, chance, unevenness));
        }
        (followed.len() >= MIN_FOLLOWED.min(rows.len())).then_some(())?;
        self.budget -= spent + STEP;
        self.is_complete &= followed.len() == rows.len();
        let threshold = rows.get(followed.len()).map_or(0.0, |row| row.0);
        let (mut total, mut results, mut out) = (Total::default(), Vec::new(), out.into_iter());
        for ((end, each, chance, unevenness), (.., bundle)) in followed.into_iter().zip(&rows) {
            let parent = bundle.picked((bundle.weight / threshold).min(1.0));
            let (child, count) =
                (Bundle { weight: parent.weight * each, ..parent }.picked(chance), end - results.len());
            // The results of one row share its luck, and each has its own in being fetched.
            total.add(Bundle {
                weight: child.weight * count as f64,
                noise: (parent.noise + (1.0 - chance) * unevenness / count.max(1) as f64).min(1.0),
            });
            results.extend(out.by_ref().take(count).map(|tuple| (tuple, child)));
        }
        results.iter_mut().for_each(|(tuple, _)| self.ground.narrow(tuple));
        self.rows = merged(results);
        Some(total.bundle())
    }
}

/// What a walk and a synopsis say together, each by its precision.
fn blend(walked: Bundle, prior: Estimate) -> Estimate {
    let variance = 2.0 * walked.noise;
    let prior_variance = variance_of(prior);
    let trust = prior_variance / (prior_variance + variance);
    let rows = walked.weight.max(1.0).powf(trust) * prior.rows.powf(1.0 - trust);
    let mut estimate = Estimate::new(
        rows,
        (2.0 * (variance * trust).sqrt()).exp(),
        prior.bound.max(rows),
        prior.sources | Sources::INDEX,
    );
    estimate.high = (estimate.high + 2.0).min(estimate.bound);
    estimate
}

/// Follows a route. Returns each set on the way, with the estimate that the route has for it and the one to use instead.
pub fn walk(route: &Route, ground: &mut dyn Ground) -> Vec<(RelSet, Estimate, Estimate)> {
    let mut granted = route.budget;
    let Some(rows) = ground.start(route.start, (granted / DESCENT) as usize) else { return Vec::new() };
    let is_certain = rows.iter().all(|(_, bundle)| bundle.noise == 0.0);
    let deadline = Instant::now() + PATIENCE + Duration::from_nanos(2 * granted as u64);
    let rng = SmallRng::seed_from_u64(0);
    let mut walk = Walk { ground, rows: merged(rows), budget: granted, deadline, is_complete: true, rng };
    let (mut done, mut found, mut shared_noise) = (RelSet::single(route.start), Vec::new(), 0.0_f64);
    for (at, &Step { rel, kind, prior, surviving }) in route.steps.iter().enumerate() {
        if walk.budget < STEP || walk.rows.is_empty() {
            break;
        }
        let allowance = walk.budget / ((route.steps.len() - at) as f64).sqrt();
        let Some(share) = walk.ground.begin(done, rel, kind) else { break };
        let Some(walked) = walk.step(kind, share, allowance, GOOD_ENOUGH * surviving) else { break };
        shared_noise = (SHARED_LUCK * shared_noise).max(walked.noise);
        let walked = Bundle { noise: shared_noise, ..walked };
        done = done.with(rel);
        // A query that turns out to have more rows takes longer, and is worth more.
        let more = (earned(walked.weight) - earned(prior.rows)).min(USUAL_BUDGET - granted).max(0.0);
        (granted, walk.budget) = (granted + more, walk.budget + more);
        if walked.weight > 0.0 {
            found.push((done, prior, blend(walked, prior)));
        } else if walk.is_complete {
            // Nothing is left of the rows that it started with. Any result comes from rows that the sample lacks.
            found.push((done, prior, blend(Bundle { weight: 0.0, noise: if is_certain { 0.0 } else { 1.0 } }, prior)));
        }
    }
    found
}
