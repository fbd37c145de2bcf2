//! The callbacks of index access methods and foreign data wrappers that we stand in for.
//!
//! Like the planner's hooks they hold nothing with a destructor, so an error from the original passes through them.

use super::planner::step;
use crate::paths::foreign::pushdown;
use crate::paths::scan::candidates::{self, IndexFigures};
use crate::pg::callbacks::{self, Callbacks};
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{JoinCall, Rel};
use cardinal_core::Selectivity;
use cardinal_core::cost::Cost;
use pgrx::pg_sys::panic::pgrx_extern_c_guard as guarded;
use pgrx::pg_sys::{IndexPath, PlannerInfo, RelOptInfo, UpperRelationKind};
use std::ffi::c_void;

pub fn install() {
    callbacks::install(Callbacks { index_cost, foreign_upper_paths: Some(foreign_upper_paths) });
}

#[allow(clippy::too_many_arguments)] // The server's signature.
unsafe extern "C-unwind" fn index_cost(
    root: *mut PlannerInfo,
    path: *mut IndexPath,
    loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are the server's own, and the original fills in the figures.
    unsafe {
        let original =
            guarded(|| callbacks::original_index_cost(Ptr::of(path).index()).expect("a watched index has an original"));
        original(root, path, loops, startup, total, selectivity, correlation, pages);
        step(root, |pass, _| {
            let figures = IndexFigures {
                cost: Cost { startup: *startup, total: *total },
                selectivity: Selectivity::new(*selectivity),
                correlation: *correlation,
                loops,
            };
            candidates::record(pass.paths(), Ptr::of(path), figures);
        });
    }
}

/// Asks a wrapper for a join's paths, where we have taken that over. The server would have asked just before its hook.
///
/// # Safety
/// As for [`step`].
pub(super) unsafe fn foreign_join_paths(root: *mut PlannerInfo, call: JoinCall) {
    if call.join.wrapper().is_none() {
        return;
    }
    // SAFETY: the caller's promise. The wrapper gets the arguments that the server gave our hook, and the server builds
    // on a join only once it is finished.
    unsafe {
        let Some(pending) = step(root, |pass, root| pushdown::before_join(pass.paths(), root, &call)).flatten() else {
            return;
        };
        (pending.wrapper)(root, call.join.raw(), call.outer.raw(), call.inner.raw(), call.kind, call.extra.raw());
        step(root, |pass, root| pushdown::after_join(pass.paths(), root, &call, pending));
    }
}

unsafe extern "C-unwind" fn foreign_upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    let Some(original) = callbacks::original_upper_paths() else { return };
    // SAFETY: the arguments are the server's own, and it has built nothing on the output's paths yet.
    unsafe {
        let rivals = step(root, |_, _| Rel::of(output).set_paths_aside());
        original(root, stage, input, output, extra);
        let Some(rivals) = rivals else { return };
        step(root, |pass, root| {
            pushdown::cost_upper_stage(pass.paths(), root, stage, Rel::of(input), Rel::of(output), rivals);
            Rel::of(output).compete_with(rivals);
        });
    }
}
