//! The rows of `cardinal.statements`, and its reset.

use super::feedback::{clear, rounded, visible};
use crate::guard::comparison;
use crate::guard::statements::{CONSTANTS, SHAPES};
use cardinal_core::feedback::slots::Slot;
use cardinal_core::guard::{Standing, Verdict};
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

/// Why we plan a statement that stands so.
fn why_ours(standing: &Standing) -> &'static str {
    match standing.verdict {
        _ if standing.is_brought_back() => "a run under PostgreSQL's plan was slow",
        Verdict::OursFaster => "the guard found our plan faster",
        Verdict::NotCompared => "the guard has not compared the planners yet",
        _ => "the guard's comparison showed no loss",
    }
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn statement_times() -> TableIterator<
    'static,
    (
        name!(query_id, i64),
        name!(role, Oid),
        name!(calls, i64),
        name!(planner, &'static str),
        name!(reason, String),
        name!(runs, i64),
        name!(planning_ms, Option<f64>),
        name!(running_ms, Option<f64>),
        name!(stock_runs, i64),
        name!(stock_planning_ms, Option<f64>),
        name!(stock_running_ms, Option<f64>),
        name!(saved_ms, Option<f64>),
        name!(last_seen, Option<TimestampWithTimeZone>),
    ),
> {
    TableIterator::new(visible(&SHAPES).into_iter().map(|Slot { owner, written_at, value: shape, .. }| {
        let declined = shape.declined.or(comparison::declined(&shape.standing));
        let (ours, stock) = (shape.ours.mean(), shape.stock.mean().or(shape.compared_stock));
        (
            shape.query_id as i64,
            owner.role.into(),
            (shape.ours.runs + shape.stock.runs) as i64,
            if declined.is_none() { "cardinal" } else { "postgres" },
            declined.map_or_else(|| why_ours(&shape.standing).into(), |reason| reason.to_string()),
            shape.ours.runs as i64,
            ours.map(|times| rounded(times.planning)),
            ours.map(|times| rounded(times.running)),
            shape.stock.runs as i64,
            stock.map(|times| rounded(times.planning)),
            stock.map(|times| rounded(times.running)),
            shape.saved().map(rounded),
            written_at.try_into().ok(),
        )
    }))
}

#[pg_extern]
fn reset_statements() -> i64 {
    clear(&CONSTANTS);
    clear(&SHAPES)
}
