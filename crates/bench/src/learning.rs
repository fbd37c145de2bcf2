//! `learning`: what the learned correction makes of functions and recursive CTEs, for constants that it has not seen.

use crate::output::{self, Json, number};
use crate::planner::set_guard;
use crate::server::{self, Database, Scratch};
use crate::stats;
use anyhow::{Context, Result, ensure};
use postgres::Client;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::collections::HashSet;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub struct Options {
    /// Any database of the server to use: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// How many queries are run to learn from
    #[arg(long, value_name = "N", default_value_t = 1000)]
    executions: usize,
    /// The same seed gives the same constants
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    json: Json,
}

/// The queries that are estimated afterwards, of each kind.
const NEW_QUERIES: usize = 40;

const SETUP: &str = "
    CREATE TABLE unit AS SELECT i AS id, (i + 1) / 3 AS parent, i % 7 AS kind FROM generate_series(1, 20000) i;
    CREATE TABLE event AS SELECT i AS id, 1 + (hashint4(i) & 65535) % 20000 AS unit,
        date '2020-01-01' + (1000 * sqrt(i / 30000.0))::int AS day, (ARRAY['a', 'a', 'a', 'a', 'b', 'b', 'c'])[1 + i % 7] AS tag
        FROM generate_series(1, 30000) i;
    ALTER TABLE unit ADD PRIMARY KEY (id); CREATE INDEX ON unit (parent); CREATE INDEX ON event (day); CREATE INDEX ON event (unit);
    CREATE FUNCTION numbers(n int) RETURNS SETOF int LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT generate_series(1, n); END';
    CREATE FUNCTION events_since(since date, wanted text) RETURNS SETOF event STABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN QUERY SELECT * FROM event WHERE day >= since AND tag = wanted; END';
    CREATE FUNCTION events_of(first int, units int) RETURNS SETOF event STABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN QUERY SELECT * FROM event WHERE unit BETWEEN first AND first + units; END';
    CREATE FUNCTION is_picked(id int, one_in int) RETURNS bool VOLATILE LANGUAGE plpgsql AS 'BEGIN RETURN id % one_in = 0; END';
    CREATE FUNCTION unpredictable(n int) RETURNS SETOF int LANGUAGE plpgsql
        AS 'BEGIN RETURN QUERY SELECT generate_series(1, (100 * 100 ^ ((hashint4(n) & 1023) / 1023.0))::int); END'";

/// As likely to have any one number of digits as any other.
fn any_size(random: &mut SmallRng, greatest: f64) -> u32 {
    greatest.powf(random.random()) as u32
}

type Template = fn(&mut SmallRng) -> String;

const KINDS: [(&str, Template); 8] = [
    ("a series", |random| format!("SELECT * FROM numbers({})", any_size(random, 2e4))),
    ("a date and a tag", |random| {
        let (day, tag) = (random.random_range(0..990), ["a", "b", "c"][random.random_range(0..3)]);
        format!("SELECT * FROM events_since(date '2020-01-01' + {day}, '{tag}')")
    }),
    ("a function in a join", |random| {
        let (first, units) = (random.random_range(1..9000), 5 + any_size(random, 1e4));
        format!("SELECT * FROM events_of({first}, {units}) e JOIN unit u ON u.id = e.unit")
    }),
    ("a volatile filter", |random| {
        format!(
            "SELECT * FROM unit WHERE id <= {} AND is_picked(id, {})",
            random.random_range(1000..3000),
            any_size(random, 300.0)
        )
    }),
    ("a subtree", |random| {
        format!(
            "WITH RECURSIVE below AS (SELECT id FROM unit WHERE id = {}
             UNION ALL SELECT u.id FROM below b JOIN unit u ON u.parent = b.id) SELECT * FROM below",
            1 + any_size(random, 2e4)
        )
    }),
    ("a subtree to a depth, joined", |random| {
        format!(
            "WITH RECURSIVE below AS (SELECT id, 0 AS depth FROM unit WHERE id = {}
             UNION ALL SELECT u.id, depth + 1 FROM below b JOIN unit u ON u.parent = b.id WHERE depth < {})
             SELECT * FROM below b JOIN event e ON e.unit = b.id",
            random.random_range(2..80),
            random.random_range(1..7)
        )
    }),
    ("a recursive count", |random| {
        format!(
            "WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + {} FROM n WHERE i < {}) SELECT * FROM n",
            random.random_range(1..20),
            20 + any_size(random, 2e4)
        )
    }),
    ("no pattern", |random| format!("SELECT * FROM unpredictable({})", random.random_range(0..1_000_000))),
];

/// The q-errors of one kind's new queries.
#[derive(Default, serde::Serialize)]
struct Errors {
    kind: &'static str,
    without: Vec<f64>,
    with: Vec<f64>,
}

fn top_rows(client: &mut Client, options: &str, query: &str, field: &str) -> Result<f64> {
    let plan: serde_json::Value = server::value(client, &format!("EXPLAIN ({options} FORMAT JSON) {query}"))?;
    plan[0]["Plan"][field].as_f64().context("the plan has no row count")
}

fn wait_for_training(client: &mut Client) -> Result<()> {
    const PATIENCE: Duration = Duration::from_secs(60);
    let started = Instant::now();
    while server::value::<u32>(client, "SELECT count(*) FROM cardinal.corrections WHERE is_training")? > 0 {
        ensure!(started.elapsed() < PATIENCE, "no training has come; is a slot of max_worker_processes free?");
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

pub fn main(options: &Options) -> Result<()> {
    let scratch = Scratch::new(&options.db)?;
    let mut client = scratch.database.connect()?;
    client.batch_execute(SETUP)?;
    // The server must have counted these writes before anything is learned, or they would pass for a change of the data.
    client.batch_execute("SELECT pg_stat_force_next_flush()")?;
    client.batch_execute("VACUUM ANALYZE")?;
    set_guard(&mut client, false)?;
    client.batch_execute("SET jit = off; SET max_parallel_workers_per_gather = 0; SET cardinal.feedback = on")?;

    let (mut random, mut seen) = (SmallRng::seed_from_u64(options.seed), HashSet::new());
    for (done, (_, template)) in KINDS.iter().cycle().take(options.executions).enumerate() {
        let query = template(&mut random);
        client.batch_execute(&query)?;
        seen.insert(query);
        output::progress(done + 1, options.executions, "executions");
    }
    wait_for_training(&mut client)?;

    let mut all = Vec::new();
    for (kind, template) in KINDS {
        let mut errors = Errors { kind, ..Errors::default() };
        let tries = std::iter::repeat_with(|| template(&mut random)).take(100 * NEW_QUERIES);
        for query in tries.filter(|query| !seen.contains(query)).take(NEW_QUERIES) {
            let with = top_rows(&mut client, "", &query, "Plan Rows")?;
            client.batch_execute("SET cardinal.feedback = off")?;
            let without = top_rows(&mut client, "", &query, "Plan Rows")?;
            let actual = top_rows(&mut client, "ANALYZE,", &query, "Actual Rows")?;
            client.batch_execute("SET cardinal.feedback = on")?;
            errors.without.push(stats::q_error(without, actual));
            errors.with.push(stats::q_error(with, actual));
        }
        all.push(errors);
    }
    let of_all = |side: fn(&Errors) -> &[f64]| all.iter().flat_map(side).copied().collect();
    all.push(Errors { kind: "all", without: of_all(|errors| &errors.without), with: of_all(|errors| &errors.with) });
    let line = |errors: &Errors| {
        let figures = [&errors.with, &errors.without]
            .into_iter()
            .flat_map(|side| [0.5, 0.9].map(|part| stats::percentile(side.iter().copied(), part)));
        [errors.kind.to_string()].into_iter().chain(figures.map(|figure| figure.map_or("-".into(), number))).collect()
    };
    output::table(&["new constants", "q-error p50", "p90", "without feedback, p50", "p90"], all.iter().map(line));
    options.json.write(&all)
}
