//! A run as one self-contained HTML page.

use super::plot;
use super::report::{Outcome, Report, Summary, regressed};
use crate::output::{count_of, number};
use crate::workload::Skipped;
use cardinal_report::html::{self, Text};

pub fn html(report: &Report) -> String {
    let summary = |s: &Summary| {
        [
            Text(&s.planner).to_string() + if s.reused > 0 { " (times reused)" } else { "" },
            number(s.q_error_p50),
            number(s.q_error_p90),
            number(s.median_planning_ms),
            s.timeouts.to_string(),
            number(s.speed_up),
            s.regressions.map_or("-".into(), |count| count_of(count, s.queries_run)),
        ]
    };
    let headings = ["", "#q-error p50", "#p90", "#planning ms", "#timeouts", "#cardinal's speed-up", "#regressions"];
    let mut body = html::table(headings, report.summary.iter().map(summary));
    body += &format!("<p>Planned by cardinal: {}</p>", count_of(report.planned_by_cardinal, report.queries.len()));
    let points = report.points();
    if !points.is_empty() {
        body += &plot::svg(&report.workload, &points);
    }

    let mut queries: Vec<_> = report.queries.iter().collect();
    let rank = |query: &Outcome| if query.problem.is_some() { 0.0 } else { speed_up(query).unwrap_or(f64::INFINITY) };
    queries.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
    let headings = ["query", "#tables", "#rows", "#q-error", "#stock", "#ms", "#stock", "#speed-up", "note"];
    body += "<h2>Queries, greatest loss first</h2>";
    body += &html::table(headings, queries.into_iter().map(row));
    if !report.skipped.is_empty() {
        let row = |it: &Skipped| [details(&it.id, &it.sql), Text(&it.reason).to_string()];
        body += "<h2>Skipped</h2>";
        body += &html::table(["statement", "reason"], report.skipped.iter().map(row));
    }
    html::page(&report.workload, &body)
}

fn details(id: &str, sql: &str) -> String {
    format!("<details><summary>{}</summary><code>{}</code></details>", Text(id), Text(sql))
}

fn speed_up(query: &Outcome) -> Option<f64> {
    query.times(1).map(|(ours, stock)| stock / ours)
}

fn row(query: &Outcome) -> [String; 9] {
    let notes = [
        query.problem.as_deref(),
        query.times(1).filter(|&(ours, stock)| regressed(ours, stock)).map(|_| "regression"),
        query.measures[0].timed_out.then_some("timed out"),
        query.measures[1].timed_out.then_some("stock timed out"),
        query.last_plan.as_ref().filter(|last| !last.planned).and_then(|last| last.reason.as_deref()),
    ];
    [
        details(&query.id, &query.sql),
        query.tables.to_string(),
        query.rows.map_or("-".into(), |rows| html::number(rows as f64)),
        number(query.q_error(0)),
        number(query.q_error(1)),
        number(query.measures[0].run_ms),
        number(query.measures[1].run_ms),
        number(speed_up(query)),
        Text(&notes.into_iter().flatten().collect::<Vec<_>>().join("; ")).to_string(),
    ]
}
