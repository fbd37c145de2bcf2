//! One statement's way through pg_cardinal: admit, plan, choose, record.
//!
//! The server's planner does the planning, and calls back at each step of a [`PlanningPass`]. All of it runs in a
//! subtransaction, so that a fault of ours costs only our attempt: the server then plans the statement alone.

#![forbid(unsafe_code)]

mod pass;
mod stack;
mod statement;
pub mod watch;

pub use pass::PlanningPass;
pub use stack::{is_planning, step};

use crate::guard::{self, key_lookup, prepared};
use crate::hints::Hinted;
use crate::pg::errors::{self, Caught};
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::plans::Planned;
use crate::pg::query::Query;
use crate::pg::{allowance, memory, sandbox};
use crate::settings::{self, Fault};
use crate::stats::{privacy, synopsis};
use crate::trace::{self, Declined, Record};
use statement::Statement;
use std::rc::Rc;
use std::time::Instant;

#[derive(Clone, Copy)]
pub enum Outcome {
    Planned(Planned),
    /// With an error that the user is to see.
    Failed(Caught),
    /// The caller has the server plan it, and then calls [`record_declined`]. No subtransaction or handler is needed.
    LeftToServer(Declined),
}

pub fn plan(call: PlannerCall, started: Instant) -> Outcome {
    let hints = match errors::contain(|| guard::admit(call, stack::depth())) {
        Ok(Ok(hints)) => hints,
        Ok(Err(reason)) if !is_planning() => return Outcome::LeftToServer(reason),
        Ok(Err(reason)) => return plan_without_us(call, reason, started),
        Err(fault) => return fall_back(call, &fault, started),
    };
    let (untouched, reads_tables) = (call.query.copy(), key_lookup::reads_tables(call.query));
    let result = {
        let _settings = hints.apply_settings();
        within_limits(call.query, || plan_and_choose(call, untouched, hints))
    };
    match result {
        Ok((planned, record)) => {
            let declined = if reads_tables { record.declined } else { Some(Declined::NoTable) };
            trace::publish(Record { declined, ..record }, started, !is_planning());
            Outcome::Planned(planned)
        }
        // Without the reserve, a second lack of memory could not be caught.
        Err(error) if stack::may_be_our_fault(error) && memory::hold_reserve() => {
            fall_back(PlannerCall { query: untouched, ..call }, &error.message(), started)
        }
        Err(error) => Outcome::Failed(error),
    }
}

/// Runs `attempt` in a subtransaction, with the statement's allowance, and with its views' fences up.
fn within_limits<T>(query: Query, attempt: impl FnOnce() -> Result<T, Caught>) -> Result<T, Caught> {
    allowance::during(query.depth(), synopsis::bytes_per_statement(), || {
        privacy::with_fences(query, || errors::try_subtransaction(attempt))
    })
}

/// Plans the query. If this is a prepared statement's generic plan, also chooses between it and custom ones.
fn plan_and_choose(call: PlannerCall, untouched: Query, hints: Hinted) -> Result<(Planned, Record), Caught> {
    let purpose = prepared::purpose(call);
    let statement = Rc::new(Statement::new(call, hints));
    let pass = Rc::new(PlanningPass::new(statement.clone(), purpose.is_generic()));
    let planned = stack::plan(call, Some(pass.clone()))?;
    settings::provoke_fault(Fault::Finish);
    statement.watch(planned);

    let plan_for = |parameters| {
        sandbox::run(|| {
            let call = PlannerCall { query: untouched.copy(), parameters: Some(parameters), ..call };
            let pass = PlanningPass::new(Rc::new(Statement::new(call, statement.hints.clone())), false);
            stack::plan(call, Some(Rc::new(pass))).unwrap_or_else(|error| error.raise())
        })
    };
    prepared::review(purpose, untouched, planned, &pass.take_trial_parameters(), plan_for);
    Ok((planned, statement.conclude()))
}

/// An error that the server raises without us too was no fault of ours, and is not logged as one.
fn fall_back(call: PlannerCall, fault: &str, started: Instant) -> Outcome {
    let outcome = plan_without_us(call, Declined::Fault, started);
    if let Outcome::Planned(_) = outcome {
        pgrx::log!("pg_cardinal left a statement to PostgreSQL after an internal error: {fault}");
    }
    outcome
}

/// Has the server plan a statement alone, out of reach of any statement whose planning has led to it.
fn plan_without_us(call: PlannerCall, reason: Declined, started: Instant) -> Outcome {
    match stack::plan(call, None) {
        Ok(planned) => {
            record_declined(reason, started);
            Outcome::Planned(planned)
        }
        Err(error) => Outcome::Failed(error),
    }
}

pub fn record_declined(reason: Declined, started: Instant) {
    trace::publish(Record { declined: Some(reason), ..Record::default() }, started, !is_planning());
}
