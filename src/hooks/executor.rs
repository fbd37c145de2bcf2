//! The executor's hooks, for plans that feedback or the guard follows.
//!
//! As in the planner's hooks, the outer functions have no guard and hold nothing with a destructor.

use crate::guard::runs;
use crate::pg::errors::guarded;
use crate::pg::execution::Execution;
use crate::planner::watch;
use crate::settings;
use crate::trace::explained;
use pgrx::pg_sys::{self, QueryDesc};
use std::ffi::c_int;
use std::sync::OnceLock;

unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    fn standard_ExecutorEnd(query: *mut QueryDesc);
}

struct Previous {
    start: pg_sys::ExecutorStart_hook_type,
    end: pg_sys::ExecutorEnd_hook_type,
}

static PREVIOUS: OnceLock<Previous> = OnceLock::new();

pub fn install() {
    use std::ptr::replace;
    // SAFETY: the library is being loaded, on the server's only thread.
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            start: replace(&raw mut pg_sys::ExecutorStart_hook, Some(start)),
            end: replace(&raw mut pg_sys::ExecutorEnd_hook, Some(end)),
        }
    });
}

/// Does `work` unless there is nothing to learn from this execution.
///
/// # Safety
/// `query` is a hook's argument, and an error may jump out of the caller.
unsafe fn if_learning(query: *mut QueryDesc, flags: c_int, work: fn(Execution)) {
    // A cursor that can go backwards returns rows more than once.
    const MISLEADING: u32 = pg_sys::EXEC_FLAG_EXPLAIN_ONLY | pg_sys::EXEC_FLAG_BACKWARD;
    // SAFETY: hooks run on the server's only thread. `get` would check that, three times for every statement.
    let is_enabled = unsafe { *settings::FEEDBACK.as_ptr() };
    if is_enabled && flags as u32 & MISLEADING == 0 {
        // SAFETY: the caller's promise.
        unsafe { guarded(|| work(Execution::of(query))) }
    }
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        if_learning(query, flags, watch::before_start);
        PREVIOUS.get().and_then(|hooks| hooks.start).unwrap_or(standard_ExecutorStart)(query, flags);
        if_learning(query, flags, watch::after_start);
        let execution = Execution::of(query);
        let is_only_explained = flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY != 0;
        if is_only_explained || execution.is_instrumented() {
            explained::note(execution.planned().rules());
        }
        if !is_only_explained && execution.planned().has_mark() {
            guarded(|| runs::after_start(execution));
        }
    }
}

unsafe extern "C-unwind" fn end(query: *mut QueryDesc) {
    // SAFETY: the argument is the server's own, and has been started.
    unsafe {
        if_learning(query, (*(*query).estate).es_top_eflags, watch::before_end);
        PREVIOUS.get().and_then(|hooks| hooks.end).unwrap_or(standard_ExecutorEnd)(query);
        if runs::has_outdated_plans() {
            guarded(runs::invalidate_outdated_plans);
        }
    }
}
