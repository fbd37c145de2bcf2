//! Decides from a query and its surroundings, before any planning, whether we plan it. The cheapest tests come first.

use super::identity::Identity;
use super::runs::Followed;
use super::statements::{Judged, Key};
use super::{comparison, key_lookup, prepared};
use crate::hints::{self, Hinted};
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::query::Query;
use crate::pg::surroundings::{self, Obstacle};
use crate::pg::{compat, memory, sandbox, session};
use crate::sampling;
use crate::settings::{self, Fault};
use crate::stats::synopsis;
use crate::trace::{self, Declined, MAX_TABLES};
use cardinal_core::guard::Turn;
use pgrx::pg_sys::{self, RTEKind};

/// A statement may be planned twice, and with it all that its functions plan, so the work can double at each depth.
const MAX_NESTED_STATEMENTS: usize = 3;

fn decline_if(holds: bool, reason: Declined) -> Result<(), Declined> {
    if holds { Err(reason) } else { Ok(()) }
}

/// Who plans a statement.
pub struct Admission {
    /// Its hints, if we do.
    pub outcome: Result<Hinted, Declined>,
    pub followed: Option<Followed>,
    /// Where it stands, if the guard has had a say and we plan it.
    pub judged: Option<Judged>,
}

/// `outer_statements` are being planned already.
#[inline]
pub fn admit(call: PlannerCall, outer_statements: usize) -> Admission {
    let mut admission = Admission { outcome: hints_of(call), followed: None, judged: None };
    let is_followed = match admission.outcome {
        Ok(_) => true,
        // Only those who have asked the server for query ids pay for having these counted.
        Err(Declined::KeyLookup | Declined::HintPlan) => compat::query_id(call.query) != 0,
        Err(_) => false,
    };
    if is_followed && settings::GUARD.get() && !trace::is_capturing() {
        admission.consult_guard(call, outer_statements > 0 || sandbox::is_inside());
    }
    if admission.outcome.is_ok()
        && let Err(reason) = check_surroundings(call.query, outer_statements)
    {
        admission.outcome = Err(reason);
    }
    admission
}

impl Admission {
    #[inline(never)]
    fn consult_guard(&mut self, call: PlannerCall, is_nested: bool) {
        let identity = Identity::of(call);
        // A user who gives hints has chosen the plan. A generic plan is judged by the custom ones that we have made.
        // Nothing can be compared inside another statement's planning.
        if !self.outcome.as_ref().is_ok_and(Hinted::is_empty) || is_nested || prepared::awaits_review(call) {
            self.followed = Some(Followed::counted(identity));
            return;
        }
        let judged = Key::new(identity).standing();
        self.followed = Some(Followed::judged(&judged, call.parameters.is_some()));
        let is_compared = judged.standing.turn() == Turn::Compare && !session::is_explaining();
        match comparison::declined(&judged.standing) {
            Some(reason) if !is_compared || prepared::lacks_values(call) => self.outcome = Err(reason),
            _ => self.judged = Some(judged),
        }
    }
}

/// The statement's hints, unless it is plainly not for us.
#[inline]
fn hints_of(PlannerCall { query, text, .. }: PlannerCall) -> Result<Hinted, Declined> {
    let is_learnable = || settings::FEEDBACK.get() && key_lookup::calls_functions(query);
    decline_if(!key_lookup::reads_tables(query) && !is_learnable(), Declined::NoTable)?;
    decline_if(!settings::ENABLED.get(), Declined::Disabled)?;
    decline_if(surroundings::obstacle() == Some(Obstacle::ServerLock), Declined::InsideServerLock)?;
    decline_if(!memory::hold_reserve(), Declined::LowMemory)?;
    decline_if(!synopsis::installed(), Declined::NotInstalled)?;
    settings::provoke_fault(Fault::Admission);

    let hints = hints::of_statement(query, text);
    decline_if(hints.is_some() && hints::is_left_to_pg_hint_plan(), Declined::HintPlan)?;
    let is_asked_for = trace::is_capturing() || hints.is_some();
    decline_if(!is_asked_for && key_lookup::is_key_lookup(query) && !is_learnable(), Declined::KeyLookup)?;
    decline_if(sampling::is_evaluating(), Declined::InsideSampling)?;
    Ok(hints.unwrap_or_default())
}

fn check_surroundings(query: Query, outer_statements: usize) -> Result<(), Declined> {
    decline_if(surroundings::obstacle().is_some(), Declined::ParallelOperation)?;
    decline_if(outer_statements >= MAX_NESTED_STATEMENTS, Declined::InsidePlanning)?;
    decline_if(surroundings::is_crowded(), Declined::CrowdedTransaction)?;
    decline_if(count_tables(query) > MAX_TABLES, Declined::TooManyTables)
}

/// The relations in a query's largest join, at most, once views and subqueries are merged into it.
fn count_tables(query: Query) -> usize {
    memory::check_stack_depth();
    let counts = query.entries().into_iter().map(|entry| match (entry.rtekind, entry.subquery()) {
        (RTEKind::RTE_SUBQUERY, Some(subquery)) => count_tables(subquery).max(1),
        (kind, _) if kind == RTEKind::RTE_JOIN || compat::is_grouping_entry(kind) => 0,
        // A view leaves entries for its own name behind, which nothing reads.
        _ => usize::from(entry.relkind as u8 != pg_sys::RELKIND_VIEW),
    });
    if query.setOperations.is_null() { counts.sum() } else { counts.max().unwrap_or(0) }
}
