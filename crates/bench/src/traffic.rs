//! `traffic`: what an application sees beyond single statements. The two planners take turns at each measure.

use crate::cpu::Backend;
use crate::output::{self, Json, number};
use crate::planner::{GUARD_RUNS, Planner, Settings, Side};
use crate::server::Database;
use crate::stats::median;
use crate::workload::{Query, Workload};
use anyhow::{Context, Result, ensure};
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};
use std::num::NonZeroUsize;
use std::time::Instant;

const FIRST_STATEMENTS: usize = 10;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    workload: Workload,
    /// Have cardinal.guard on, and run the workload ten times first
    #[arg(long)]
    guard: bool,
    /// How many new connections to time
    #[arg(long, value_name = "N", default_value_t = 100)]
    connections: usize,
    /// How many clients run the whole workload at once [default: this machine's cores]
    #[arg(long, value_name = "N")]
    clients: Option<NonZeroUsize>,
    /// How often they do so
    #[arg(long, value_name = "N", default_value = "3")]
    repeats: NonZeroUsize,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    json: Json,
}

/// A connection that has run nothing yet.
fn new_connection(side: &Side, database: &Database) -> Result<Planner> {
    let switch = |is_on| if is_on { "on" } else { "off" };
    let mut database = database.with_setting("cardinal.enabled", switch(side.enabled));
    database = database.with_setting("cardinal.guard", switch(side.guard));
    for (name, value) in &side.settings {
        database = database.with_setting(name, value);
    }
    Ok(Planner { client: database.connect()?, setup: Vec::new() })
}

/// In milliseconds. A timeout counts as the time that it took.
fn run_all(planner: &mut Planner, queries: &[&Query], timeout: f64) -> Result<f64> {
    let run = |query: &&Query| {
        planner.setup.clone_from(&query.setup);
        Ok(planner.execute(&query.timed_sql()).context(query.id.clone())?.map_or(timeout, |(_, ms)| ms))
    };
    queries.iter().map(run).sum()
}

fn shuffled(queries: &[Query], seed: usize) -> Vec<&Query> {
    let mut all: Vec<&Query> = queries.iter().collect();
    all.shuffle(&mut SmallRng::seed_from_u64(seed as u64));
    all
}

/// Takes a measure of both sides `rounds` times, in changing order. Gives their medians, and the median of their ratios.
fn in_turns(
    sides: &[Side; 2],
    rounds: usize,
    measure: impl Fn(&Side, usize) -> Result<Option<f64>>,
) -> Result<[Option<f64>; 3]> {
    let mut pairs = Vec::new();
    for round in 0..rounds {
        let mut pair = [None; 2];
        for at in [round % 2, 1 - round % 2] {
            pair[at] = measure(&sides[at], round)?;
        }
        pairs.extend(pair[0].zip(pair[1]));
    }
    let of = |value: fn(&(f64, f64)) -> f64| median(pairs.iter().map(value));
    Ok([of(|pair| pair.0), of(|pair| pair.1), of(|pair| pair.0 / pair.1)])
}

pub fn main(options: &Options) -> Result<()> {
    let (mut queries, database) = (options.workload.queries()?.usable, &options.workload.db);
    let sides = [Side { guard: options.guard, ..options.settings.ours() }, options.settings.stock()];
    let timeout = options.settings.timeout_ms();
    let clients = options.clients.map_or_else(std::thread::available_parallelism, Ok)?.get();

    let mut stock = sides[1].connect(database)?;
    queries.retain(|query| {
        // Explaining refuses a text of several statements, of which one might end the read-only transaction.
        stock.setup.clone_from(&query.setup);
        let result = stock.explain(&query.sql).and_then(|_| stock.execute(&query.timed_sql()));
        result.inspect_err(|error| eprintln!("skipped {}, which fails under stock: {error:#}", query.id)).is_ok()
    });
    ensure!(!queries.is_empty(), "every statement was skipped; `cardinal-bench run` says why");
    let mut warm = sides[0].connect(database)?;
    for round in 0..if options.guard { GUARD_RUNS } else { 0 } {
        run_all(&mut warm, &shuffled(&queries, round), timeout)?;
    }

    let memory = in_turns(&sides, 1, |side, round| {
        let mut planner = new_connection(side, database)?;
        run_all(&mut planner, &shuffled(&queries, round), timeout)?;
        Ok(Backend::of(database, &mut planner.client)
            .and_then(|backend| backend.private_megabytes(&mut planner.client)))
    })?;
    let first = in_turns(&sides, options.connections, |side, round| {
        let first = &shuffled(&queries, round)[..FIRST_STATEMENTS.min(queries.len())];
        run_all(&mut new_connection(side, database)?, first, timeout).map(Some)
    })?;
    let throughput = in_turns(&sides, options.repeats.get(), |side, round| {
        let planners = (0..clients).map(|_| new_connection(side, database)).collect::<Result<Vec<_>>>()?;
        let started = Instant::now();
        std::thread::scope(|scope| {
            let orders = (0..).map(|client| shuffled(&queries, round * clients + client));
            let run =
                |(mut planner, order): (Planner, Vec<_>)| scope.spawn(move || run_all(&mut planner, &order, timeout));
            let threads: Vec<_> = planners.into_iter().zip(orders).map(run).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("a client does not panic").map(drop))
        })?;
        Ok(Some((clients * queries.len()) as f64 / started.elapsed().as_secs_f64()))
    })?;

    let rows = [
        ("a new connection's first ten statements, ms".to_string(), first),
        ("its private memory after the workload, MB".into(), memory),
        (format!("statements per second with {clients} clients"), throughput),
    ];
    let row = |(name, figures): (String, [Option<f64>; 3])| [name].into_iter().chain(figures.map(number)).collect();
    output::table(&[&options.workload.name(), "cardinal", "stock", "ratio"], rows.map(row));
    options.json.write(&serde_json::json!({
        "workload": options.workload.name(),
        "clients": clients,
        "first_statements_ms": first,
        "private_megabytes": memory,
        "statements_per_second": throughput,
    }))
}
