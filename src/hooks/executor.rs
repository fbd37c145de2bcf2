//! The executor's hooks: they start the counters of a watched plan, and store what these have seen.
//!
//! As in the planner's hooks, the outer functions have no guard and hold nothing with a destructor.

use crate::feedback::counting::{self, States};
use crate::feedback::notes::Note;
use crate::feedback::store::{self, COUNTS, RACES};
use crate::feedback::watch::{self, Watch};
use crate::pg::errors;
use crate::pg::nodes::Ptr;
use crate::pg::plans::Planned;
use crate::settings::{self, Fault};
use crate::trace::activity;
use cardinal_core::feedback::{Planner, slots};
use once_cell::sync::OnceCell;
use pgrx::pg_sys::{self, InstrumentOption, QueryDesc};
use std::ffi::c_int;

/// A cached plan is made again once one of its estimates has proved to be this many times off.
const REPLAN_ERROR: f64 = 10.0;

unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    fn standard_ExecutorEnd(query: *mut QueryDesc);
}

static PREVIOUS: OnceCell<(pg_sys::ExecutorStart_hook_type, pg_sys::ExecutorEnd_hook_type)> = OnceCell::new();

pub fn install() {
    use std::ptr::replace;
    // SAFETY: the library is being loaded, on the server's only thread.
    PREVIOUS.get_or_init(|| unsafe {
        (
            replace(&raw mut pg_sys::ExecutorStart_hook, Some(start)),
            replace(&raw mut pg_sys::ExecutorEnd_hook, Some(end)),
        )
    });
}

/// Does `work` if the plan is watched. A panic in it does not fail the statement.
///
/// # Safety
/// `query` is a hook's argument, and an error may jump out of the caller.
unsafe fn if_watched(query: *mut QueryDesc, flags: c_int, work: fn(Ptr<QueryDesc>, Planned, &Watch)) {
    // SAFETY: hooks run on the server's only thread. `get` would check that, three times for every statement.
    let is_enabled = unsafe { *settings::FEEDBACK.as_ptr() };
    // A cursor that can go backwards returns rows more than once.
    if !is_enabled || flags as u32 & (pg_sys::EXEC_FLAG_EXPLAIN_ONLY | pg_sys::EXEC_FLAG_BACKWARD) != 0 {
        return;
    }
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(|| {
            let (query, planned) = (Ptr::of(query), Ptr::of((*query).plannedstmt));
            let Some(watch) = watch::find(planned).filter(|watch| watch.owner == store::owner()) else { return };
            if let Err(message) = errors::contain(|| work(query, planned, &watch)) {
                activity::count_recording_fault(&message);
            }
        })
    }
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        if_watched(query, flags, count_in_workers);
        PREVIOUS.get().and_then(|hooks| hooks.0).unwrap_or(standard_ExecutorStart)(query, flags);
        if_watched(query, flags, start_counting);
    }
}

unsafe extern "C-unwind" fn end(query: *mut QueryDesc) {
    // SAFETY: the argument is the server's own, and has been started.
    unsafe {
        if_watched(query, (*(*query).estate).es_top_eflags, record);
        PREVIOUS.get().and_then(|hooks| hooks.1).unwrap_or(standard_ExecutorEnd)(query);
    }
}

/// Only the server's own instrumentation reaches parallel workers. It is dearer, so it is used only for news.
fn count_in_workers(query: Ptr<QueryDesc>, _: Planned, watch: &Watch) {
    let now = store::now();
    let mut shared = watch.notes.iter().filter(|note| matches!(note.gather, Some((_, true))));
    if shared.any(|note| COUNTS.read(|counts| slots::find(counts, watch.owner, note.subject, now).is_none())) {
        // SAFETY: a plain number.
        unsafe { (*query.raw()).instrument_options |= InstrumentOption::INSTRUMENT_ROWS as c_int };
    }
}

fn start_counting(query: Ptr<QueryDesc>, planned: Planned, watch: &Watch) {
    // SAFETY: a started query has its nodes.
    let top = unsafe { Ptr::of(query.planstate) };
    let states = counting::all_states(top);
    let nodes = watch.notes.iter().flat_map(|note| [Some(note.node), note.gather.map(|gather| gather.0)]).flatten();
    nodes.filter_map(|node| states.get(&node)).for_each(|state| state.count());
    let Some(entrant) = watch.entrant.filter(|_| !watch::is_explaining()) else { return };
    top.count();
    if query.totaltime.is_null() {
        // SAFETY: it lives as long as the query. Other extensions share it, and expect it to measure everything.
        unsafe {
            (*query.raw()).totaltime = pgrx::PgMemoryContexts::For((*query.estate).es_query_cxt)
                .switch_to(|_| pg_sys::InstrAlloc(1, InstrumentOption::INSTRUMENT_ALL as c_int, false));
        }
    }
    let now = store::now();
    let wants_trial = RACES.write(|races| {
        let timed = slots::entry(races, watch.owner, entrant.subject, now);
        (timed.query_id, timed.label) = (query_id(planned), entrant.label);
        timed.race.start(entrant.side, entrant.shape);
        timed.race.wants_trial()
    });
    // The run may be cancelled, and then nothing else would take this plan out of the cache.
    if entrant.is_trial || wants_trial {
        watch::retire(planned);
    }
}

#[allow(clippy::unnecessary_cast)] // The field is signed from version 18 on.
fn query_id(planned: Planned) -> i64 {
    planned.queryId as i64
}

/// A node's rows per loop, unless it stopped early.
fn rows_of(note: &Note, states: &States, workers_counted: bool) -> Option<f64> {
    let state = states.get(&note.node)?;
    let loops = state.whole_loops(note.gather.is_none())?;
    match note.gather {
        Some((_, true)) if !workers_counted => None,
        Some((gather, true)) => Some(state.all_rows()? / states.get(&gather)?.whole_loops(true)?),
        _ => Some(state.own_rows()? / loops),
    }
}

fn record(query: Ptr<QueryDesc>, planned: Planned, watch: &Watch) {
    settings::provoke_fault(Fault::Recording);
    // SAFETY: a started query has its nodes.
    let top = unsafe { Ptr::of(query.planstate) };
    let (states, now, mut is_outdated) = (counting::all_states(top), store::now(), false);
    let seen = |note| Some((note, rows_of(note, &states, query.instrument_options != 0)?));
    let seen: Vec<(&Note, f64)> = watch.notes.iter().filter_map(seen).collect();
    COUNTS.write(|counts| {
        for (note, rows) in seen {
            let count = slots::entry(counts, watch.owner, note.subject, now);
            if count.executions == 0 {
                let ratio = rows.max(1.0) / note.estimate.max(1.0);
                is_outdated |= ratio.max(1.0 / ratio) >= REPLAN_ERROR;
                (count.estimate, count.label) = (note.estimate, note.label);
            }
            (count.rows, count.executions, count.query_id) = (rows, count.executions + 1, query_id(planned));
        }
    });
    let was_timed = !query.totaltime.is_null() && top.whole_loops(true).is_some() && !watch::is_explaining();
    if let Some(entrant) = watch.entrant.filter(|_| was_timed) {
        // SAFETY: the timer is not running, and ending its loop twice does no harm.
        let seconds = unsafe {
            pg_sys::InstrEndLoop(query.totaltime);
            (*query.totaltime).total
        };
        is_outdated |= RACES.write(|races| {
            let race = &mut slots::entry(races, watch.owner, entrant.subject, now).race;
            race.finish(entrant.side, seconds * 1e3 + watch.planning_ms.take());
            entrant.side != if race.wants_trial() { Planner::Stock } else { race.winner() }
        });
    }
    if is_outdated {
        watch::retire(planned);
    }
}
