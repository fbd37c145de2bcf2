//! `run`: takes each query through every planner in turn.

mod answer;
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
    /// How often to run each query; the best time counts
    #[arg(long, value_name = "N", default_value = "3")]
    repeats: NonZeroUsize,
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

pub fn main(options: &Options) -> Result<()> {
    let (queries, database) = (options.workload.queries()?, &options.workload.db);
    let mut sides = vec![options.settings.ours(), options.settings.stock()];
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

    let report = Report::new(options.workload.name(), version, options.repeats.get(), sides, outcomes);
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

    let columns = planners[1].client.prepare(&timed)?;
    for round in 0..options.repeats.get() {
        // Whoever goes second finds the caches warmer, so the order rotates.
        for i in (0..planners.len()).map(|i| (i + round + 1) % outcome.measures.len()).collect::<Vec<_>>() {
            let measure = &mut outcome.measures[i];
            if measure.reused || measure.timed_out {
                continue;
            }
            let Some((rows, ms)) = planners[i].execute(&timed)? else {
                measure.timed_out = measure.run_ms.is_none();
                stats::keep_best(&mut measure.run_ms, options.settings.timeout_ms());
                continue;
            };
            stats::keep_best(&mut measure.run_ms, ms);
            let answer = if query.counted { Answer::of_count(&rows)? } else { Answer::of(rows, columns.columns()) };
            ensure!(measure.answer.get_or_insert(answer.clone()) == &answer, "the result changes from run to run");
        }
    }
    outcome.check_answers()
}
