//! The server's entry points into our planner. Each also calls the hook that was there before.
//!
//! The outer functions have no guard and hold nothing with a destructor, so an error from the server or from another
//! extension passes through them whole. Our own work runs inside [`guarded`].

use super::Declined;
use super::attempt::{self, Outcome};
use super::{generic, groups, harvest, index_paths, joins, remote, scans, statement, stock};
use crate::activity::{self, Fault};
use crate::pg::errors;
use crate::pg::nodes::{Ptr, items};
use crate::pg::optimizer::JoinCall;
use once_cell::sync::OnceCell;
use pgrx::pg_sys::panic::pgrx_extern_c_guard as guarded;
use pgrx::pg_sys::{self, List, ParamListInfo, PlannedStmt, PlannerInfo, Query, RelOptInfo};
use std::ffi::{CStr, c_char, c_int};
use std::time::Instant;

mod unguarded {
    use super::*;

    unsafe extern "C-unwind" {
        pub fn standard_planner(
            query: *mut Query,
            text: *const c_char,
            options: c_int,
            parameters: ParamListInfo,
        ) -> *mut PlannedStmt;
        pub fn standard_join_search(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo;
        pub fn geqo(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo;
    }
}

struct Previous {
    planner: pg_sys::planner_hook_type,
    relation_info: pg_sys::get_relation_info_hook_type,
    rel_paths: pg_sys::set_rel_pathlist_hook_type,
    join_search: pg_sys::join_search_hook_type,
    join_paths: pg_sys::set_join_pathlist_hook_type,
    upper_paths: pg_sys::create_upper_paths_hook_type,
}

static PREVIOUS: OnceCell<Previous> = OnceCell::new();

fn previous<T>(hook: impl FnOnce(&Previous) -> Option<T>) -> Option<T> {
    PREVIOUS.get().and_then(hook)
}

pub fn install() {
    use std::ptr::replace;
    super::stats_hooks::install();
    // SAFETY: the library is being loaded, on the server's only thread.
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            planner: replace(&raw mut pg_sys::planner_hook, Some(planner)),
            relation_info: replace(&raw mut pg_sys::get_relation_info_hook, Some(relation_info)),
            rel_paths: replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(rel_paths)),
            join_search: replace(&raw mut pg_sys::join_search_hook, Some(join_search)),
            join_paths: replace(&raw mut pg_sys::set_join_pathlist_hook, Some(join_paths)),
            upper_paths: replace(&raw mut pg_sys::create_upper_paths_hook, Some(upper_paths)),
        }
    });
}

/// Whether no other library has hooked the planner, before us or since.
pub fn is_only_planner() -> bool {
    // SAFETY: a pointer, read on the server's only thread.
    let first = unsafe { pg_sys::planner_hook };
    previous(|hooks| hooks.planner).is_none() && first.map(|hook| hook as *const ()) == Some(planner as *const ())
}

unsafe extern "C-unwind" fn planner(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the arguments are the server's own, or a copy of its query. Every value in this frame is `Copy`, so
    // errors may jump over it.
    unsafe {
        let started = Instant::now();
        let plan = |query: *mut Query, parameters: ParamListInfo| {
            previous(|hooks| hooks.planner).unwrap_or(unguarded::standard_planner)(query, text, options, parameters)
        };
        let text = text.as_ref().map(|text| CStr::from_ptr(text));
        match guarded(|| attempt::run(Ptr::of(query), text, parameters, started, &plan)) {
            Outcome::Planned(planned) => planned,
            Outcome::Failed(error) => error.jump(),
            Outcome::Declined(reason, query, fault) => {
                let planned = without_us(reason, || plan(query, parameters));
                // An error that the server raises without us too was no fault of ours, and never gets here.
                guarded(|| attempt::note_declined(reason, fault, started));
                planned
            }
        }
    }
}

/// Lets the server plan a statement on its own.
///
/// # Safety
/// As for [`errors::Caught::jump`].
unsafe fn without_us(reason: Declined, plan: impl FnOnce() -> *mut PlannedStmt + Copy) -> *mut PlannedStmt {
    // A second attempt counts towards the depth of nested statements, as the first did.
    if !statement::is_planning() && reason != Declined::Fault {
        return plan();
    }
    // SAFETY: the caller's promise.
    unsafe {
        // A function that runs while another statement is planned must not meet that statement's state.
        guarded(|| statement::begin(None));
        let result = errors::catch(plan);
        guarded(|| drop(statement::end(result.is_ok())));
        result.unwrap_or_else(|error| error.jump())
    }
}

/// Runs our work within the server's planning. An error that comes out of it is taken to be our fault.
///
/// # Safety
/// As for [`errors::Caught::jump`].
unsafe fn our_part<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe { guarded(|| attempt::at_our_risk(work)) }
}

unsafe extern "C-unwind" fn relation_info(
    root: *mut PlannerInfo,
    table: pg_sys::Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        if let Some(hook) = previous(|hooks| hooks.relation_info) {
            hook(root, table, is_parent, rel);
        }
        if statement::is_planning() {
            our_part(|| {
                let statement = statement::current(Ptr::of(root))?;
                statement.hints.hide_indexes(Ptr::of(root), Ptr::of(rel));
                index_paths::watch(&statement, Ptr::of(rel));
                Some(())
            });
        }
    }
}

unsafe extern "C-unwind" fn rel_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        if statement::is_planning() {
            our_part(|| {
                let (root, rel) = (Ptr::of(root), Ptr::of(rel));
                let statement = statement::current(root)?;
                activity::inject(Fault::Scan);
                if let Some(probes) = &statement.probes {
                    probes.borrow_mut().extend(generic::probes(root, rel));
                }
                if !statement.hints.is_empty() {
                    index_paths::unwatched(&statement, rel, || statement.hints.restore_scans(root, rel));
                }
                scans::plan(&statement, root, rel);
                Some(())
            });
        }
        // Afterwards, so that another extension's paths compete with ours rather than being replaced.
        if let Some(hook) = previous(|hooks| hooks.rel_paths) {
            hook(root, rel, index, entry);
        }
    }
}

unsafe extern "C-unwind" fn join_search(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo {
    // SAFETY: the arguments are the server's own; `inputs` is a list of relations.
    unsafe {
        let ours =
            || joins::plan(&*statement::current(Ptr::of(root))?, Ptr::of(root), &items(inputs).collect::<Vec<_>>());
        our_part(ours).map_or_else(|| stock_join_search(root, count, inputs), Ptr::raw)
    }
}

/// The join search that would have run without us.
///
/// # Safety
/// The arguments are those of a call of `join_search_hook`. Errors are not guarded.
pub(super) unsafe fn stock_join_search(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo {
    // SAFETY: the caller's promise.
    unsafe {
        let own = if pg_sys::enable_geqo && count >= pg_sys::geqo_threshold {
            unguarded::geqo
        } else {
            unguarded::standard_join_search
        };
        previous(|hooks| hooks.join_search).unwrap_or(own)(root, count, inputs)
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
        let statement = || statement::current(Ptr::of(root));
        let call = || JoinCall {
            join: Ptr::of(join),
            outer: Ptr::of(outer),
            inner: Ptr::of(inner),
            kind,
            extra: Ptr::of(extra),
        };
        // The server would have asked the wrapper just before it called us.
        if statement::is_planning()
            && !(*join).fdwroutine.is_null()
            && let Some(asking) = our_part(|| remote::before_join(&*statement()?, Ptr::of(root), &call()))
        {
            (asking.wrapper)(root, join, outer, inner, kind, extra);
            our_part(|| remote::after_join(&*statement()?, Ptr::of(root), &call(), asking));
        }
        if let Some(hook) = previous(|hooks| hooks.join_paths) {
            hook(root, join, outer, inner, kind, extra);
        }
        if statement::is_planning() {
            our_part(|| {
                let statement = statement()?;
                activity::inject(Fault::Join);
                if !harvest::collect(&statement, Ptr::of(root), &call()) {
                    stock::resize(&statement, Ptr::of(root), &call());
                }
                Some(())
            });
        }
    }
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        if statement::is_planning() {
            our_part(|| {
                let (root, input, output) = (Ptr::of(root), Ptr::new(input), Ptr::of(output));
                statement::current(root).map(|statement| groups::after_step(&statement, root, stage, input, output))
            });
        }
        if let Some(hook) = previous(|hooks| hooks.upper_paths) {
            hook(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL && statement::is_planning() {
            our_part(|| {
                statement::current(Ptr::of(root))?.learner.as_ref()?.resize_result(Ptr::of(root), Ptr::of(output))
            });
        }
    }
}
