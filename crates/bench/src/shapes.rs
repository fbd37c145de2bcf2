//! `shapes`: how planning scales with the size and shape of the join graph.

use crate::output::{self, Json, number};
use crate::planner::{Settings, Side};
use crate::server::{self, Database, Scratch};
use crate::stats::{keep_best, median};
use anyhow::Result;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde::Serialize;

#[derive(clap::Args)]
pub struct Options {
    /// Any database of the server to use: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// The shapes of the join graphs
    #[arg(long, value_enum, value_delimiter = ',', default_value = "chain,cycle,star,snowflake,clique")]
    shapes: Vec<Shape>,
    /// The numbers of tables
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "5,7,10,14,20,50,100,200",
        value_parser = clap::value_parser!(u16).range(3..=1000))]
    tables: Vec<u16>,
    /// How many data sets to generate for each shape and size; medians are reported
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    json: Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Shape {
    Chain,
    Cycle,
    Star,
    /// A tree in which each table refers to three more
    Snowflake,
    /// All tables share one key
    Clique,
    /// A clique with a pair of columns of its own for each pair of tables
    Mesh,
}

/// The searches whose plans are costed against the exact one's.
const HEURISTICS: [&str; 3] = ["auto", "linearized", "greedy"];

impl Shape {
    /// Pairs of tables, of which the first refers to the second.
    fn edges(self, n: usize) -> Vec<(usize, usize)> {
        match self {
            Shape::Chain | Shape::Clique => (1..n).map(|i| (i - 1, i)).collect(),
            Shape::Cycle => (0..n).map(|i| (i, (i + 1) % n)).collect(),
            Shape::Star => (1..n).map(|i| (0, i)).collect(),
            Shape::Snowflake => (1..n).map(|i| ((i - 1) / 3, i)).collect(),
            Shape::Mesh => (0..n).flat_map(|i| (0..i).map(move |j| (j, i))).collect(),
        }
    }

    /// The script that makes the tables, and the query over them. Sizes span 10 to 3,000 rows so that order matters.
    fn case(self, n: usize, seed: u64) -> (String, String) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let sizes: Vec<_> = (0..n).map(|_| 10f64.powf(rng.random_range(1.0..3.5)) as usize).collect();
        let mut columns = vec![String::new(); n];
        let mut conditions = Vec::new();
        for (from, to) in self.edges(n) {
            let mut refer = |from: usize, to: usize, values: usize| {
                let salt: u32 = rng.random();
                columns[from] += &format!(", 1 + (hashint4extended(i, {salt}) & 2147483647)::int % {values} AS k{to}");
                format!("t{from}.k{to}")
            };
            conditions.push(match self {
                Shape::Clique => format!("t{from}.id = t{to}.id"),
                Shape::Mesh => format!("{} = {}", refer(from, to, 2), refer(to, from, 2)),
                _ => format!("{} = t{to}.id", refer(from, to, sizes[to])),
            });
        }
        // A few filters whatever the size: more would leave no row, and make every order equally cheap.
        conditions.extend((0..3).map(|_| format!("t{}.v < {}", rng.random_range(0..n), rng.random_range(2..9))));
        let table = |i: usize| {
            let select = format!("SELECT i AS id, i % 10 AS v{} FROM generate_series(1, {}) i", columns[i], sizes[i]);
            format!("CREATE TABLE t{i} AS {select}; ALTER TABLE t{i} ADD PRIMARY KEY (id);")
        };
        let names = (0..n).map(|i| format!("t{i}")).collect::<Vec<_>>().join(", ");
        let script = format!("{} ANALYZE {names}", (0..n).map(table).collect::<String>());
        (script, format!("SELECT count(*) FROM {names} WHERE {}", conditions.join(" AND ")))
    }
}

/// One planner on one query. A timeout leaves the time and the cost empty.
#[derive(Default, Serialize)]
struct Planning {
    planning_ms: Option<f64>,
    /// The growth of the backend's peak resident set, where Linux reports it.
    memory_mb: Option<f64>,
    cost: Option<f64>,
    join_search: Option<String>,
}

/// Plans the query `repeats` times on a new connection.
fn measure_planning(side: &Side, database: &Database, sql: &str, repeats: usize) -> Result<Planning> {
    const PEAK_KB: &str = r"SELECT substring(pg_read_file('/proc/self/status') FROM 'VmHWM:\s*(\d+)')";
    let mut planner = side.connect(database)?;
    let before = server::value::<f64>(&mut planner.client, PEAK_KB).ok();
    let mut planning = Planning::default();
    for _ in 0..repeats {
        let Some(plan) = planner.explain(sql)? else { break };
        keep_best(&mut planning.planning_ms, plan.planning_ms);
        planning.cost = Some(plan.cost);
        planning.join_search = Some(planner.last_plan()?).filter(|last| last.planned).and_then(|last| last.join_search);
        // Past a second, cold caches no longer show in the time.
        if plan.planning_ms > 1e3 {
            break;
        }
    }
    let after = server::value::<f64>(&mut planner.client, PEAK_KB).ok();
    planning.memory_mb = after.zip(before).map(|(after, before)| (after - before) / 1024.0);
    Ok(planning)
}

#[derive(Serialize)]
struct Case {
    shape: Shape,
    tables: u16,
    seed: u64,
    cardinal: Planning,
    stock: Planning,
    /// For auto, linearized and greedy; empty where the exact search is out of reach.
    cost_over_optimum: [Option<f64>; 3],
}

fn measure(options: &Options, shape: Shape, tables: u16, seed: u64) -> Result<Case> {
    let (script, sql) = shape.case(tables.into(), seed);
    let scratch = Scratch::new(&options.db)?;
    let (database, ours) = (&scratch.database, options.settings.ours());
    ours.clone().with("statement_timeout", "0").connect(database)?.client.batch_execute(&script)?;

    let (cardinal, stock) =
        (measure_planning(&ours, database, &sql, 3)?, measure_planning(&options.settings.stock(), database, &sql, 3)?);
    let forced = |search: &str| measure_planning(&ours.clone().with("cardinal.join_search", search), database, &sql, 1);
    let exact = forced("bushy")?;
    let mut cost_over_optimum = [None; 3];
    if let (Some(optimum), Some("bushy")) = (exact.cost, exact.join_search.as_deref()) {
        for (search, ratio) in HEURISTICS.iter().zip(&mut cost_over_optimum) {
            *ratio = forced(search)?.cost.map(|cost| cost / optimum);
        }
    }
    Ok(Case { shape, tables, seed, cardinal, stock, cost_over_optimum })
}

pub fn main(options: &Options) -> Result<()> {
    let mut cases = Vec::new();
    let total = options.shapes.len() * options.tables.len() * options.seeds as usize;
    for (&shape, &tables) in options.shapes.iter().flat_map(|s| options.tables.iter().map(move |n| (s, n))) {
        for seed in 1..=options.seeds {
            cases.push(measure(options, shape, tables, seed)?);
            output::progress(cases.len(), total, &format!("{shape:?} of {tables}").to_lowercase());
        }
    }

    let cost = |cases: &[Case], i: usize| number(median(cases.iter().filter_map(|case| case.cost_over_optimum[i])));
    let row = |cases: &[Case]| {
        let timeout = options.settings.timeout_ms();
        let time = |planning: fn(&Case) -> &Planning| {
            let ms = median(cases.iter().map(|case| planning(case).planning_ms.unwrap_or(timeout)));
            if ms >= Some(timeout) { format!(">{timeout}") } else { number(ms) }
        };
        let memory =
            |planning: fn(&Case) -> &Planning| number(median(cases.iter().filter_map(|case| planning(case).memory_mb)));
        let first = &cases[0];
        let mut row = vec![
            format!("{:?}", first.shape).to_lowercase(),
            first.tables.to_string(),
            first.cardinal.join_search.clone().unwrap_or("-".into()),
            time(|case| &case.cardinal),
            time(|case| &case.stock),
            memory(|case| &case.cardinal),
            memory(|case| &case.stock),
        ];
        row.extend((0..HEURISTICS.len()).map(|i| cost(cases, i)));
        row
    };
    let header =
        ["", "tables", "search", "planning ms", "stock", "memory MB", "stock", "cost: auto", "linearized", "greedy"];
    output::table(&header, cases.chunks(options.seeds as usize).map(row));
    for (i, search) in HEURISTICS.iter().enumerate() {
        println!("median cost of {search} over the exact optimum: {}", cost(&cases, i));
    }
    options.json.write(&cases)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shape_has_its_edges() {
        assert_eq!(Shape::Cycle.edges(3), [(0, 1), (1, 2), (2, 0)]);
        assert_eq!(Shape::Snowflake.edges(6), [(0, 1), (0, 2), (0, 3), (1, 4), (1, 5)]);
        assert_eq!([Shape::Chain, Shape::Star, Shape::Mesh].map(|shape| shape.edges(10).len()), [9, 9, 45]);
    }
}
