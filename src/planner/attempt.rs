//! Our attempt to plan one statement. It runs in a subtransaction, so that a fault of ours costs only the attempt.

use super::generic::{self, Purpose};
use super::key_lookup;
use super::statement::{self, Declined, Statement};
use super::trace::{self, Record};
use crate::activity::{self, Fault};
use crate::pg::errors::{self, Caught};
use crate::pg::nodes::Ptr;
use crate::pg::{allowance, sandbox};
use crate::sampling::fences;
use crate::synopsis;
use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, Query};
use std::cell::Cell;
use std::ffi::CStr;
use std::rc::Rc;
use std::time::Instant;

/// The server's planner. Its errors are not guarded.
type Planner<'a> = &'a dyn Fn(*mut Query, ParamListInfo) -> *mut PlannedStmt;

#[derive(Clone, Copy)]
pub enum Outcome {
    Planned(*mut PlannedStmt),
    /// With an error that the user is to see.
    Failed(Caught),
    /// With the query for the server to plan, and our fault if there was one.
    Declined(Declined, *mut Query, Option<Caught>),
}

thread_local!(static FAILED_IN_OUR_PART: Cell<bool> = const { Cell::new(false) });

/// Runs `work`, and takes note if it fails.
pub fn at_our_risk<T>(work: impl FnOnce() -> T) -> T {
    struct Witness;
    impl Drop for Witness {
        fn drop(&mut self) {
            FAILED_IN_OUR_PART.set(std::thread::panicking());
        }
    }
    let _witness = Witness;
    work()
}

fn copy_of(query: *mut Query) -> *mut Query {
    // SAFETY: a query is a node.
    unsafe { pg_sys::copyObjectImpl(query.cast()).cast() }
}

/// Has the server plan a query with our hooks at work on it.
fn plan_as(
    statement: Statement,
    plan: impl FnOnce() -> *mut PlannedStmt,
) -> Result<(Ptr<PlannedStmt>, Rc<Statement>), Caught> {
    statement::begin(Some(statement));
    let result = errors::catch(plan);
    let statement = statement::end(result.is_ok()).expect("it has just begun");
    // SAFETY: the planner returns a plan.
    result.map(|planned| (unsafe { Ptr::of(planned) }, statement))
}

pub fn run(
    query: Ptr<Query>,
    text: Option<&CStr>,
    parameters: ParamListInfo,
    started: Instant,
    plan: Planner,
) -> Outcome {
    let hints = match errors::contain(|| statement::admit(query, text)) {
        Ok(Ok(hints)) => hints,
        Ok(Err(reason)) => return Outcome::Declined(reason, query.raw(), None),
        Err(message) => {
            log_fault(&message);
            return Outcome::Declined(Declined::Fault, query.raw(), None);
        }
    };
    // Planning changes the query, and a second attempt needs it as it was.
    let (copy, reads_tables) = (copy_of(query.raw()), key_lookup::reads_tables(query));
    let _settings = hints.apply_settings();
    FAILED_IN_OUR_PART.set(false);
    let attempt = || {
        let purpose = generic::purpose(query, text, parameters);
        let statement = Statement::new(query, parameters, hints, matches!(purpose, Purpose::Generic(_)));
        let (planned, statement) = match plan_as(statement, || plan(query.raw(), parameters)) {
            Ok(planned) => planned,
            Err(error) => {
                // SAFETY: all that this closure owned has been moved on, and the subtransaction's handler is next.
                unsafe { error.jump() }
            }
        };
        activity::inject(Fault::Finish);
        statement.learner.iter().for_each(|learner| learner.watch(planned));
        let replan = |parameters: ParamListInfo| {
            sandbox::run(|| {
                // SAFETY: a copy is not null.
                let query = unsafe { Ptr::of(copy_of(copy)) };
                let probe = Statement::new(query, parameters, statement.hints.clone(), false);
                plan_as(probe, || plan(query.raw(), parameters)).unwrap_or_else(|error| error.raise()).0
            })
        };
        // SAFETY: a copy is not null.
        generic::review(
            purpose,
            unsafe { Ptr::of(copy) },
            planned,
            &statement.probes.as_ref().map_or_else(Vec::new, |all| all.take()),
            replan,
        );
        (planned, statement.conclude())
    };
    let result = allowance::during(query.depth(), synopsis::bytes_per_statement(), || {
        fences::during(query, || errors::subtransaction(attempt))
    });
    match result {
        Ok((planned, record)) => {
            publish(
                if reads_tables { record } else { Record { declined: Some(Declined::NoTable), ..record } },
                started,
            );
            Outcome::Planned(planned.raw())
        }
        // If the server raises the same error without us, the user sees it then.
        Err(error)
            if (FAILED_IN_OUR_PART.take() && !error.is_interruption())
                || error.is_internal()
                || error.is_lack_of_room() =>
        {
            Outcome::Declined(Declined::Fault, copy, Some(error))
        }
        Err(error) => Outcome::Failed(error),
    }
}

fn log_fault(message: &str) {
    pgrx::log!("pg_cardinal left a statement to PostgreSQL after an internal error: {message}");
}

fn publish(record: Record, started: Instant) {
    if record.declined.is_none_or(Declined::is_counted) {
        activity::count(record.declined, started.elapsed());
    }
    trace::publish(record, !statement::is_planning());
}

pub fn note_declined(reason: Declined, fault: Option<Caught>, started: Instant) {
    fault.into_iter().for_each(|fault| log_fault(&fault.message()));
    publish(Record { declined: Some(reason), ..Record::default() }, started);
}
