//! `run`: takes each query through every planner in turn.

mod answer;
mod difference;
mod page;
mod plot;
mod report;

use crate::output::{self, Json};
use crate::planner::{Planner, Setting, Settings, Side, parse_setting};
use crate::workload::{Query, Workload};
use crate::{input, server, stats};
use answer::Answer;
use anyhow::{Context, Result, ensure};
use report::{Outcome, Report};
use std::num::NonZeroUsize;
use std::path::PathBuf;

/// How often a statement runs under the guard before it is timed.
const GUARD_RUNS: usize = 10;
const DEFAULT_REPEATS: usize = 3;
/// Some 500 runs of a statement of 0.1 ms, whose median then repeats to within about 1%.
const DEFAULT_MIN_MS: f64 = 50.0;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    workload: Workload,
    /// Run nothing: report row estimates and planning time
    #[arg(long)]
    estimates_only: bool,
    /// Run only queries of at least this many tables; the others are just estimated
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_tables: usize,
    /// Run only queries whose true count is at most this; the others are just estimated
    #[arg(long, value_name = "N", default_value = "1e8")]
    max_rows: f64,
    /// How often to run each query at least [default: 3]
    #[arg(long, value_name = "N")]
    repeats: Option<NonZeroUsize>,
    /// Repeat a short query until a planner has spent this many milliseconds on it [default: 50, or 0 with --repeats]
    #[arg(long, value_name = "MS")]
    min_time: Option<u32>,
    /// Have cardinal.guard on, and run each query ten times before timing it
    #[arg(long)]
    guard: bool,
    #[command(flatten)]
    settings: Settings,
    /// Also compare with stock under this setting; each use adds one more stock
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting)]
    also_stock: Vec<Setting>,
    /// Take stock's times from the JSON of an earlier run with the same settings
    #[arg(long, value_name = "FILE")]
    reuse_stock: Option<PathBuf>,
    /// Print a line for each query
    #[arg(long)]
    each: bool,
    #[command(flatten)]
    json: Json,
    /// Plot each query's time against stock's in this file
    #[arg(long, value_name = "FILE", value_parser = output::writable, conflicts_with = "estimates_only")]
    svg: Option<PathBuf>,
    /// Write the summary, the plot and each query's gain or loss to this file, as one HTML page
    #[arg(long, value_name = "FILE", value_parser = output::writable)]
    html: Option<PathBuf>,
}

impl Options {
    fn repeats(&self) -> usize {
        self.repeats.map_or(DEFAULT_REPEATS, NonZeroUsize::get)
    }

    /// `samples` holds each planner's times so far.
    fn has_spent_enough(&self, samples: &[Vec<f64>]) -> bool {
        let min_ms = self.min_time.map_or(if self.repeats.is_some() { 0.0 } else { DEFAULT_MIN_MS }, f64::from);
        samples.iter().any(|times| times.iter().sum::<f64>() >= min_ms)
    }
}

pub fn main(options: &Options) -> Result<()> {
    let (queries, database) = (options.workload.queries()?, &options.workload.db);
    let mut sides = vec![Side { guard: options.guard, ..options.settings.ours() }, options.settings.stock()];
    for (name, value) in &options.also_stock {
        sides.push(Side { name: format!("stock, {name}={value}"), ..options.settings.stock().with(name, value) });
    }
    let earlier = options.reuse_stock.as_ref().map(|path| {
        earlier_report(&input::read(path)?, options, &sides).with_context(|| format!("cannot reuse {}", path.display()))
    });
    let earlier = earlier.transpose()?;
    let mut planners = sides.iter().map(|side| side.connect(database)).collect::<Result<Vec<_>>>()?;
    let version = server::value(&mut planners[1].client, "SHOW server_version")?;

    let mut outcomes = Vec::new();
    for query in &queries {
        let mut outcome = Outcome::new(query, sides.len());
        if let Some(earlier) = &earlier {
            outcome.reuse_stock(&sides, earlier);
        }
        if let Err(error) = measure(query, &mut planners, options, &mut outcome) {
            outcome.problem = Some(format!("{error:#}"));
        }
        outcomes.push(outcome);
        output::progress(outcomes.len(), queries.len(), &query.id);
        // What was measured before a lost connection is still reported.
        if planners.iter().any(|planner| planner.client.is_closed()) {
            break;
        }
    }

    let report = Report::new(options.workload.name(), version, options.repeats(), sides, outcomes);
    report.print(options.each);
    options.json.write(&report)?;
    if let Some(path) = &options.svg {
        output::write(path, &plot::svg(&report.workload, &report.points()))?;
    }
    if let Some(path) = &options.html {
        output::write(path, &page::html(&report))?;
    }
    ensure!(report.queries.len() == queries.len(), "lost the connection after {} queries", report.queries.len());
    let problems = report.queries.iter().filter(|outcome| outcome.problem.is_some()).count();
    ensure!(problems == 0, "{problems} of {} queries failed or gave a wrong result", queries.len());
    Ok(())
}

fn earlier_report(text: &str, options: &Options, sides: &[Side]) -> Result<Report> {
    let report: Report = serde_json::from_str(text).context("it is no report of `run`")?;
    ensure!(report.workload == options.workload.name(), "it is a run of {}", report.workload);
    ensure!(report.planners.contains(&sides[1]), "stock had other settings or another timeout there");
    Ok(report)
}

fn measure(query: &Query, planners: &mut [Planner], options: &Options, outcome: &mut Outcome) -> Result<()> {
    let timed = query.timed_sql();
    for (i, (planner, measure)) in planners.iter_mut().zip(&mut outcome.measures).enumerate().rev() {
        let plan = planner.explain(&query.sql)?.context("planning timed out")?;
        measure.estimate = Some(plan.rows);
        // The first plan has warmed the connection's caches for this one.
        measure.planning_ms = planner.explain(&timed)?.map(|plan| plan.planning_ms);
        match i {
            0 => outcome.last_plan = Some(planner.last_plan()?),
            _ => outcome.tables = plan.tables.len(),
        }
    }
    let too_large = query.rows.is_some_and(|rows| rows as f64 > options.max_rows);
    if options.estimates_only || too_large || outcome.tables < options.min_tables {
        for measure in &mut outcome.measures {
            measure.forget_run();
        }
        return Ok(());
    }

    if options.guard {
        train_guard(&mut planners[0], &timed)?;
    }
    let columns = planners[1].client.prepare(&timed)?;
    let mut is_steady = true;
    let mut samples = vec![Vec::new(); planners.len()];
    for round in 0.. {
        let timed_out = outcome.measures.iter().any(|measure| measure.timed_out);
        if round >= options.repeats() && (timed_out || options.has_spent_enough(&samples)) {
            break;
        }
        // Whoever goes second finds the caches warmer, so the order rotates.
        for i in (0..planners.len()).map(|i| (i + round + 1) % outcome.measures.len()).collect::<Vec<_>>() {
            let measure = &mut outcome.measures[i];
            if measure.reused || measure.timed_out {
                continue;
            }
            let Some((rows, ms)) = planners[i].execute(&timed)? else {
                measure.timed_out = samples[i].is_empty();
                samples[i].push(options.settings.timeout_ms());
                continue;
            };
            samples[i].push(ms);
            if round < options.repeats() {
                let answer = if query.counted { Answer::of_count(&rows)? } else { Answer::of(rows, columns.columns()) };
                is_steady &= measure.answer.get_or_insert(answer.clone()) == &answer;
            }
        }
    }
    for (measure, samples) in outcome.measures.iter_mut().zip(&samples).filter(|(measure, _)| !measure.reused) {
        measure.run_ms = stats::typical_time(samples);
        measure.runs = samples.len();
    }
    if options.guard {
        outcome.last_plan = Some(planners[0].last_plan()?);
    }
    let agree = is_steady && outcome.answers_agree();
    if !agree && !query.counted {
        outcome.other_rows = Some(difference::explain(&timed, &mut planners[0])?);
        return Ok(());
    }
    ensure!(is_steady, "the result changes from run to run");
    outcome.check_answers()
}

fn train_guard(ours: &mut Planner, sql: &str) -> Result<()> {
    let mut timeouts = 0;
    for _ in 0..GUARD_RUNS {
        timeouts += usize::from(ours.execute(sql)?.is_none());
        // The guard has had one timeout to learn from.
        if timeouts == 2 {
            break;
        }
    }
    Ok(())
}
