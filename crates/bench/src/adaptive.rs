//! `adaptive`: the adaptive join beside the fixed plans, for outer sides whose size the planner cannot see.

use crate::output::{self, Json, number};
use crate::server::{self, Database, Scratch};
use anyhow::{Result, ensure};
use std::path::PathBuf;
use std::time::Instant;

#[derive(clap::Args)]
pub struct Options {
    /// Any database of the server to use: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// The rows of the inner table, and of the largest outer side
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(10_000..=100_000_000))]
    rows: u32,
    /// Each time is the best of this many rounds
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// Also draw the times in this file
    #[arg(long, value_name = "FILE", value_parser = output::writable)]
    svg: Option<PathBuf>,
    #[command(flatten)]
    json: Json,
}

/// Each with its hints and its colour.
const PLANS: [(&str, &str, &str); 4] = [
    ("adaptive join", "", "#000000"),
    ("nested loop", "/*+ Leading((o i)) NestLoop(o i) NoMemoize(o i) IndexScan(i) */", "#0072b2"),
    ("hash of the outer side", "/*+ Leading((i o)) HashJoin(o i) SeqScan(i) */", "#d55e00"),
    ("hash of the table", "/*+ Leading((o i)) HashJoin(o i) SeqScan(i) */", "#009e73"),
];

#[derive(serde::Serialize)]
struct Measure {
    outer_rows: u32,
    /// By plan, with planning.
    ms: [f64; PLANS.len()],
}

fn query(hints: &str, outer_rows: u32) -> String {
    // Planning would run the subquery if it were not volatile.
    let cut_off = format!("(SELECT {outer_rows} WHERE random() >= 0)");
    format!("{hints} SELECT sum(i.value) FROM probe o JOIN item i ON i.key = o.key WHERE o.id <= {cut_off}")
}

fn svg(measures: &[Measure]) -> String {
    const WIDTH: f64 = 480.0;
    const HEIGHT: f64 = 300.0;
    let powers = measures.last().map_or(1.0, |last| f64::from(last.outer_rows).log10().ceil());
    let slowest = measures.iter().flat_map(|it| it.ms).fold(1.0, f64::max).log10().ceil();
    let x = |rows: f64| 70.0 + WIDTH * rows.log10() / powers;
    let y = |ms: f64| 20.0 + HEIGHT * (slowest - ms.log10().max(-1.0)) / (slowest + 1.0);
    let text = |x: f64, y: f64, colour: &str, text: &str| {
        format!(r#"<text x="{x:.1}" y="{y:.1}" style="fill:{colour}">{text}</text>"#)
    };
    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 600 370" width="600" font-family="sans-serif""#.into(),
        r#"  font-size="13" text-anchor="middle"><rect width="600" height="370" fill="white"/>"#.into(),
        text(70.0 + WIDTH / 2.0, 360.0, "#222", "outer rows"),
    ];
    for rows in (0..=powers as i32).map(|power| 10f64.powi(power)) {
        parts.push(format!(r##"<path d="M{:.1} 20v{HEIGHT}" stroke="#ddd"/>"##, x(rows)));
        parts.push(text(x(rows), 338.0, "#222", &rows.to_string()));
    }
    for ms in (-1..=slowest as i32).map(|power| 10f64.powi(power)) {
        parts.push(format!(r##"<path d="M70 {:.1}h{WIDTH}" stroke="#ddd"/>"##, y(ms)));
        parts.push(text(36.0, y(ms) + 4.0, "#222", &format!("{ms} ms")));
    }
    for (at, (name, _, colour)) in PLANS.iter().enumerate().rev() {
        let points: String =
            measures.iter().map(|it| format!("{:.1},{:.1} ", x(it.outer_rows.into()), y(it.ms[at]))).collect();
        parts.push(format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>"#));
        parts.push(text(470.0, 250.0 + 18.0 * at as f64, colour, name));
    }
    parts.join("\n") + "\n</svg>\n"
}

pub fn main(options: &Options) -> Result<()> {
    let (scratch, rows) = (Scratch::new(&options.db)?, options.rows);
    let mut client = scratch.database.connect()?;
    client.batch_execute(&format!(
        "CREATE TABLE item AS SELECT (hashint4(i) & 2147483647) % {rows} AS key, i AS value FROM generate_series(1, {rows}) i;
        CREATE TABLE probe AS SELECT i AS id, (hashint4(-i) & 2147483647) % {rows} AS key FROM generate_series(1, {rows}) i;
        CREATE INDEX ON item (key); CREATE INDEX ON probe (id) INCLUDE (key); SET max_parallel_workers_per_gather = 0;
        SET jit = off"
    ))?;
    client.batch_execute("VACUUM ANALYZE")?;
    crate::planner::set_guard(&mut client, false)?;
    let plan = server::rows(&mut client, &format!("EXPLAIN {}", query("", 1)))?;
    ensure!(
        plan.iter().flatten().flatten().any(|line| line.contains("Adaptive Join")),
        "the plan has no adaptive join"
    );

    let sizes = (0..9).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u32.pow(power)));
    let mut measures = Vec::new();
    for outer_rows in sizes.take_while(|&size| size <= rows) {
        let (mut ms, mut sums) = ([f64::MAX; PLANS.len()], Vec::new());
        // Each runs twice in a row, or the one after a hash join would always find the processor's caches cold.
        for at in (0..options.repeats).flat_map(|_| 0..PLANS.len()).flat_map(|at| [at, at]) {
            let started = Instant::now();
            sums.push(server::rows(&mut client, &query(PLANS[at].1, outer_rows))?);
            ms[at] = ms[at].min(started.elapsed().as_secs_f64() * 1e3);
        }
        ensure!(sums.iter().all(|sum| *sum == sums[0]), "the plans disagree for {outer_rows} rows");
        measures.push(Measure { outer_rows, ms });
    }
    let header = [&["outer rows"][..], &PLANS.map(|plan| plan.0), &["over the best fixed"]].concat();
    let line = |Measure { outer_rows, ms }: &Measure| {
        let ratio = ms[0] / ms[1..].iter().copied().fold(f64::MAX, f64::min);
        [outer_rows.to_string()].into_iter().chain(ms.iter().copied().chain([ratio]).map(number)).collect()
    };
    output::table(&header, measures.iter().map(line));
    options.svg.as_ref().map_or(Ok(()), |path| output::write(path, &svg(&measures)))?;
    options.json.write(&measures)
}
