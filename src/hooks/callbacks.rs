//! The callbacks of index access methods and foreign data wrappers that we stand in for.

use super::planner::step;
use crate::paths::foreign::pushdown;
use crate::pg::optimizer::JoinCall;
use pgrx::pg_sys::PlannerInfo;

/// Asks a wrapper for a join's paths, where we have taken that over. The server would have asked just before its hook.
///
/// # Safety
/// As for [`step`].
pub(super) unsafe fn foreign_join_paths(root: *mut PlannerInfo, call: JoinCall) {
    if call.join.fdwroutine.is_null() {
        return;
    }
    // SAFETY: the caller's promise. The wrapper gets the arguments that the server gave our hook.
    unsafe {
        let Some(asking) = step(root, |pass, root| pushdown::before_join(pass.paths(), root, &call)).flatten() else {
            return;
        };
        (asking.wrapper)(root, call.join.raw(), call.outer.raw(), call.inner.raw(), call.kind, call.extra.raw());
        step(root, |pass, root| pushdown::after_join(pass.paths(), root, &call, asking));
    }
}
