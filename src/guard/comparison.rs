//! Compares the two planners on one statement, with its own constants and its own snapshot.
//!
//! Equal plans need no run. Otherwise stock's plan gets a shadow run within a budget. If it finishes, ours gets one too,
//! and is stopped once it can no longer win.

use super::statements::Judged;
use crate::cost::jit;
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::plans::{Plan, Planned};
use crate::pg::shadow_run::{self, Shadow};
use crate::trace::Declined;
use cardinal_core::cost::NANOSECONDS_PER_UNIT;
use cardinal_core::feedback::hash_combine;
use cardinal_core::guard::{self, Comparison, Standing, Times, Verdict};
use std::time::{Duration, Instant};

/// A plan, and the time that it took to make.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub planned: Planned,
    pub planning: Duration,
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// Why the server is to plan a statement that stands so.
pub fn declined(standing: &Standing) -> Option<Declined> {
    match standing.verdict {
        _ if !standing.is_left_to_stock() => None,
        Verdict::SamePlan => Some(Declined::SamePlan),
        Verdict::Short => Some(Declined::Short),
        _ => Some(Declined::NoGain),
    }
}

fn is_same_plan(a: Planned, b: Planned) -> bool {
    let kind = |plan: Plan| {
        let parts = [plan.scanned().unwrap_or(0), plan.index_condition_count(), plan.parallel_aware.into()];
        Some(parts.into_iter().fold(plan.type_ as u64, |hash, part| hash_combine(hash, part as u64)))
    };
    a.jitFlags == b.jitFlags && a.shape(kind) == b.shape(kind)
}

/// Runs a plan for at most `limit` milliseconds. Compiling it is not done but predicted, and counted.
fn run(call: PlannerCall, planned: Planned, limit: f64) -> Option<Shadow> {
    let duration = |ms: f64| Duration::from_secs_f64(ms.max(0.0) / 1e3);
    let compiling = jit::milliseconds(planned);
    if limit <= compiling {
        return Some(Shadow::Stopped(duration(compiling)));
    }
    Some(match shadow_run::time(call, planned, duration(limit - compiling))? {
        Shadow::Finished(time) => Shadow::Finished(time + duration(compiling)),
        Shadow::Stopped(_) => Shadow::Stopped(duration(limit)),
    })
}

fn run_both(call: PlannerCall, standing: &Standing, ours: Candidate, stock: Candidate) -> Option<Comparison> {
    if !shadow_run::is_harmless(call, stock.planned) {
        return None;
    }
    let predicted = ours.planned.top().total_cost * NANOSECONDS_PER_UNIT / 1e6;
    let budget = standing.budget(predicted, shadow_run::time_left().map_or(f64::INFINITY, milliseconds))?;
    let running = match run(call, stock.planned, budget)? {
        Shadow::Finished(time) => milliseconds(time),
        Shadow::Stopped(time) => return Some(Comparison::StockStopped(milliseconds(time))),
    };
    let limit =
        guard::time_to_beat(milliseconds(ours.planning), Times { planning: milliseconds(stock.planning), running });
    let (Shadow::Finished(time) | Shadow::Stopped(time)) = run(call, ours.planned, limit.min(budget))?;
    // A plan that was stopped has lost, whichever limit stopped it.
    let has_lost = milliseconds(time) >= limit.min(budget);
    Some(Comparison::Ran { ours: if has_lost { limit.max(running) } else { milliseconds(time) }, stock: running })
}

/// Compares, and changes the statement's standing by the result. `call` has the query as it was before any planning.
pub fn compare(call: PlannerCall, judged: &mut Judged, ours: Candidate, stock: Candidate) {
    let started = Instant::now();
    let comparison = if is_same_plan(ours.planned, stock.planned) {
        Comparison::SamePlan
    } else {
        run_both(call, &judged.standing, ours, stock).unwrap_or(Comparison::NotRun)
    };
    let planning = milliseconds(stock.planning);
    judged.update(|standing| standing.conclude(comparison, milliseconds(ours.planning), planning));
    let stock_times = match comparison {
        Comparison::Ran { stock: running, .. } | Comparison::StockStopped(running) => Some(Times { planning, running }),
        Comparison::SamePlan => Some(Times { planning, running: judged.standing.usual_running() }),
        Comparison::NotRun => None,
    };
    judged.book_comparison(stock_times, planning + milliseconds(started.elapsed()));
}
