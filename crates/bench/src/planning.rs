//! `planning`: planning time of queries that the connection has not seen.
//!
//! A warm connection has planned every second query of the workload and is timed on the others, then the halves swap.
//! A new connection is timed on its first query.

use crate::output::{self, Json, number};
use crate::planner::{Plan, Planner, Settings};
use crate::stats::{keep_best, median};
use crate::workload::{Query, Workload};
use anyhow::{Context, Result, ensure};
use serde::Serialize;
use std::collections::HashSet;
use std::num::NonZeroUsize;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    workload: Workload,
    /// How often to measure, each time on fresh connections; the best time counts
    #[arg(long, value_name = "N", default_value = "3")]
    repeats: NonZeroUsize,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    json: Json,
}

/// Stock's time grows steeply from 7 tables, and from 11 it is about to turn to its genetic search.
const GROUPS: [(&str, usize, usize); 4] = [("1", 0, 1), ("2-6", 2, 6), ("7-10", 7, 10), ("11+", 11, usize::MAX)];

/// Times are pg_cardinal's, then stock's.
#[derive(Default, Serialize)]
struct Timing {
    id: String,
    tables: usize,
    distinct_tables: usize,
    planned: bool,
    warm_ms: [Option<f64>; 2],
    new_connection_ms: [Option<f64>; 2],
}

#[derive(Serialize)]
struct Group {
    tables: &'static str,
    queries: usize,
    cardinal_ms: Option<f64>,
    stock_ms: Option<f64>,
    added_ms: Option<f64>,
    ratio: Option<f64>,
}

fn plan(planner: &mut Planner, query: &Query) -> Result<Plan> {
    planner.setup.clone_from(&query.setup);
    planner.explain(&query.timed_sql()).and_then(|plan| plan.context("planning timed out")).context(query.id.clone())
}

fn measure(options: &Options, queries: &[Query]) -> Result<Vec<Timing>> {
    let (sides, database) = ([options.settings.ours(), options.settings.stock()], &options.workload.db);
    let mut timings: Vec<_> =
        queries.iter().map(|query| Timing { id: query.id.clone(), ..Timing::default() }).collect();
    let mut done = 0;
    for half in (0..2 * options.repeats.get()).map(|pass| pass % 2) {
        let mut warm = [sides[0].connect(database)?, sides[1].connect(database)?];
        for query in queries.iter().skip(1 - half).step_by(2) {
            warm.iter_mut().try_for_each(|planner| plan(planner, query).map(drop))?;
        }
        for (query, timing) in queries.iter().zip(&mut timings).skip(half).step_by(2) {
            keep_best(&mut timing.warm_ms[0], plan(&mut warm[0], query)?.planning_ms);
            timing.planned = warm[0].last_plan()?.planned;
            let stock = plan(&mut warm[1], query)?;
            keep_best(&mut timing.warm_ms[1], stock.planning_ms);
            timing.tables = stock.tables.len();
            timing.distinct_tables = stock.tables.iter().collect::<HashSet<_>>().len();
        }
        for (query, timing) in queries.iter().zip(&mut timings).skip(half).step_by(2) {
            for (side, best) in sides.iter().zip(&mut timing.new_connection_ms) {
                keep_best(best, plan(&mut side.connect(database)?, query)?.planning_ms);
            }
            done += 1;
            output::progress(done, queries.len() * options.repeats.get(), &query.id);
        }
    }
    Ok(timings)
}

pub fn main(options: &Options) -> Result<()> {
    let queries = options.workload.queries()?.usable;
    ensure!(queries.len() >= 2, "this needs two queries or more: one half warms the connection for the other");
    let timings = measure(options, &queries)?;

    let group = |(tables, least, most)| {
        let members = timings.iter().filter(|timing| (least..=most).contains(&timing.tables));
        let times: Vec<_> = members.filter_map(|timing| timing.warm_ms[0].zip(timing.warm_ms[1])).collect();
        let of = |value: fn(f64, f64) -> f64| median(times.iter().map(|&(ours, stock)| value(ours, stock)));
        let (cardinal_ms, stock_ms) = (of(|ours, _| ours), of(|_, stock| stock));
        let (added_ms, ratio) = (of(|ours, stock| ours - stock), of(|ours, stock| ours / stock));
        Group { tables, queries: times.len(), cardinal_ms, stock_ms, added_ms, ratio }
    };
    let groups: Vec<_> = GROUPS.map(group).into_iter().filter(|group| group.queries > 0).collect();
    // What the first query costs beyond a warm one, less what it costs stock.
    let per_table = median(timings.iter().filter_map(|timing| {
        let extra = |i: usize| Some(timing.new_connection_ms[i]? - timing.warm_ms[i]?);
        Some((extra(0)? - extra(1)?) / timing.distinct_tables.max(1) as f64)
    }));

    println!("{}: median planning time of unseen queries on a warm connection\n", options.workload.name());
    let row = |group: &Group| {
        let numbers = [group.cardinal_ms, group.stock_ms, group.added_ms, group.ratio].map(number);
        [group.tables.into(), group.queries.to_string()].into_iter().chain(numbers).collect()
    };
    output::table(&["tables", "queries", "cardinal ms", "stock ms", "added ms", "ratio"], groups.iter().map(row));
    println!("a new connection pays {} ms per table more than under stock (median)", number(per_table));
    println!("planned by cardinal: {}", output::count_of(timings.iter().filter(|t| t.planned).count(), timings.len()));
    options.json.write(&serde_json::json!({
        "workload": options.workload.name(),
        "warm": groups,
        "new_connection_ms_per_table": per_table,
        "queries": timings,
    }))
}
