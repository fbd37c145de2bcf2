//! `histograms`: how well each kind estimates rare values and narrow ranges.

use crate::output::{self, Json, number};
use crate::server::{self, Database, Scratch};
use crate::stats::{geometric_mean, percentile, q_error};
use anyhow::{Result, ensure};
use postgres::Client;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

#[derive(clap::Args)]
pub struct Options {
    /// The database to copy, which must have no other connection: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// The values of cardinal.sample_rows to try
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "30000,3000")]
    sample_rows: Vec<u32>,
    #[command(flatten)]
    json: Json,
}

const KINDS: [&str; 5] = ["none", "equi_width", "equi_depth", "compressed", "v_optimal"];

/// Filters per column and shape.
const FILTERS: usize = 20;

/// A filter is rare if at most this many rows pass.
const RARE_ROWS: u64 = 300;

/// The columns of numbers, times and text, in tables that have more rows than `$1`.
const COLUMNS: &str = "SELECT relid::regclass::text, quote_ident(attname), typcategory <> 'S'
    FROM pg_stat_user_tables JOIN pg_class c ON c.oid = relid JOIN pg_attribute ON attrelid = relid
    JOIN pg_type t ON t.oid = atttypid WHERE schemaname <> 'cardinal' AND relkind = 'r' AND reltuples > $1::float8
    AND attnum > 0 AND typcategory IN ('N', 'D', 'S') ORDER BY 1, attnum";

struct Filter {
    query: String,
    rows: f64,
    is_range: bool,
}

fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// Filters that start at the value of a random row, among the rows whose value is rare.
fn filters(client: &mut Client, table: &str, column: &str, has_ranges: bool) -> Result<Vec<Filter>> {
    let counts =
        format!("SELECT {column}, count(*) FROM ONLY {table} WHERE {column} IS NOT NULL GROUP BY 1 ORDER BY 1");
    let parse = |mut row: Vec<Option<String>>| Some((row[0].take()?, row[1].as_ref()?.parse().ok()?));
    let values: Vec<(String, u64)> = server::rows(client, &counts)?.into_iter().filter_map(parse).collect();
    let (mut rare_rows, mut random, mut filters) = (0, SmallRng::seed_from_u64(values.len() as u64), Vec::new());
    let mut ends = Vec::new();
    for (_, rows) in &values {
        rare_rows += if *rows <= RARE_ROWS { *rows } else { 0 };
        ends.push(rare_rows);
    }
    let select = format!("SELECT * FROM ONLY {table} WHERE {column}");
    for _ in 0..FILTERS.min(values.iter().filter(|value| value.1 <= RARE_ROWS).count()) {
        let row = random.random_range(0..rare_rows);
        let first = ends.partition_point(|&end| end <= row);
        let (low, mut rows, mut last) = (literal(&values[first].0), values[first].1, first);
        filters.push(Filter { query: format!("{select} = {low}"), rows: rows as f64, is_range: false });
        let wanted = (RARE_ROWS as f64).powf(random.random()) as u64;
        while let Some((_, more)) = values.get(last + 1).filter(|it| rows + it.1 <= RARE_ROWS)
            && (last == first || rows < wanted)
        {
            (rows, last) = (rows + more, last + 1);
        }
        if has_ranges && last > first {
            let query = format!("{select} BETWEEN {low} AND {}", literal(&values[last].0));
            filters.push(Filter { query, rows: rows as f64, is_range: true });
        }
    }
    Ok(filters)
}

pub fn main(options: &Options) -> Result<()> {
    let copy = Scratch::copy_of(&options.db)?;
    let mut client = copy.database.connect()?;
    client.batch_execute("CREATE EXTENSION IF NOT EXISTS pg_cardinal; LOAD 'pg_cardinal'; ANALYZE")?;
    crate::planner::set_guard(&mut client, false)?;
    let (largest_sample, mut all) = (f64::from(options.sample_rows.iter().copied().max().unwrap_or(0)), Vec::new());
    for column in client.query(COLUMNS, &[&largest_sample])? {
        all.extend(filters(&mut client, column.get(0), column.get(1), column.get(2))?);
    }
    ensure!(!all.is_empty(), "no table of more than {largest_sample} rows has a rare value");
    // An index would answer some of the filters in the histogram's place.
    client.batch_execute("SET cardinal.plan_time_sampling = off")?;
    let estimate = client.prepare("SELECT rows, stock_rows FROM cardinal.estimates($1)")?;
    let (mut lines, mut records) = (Vec::new(), Vec::new());
    let mut report = |name: String, estimates: &[f64]| {
        let [equal, range] = [false, true].map(|is_range| {
            let chosen = all.iter().zip(estimates).filter(|(filter, _)| filter.is_range == is_range);
            let errors = chosen.map(|(filter, &estimate)| q_error(estimate, filter.rows));
            [geometric_mean(errors.clone()), percentile(errors.clone(), 0.9), percentile(errors, 0.99)]
        });
        records.push(serde_json::json!({ "name": name, "equality_mean_p90_p99": equal, "range_mean_p90_p99": range }));
        lines.push([name].into_iter().chain(equal.into_iter().chain(range).map(number)).collect());
    };
    let runs: Vec<_> = options.sample_rows.iter().flat_map(|rows| KINDS.map(|kind| (rows, kind))).collect();
    for (done, (rows, kind)) in runs.iter().enumerate() {
        client.batch_execute(&format!("SET cardinal.sample_rows = {rows}; SET cardinal.histogram = {kind}"))?;
        client.batch_execute("SELECT cardinal.analyze()")?;
        let both = all.iter().map(|filter| client.query_one(&estimate, &[&filter.query]));
        let (ours, stock): (Vec<f64>, Vec<f64>) =
            both.map(|row| row.map(|row| (row.get::<_, f64>(0), row.get::<_, f64>(1)))).collect::<Result<_, _>>()?;
        if done == 0 {
            report("stock".into(), &stock);
        }
        report(format!("{kind}, {rows} rows"), &ours);
        output::progress(done + 1, runs.len(), "builds");
    }
    output::table(&["q-error", "equality mean", "p90", "p99", "range mean", "p90", "p99"], lines);
    let ranges = all.iter().filter(|filter| filter.is_range).count();
    println!("{} equalities and {ranges} ranges", all.len() - ranges);
    options.json.write(&records)
}
