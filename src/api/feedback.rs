//! The SQL functions that show and clear what has been learned in this database.

use crate::feedback::corrections::{HISTORIES, NETWORKS, Shape};
use crate::feedback::{self, COUNTS};
use crate::guard::statements;
use crate::guard::trial::TRIALS;
use crate::pg::shared::Locked;
use crate::pg::{lookup, session};
use cardinal_core::feedback::Planner;
use cardinal_core::feedback::slots::Slot;
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

/// The entries of the roles whose privileges the user has. A count tells something of a table's rows, so not even a
/// role that may read all statistics sees another's.
pub(super) fn visible<T: Copy + Default>(array: &Locked<Slot<T>>) -> Vec<Slot<T>> {
    let (user, now) = (feedback::owner(), session::now());
    let is_here = |slot: &&Slot<T>| slot.is_live(now) && slot.owner.database == user.database;
    let mut slots: Vec<Slot<T>> = Vec::new();
    for part in 0..array.parts() {
        array.read_part(part, |all| slots.extend(all.iter().filter(is_here)));
    }
    slots.retain(|slot| lookup::has_privs_of_role(user.role.into(), slot.owner.role.into()));
    slots
}

pub(super) fn clear<T: Copy + Default>(array: &Locked<Slot<T>>) -> i64 {
    let doomed = visible(array);
    let mut owners: Vec<_> = doomed.iter().map(|slot| slot.owner).collect();
    owners.sort_unstable_by_key(|owner| owner.role);
    owners.dedup();
    for part in 0..array.parts() {
        array.write_part(part, |slots| {
            for slot in slots.iter_mut().filter(|slot| owners.contains(&slot.owner)) {
                *slot = Slot::default();
            }
        });
    }
    doomed.len() as i64
}

/// To three decimals: milliseconds, to the microsecond.
pub(super) fn rounded(ms: f64) -> f64 {
    (ms * 1e3).round() / 1e3
}

#[pg_extern]
fn reset_feedback() -> i64 {
    clear(&HISTORIES);
    clear(&NETWORKS);
    clear(&COUNTS) + clear(&TRIALS)
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn correction_shapes() -> TableIterator<
    'static,
    (
        name!(role, Oid),
        name!(relations, Vec<u8>),
        name!(executions, i64),
        name!(is_training, bool),
        name!(gain, Option<f64>),
        name!(last_seen, Option<TimestampWithTimeZone>),
    ),
> {
    let row = |Slot { owner, written_at, value: Shape { history, label }, .. }| {
        let gain = history.approval.map(|approval| rounded(approval.gain()));
        (
            owner.role.into(),
            label.text().into(),
            history.executions as i64,
            history.awaits_training(),
            gain,
            written_at.try_into().ok(),
        )
    };
    TableIterator::new(visible(&HISTORIES).into_iter().map(row))
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn feedback_counts() -> TableIterator<
    'static,
    (
        name!(role, Oid),
        name!(relations, Vec<u8>),
        name!(estimated_rows, f64),
        name!(actual_rows, f64),
        name!(executions, i64),
        name!(query_id, Option<i64>),
        name!(last_seen, Option<TimestampWithTimeZone>),
    ),
> {
    TableIterator::new(visible(&COUNTS).into_iter().map(|Slot { owner, written_at, value: count, .. }| {
        let (label, id) = (count.label.text().into(), Some(count.query_id).filter(|&id| id != 0));
        (owner.role.into(), label, count.estimate.round(), count.rows, count.executions, id, written_at.try_into().ok())
    }))
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn feedback_times() -> TableIterator<
    'static,
    (
        name!(role, Oid),
        name!(relations, Vec<u8>),
        name!(planner, &'static str),
        name!(runs, i64),
        name!(ms, Option<f64>),
        name!(stock_runs, i64),
        name!(stock_ms, Option<f64>),
        name!(query_id, Option<i64>),
        name!(last_seen, Option<TimestampWithTimeZone>),
    ),
> {
    TableIterator::new(visible(&TRIALS).into_iter().map(|Slot { owner, written_at, value: timed, .. }| {
        let (ours, stock) = (timed.trial.ours, timed.trial.stock);
        let is_left_by_guard = timed.shape_id.is_some_and(|id| statements::is_left_to_stock(owner, id));
        (
            owner.role.into(),
            timed.label.text().into(),
            if timed.trial.winner() == Planner::Ours && !is_left_by_guard { "cardinal" } else { "postgres" },
            ours.started.into(),
            ours.ms().map(rounded),
            stock.started.into(),
            stock.ms().map(rounded),
            Some(timed.query_id).filter(|&id| id != 0),
            written_at.try_into().ok(),
        )
    }))
}
