//! The directives of a file of plans.

use crate::tpch;
use cardinal_test::{Session, database};
use datadriven::TestCase;
use std::fmt::Write;
use std::fs;

/// What makes a plan the same on every machine. One worker and its leader are fewer than the two cores that the cost
/// model assumes at least. Workers are planned but never started, so rows are stored in the same order.
const PINNED_SETTINGS: &str = "SET max_parallel_workers_per_gather = 1; SET max_parallel_workers = 0; SET jit = off;
    SET timezone = 'UTC'; SET datestyle = 'ISO, MDY'";

/// `ANALYZE` reads this many rows per unit of the statistics target, and draws them at random from a larger table.
const ROWS_PER_TARGET: u32 = 300;

/// Enough for `ANALYZE` to read each table of `pg_test/cases` whole.
const CASE_STATISTICS_TARGET: u32 = 1400;

/// How often a query is planned at most, until two results in a row agree.
const MAX_TRIES: usize = 8;

#[derive(Clone, Copy, PartialEq, Debug)]
enum Planner {
    Ours,
    Stock,
}

pub struct Script {
    db: Session,
    /// How many plans have been made.
    pub plans: usize,
}

impl Script {
    pub fn new(mut db: Session) -> Script {
        db.run(PINNED_SETTINGS);
        Script { db, plans: 0 }
    }

    /// Runs one directive, and returns the text that belongs under it.
    pub fn run(&mut self, step: &mut TestCase) -> String {
        let input = step.input.trim().to_string();
        let output = match step.directive.as_str() {
            "run" => self.set_up(&input),
            "include" => self.set_up(&fs::read_to_string(&input).expect(&input)),
            "query" => self.db.text(&input) + "\n",
            "plan" => self.plan_under_settings(&input, step),
            "case" => self.case(&input, step.try_take_arg("sample_rows").unwrap()),
            "tpch-data" => {
                tpch::load(&mut self.db, step.take_arg("scale").unwrap());
                String::new()
            }
            "tpch" => {
                let query = tpch::query(step.take_arg("query").unwrap(), &input, step.try_take_arg("limit").unwrap());
                self.plan_under_settings(&query, step)
            }
            other => panic!("unknown directive {other}"),
        };
        step.expect_empty().unwrap();
        output
    }

    /// Runs each statement in a transaction of its own.
    fn set_up(&mut self, statements: &str) -> String {
        for statement in statements.split(";\n") {
            self.db.run(statement);
            self.flush_counters();
        }
        let sampled = self.db.text(&format!(
            "SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind <> 'i'
             AND reltuples > {ROWS_PER_TARGET} * current_setting('default_statistics_target')::int"
        ));
        assert!(sampled.is_empty(), "ANALYZE drew a random sample; raise default_statistics_target for:\n{sampled}");
        self.notices()
    }

    /// The server otherwise reports a table's activity counters when the clock says so.
    fn flush_counters(&mut self) {
        self.db.run("SELECT pg_stat_force_next_flush()");
    }

    fn notices(&mut self) -> String {
        self.db.notices().into_iter().map(|notice| notice + "\n").collect()
    }

    /// Sets up a file of `pg_test/cases` in a new database, which later directives use too, and plans its query.
    fn case(&mut self, name: &str, sample_rows: Option<u32>) -> String {
        let text = fs::read_to_string(format!("cases/{name}.sql")).expect(name);
        let (set_up, rest) = text.split_once("-- query").expect(name);
        let (query, _best) = rest.split_once("-- best").unwrap_or((rest, ""));
        self.db = database();
        self.db.run(PINNED_SETTINGS);
        self.db.run(&format!("SET default_statistics_target = {CASE_STATISTICS_TARGET}"));
        if let Some(rows) = sample_rows {
            self.db.run(&format!("SET cardinal.sample_rows = {rows}"));
        }
        self.set_up(set_up) + &self.steady_plan(query.trim(), Planner::Ours)
    }

    /// Plans the query under each combination of the settings in the step's arguments.
    fn plan_under_settings(&mut self, query: &str, step: &mut TestCase) -> String {
        let planner = if step.take_flag("stock").unwrap() { Planner::Stock } else { Planner::Ours };
        let mut settings: Vec<_> = step.args.drain().collect();
        settings.sort();
        let mut combinations = vec![Vec::new()];
        for (name, values) in &settings {
            assert!(!values.is_empty(), "{name} needs a value");
            let extend = |chosen: &Vec<String>| -> Vec<Vec<String>> {
                values.iter().map(|value| [&chosen[..], &[format!("{name} = '{value}'")]].concat()).collect()
            };
            combinations = combinations.iter().flat_map(extend).collect();
        }
        let mut output = String::new();
        for combination in &combinations {
            if combinations.len() > 1 {
                writeln!(output, "== {}", combination.join(", ")).unwrap();
            }
            self.flush_counters();
            self.db.run("BEGIN");
            for setting in combination {
                self.db.run(&format!("SET LOCAL {setting}"));
            }
            output += &self.steady_plan(query, planner);
            self.db.run("ROLLBACK");
        }
        output
    }

    /// On an overloaded machine the clock can cut an index walk or a slow expression short, each time at another row.
    fn steady_plan(&mut self, query: &str, planner: Planner) -> String {
        self.plans += 1;
        let mut previous = self.plan(query, planner);
        for _ in 1..MAX_TRIES {
            let next = self.plan(query, planner);
            if next == previous {
                return next;
            }
            previous = next;
        }
        panic!("the plan keeps changing: {query}\n{previous}");
    }

    /// The plan, its estimates, and who made it.
    fn plan(&mut self, query: &str, expected: Planner) -> String {
        let plan = self.db.text(&format!("EXPLAIN {query}"));
        let last = self.db.last_plan();
        let planner = if last.planned { Planner::Ours } else { Planner::Stock };
        assert_eq!(planner, expected, "{query}\n{}", last.reason);
        let mut output = self.notices() + &plan + "\n";
        if planner == Planner::Stock {
            return output + &format!("left to PostgreSQL: {}\n", last.reason);
        }
        let estimates = self.db.text(&format!(
            "SELECT format('rows of %s: %s from %s; stock %s', relations, rows, source, stock_rows)
             FROM cardinal.estimates($query${query}$query$)"
        ));
        // The notices come again, since the query was planned again.
        self.db.notices();
        for estimate in estimates.lines() {
            writeln!(output, "{estimate}").unwrap();
        }
        let search = if last.join_search.is_empty() { "none" } else { &last.join_search };
        output + &format!("planned by pg_cardinal; tables: {}, join search: {search}\n", last.tables)
    }
}
