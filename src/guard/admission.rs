//! Decides from a query and its surroundings, before any planning, whether we plan it. The cheapest tests come first.

use super::key_lookup;
use crate::hints::{self, Hinted};
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::query::Query;
use crate::pg::surroundings::{self, Obstacle};
use crate::pg::{compat, memory};
use crate::sampling;
use crate::settings::{self, Fault};
use crate::stats::synopsis;
use crate::trace::{self, Declined, MAX_TABLES};
use pgrx::pg_sys::{self, RTEKind};

/// A statement may be planned twice, and with it all that its functions plan, so the work can double at each depth.
const MAX_NESTED_STATEMENTS: usize = 3;

fn decline_if(holds: bool, reason: Declined) -> Result<(), Declined> {
    if holds { Err(reason) } else { Ok(()) }
}

/// The statement's hints, if we plan it. `outer_statements` are being planned already.
pub fn admit(PlannerCall { query, text, .. }: PlannerCall, outer_statements: usize) -> Result<Hinted, Declined> {
    let is_learnable = || settings::FEEDBACK.get() && key_lookup::calls_functions(query);
    decline_if(!key_lookup::reads_tables(query) && !is_learnable(), Declined::NoTable)?;
    decline_if(!settings::ENABLED.get(), Declined::Disabled)?;
    let obstacle = surroundings::obstacle();
    decline_if(obstacle == Some(Obstacle::ServerLock), Declined::InsideServerLock)?;
    decline_if(!memory::hold_reserve(), Declined::LowMemory)?;
    decline_if(!synopsis::installed(), Declined::NotInstalled)?;
    settings::provoke_fault(Fault::Admission);

    let hints = hints::of_statement(query, text);
    decline_if(hints.is_some() && hints::is_left_to_pg_hint_plan(), Declined::HintPlan)?;
    let is_asked_for = trace::is_capturing() || hints.is_some();
    decline_if(!is_asked_for && key_lookup::is_key_lookup(query) && !is_learnable(), Declined::KeyLookup)?;

    decline_if(obstacle.is_some(), Declined::ParallelOperation)?;
    decline_if(sampling::is_evaluating(), Declined::InsideSampling)?;
    decline_if(outer_statements >= MAX_NESTED_STATEMENTS, Declined::InsidePlanning)?;
    decline_if(surroundings::is_crowded(), Declined::CrowdedTransaction)?;
    decline_if(count_tables(query) > MAX_TABLES, Declined::TooManyTables)?;
    Ok(hints.unwrap_or_default())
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
