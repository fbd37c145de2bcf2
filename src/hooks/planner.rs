//! The planner's hooks. Each takes a step of [`crate::planner`], and calls the hook that was there before.
//!
//! They have no guard and hold nothing with a destructor, so an error from the server or from another extension passes
//! through them whole. Our own work runs inside [`guarded`].

use crate::pg::errors::guarded;
use crate::pg::nodes::{Ptr, items};
use crate::pg::optimizer::{JoinCall, Root};
use crate::pg::planner_hooks::{self, PlannerCall, PlannerHooks, previous};
use crate::planner::{self, Outcome, PlanningPass};
use pgrx::pg_sys::{self, List, PlannedStmt, PlannerInfo, RangeTblEntry, RelOptInfo, VariableStatData};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::time::Instant;

pub fn install() {
    planner_hooks::install(PlannerHooks {
        planner: Some(plan),
        relation_info: Some(relation_info),
        scan_paths: Some(scan_paths),
        join_search: Some(join_search),
        join_paths: Some(join_paths),
        upper_paths: Some(upper_paths),
        column_statistics: Some(column_statistics),
        index_statistics: Some(index_statistics),
    });
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the arguments are the server's own. Every value in this frame is `Copy`, so errors may jump over it.
    unsafe {
        let started = Instant::now();
        let text = text.as_ref().map(|text| CStr::from_ptr(text));
        let call = PlannerCall { query: Ptr::of(query), text, options, parameters: Ptr::new(parameters) };
        match guarded(|| planner::plan(call, started)) {
            Outcome::Planned(planned) => planned.raw(),
            Outcome::Failed(error) => error.jump(),
            Outcome::LeftToServer(refusal) => {
                let planned = call.plan_unguarded();
                guarded(|| planner::record_declined(Ptr::of(planned), refusal, started));
                planned
            }
        }
    }
}

/// Takes a step of the pass that `root` belongs to. `None` if we do not plan that statement.
///
/// # Safety
/// `root` is null or a hook's argument, and an error may jump out of the caller.
pub(super) unsafe fn step<T>(root: *mut PlannerInfo, work: impl FnOnce(&PlanningPass, Root) -> T) -> Option<T> {
    if !planner::is_planning() {
        return None;
    }
    // SAFETY: the caller's promise.
    unsafe { guarded(|| planner::step(Ptr::new(root)?, work)) }
}

unsafe extern "C-unwind" fn relation_info(
    root: *mut PlannerInfo,
    table: pg_sys::Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        if let Some(hook) = previous().relation_info {
            hook(root, table, is_parent, rel);
        }
        step(root, |pass, root| pass.add_table(root, table, Ptr::of(rel)));
    }
}

unsafe extern "C-unwind" fn scan_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        step(root, |pass, root| pass.plan_scan(root, Ptr::of(rel)));
        // Afterwards, so that another extension's paths compete with ours rather than being replaced.
        if let Some(hook) = previous().scan_paths {
            hook(root, rel, index, entry);
            step(root, |pass, _| pass.check_owners(Ptr::of(rel)));
        }
    }
}

unsafe extern "C-unwind" fn join_search(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo {
    // SAFETY: the arguments are the server's own; `inputs` is a list of relations.
    unsafe {
        match step(root, |pass, root| pass.order_joins(root, &items(inputs).collect::<Vec<_>>())).flatten() {
            Some(joined) => joined.raw(),
            None => planner_hooks::search_joins_unguarded(root, count, inputs),
        }
    }
}

unsafe extern "C-unwind" fn join_paths(
    root: *mut PlannerInfo,
    join: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: the arguments are the server's own. Every value in this frame is `Copy`, so errors may jump over it.
    unsafe {
        let call =
            JoinCall { join: Ptr::of(join), outer: Ptr::of(outer), inner: Ptr::of(inner), kind, extra: Ptr::of(extra) };
        super::callbacks::foreign_join_paths(root, call);
        if let Some(hook) = previous().join_paths {
            hook(root, join, outer, inner, kind, extra);
            step(root, |pass, _| pass.check_owners(call.join));
        }
        step(root, |pass, root| pass.review_join(root, &call));
    }
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        step(root, |pass, root| pass.review_upper_stage(root, stage, Ptr::new(input), Ptr::of(output)));
        if let Some(hook) = previous().upper_paths {
            hook(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL {
            step(root, |pass, root| pass.finish_block(root, Ptr::of(output)));
        }
    }
}

unsafe extern "C-unwind" fn column_statistics(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    column: pg_sys::AttrNumber,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: the arguments are the server's own.
    unsafe {
        let answer = |pass: &PlanningPass, root| {
            pass.column_statistics(root, Ptr::of(entry), column).map(|answer| answer.write_to(&mut *data)).is_some()
        };
        step(root, answer) == Some(true)
            || previous().column_statistics.is_some_and(|hook| hook(root, entry, column, data))
    }
}

unsafe extern "C-unwind" fn index_statistics(
    root: *mut PlannerInfo,
    index: pg_sys::Oid,
    column: pg_sys::AttrNumber,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: the arguments are the server's own. `data` is only written: BRIN's cost estimator does not initialize it.
    unsafe {
        if step(root, |pass, root| pass.hides_index_statistics(root, index, column)) == Some(true) {
            ((*data).isunique, (*data).statsTuple) = (false, std::ptr::null_mut());
            return true;
        }
        previous().index_statistics.is_some_and(|hook| hook(root, index, column, data))
    }
}
