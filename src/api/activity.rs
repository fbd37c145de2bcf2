//! The rows of `cardinal.activity`, and its reset.

use crate::trace::Declined;
use crate::trace::activity::{self, Total};
use pgrx::prelude::*;

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn activity_counts() -> TableIterator<
    'static,
    (name!(outcome, &'static str), name!(statements, i64), name!(planning_ms, f64), name!(reason, Option<String>)),
> {
    TableIterator::new(activity::totals().map(|Total { declined, statements, planning }| {
        let (outcome, reason) = (declined.map_or("planned", Declined::name), declined.map(|it| it.to_string()));
        (outcome, statements as i64, planning.as_micros() as f64 / 1e3, reason)
    }))
}

#[pg_extern]
fn reset_activity() {
    activity::reset();
}
