//! A run as text. It ends with what would get faster and slower.

use super::report::{Measure, Outcome, Report, Summary, regressed};
use crate::output::{self, Tally, number};
use std::collections::BTreeMap;

/// Without `--each`, a list names no more than this many. Every query that gets slower is named.
const MAX_LISTED: usize = 10;

/// A query with our time and stock's.
struct Change<'a> {
    query: &'a Outcome,
    ours: f64,
    stock: f64,
}

impl Change<'_> {
    fn ms_in_all(&self) -> f64 {
        (self.ours - self.stock).abs() * self.query.calls.unwrap_or(1.0)
    }

    fn print(&self, label: &str) {
        let Change { query, ours, stock } = *self;
        let in_all = query.calls.filter(|&calls| calls > 1.0);
        let in_all = in_all.map(|calls| format!("; {} s over {calls:.0} calls", number(self.ms_in_all() / 1e3)));
        let times = format!("{} ms against stock's {}", number(ours), number(stock));
        println!("{label}: {}, {times}{}", query.id, in_all.unwrap_or_default());
    }
}

impl Report {
    pub fn print(&self, each: bool) {
        let run = self.summary[0].queries_run;
        let guard = if self.planners[0].guard { "on" } else { "off" };
        println!("{}: {} queries, {run} run, guard {guard}\n", self.workload, self.queries.len());
        if each {
            self.print_queries();
        }
        let row = |s: &Summary| {
            let numbers = [s.q_error_p50, s.q_error_p90, s.q_error_p99, s.q_error_max, s.median_planning_ms];
            [s.planner.clone()].into_iter().chain(numbers.map(number)).collect()
        };
        output::table(&["", "q-error p50", "p90", "p99", "max", "planning ms, p50"], self.summary.iter().map(row));
        if run > 0 {
            self.print_times();
        }
        println!("planned by cardinal: {}", output::count_of(self.planned_by_cardinal, self.queries.len()));
        let mut reasons = Tally::default();
        let declined = self.queries.iter().flat_map(|query| &query.last_plan).filter(|last| !last.planned);
        for last in declined {
            reasons.add(last.reason.as_deref());
        }
        reasons.print("left to stock");
        for query in &self.queries {
            if let Some(reason) = &query.other_rows {
                println!("other rows: {}: {reason}", query.id);
            }
            if let Some(problem) = &query.problem {
                println!("FAILED {}: {problem}", query.id);
            }
        }
        let most = if each { usize::MAX } else { MAX_LISTED };
        self.print_skipped(most);
        if run > 0 {
            self.print_changes(most);
        }
    }

    fn print_times(&self) {
        let row = |s: &Summary| {
            vec![
                s.planner.clone() + if s.reused > 0 { " (times reused)" } else { "" },
                number(s.total_run_ms / 1e3),
                number(s.total_cpu_ms.map(|ms| ms / 1e3)),
                s.timeouts.to_string(),
                number(s.speed_up),
                s.speed_up.map_or("-".into(), |speed_up| format!("{:.3}", 1.0 / speed_up)),
                s.regressions.map_or("-".into(), |count| output::count_of(count, s.queries_run)),
                number(s.worst_regression),
                number(s.worst_ratio),
                number(s.most_added_ms),
            ]
        };
        let header = [
            "",
            "total s",
            "CPU s",
            "timeouts",
            "cardinal's speed-up",
            "time ratio",
            "slower",
            "worst of those",
            "worst ratio",
            "most ms added",
        ];
        output::table(&header, self.summary.iter().map(row));
    }

    fn print_skipped(&self, most: usize) {
        let mut by_reason: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for skipped in &self.skipped {
            by_reason.entry(&skipped.reason).or_default().push(&skipped.id);
        }
        for (reason, ids) in by_reason {
            let more = if ids.len() > most { format!(" and {} more", ids.len() - most) } else { String::new() };
            println!("skipped, {reason}: {}{more}", ids[..ids.len().min(most)].join(", "));
        }
    }

    fn print_changes(&self, most: usize) {
        let change = |query| Outcome::times(query, 1).map(|(ours, stock)| Change { query, ours, stock });
        let mut all: Vec<Change> = self.queries.iter().filter_map(change).collect();
        all.sort_by(|a, b| b.ms_in_all().total_cmp(&a.ms_in_all()));
        let faster: Vec<_> = all.iter().filter(|change| regressed(change.stock, change.ours)).collect();
        let slower: Vec<_> = all.iter().filter(|change| regressed(change.ours, change.stock)).collect();
        let unchanged = all.len() - faster.len() - slower.len();
        println!("\n{} would get faster, {} slower, and {unchanged} stay about the same", faster.len(), slower.len());
        for change in faster.iter().take(most) {
            change.print("faster");
        }
        for change in slower {
            change.print("slower");
        }
    }

    fn print_queries(&self) {
        let row = |query: &Outcome| {
            let (ours, stock) = (&query.measures[0], &query.measures[1]);
            let count = |rows: Option<f64>| rows.map_or("-".into(), |rows| format!("{rows:.0}"));
            let time =
                |measure: &Measure| if measure.timed_out { ">" } else { "" }.to_string() + &number(measure.run_ms);
            vec![
                query.id.clone(),
                query.tables.to_string(),
                count(query.rows.map(|rows| rows as f64)),
                count(ours.estimate),
                count(stock.estimate),
                number(query.q_error(0)),
                number(ours.planning_ms),
                number(stock.planning_ms),
                time(ours),
                time(stock),
                number(ours.cpu_ms),
                number(stock.cpu_ms),
                number(query.times(1).map(|(ours, stock)| stock / ours)),
            ]
        };
        let header = [
            "",
            "tables",
            "rows",
            "estimate",
            "stock",
            "q-error",
            "planning ms",
            "stock",
            "run ms",
            "stock",
            "CPU ms",
            "stock",
            "speed-up",
        ];
        output::table(&header, self.queries.iter().map(row));
    }
}
