//! One query's page: PostgreSQL's plan beside ours, and how ours came about.

use super::html::{Text, number, page, table};
use super::plan::{Actual, Plan, PlanNode};

/// Indentation in pixels: a level's at most, and a whole tree's, so that a deep plan leaves room for its labels.
const LEVEL_INDENT: usize = 16;
const TREE_INDENT: usize = 200;

#[derive(Default)]
pub struct Comparison {
    pub query: String,
    pub stock: Plan,
    pub ours: Plan,
    /// Who planned the query, or why we did not.
    pub outcome: String,
    pub estimates: Vec<RowEstimate>,
    /// Other plans for the top join, with their costs.
    pub alternatives: Vec<(String, f64)>,
    /// Each hint, with what became of it.
    pub hints: Vec<(String, String)>,
    /// The form that our plan is of, unless that is the query as written.
    pub rewritten: Option<QueryForm>,
    pub lost_forms: Vec<QueryForm>,
}

/// One way to write the query.
pub struct QueryForm {
    pub rules: String,
    pub cost: f64,
    pub sql: String,
}

/// The size of a scan or a join.
pub struct RowEstimate {
    pub relations: Vec<String>,
    pub rows: f64,
    pub stock_rows: f64,
    pub source: String,
}

impl Comparison {
    /// Where the estimate of a step of our plan came from. None if subqueries that share an alias leave it open.
    pub fn source_of(&self, step: &PlanNode) -> Option<&str> {
        let covers = |estimate: &&RowEstimate| {
            estimate.relations.len() == step.relations.len()
                && estimate.relations.iter().all(|alias| step.relations.binary_search(alias).is_ok())
        };
        let mut sources = self.estimates.iter().filter(covers).map(|estimate| estimate.source.as_str());
        sources.next().filter(|&first| sources.all(|other| other == first))
    }

    pub fn to_html(&self) -> String {
        let text = |text: &str| Text(text).to_string();
        let estimates = self.estimates.iter().map(|estimate| {
            [
                text(&estimate.relations.join(", ")),
                number(estimate.stock_rows),
                number(estimate.rows),
                text(&estimate.source),
            ]
        });
        let alternatives = self.alternatives.iter().map(|(plan, cost)| [text(plan), number(*cost)]);
        let hints = self.hints.iter().map(|(hint, outcome)| [text(hint), text(outcome)]);
        let form = |form: &QueryForm| [text(&form.rules), number(form.cost), format!("<pre>{}</pre>", Text(&form.sql))];
        let body = [
            format!("<pre id=\"query\">{}</pre>\n<div class=\"sides\">", Text(&self.query)),
            tree("PostgreSQL", "", &self.stock, |_| None),
            tree("pg_cardinal", &self.outcome, &self.ours, |step| self.source_of(step)),
            "</div>".into(),
            section("Rewritten", ["Rules", "#Cost", "SQL"], self.rewritten.iter().map(form)),
            section("Forms that lost", ["Rules", "#Cost", "SQL"], self.lost_forms.iter().map(form)),
            section("Hints", ["Hint", "Outcome"], hints),
            section("Closest alternatives", ["Plan", "#Cost"], alternatives),
            section("Row estimates", ["Tables", "#PostgreSQL", "#pg_cardinal", "Source"], estimates),
        ];
        page("Plan comparison", &body.concat())
    }
}

/// A titled table, or nothing without rows.
fn section<const N: usize>(
    title: &str,
    headings: [&str; N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
) -> String {
    if rows.len() == 0 { String::new() } else { format!("<h2>{title}</h2>\n{}", table(headings, rows)) }
}

fn tree<'a>(planner: &str, outcome: &str, plan: &Plan, source_of: impl Fn(&PlanNode) -> Option<&'a str>) -> String {
    let operator = |at: usize, step: &PlanNode| {
        let note = |class: &str, text: &str| format!("<small class=\"{class}\">{}</small>", Text(text));
        let notes = [
            (plan.first_bad_estimate == Some(at)).then(|| note("bad first-bad", "first bad estimate")),
            (!step.conditions.is_empty()).then(|| note("conditions", &step.conditions)),
            source_of(step).map(|source| note("source", source)),
        ];
        let notes: String = notes.into_iter().flatten().collect();
        format!("<div class=\"step\" style=\"--depth:{}\">{}{notes}</div>", step.depth, Text(&step.label))
    };
    let steps = plan.steps.iter().enumerate();
    let rows = match plan.execution_ms {
        None => table(
            ["Step", "#Cost", "#Rows"],
            steps.map(|(at, step)| [operator(at, step), number(step.cost), number(step.rows)]),
        ),
        Some(whole_ms) => table(
            ["Step", "#Cost", "#Rows", "#Actual", "#Own ms"],
            steps.map(|(at, step)| {
                let [rows, time] = step.actual.as_ref().map(|actual| measured(actual, whole_ms)).unwrap_or_default();
                [operator(at, step), number(step.cost), number(step.rows), rows, time]
            }),
        ),
    };
    let summary = [
        plan.planning_ms.map(|ms| format!("planning {} ms", number(ms))),
        plan.execution_ms.map(|ms| format!("execution <b>{} ms</b>", number(ms))),
        (!outcome.is_empty()).then(|| Text(outcome).to_string()),
    ];
    let summary = summary.into_iter().flatten().collect::<Vec<_>>().join(" &middot; ");
    let deepest = plan.steps.iter().map(|step| step.depth).max().unwrap_or(0);
    let indent = (TREE_INDENT / deepest.max(1)).clamp(2, LEVEL_INDENT);
    format!(
        "<section class=\"tree\" style=\"--indent:{indent}px\"><h2>{planner}</h2><p>{summary}</p>\n{rows}</section>\n"
    )
}

/// The cells for a step's actual rows and for its own time.
fn measured(actual: &Actual, whole_ms: f64) -> [String; 2] {
    if actual.loops == 0.0 {
        return ["<small>never ran</small>".into(), String::new()];
    }
    let mut rows = number(actual.rows);
    if let Some(error) = actual.error.filter(|_| actual.is_misestimated()) {
        let direction = if error > 1.0 { "more" } else { "fewer" };
        rows += &format!("<small class=\"bad\">{}&times; {direction}</small>", number(error.max(1.0 / error).round()));
    }
    if actual.loops > 1.0 {
        rows += &format!("<small>{} loops</small>", number(actual.loops));
    }
    let fraction = (100.0 * actual.own_ms / whole_ms.max(f64::MIN_POSITIVE)).min(100.0);
    [rows, format!("<div class=\"time\" style=\"--fraction:{fraction:.0}%\">{:.2}</div>", actual.own_ms)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::tests::{node, plan, scan};
    use serde_json::json;

    #[test]
    fn markup_stays_text_wherever_it_comes_from() {
        let markup = || String::from("<x>");
        let filtered = node("Result", 1.0, 1.0, json!({"Filter": markup(), "Plans": [scan("<x>", 1.0, 1.0)]}));
        let html = Comparison {
            query: markup(),
            stock: Plan::default(),
            ours: plan(filtered),
            outcome: markup(),
            estimates: vec![RowEstimate { relations: vec![markup()], rows: 1.0, stock_rows: 1.0, source: markup() }],
            alternatives: vec![(markup(), 1.0)],
            rewritten: Some(QueryForm { rules: markup(), cost: 1.0, sql: markup() }),
            lost_forms: vec![QueryForm { rules: markup(), cost: 2.0, sql: markup() }],
            hints: vec![(markup(), markup())],
        }
        .to_html();
        assert_eq!((html.matches("<x>").count(), html.matches("&#60;x&#62;").count()), (0, 14));
    }

    #[test]
    fn an_alias_with_two_different_sources_shows_neither() {
        let estimate = |source: &str| RowEstimate {
            relations: vec!["a".into()],
            rows: 1.0,
            stock_rows: 1.0,
            source: source.into(),
        };
        for (other, shown) in [("synopsis", Some("synopsis")), ("catalog", None)] {
            let both = Comparison { estimates: vec![estimate("synopsis"), estimate(other)], ..Default::default() };
            assert_eq!(both.source_of(&plan(scan("a", 1.0, 1.0)).steps[0]), shown);
        }
    }

    #[test]
    fn a_bad_estimate_is_marked_with_its_factor() {
        let html = Comparison { stock: plan(scan("a", 2.0, 50.0)), ..Default::default() }.to_html();
        assert!(html.contains("first bad estimate") && html.contains("25&times; more"));
    }
}
