//! One query under both planners: as rows (`compare`, `estimates`) and as a page (`report`).

use super::statement::{Mode, Planner, Statement};
use crate::pg::encoding::{from_server, to_server};
use crate::trace::record::{self, HintOutcome, Trace};
use cardinal_report::comparison::{Comparison, QueryForm, RowEstimate};
use cardinal_report::plan::{Plan, PlanNode};
use pgrx::AnyArray;
use pgrx::prelude::*;

fn both_plans(query: &[u8], analyze: bool) -> Comparison {
    let (statement, mode) = (Statement::check(query), if analyze { Mode::Run } else { Mode::Plan });
    // Whoever plans first fills the connection's caches, which would count against its planning time.
    statement.explain(Planner::Ours, Mode::Quiet, &[]);
    // Ours runs first, so that pages left in memory by the first run never flatter it.
    let (ours, trace) = record::capture(|| statement.explain(Planner::Ours, mode, &[]));
    let stock = statement.explain(Planner::Stock, mode, &[]);
    Comparison { query: from_server(query), stock, ours, ..account(trace) }
}

/// What the planner's trace adds to a comparison.
fn account(trace: Trace) -> Comparison {
    let outcome = match (trace.declined, trace.join_search) {
        (Some(reason), _) => format!("left to PostgreSQL: {reason}"),
        (None, Some(search)) => format!("join search: {search}"),
        (None, None) => String::new(),
    };
    let estimate = |from: record::Estimate| RowEstimate {
        relations: from.relations,
        rows: from.rows,
        stock_rows: from.stock_rows,
        source: from.source,
    };
    let hint = |HintOutcome { hint, used, note }| {
        let verdict = if used { "used" } else { "not used" };
        (hint, if note.is_empty() { verdict.into() } else { format!("{verdict}: {note}") })
    };
    let form = |form: record::CostedForm| {
        let rules = if form.rules.is_empty() { "as written".into() } else { form.rules.names().join(", ") };
        QueryForm { rules, cost: (form.cost * 100.0).round() / 100.0, sql: form.sql }
    };
    Comparison {
        rewritten: trace.rewritten.map(form),
        lost_forms: trace.lost_forms.into_iter().map(form).collect(),
        outcome,
        estimates: trace.estimates.into_iter().map(estimate).collect(),
        alternatives: trace.alternatives.into_iter().map(|other| (other.description, other.cost)).collect(),
        hints: trace.hints.into_iter().map(hint).collect(),
        ..Comparison::default()
    }
}

/// A row of `compare`: a step of a plan, or a remark on the whole.
#[derive(Default)]
struct Line {
    step: Option<i32>,
    item: String,
    rows: Option<f64>,
    cost: Option<f64>,
    actual_rows: Option<f64>,
    loops: Option<i64>,
    ms: Option<f64>,
    note: String,
}

fn lines<'a>(plan: &Plan, outcome: &str, source_of: impl Fn(&PlanNode) -> Option<&'a str>) -> Vec<Line> {
    let steps = plan.steps.iter().enumerate().map(|(at, step)| {
        let notes = [(plan.first_bad_estimate == Some(at)).then_some("first bad estimate"), source_of(step)];
        Line {
            step: Some(at as i32 + 1),
            item: "  ".repeat(step.depth) + &step.label,
            rows: Some(step.rows),
            cost: Some(step.cost),
            actual_rows: step.actual.as_ref().map(|actual| actual.rows),
            loops: step.actual.as_ref().map(|actual| actual.loops as i64),
            ms: step.actual.as_ref().map(|actual| actual.total_ms),
            note: notes.into_iter().flatten().collect::<Vec<_>>().join("; "),
        }
    });
    let planning = Line { item: "Planning".into(), ms: plan.planning_ms, note: outcome.into(), ..Line::default() };
    let execution = plan.execution_ms.map(|ms| Line { item: "Execution".into(), ms: Some(ms), ..Line::default() });
    steps.chain([planning]).chain(execution).collect()
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn compare(
    query: &[u8],
    analyze: bool,
) -> TableIterator<
    'static,
    (
        name!(planner, &'static str),
        name!(step, Option<i32>),
        name!(item, Vec<u8>),
        name!(rows, Option<f64>),
        name!(cost, Option<f64>),
        name!(actual_rows, Option<f64>),
        name!(loops, Option<i64>),
        name!(ms, Option<f64>),
        name!(note, Option<Vec<u8>>),
    ),
> {
    let both = both_plans(query, analyze);
    let hints = both.hints.iter().map(|(hint, outcome)| Line {
        item: format!("Hint {hint}"),
        note: outcome.clone(),
        ..Line::default()
    });
    let form_line = |title: &str, form: &QueryForm| Line {
        item: format!("{title}: {}", form.rules),
        cost: Some(form.cost),
        note: form.sql.clone(),
        ..Line::default()
    };
    let rewritten = both.rewritten.iter().map(|form| form_line("Rewritten by", form));
    let forms = rewritten.chain(both.lost_forms.iter().map(|form| form_line("Lost", form)));
    let stock = lines(&both.stock, "", |_| None).into_iter().map(|line| ("postgres", line));
    let ours = lines(&both.ours, &both.outcome, |step| both.source_of(step)).into_iter().chain(hints).chain(forms);
    let row = |(planner, line): (_, Line)| {
        // EXPLAIN measures to the microsecond; further digits are left over from arithmetic.
        let ms = line.ms.map(|ms| (ms * 1e3).round() / 1e3);
        let note = (!line.note.is_empty()).then(|| to_server(&line.note));
        (planner, line.step, to_server(&line.item), line.rows, line.cost, line.actual_rows, line.loops, ms, note)
    };
    TableIterator::new(stock.chain(ours.map(|line| ("cardinal", line))).map(row).collect::<Vec<_>>())
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn estimates(
    query: &[u8],
) -> TableIterator<
    'static,
    (
        name!(relations, Option<AnyArray>),
        name!(rows, Option<f64>),
        name!(stock_rows, Option<f64>),
        name!(source, Vec<u8>),
    ),
> {
    let statement = Statement::check(query);
    let (_, trace) = record::capture(|| statement.explain(Planner::Ours, Mode::Plan, &[]));
    let declined = trace.declined.is_some();
    let Comparison { estimates, outcome, .. } = account(trace);
    let rows = estimates.iter().map(|estimate| {
        (
            text_array(&estimate.relations),
            Some(estimate.rows.round()),
            Some(estimate.stock_rows.round()),
            to_server(&estimate.source),
        )
    });
    TableIterator::new(rows.chain(declined.then(|| (None, None, None, to_server(&outcome)))).collect::<Vec<_>>())
}

fn text_array(texts: &[String]) -> Option<AnyArray> {
    let mut elements: Vec<_> = texts.iter().filter_map(|text| to_server(text).into_datum()).collect();
    let (count, align) = (elements.len() as i32, pg_sys::TYPALIGN_INT as _);
    // SAFETY: each element is laid out as text, which is passed by reference and has a variable length.
    unsafe {
        let array = pg_sys::construct_array(elements.as_mut_ptr(), count, pg_sys::TEXTOID, -1, false, align);
        AnyArray::from_polymorphic_datum(array.into(), false, pg_sys::TEXTARRAYOID)
    }
}

#[pg_extern]
fn report(query: &[u8], analyze: bool) -> String {
    both_plans(query, analyze).to_html()
}
