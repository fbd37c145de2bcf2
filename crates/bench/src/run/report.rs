//! What a run measured, and its summary. These structs are the JSON format too.

use super::answer::Answer;
use super::plot::Point;
use crate::planner::{LastPlan, Side};
use crate::stats::{geometric_mean, median, percentile, q_error};
use crate::workload::{Query, Skipped};
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// A query has regressed when it is slower by this factor and this many milliseconds. Less is within the noise.
const REGRESSION_RATIO: f64 = 1.2;
const REGRESSION_MS: f64 = 2.0;

pub fn regressed(ours_ms: f64, stock_ms: f64) -> bool {
    ours_ms > stock_ms * REGRESSION_RATIO && ours_ms > stock_ms + REGRESSION_MS
}

/// One query under one planner.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Measure {
    pub estimate: Option<f64>,
    pub planning_ms: Option<f64>,
    /// Planning and execution, as the client sees them; the timeout if that struck.
    pub run_ms: Option<f64>,
    /// The processor time of the backend and its workers, per run.
    pub cpu_ms: Option<f64>,
    /// How often it was timed.
    #[serde(default)]
    pub runs: usize,
    pub timed_out: bool,
    /// Whether the time and the answer come from an earlier run.
    pub reused: bool,
    pub answer: Option<Answer>,
}

impl Measure {
    pub fn forget_run(&mut self) {
        *self = Measure { estimate: self.estimate, planning_ms: self.planning_ms, ..Measure::default() };
    }
}

/// One query under all planners.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub id: String,
    pub sql: String,
    pub tables: usize,
    /// How many of the recorded executions it stands for.
    pub calls: Option<f64>,
    /// The workload's true count, or else the one that the planners agree on.
    pub rows: Option<u64>,
    pub last_plan: Option<LastPlan>,
    /// In the order of the report's planners.
    pub measures: Vec<Measure>,
    /// Why the planners may return different rows, where they did.
    pub other_rows: Option<String>,
    pub problem: Option<String>,
}

impl Outcome {
    pub fn new(query: &Query, planners: usize) -> Outcome {
        let (id, sql, measures) = (query.id.clone(), query.sql.clone(), vec![Measure::default(); planners]);
        let Query { rows, calls, .. } = *query;
        Outcome { id, sql, tables: 0, calls, rows, last_plan: None, measures, other_rows: None, problem: None }
    }

    pub fn reuse_stock(&mut self, sides: &[Side], earlier: &Report) {
        let Some(old) = earlier.queries.iter().find(|old| old.sql == self.sql && old.problem.is_none()) else { return };
        for (side, measure) in sides.iter().zip(&mut self.measures).skip(1) {
            let mut pairs = earlier.planners.iter().zip(&old.measures);
            if let Some((_, old)) = pairs.find(|(other, old)| *other == side && old.run_ms.is_some()) {
                *measure = Measure { reused: true, ..old.clone() };
            }
        }
    }

    pub fn answers_agree(&self) -> bool {
        let answers: Vec<_> = self.measures.iter().filter_map(|measure| measure.answer.as_ref()).collect();
        answers.windows(2).all(|pair| pair[0] == pair[1])
    }

    pub fn check_answers(&mut self) -> Result<()> {
        let answers: Vec<_> = self.measures.iter().filter_map(|measure| measure.answer.as_ref()).collect();
        let Some(first) = answers.first() else { return Ok(()) };
        let counts: Vec<_> = answers.iter().map(|answer| answer.rows).collect();
        ensure!(self.answers_agree(), "the planners return different rows (counts {counts:?})");
        let rows = *self.rows.get_or_insert(first.rows);
        ensure!(rows == first.rows, "it returns {} rows, but the workload says {rows}", first.rows);
        Ok(())
    }

    pub fn q_error(&self, planner: usize) -> Option<f64> {
        Some(q_error(self.measures[planner].estimate?, self.rows? as f64))
    }

    /// Our time and that planner's. The time of a wrong result means nothing.
    pub fn times(&self, planner: usize) -> Option<(f64, f64)> {
        self.measures[0].run_ms.zip(self.measures[planner].run_ms).filter(|_| self.problem.is_none())
    }
}

/// One planner over the workload. The comparisons are of pg_cardinal against it, and absent from its own summary.
#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub planner: String,
    pub q_error_p50: Option<f64>,
    pub q_error_p90: Option<f64>,
    pub q_error_p99: Option<f64>,
    pub q_error_max: Option<f64>,
    pub median_planning_ms: Option<f64>,
    pub queries_run: usize,
    pub total_run_ms: f64,
    pub total_cpu_ms: Option<f64>,
    pub timeouts: usize,
    pub reused: usize,
    pub speed_up: Option<f64>,
    pub regressions: Option<usize>,
    pub worst_regression: Option<f64>,
    /// The greatest ratio of our time to this planner's, however short the query.
    pub worst_ratio: Option<f64>,
    pub most_added_ms: Option<f64>,
}

impl Summary {
    fn new(planner: usize, name: &str, queries: &[Outcome]) -> Summary {
        let q_error = |fraction| percentile(queries.iter().filter_map(|query| query.q_error(planner)), fraction);
        let measures = || queries.iter().map(|query| &query.measures[planner]);
        let times: Vec<_> = queries.iter().filter_map(|query| query.times(planner)).collect();
        let losses = || times.iter().filter(|(ours, stock)| regressed(*ours, *stock)).map(|(ours, stock)| ours / stock);
        let compared = planner > 0 && !times.is_empty();
        Summary {
            planner: name.into(),
            q_error_p50: q_error(0.5),
            q_error_p90: q_error(0.9),
            q_error_p99: q_error(0.99),
            q_error_max: q_error(1.0),
            median_planning_ms: median(measures().filter_map(|measure| measure.planning_ms)),
            queries_run: times.len(),
            total_run_ms: times.iter().map(|times| times.1).sum(),
            total_cpu_ms: (queries.iter().filter(|query| query.times(planner).is_some()))
                .map(|query| query.measures[planner].cpu_ms)
                .sum(),
            timeouts: measures().filter(|measure| measure.timed_out).count(),
            reused: measures().filter(|measure| measure.reused).count(),
            speed_up: geometric_mean(times.iter().map(|(ours, stock)| stock / ours)).filter(|_| compared),
            regressions: compared.then(|| losses().count()),
            worst_regression: losses().reduce(f64::max),
            worst_ratio: times.iter().map(|(ours, stock)| ours / stock).reduce(f64::max).filter(|_| compared),
            most_added_ms: times.iter().map(|(ours, stock)| ours - stock).reduce(f64::max).filter(|_| compared),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub workload: String,
    server_version: String,
    repeats: usize,
    /// pg_cardinal, then stock, then stock's variants.
    pub planners: Vec<Side>,
    pub summary: Vec<Summary>,
    pub planned_by_cardinal: usize,
    pub queries: Vec<Outcome>,
    #[serde(default)]
    pub skipped: Vec<Skipped>,
}

impl Report {
    pub fn new(workload: String, version: String, repeats: usize, planners: Vec<Side>, queries: Vec<Outcome>) -> Self {
        let summary = planners.iter().enumerate().map(|(i, side)| Summary::new(i, &side.name, &queries)).collect();
        let planned_by_cardinal = queries.iter().flat_map(|query| &query.last_plan).filter(|last| last.planned).count();
        let skipped = Vec::new();
        Report { workload, server_version: version, repeats, planners, summary, planned_by_cardinal, queries, skipped }
    }

    pub fn points(&self) -> Vec<Point> {
        let point = |query: &Outcome| {
            let (ours_ms, stock_ms) = query.times(1)?;
            Some(Point { id: query.id.clone(), ours_ms, stock_ms, regressed: regressed(ours_ms, stock_ms) })
        };
        self.queries.iter().filter_map(point).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(ours_ms: f64, stock_ms: f64) -> Outcome {
        let measures = [ours_ms, stock_ms].map(|ms| Measure { run_ms: Some(ms), ..Measure::default() }).into();
        Outcome { measures, ..Outcome::new(&Query::new("q", "SELECT"), 2) }
    }

    #[test]
    fn a_regression_is_slower_by_both_a_factor_and_a_margin() {
        let queries = [outcome(2.0, 0.5), outcome(110.0, 100.0), outcome(30.0, 10.0), outcome(1.0, 13.2 * 16.0)];
        let summary = Summary::new(1, "stock", &queries);
        assert_eq!((summary.regressions, summary.worst_regression), (Some(1), Some(3.0)));
        assert!((summary.speed_up.unwrap() - 2.0).abs() < 1e-9);
    }

    #[test]
    fn planners_that_disagree_are_a_failure() {
        let mut query = outcome(1.0, 1.0);
        for (measure, count) in query.measures.iter_mut().zip(["3", "4"]) {
            measure.answer = Answer::of_count(&vec![vec![Some(count.into())]]).ok();
        }
        assert!(query.check_answers().unwrap_err().to_string().contains("different rows (counts [3, 4])"));
    }
}
