//! Carries real rows through a query's joins by index look-ups, where samples alone would miss them.
//!
//! It starts from the rows of the most selective table and adds one table at a time, as Wander Join does (Li, Wu, Yi
//! and Zhao, 2016), but all walks advance together. Rows that agree on every column still needed are merged into one
//! with their summed weight, so a join that multiplies rows multiplies no work. While the budget covers every row the
//! count is exact. Otherwise the heaviest are followed first, by priority sampling, and each step stops once its
//! confidence interval is narrow enough. The walk ends when the interval has become too wide to say anything.

use super::{Estimate, Estimates, JoinQuestion, Sources};
use crate::graph::{Graph, JoinKind};
use crate::relset::RelSet;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// What each part of a look-up takes, in nanoseconds. They only apportion the budget, so the result is repeatable.
pub const DESCENT: f64 = 1000.0;
pub const ENTRY: f64 = 16.0;
pub const FETCH: f64 = 330.0;

/// The share of the query's expected time that a walk may take.
pub const SHARE_OF_QUERY: f64 = 0.12;

/// In nanoseconds. More adds little.
pub const MAX_BUDGET: f64 = 7e6;

/// What each table may take in any query. It is less than the server's own search spends on one.
const PER_TABLE: f64 = 60_000.0;

/// The relative variance of a result that one sampled row would stand for. Samples favour the rows that join, so
/// they hold more of a result than their size suggests.
const FEW_SAMPLED: f64 = 0.25;

/// Opening a table and its index, and compiling its conditions.
const STEP: f64 = 17_000.0;

/// A step stops at this relative variance: a 95% interval of about 15% either way.
const GOOD_ENOUGH: f64 = 0.005;

/// The variance of the logarithm of a synopsis's estimate, at most.
const PRIOR_VARIANCE: f64 = 2.0;

/// An estimate with less variance than this is within a factor of 2 most of the time, and a walk would add little.
const WORTH_CHECKING: f64 = 0.3;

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

/// How a table can be added to `done` by itself, if at all.
fn kind_of_step(graph: &Graph, done: RelSet, rel: usize) -> Option<JoinKind> {
    let mut around =
        graph.specials.iter().filter(|join| join.written_right.contains(rel) || join.kind == JoinKind::Full);
    match (around.next(), around.next()) {
        (None, _) => Some(JoinKind::Inner),
        (Some(join), None)
            if join.kind != JoinKind::Full
                && join.written_right == RelSet::single(rel)
                && join.min_left.is_subset(done) =>
        {
            Some(join.kind)
        }
        _ => None,
    }
    .filter(|_| graph.relations[rel].lateral.is_empty())
}

/// Whether a walk may start at a table: it must not be on the far side of a special join.
pub fn can_start(graph: &Graph, rel: usize) -> bool {
    kind_of_step(graph, RelSet::EMPTY, rel) == Some(JoinKind::Inner)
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
    /// Whether every row that the walk started with has been followed to the end.
    is_complete: bool,
    rng: SmallRng,
}

impl Walk<'_> {
    /// Joins one more table within `allowance`, and returns the join's rows.
    fn step(&mut self, kind: JoinKind, share: f64, allowance: f64) -> Option<Bundle> {
        let mut rows: Vec<(f64, Tuple, Bundle)> = std::mem::take(&mut self.rows)
            .into_iter()
            .map(|(tuple, bundle)| (bundle.weight / (1.0 - self.rng.random::<f64>()), tuple, bundle))
            .collect();
        rows.sort_by(|a, b| b.0.total_cmp(&a.0));
        // Per row followed: where its results end, what each stands for, the chance that it was fetched, and
        // how much that chance matters.
        let (mut followed, mut out, mut spent, mut seen) = (Vec::new(), Vec::new(), 0.0, Total::default());
        for (at, (_, tuple, _)) in rows.iter().enumerate() {
            let is_precise = at >= 100 && seen.bundle().noise < GOOD_ENOUGH && seen.sum > 0.0;
            if spent >= allowance || (is_precise && (rows.len() - at) as f64 * spent / at as f64 > allowance / 4.0) {
                break;
            }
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

/// The variance of an estimate's logarithm. A synopsis's own measure of doubt misses what lies in the rows that it
/// lacks, so it is taken several times over.
fn variance_of(estimate: Estimate) -> f64 {
    (5.0 * ((estimate.high - 2.0) / estimate.rows).max(1.0).ln().powi(2)).clamp(1e-3, PRIOR_VARIANCE)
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

/// The order to walk in: always the table that leaves the fewest rows. Each step has the estimate for its result.
fn route(
    graph: &Graph,
    estimates: &mut dyn Estimates,
    ground: &dyn Ground,
    start: usize,
) -> Vec<(usize, JoinKind, Estimate)> {
    let (neighbours, mut done) = (graph.neighbours(), RelSet::single(start));
    let next = || {
        let candidates = done.iter().map(|rel| neighbours[rel]).collect::<RelSet>() - done;
        let steps = candidates
            .iter()
            .filter_map(|rel| Some((rel, kind_of_step(graph, done, rel)?)))
            .filter(|&(rel, _)| ground.can_add(done, rel));
        let sized = steps.map(|(rel, kind)| {
            let right = RelSet::single(rel);
            (
                rel,
                kind,
                estimates.join(&JoinQuestion {
                    left: done,
                    right,
                    kind,
                    complete: true,
                    conditions: &graph.conditions(done, right),
                }),
            )
        });
        sized.min_by(|a, b| a.2.rows.total_cmp(&b.2.rows)).inspect(|step| done = done.with(step.0))
    };
    std::iter::from_fn(next).collect()
}

/// Walks from `start`, in a query whose scans take `scans` nanoseconds. Returns each set on the way, with the
/// estimate that `estimates` has for it and the one to use instead.
pub fn walk(
    graph: &Graph,
    estimates: &mut dyn Estimates,
    ground: &mut dyn Ground,
    start: usize,
    scans: f64,
) -> Vec<(RelSet, Estimate, Estimate)> {
    let mut route = route(graph, estimates, ground, start);
    // A result of few rows has had even fewer in the samples, and all that is built on it shares the doubt.
    let (mut coarsest, mut doubt) = (ground.unsampled_per_row(start), 0.0_f64);
    for (rel, _, prior) in &mut route {
        coarsest = coarsest.max(ground.unsampled_per_row(*rel));
        doubt = doubt.max(FEW_SAMPLED * coarsest / prior.rows).min(1.0);
        prior.high = prior.high.max(2.0 + prior.rows * (2.0 * doubt.sqrt()).exp());
    }
    route.truncate(route.iter().rposition(|step| variance_of(step.2) >= WORTH_CHECKING).map_or(0, |last| last + 1));
    let earned = |rows: f64| SHARE_OF_QUERY * rows.min(MAX_BUDGET / DESCENT) * DESCENT;
    let mut granted = (SHARE_OF_QUERY * scans
        + PER_TABLE * route.len() as f64
        + route.iter().map(|step| earned(step.2.rows)).sum::<f64>())
    .min(MAX_BUDGET);
    let Some(rows) = (!route.is_empty()).then(|| ground.start(start, (granted / DESCENT) as usize)).flatten() else {
        return Vec::new();
    };
    let is_certain = rows.iter().all(|(_, bundle)| bundle.noise == 0.0);
    let mut walk =
        Walk { ground, rows: merged(rows), budget: granted, is_complete: true, rng: SmallRng::seed_from_u64(0) };
    let (mut done, mut found) = (RelSet::single(start), Vec::new());
    for (at, &(rel, kind, prior)) in route.iter().enumerate() {
        if walk.budget < STEP || walk.rows.is_empty() {
            break;
        }
        let allowance = walk.budget / ((route.len() - at) as f64).sqrt();
        let Some(walked) = walk.ground.begin(done, rel, kind).and_then(|share| walk.step(kind, share, allowance))
        else {
            break;
        };
        done = done.with(rel);
        // A query that turns out to have more rows takes longer, and is worth more.
        let more = (earned(walked.weight) - earned(prior.rows)).clamp(0.0, MAX_BUDGET - granted);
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
