//! One statement's way through pg_cardinal: admit, rewrite, plan, choose, record.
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

use crate::cost::jit;
use crate::guard::comparison::{self, Candidate};
use crate::guard::prepared::{self, Purpose};
use crate::guard::runs::Followed;
use crate::guard::statements::Judged;
use crate::guard::{self, Admission, key_lookup, owners};
use crate::hints::Hinted;
use crate::pg::errors::{self, Caught};
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::plans::Planned;
use crate::pg::query::Query;
use crate::pg::{allowance, memory, sandbox, session};
use crate::rewrite::{self, Costed};
use crate::settings::{self, Fault};
use crate::stats::{privacy, synopsis};
use crate::trace::{self, Declined, Record};
use cardinal_core::guard::{Standing, Turn};
use statement::Statement;
use std::rc::Rc;
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub enum Outcome {
    Planned(Planned),
    /// With an error that the user is to see.
    Failed(Caught),
    /// The caller has the server plan it, and then calls [`record_declined`]. No subtransaction or handler is needed.
    LeftToServer(Refusal),
}

/// A statement that the server plans.
#[derive(Clone, Copy)]
pub struct Refusal {
    reason: Declined,
    followed: Option<Followed>,
}

/// A plan, and what is noted of it.
struct Chosen {
    planned: Planned,
    record: Record,
    planning: Duration,
}

#[inline]
pub fn plan(call: PlannerCall, started: Instant) -> Outcome {
    let Admission { outcome, followed, judged } = match errors::contain(|| guard::admit(call, stack::depth())) {
        Ok(admission) => admission,
        Err(fault) => return fall_back(call, &fault, started),
    };
    match outcome {
        Ok(hints) => plan_with_us(call, hints, followed, judged, started),
        Err(reason) if is_planning() => plan_without_us(call, Refusal { reason, followed }, started),
        Err(reason) => Outcome::LeftToServer(Refusal { reason, followed }),
    }
}

#[inline(never)]
fn plan_with_us(
    call: PlannerCall,
    hints: Hinted,
    followed: Option<Followed>,
    judged: Option<Judged>,
    started: Instant,
) -> Outcome {
    let untouched = PlannerCall { query: call.query.copy(), ..call };
    let reads_tables = key_lookup::reads_tables(call.query);
    let is_brought_back = judged.is_some_and(|judged| judged.standing.is_brought_back());
    let purpose = prepared::purpose(call, is_brought_back);
    let result = {
        let _settings = hints.apply_settings();
        within_limits(call.query, || plan_and_choose(call, untouched, purpose, hints))
    };
    let chosen = match result {
        Ok((planned, record)) => Chosen { planned, record, planning: started.elapsed() },
        // Without the reserve, a second lack of memory could not be caught.
        Err(error) if stack::may_be_our_fault(error) && memory::hold_reserve() => {
            return fall_back(untouched, &error.message(), started);
        }
        Err(error) => return Outcome::Failed(error),
    };
    if let Some(reason) = chosen.record.left_to_owner {
        return plan_without_us(untouched, Refusal { reason, followed }, started);
    }
    let Chosen { planned, record, planning } = match compare_if_due(untouched, judged, chosen) {
        Ok(chosen) => chosen,
        Err(error) => return Outcome::Failed(error),
    };
    let declined = if reads_tables { record.declined } else { Some(Declined::NoTable) };
    if let Some(followed) = followed.filter(|_| reads_tables) {
        followed.mark(planned, declined, planning);
    }
    trace::publish(Record { declined, ..record }, started.elapsed(), !is_planning());
    Outcome::Planned(planned)
}

/// Runs `attempt` in a subtransaction, with the statement's allowance, and with its views' fences up.
fn within_limits<T>(query: Query, attempt: impl FnOnce() -> Result<T, Caught>) -> Result<T, Caught> {
    allowance::during(query.depth(), synopsis::bytes_per_statement(), || {
        privacy::with_fences(query, || errors::try_subtransaction(attempt))
    })
}

/// Plans the query. If this is a prepared statement's generic plan, also chooses between it and custom ones.
fn plan_and_choose(
    call: PlannerCall,
    untouched: PlannerCall,
    purpose: Purpose,
    hints: Hinted,
) -> Result<(Planned, Record), Caught> {
    let plan_form = |query| {
        let statement = Rc::new(Statement::new(untouched, hints.clone()));
        let pass = Rc::new(PlanningPass::new(statement, purpose.is_generic()));
        Ok((stack::plan(PlannerCall { query, ..call }, Some(pass.clone()))?, pass))
    };
    // A user who gives hints has chosen the plan. Inside another planning, the work would multiply at each depth.
    let may_rewrite = hints.is_empty() && !is_planning() && rewrite::is_allowed(call);
    let choose = if may_rewrite { rewrite::best } else { rewrite::as_written };
    let rewrite::Chosen { winner: Costed { form, planned, planning: pass }, losers } =
        choose(call, untouched.query, &plan_form)?;
    planned.repair_parameters();
    let statement = &pass.statement;
    statement.note_forms(planned, form, &losers);
    settings::provoke_fault(Fault::Finish);
    pass.leave_to_owner(owners::of_plan(planned));
    statement.watch(planned);
    if statement.declined.is_none() {
        jit::limit(planned, || plan_by_stock(untouched).unwrap_or_else(|error| error.raise()).planned);
    }

    let plan_for = |parameters| {
        sandbox::run(|| {
            let call = PlannerCall { query: form.query.copy(), parameters: Some(parameters), ..call };
            let pass = PlanningPass::new(Rc::new(Statement::new(call, statement.hints.clone())), false);
            stack::plan(call, Some(Rc::new(pass))).unwrap_or_else(|error| error.raise())
        })
    };
    prepared::review(purpose, untouched.query, planned, &pass.take_trial_parameters(), plan_for);
    Ok((planned, statement.conclude()))
}

/// The server's own plan, from a copy of the query.
fn plan_by_stock(untouched: PlannerCall) -> Result<Candidate, Caught> {
    let (call, started) = (PlannerCall { query: untouched.query.copy(), ..untouched }, Instant::now());
    Ok(Candidate { planned: stack::plan(call, None)?, planning: started.elapsed() })
}

/// Now and then the guard compares our plan with the server's, and the statement runs the winner. If the comparison
/// fails, ours runs.
fn compare_if_due(untouched: PlannerCall, judged: Option<Judged>, ours: Chosen) -> Result<Chosen, Caught> {
    let Some(mut judged) = judged.filter(|judged| judged.standing.turn() == Turn::Compare) else { return Ok(ours) };
    let is_possible = ours.record.declined.is_none() && !is_planning() && !session::is_explaining();
    if !is_possible || prepared::lacks_values(untouched) || !judged.update(Standing::begin_comparison) {
        return Ok(ours);
    }
    let compared = errors::try_subtransaction(|| {
        let stock = plan_by_stock(untouched)?;
        comparison::compare(
            untouched,
            &mut judged,
            Candidate { planned: ours.planned, planning: ours.planning },
            stock,
        );
        Ok(stock)
    });
    match (compared, comparison::declined(&judged.standing)) {
        (Err(error), _) if error.is_interruption() || !memory::hold_reserve() => Err(error),
        (Ok(Candidate { planned, planning }), declined @ Some(_)) => {
            Ok(Chosen { planned, record: Record { declined, ..Record::default() }, planning })
        }
        _ => Ok(ours),
    }
}

/// An error that the server raises without us too was no fault of ours, and is not logged as one.
fn fall_back(call: PlannerCall, fault: &str, started: Instant) -> Outcome {
    let outcome = plan_without_us(call, Refusal { reason: Declined::Fault, followed: None }, started);
    if let Outcome::Planned(_) = outcome {
        pgrx::log!("pg_cardinal left a statement to PostgreSQL after an internal error: {fault}");
    }
    outcome
}

/// Has the server plan a statement alone, out of reach of any statement whose planning has led to it.
fn plan_without_us(call: PlannerCall, refusal: Refusal, started: Instant) -> Outcome {
    match stack::plan(call, None) {
        Ok(planned) => {
            record_declined(planned, refusal, started);
            Outcome::Planned(planned)
        }
        Err(error) => Outcome::Failed(error),
    }
}

#[inline]
pub fn record_declined(planned: Planned, Refusal { reason, followed }: Refusal, started: Instant) {
    let planning = started.elapsed();
    if let Some(followed) = followed {
        followed.mark(planned, Some(reason), planning);
    }
    trace::publish(Record { declined: Some(reason), ..Record::default() }, planning, !is_planning());
}
