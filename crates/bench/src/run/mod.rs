//! `run`: takes each query through every planner in turn.

mod answer;
mod difference;
mod page;
mod plot;
mod report;
mod text;

use crate::cpu::Backend;
use crate::output::{self, Json};
use crate::planner::{GUARD_RUNS, Planner, Setting, Settings, Side, parse_setting};
use crate::workload::{Queries, Query, Skipped, Workload};
use crate::{input, server, stats};
use answer::Answer;
use anyhow::{Context, Result, ensure};
use report::{Outcome, Report};
use std::num::NonZeroUsize;
use std::path::PathBuf;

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
    let (Queries { usable: queries, mut skipped }, database) = (options.workload.queries()?, &options.workload.db);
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

    let backends: Vec<_> = planners.iter_mut().map(|planner| Backend::of(database, &mut planner.client)).collect();

    let mut outcomes = Vec::new();
    for (done, query) in queries.iter().enumerate() {
        for planner in &mut planners {
            planner.setup.clone_from(&query.setup);
        }
        let mut outcome = Outcome::new(query, sides.len());
        if let Some(earlier) = &earlier {
            outcome.reuse_stock(&sides, earlier);
        }
        let result = measure(query, &mut planners, &backends, options, &mut outcome);
        outcome.problem = result.err().map(|error| format!("{error:#}"));
        match outcome.problem.as_ref().and_then(|_| stock_failure(query, &mut planners[1], !options.estimates_only)) {
            Some(reason) => skipped.push(Skipped { id: query.id.clone(), sql: query.sql.clone(), reason }),
            None => outcomes.push(outcome),
        }
        output::progress(done + 1, queries.len(), &query.id);
        // What was measured before a lost connection is still reported.
        if planners.iter().any(|planner| planner.client.is_closed()) {
            break;
        }
    }

    let mut report = Report::new(options.workload.name(), version, options.repeats(), sides, outcomes);
    report.skipped = skipped;
    report.print(options.each);
    options.json.write(&report)?;
    if let Some(path) = &options.svg {
        output::write(path, &plot::svg(&report.workload, &report.points()))?;
    }
    if let Some(path) = &options.html {
        output::write(path, &page::html(&report))?;
    }
    let is_connected = planners.iter().all(|planner| !planner.client.is_closed());
    ensure!(is_connected, "lost the connection after {} queries", report.queries.len());
    ensure!(!report.queries.is_empty(), "every statement was skipped; a server log has the values of parameters");
    let problems = report.queries.iter().filter(|outcome| outcome.problem.is_some()).count();
    ensure!(problems == 0, "{problems} of {} queries failed or gave a wrong result", queries.len());
    Ok(())
}

/// A recorded statement may fail whoever plans it, as one does that read a temporary table.
fn stock_failure(query: &Query, stock: &mut Planner, runs: bool) -> Option<String> {
    if query.calls.is_none() || stock.client.is_closed() {
        return None;
    }
    let error = stock.explain(&query.sql).and_then(|_| runs.then(|| stock.execute(&query.sql)).transpose()).err()?;
    let message = error.downcast_ref().and_then(postgres::Error::as_db_error)?.message();
    Some(format!("it fails under stock too: {message}"))
}

fn earlier_report(text: &str, options: &Options, sides: &[Side]) -> Result<Report> {
    let report: Report = serde_json::from_str(text).context("it is no report of `run`")?;
    ensure!(report.workload == options.workload.name(), "it is a run of {}", report.workload);
    ensure!(report.planners.contains(&sides[1]), "stock had other settings or another timeout there");
    Ok(report)
}

fn measure(
    query: &Query,
    planners: &mut [Planner],
    backends: &[Option<Backend>],
    options: &Options,
    outcome: &mut Outcome,
) -> Result<()> {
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
    let columns = planners[1].describe(&timed)?;
    let mut is_steady = true;
    let mut samples = vec![Vec::new(); planners.len()];
    let mut cpu_samples = samples.clone();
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
            let cpu_time = |planner: &mut Planner| backends[i]?.cpu_time(&mut planner.client);
            let before = cpu_time(&mut planners[i]);
            let executed = planners[i].execute(&timed)?;
            cpu_samples[i].extend(cpu_time(&mut planners[i]).zip(before).map(|(after, before)| after.since(before)));
            let Some((rows, ms)) = executed else {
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
    for (i, measure) in outcome.measures.iter_mut().enumerate().filter(|(_, measure)| !measure.reused) {
        measure.run_ms = stats::typical_time(&samples[i]);
        // The clock advances in steps, which even out only in the mean.
        measure.cpu_ms = stats::mean(&cpu_samples[i]);
        measure.runs = samples[i].len();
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
