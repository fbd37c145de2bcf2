//! Where a walk starts, in which order it adds the tables, and what it may spend.
//!
//! There are two kinds. A walk *from the rarest rows* finds a result that the samples miss. A walk *by look-ups* takes
//! a large table's sampled rows and fetches the one row that each leads to in every other table. It finds how filters
//! on large tables go together, which their samples cannot show because they share hardly any key.

use super::{DESCENT, DataSource, FETCH};
use crate::Rows;
use crate::estimate::{Estimate, Estimates, JoinQuestion, NEARLY_ALL, STALE_ROWS, spread_of};
use crate::graph::{Graph, JoinKind};
use crate::relset::RelSet;

/// The fraction of the query's expected time that a walk may take, up to the usual budget.
pub const FRACTION_OF_QUERY: f64 = 0.12;

/// In nanoseconds. More adds little, unless the tables are very large.
pub(super) const USUAL_BUDGET: f64 = 7e6;

/// Past that, a walk by look-ups gets this fraction of the query's time, up to these nanoseconds.
const FRACTION_OF_LONG_QUERY: f64 = 0.02;
pub const MAX_BUDGET: f64 = 3e7;

/// What a plan spends on each row of each of its joins, roughly.
const PER_JOINED_ROW: f64 = 300.0;

/// What each table may take in any query. It is less than the server's own search spends on one.
const PER_TABLE: f64 = 60_000.0;

/// The relative variance of a result that one sampled row would stand for. Samples favour the rows that join, so
/// they hold more of a result than their size suggests.
const FEW_SAMPLED: f64 = 0.25;

/// The variance of the logarithm of a synopsis's estimate, at most.
const PRIOR_VARIANCE: f64 = 2.0;

/// An estimate with less variance than this is within a factor of 2 most of the time, and a walk would add little.
const WORTH_CHECKING: f64 = 0.3;

/// Where a sampled row stands for more rows than this, a look-up seldom finds its row in the sample.
pub const COARSE: f64 = 15.0;

/// How many times too low an estimate may be that takes two tables' filters to be independent.
const INDEPENDENCE_SPREAD: f64 = 2.0;

/// A walk by look-ups is worth its while if this many of its rows are expected to reach the end.
const MIN_SURVIVORS: f64 = 4.0;
/// The least variance of a synopsis's estimate, so that even an exact count leaves a walk some say.
const MIN_PRIOR_VARIANCE: f64 = 1e-3;
/// A synopsis's own measure of its variance misses the rows that it lacks, so the squared logarithm of its spread is
/// taken this many times.
const PRIOR_MARGIN: f64 = 5.0;

/// A table that has rows to start from.
#[derive(Clone, Copy)]
pub struct Start {
    pub rel: usize,
    /// The rows that pass its filters, and how many of them are sampled.
    pub rows: Rows,
    pub sampled: usize,
}

#[derive(Clone, Copy)]
pub(super) struct RouteStep {
    pub rel: usize,
    pub kind: JoinKind,
    /// The samples' estimate for the join so far.
    pub prior: Estimate,
    /// The fraction of this step's rows that the last step will be left with, as far as that is planned for.
    pub surviving: f64,
}

pub struct Route {
    pub(super) start: usize,
    pub(super) steps: Vec<RouteStep>,
    /// In nanoseconds.
    pub(super) budget: f64,
    /// The fraction of the usual budgets that it gets.
    pub(super) effort: f64,
}

/// The fewer tables a query has, the fewer orders there are to get wrong, and the less a walk can win.
fn effort(graph: &Graph) -> f64 {
    const JOINS_FOR_FULL_EFFORT: f64 = 5.0;
    ((graph.relations.len() - 1) as f64 / JOINS_FOR_FULL_EFFORT).min(1.0)
}

/// How a table can be added to `done` by itself, if at all.
fn kind_of_step(graph: &Graph, done: RelSet, rel: usize) -> Option<JoinKind> {
    if !graph.relations[rel].lateral.is_empty() {
        return None;
    }
    let mut around =
        graph.specials.iter().filter(|join| join.written_right.contains(rel) || join.kind == JoinKind::Full);
    let Some(join) = around.next() else { return Some(JoinKind::Inner) };
    let is_whole_right_input = join.kind != JoinKind::Full && join.written_right == RelSet::single(rel);
    if around.next().is_some() || !is_whole_right_input || !join.min_left.is_subset(done) {
        return None;
    }
    Some(join.kind)
}

/// Whether a walk may start at a table: it must not be on the far side of a special join.
fn can_start(graph: &Graph, rel: usize) -> bool {
    kind_of_step(graph, RelSet::EMPTY, rel) == Some(JoinKind::Inner)
}

/// The variance of an estimate's logarithm.
pub(super) fn variance_of(estimate: Estimate) -> f64 {
    let spread = ((estimate.high - STALE_ROWS) / estimate.rows).max(1.0);
    (PRIOR_MARGIN * spread.ln().powi(2)).clamp(MIN_PRIOR_VARIANCE, PRIOR_VARIANCE)
}

/// The budget that a join of so many rows adds.
pub(super) fn earned(rows: Rows) -> f64 {
    FRACTION_OF_QUERY * (rows.get() * DESCENT).min(USUAL_BUDGET)
}

/// The tables that each row of `start` leads to one row of at most, and `start` itself.
fn looked_up_from(graph: &Graph, start: usize) -> RelSet {
    let mut reached = RelSet::single(start);
    loop {
        let supplied = graph.edges.iter().filter(|edge| edge.terms.iter().any(|term| term.rels.is_subset(reached)));
        let unique = supplied.flat_map(|edge| &edge.terms).filter(|term| term.unique);
        match unique.map(|term| term.rels).collect::<RelSet>() | reached {
            same if same == reached => return reached,
            more => reached = more,
        }
    }
}

/// The order to walk the `allowed` tables in: always the one that leaves the fewest rows.
fn steps(
    graph: &Graph,
    estimates: &mut dyn Estimates,
    source: &dyn DataSource,
    start: usize,
    allowed: impl Fn(RelSet, usize) -> bool,
) -> Vec<RouteStep> {
    let (neighbours, mut done) = (graph.neighbours(), RelSet::single(start));
    let next = || {
        let candidates = done.iter().map(|rel| neighbours[rel]).collect::<RelSet>() - done;
        let steps = candidates
            .iter()
            .filter_map(|rel| Some((rel, kind_of_step(graph, done, rel)?)))
            .filter(|&(rel, _)| allowed(done, rel) && source.can_add(done, rel));
        let sized = steps.map(|(rel, kind)| {
            let (right, complete) = (RelSet::single(rel), true);
            let conditions = &graph.conditions(done, right);
            let prior = estimates.join(&JoinQuestion { left: done, right, kind, complete, conditions });
            RouteStep { rel, kind, prior, surviving: 1.0 }
        });
        let smallest = sized.min_by(|a, b| a.prior.rows.get().total_cmp(&b.prior.rows.get()))?;
        done = done.with(smallest.rel);
        Some(smallest)
    };
    std::iter::from_fn(next).collect()
}

fn joined_rows(steps: &[RouteStep]) -> Rows {
    steps.iter().map(|step| step.prior.rows).sum()
}

fn rarest(graph: &Graph, starts: &[Start]) -> Option<usize> {
    starts
        .iter()
        .filter(|start| can_start(graph, start.rel))
        .min_by(|a, b| a.rows.get().total_cmp(&b.rows.get()))
        .map(|it| it.rel)
}

impl Route {
    /// `scans` is what the query's scans take, in nanoseconds.
    pub fn from_rarest(
        graph: &Graph,
        estimates: &mut dyn Estimates,
        source: &dyn DataSource,
        starts: &[Start],
        scans: f64,
    ) -> Option<Route> {
        let start = rarest(graph, starts)?;
        let mut steps = steps(graph, estimates, source, start, |_, _| true);
        // A result of few rows has had even fewer in the samples, and all that is built on it shares the variance.
        let (mut coarsest, mut variance) = (source.unsampled_per_row(start), 0.0_f64);
        for RouteStep { rel, prior, .. } in &mut steps {
            coarsest = coarsest.max(source.unsampled_per_row(*rel));
            variance = variance.max(FEW_SAMPLED * coarsest / prior.rows.get()).min(1.0);
            prior.high = prior.high.max(STALE_ROWS + prior.rows * spread_of(variance));
        }
        steps.truncate(steps.iter().rposition(|step| variance_of(step.prior) >= WORTH_CHECKING)? + 1);
        let joins: f64 = steps.iter().map(|step| PER_TABLE + earned(step.prior.rows)).sum();
        let effort = effort(graph);
        Some(Route { start, steps, budget: (effort * (FRACTION_OF_QUERY * scans + joins)).min(USUAL_BUDGET), effort })
    }

    /// The walk by look-ups that brings the most rows through the most tables. `filtered` are those with filters.
    pub fn by_look_ups(
        graph: &Graph,
        estimates: &mut dyn Estimates,
        source: &dyn DataSource,
        all_starts: &[Start],
        filtered: RelSet,
        scans: f64,
    ) -> Option<Route> {
        let coarse: RelSet = (0..graph.relations.len()).filter(|&rel| source.unsampled_per_row(rel) > COARSE).collect();
        let starts = all_starts.iter().filter(|start| coarse.contains(start.rel) && can_start(graph, start.rel));
        let mut reaching: Vec<(&Start, RelSet)> =
            starts.map(|start| (start, looked_up_from(graph, start.rel))).collect();
        let most = reaching.iter().map(|(_, reached)| reached.len()).max()?;
        reaching.retain(|&(_, reached)| {
            reached.len() == most && (reached & coarse).len() > 1 && reached.overlaps(filtered)
        });
        let is_look_up = |done: RelSet, rel: usize| {
            let supplied = graph.edges.iter().filter(|edge| edge.terms.iter().any(|term| term.rels.is_subset(done)));
            supplied.flat_map(|edge| &edge.terms).any(|term| term.unique && term.rels == RelSet::single(rel))
        };
        if reaching.is_empty() {
            return None;
        }
        let rarest = rarest(graph, all_starts)?;
        let from_rarest = joined_rows(&steps(graph, estimates, source, rarest, |_, _| true));
        let routes = reaching.into_iter().filter_map(|(start, _)| {
            let mut steps = steps(graph, estimates, source, start.rel, is_look_up);
            // The last tables add nothing if they neither filter nor lose rows.
            let mut before = std::iter::once(start.rows).chain(steps.iter().map(|step| step.prior.rows));
            let drops: Vec<bool> = steps
                .iter()
                .map(|step| before.next().is_some_and(|rows| step.prior.rows < rows * NEARLY_ALL))
                .collect();
            steps.truncate((0..steps.len()).rposition(|at| drops[at] || filtered.contains(steps[at].rel))? + 1);
            if !steps.iter().any(|step| coarse.contains(step.rel)) {
                return None;
            }
            let last = steps.last()?.prior.rows;
            // The server's own cost of the scans rests on its own rows, which are often far too few.
            let time = scans.max(PER_JOINED_ROW * from_rarest.min(start.rows + joined_rows(&steps)).get());
            let effort = effort(graph);
            let budget = (effort * FRACTION_OF_QUERY * time)
                .min(USUAL_BUDGET)
                .max(FRACTION_OF_LONG_QUERY * time)
                .min(MAX_BUDGET);
            for step in &mut steps {
                step.surviving = (last / step.prior.rows).min(1.0);
                step.prior.high = step.prior.high.max(STALE_ROWS + step.prior.rows * INDEPENDENCE_SPREAD);
            }
            let followed = (start.sampled as f64).min(budget / (DESCENT + FETCH) / (steps.len() as f64).sqrt());
            Some((followed * (last / start.rows).min(1.0), Route { start: start.rel, steps, budget, effort }))
        });
        routes.filter(|(survivors, _)| *survivors >= MIN_SURVIVORS).max_by(|a, b| a.0.total_cmp(&b.0)).map(|it| it.1)
    }

    /// The tables that it passes.
    pub fn tables(&self) -> RelSet {
        self.steps.iter().map(|step| step.rel).collect::<RelSet>().with(self.start)
    }
}
