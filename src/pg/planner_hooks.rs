//! The planner's hooks as we found them, and the calls that leave planning to them or to the server.

use super::errors::{self, Caught};
use super::nodes::{Ptr, list_of};
use super::optimizer::{Rel, Root};
use super::parameters::Parameters;
use super::plans::Planned;
use super::query::Query;
use pgrx::pg_sys::{self, List, PlannedStmt, PlannerInfo, RelOptInfo};
use std::ffi::{CStr, c_char, c_int};
use std::ptr::null_mut;
use std::sync::OnceLock;

/// Without pgrx's guard, which would cost an error its position and its context.
mod unguarded {
    use super::*;
    unsafe extern "C-unwind" {
        pub fn standard_planner(
            query: *mut pg_sys::Query,
            text: *const c_char,
            options: c_int,
            parameters: pg_sys::ParamListInfo,
        ) -> *mut PlannedStmt;
        pub fn standard_join_search(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo;
        pub fn geqo(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo;
    }
}

#[derive(Clone, Copy)]
pub struct PlannerHooks {
    pub planner: pg_sys::planner_hook_type,
    pub relation_info: pg_sys::get_relation_info_hook_type,
    pub scan_paths: pg_sys::set_rel_pathlist_hook_type,
    pub join_search: pg_sys::join_search_hook_type,
    pub join_paths: pg_sys::set_join_pathlist_hook_type,
    pub upper_paths: pg_sys::create_upper_paths_hook_type,
    pub column_statistics: pg_sys::get_relation_stats_hook_type,
    pub index_statistics: pg_sys::get_index_stats_hook_type,
}

struct Installed {
    ours: PlannerHooks,
    previous: PlannerHooks,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

/// Call it while the library is loaded.
pub fn install(ours: PlannerHooks) {
    use std::ptr::replace;
    // SAFETY: the variables are changed on the server's only thread.
    let swap = || unsafe {
        PlannerHooks {
            planner: replace(&raw mut pg_sys::planner_hook, ours.planner),
            relation_info: replace(&raw mut pg_sys::get_relation_info_hook, ours.relation_info),
            scan_paths: replace(&raw mut pg_sys::set_rel_pathlist_hook, ours.scan_paths),
            join_search: replace(&raw mut pg_sys::join_search_hook, ours.join_search),
            join_paths: replace(&raw mut pg_sys::set_join_pathlist_hook, ours.join_paths),
            upper_paths: replace(&raw mut pg_sys::create_upper_paths_hook, ours.upper_paths),
            column_statistics: replace(&raw mut pg_sys::get_relation_stats_hook, ours.column_statistics),
            index_statistics: replace(&raw mut pg_sys::get_index_stats_hook, ours.index_statistics),
        }
    };
    INSTALLED.get_or_init(|| Installed { ours, previous: swap() });
}

fn installed() -> &'static Installed {
    INSTALLED.get().expect("the hooks are installed when the library loads")
}

/// Other extensions' hooks, which ours must call.
pub fn previous() -> &'static PlannerHooks {
    &installed().previous
}

/// Whether no other library has hooked the planner, before us or since.
pub fn is_only_planner() -> bool {
    let address = |hook: pg_sys::planner_hook_type| hook.map(|function| function as *const ());
    // SAFETY: a pointer, read on the server's only thread.
    let outermost = unsafe { pg_sys::planner_hook };
    previous().planner.is_none() && address(outermost) == address(installed().ours.planner)
}

/// The arguments of one call of the planner.
#[derive(Clone, Copy)]
pub struct PlannerCall<'a> {
    /// Planning changes it, so it can be planned only once.
    pub query: Query,
    pub text: Option<&'a CStr>,
    pub options: c_int,
    pub parameters: Option<Parameters>,
}

impl PlannerCall<'_> {
    pub fn is_for_cursor(self) -> bool {
        const CURSORS: u32 = pg_sys::CURSOR_OPT_SCROLL | pg_sys::CURSOR_OPT_HOLD | pg_sys::CURSOR_OPT_FAST_PLAN;
        self.options as u32 & CURSORS != 0
    }

    /// Has the server plan it. Our other hooks are called meanwhile. After an error the caller must roll back, or
    /// raise it again.
    pub fn plan(self) -> Result<Planned, Caught> {
        // SAFETY: errors jump no further than this handler, and the planner returns a plan.
        errors::catch(|| unsafe { Ptr::of(self.plan_unguarded()) })
    }

    /// For a query that is no statement of the user's, and so is not shown to the planner hook of any extension.
    pub fn plan_without_hooks(self) -> Planned {
        let parameters = self.parameters.map_or(null_mut(), Ptr::raw);
        // SAFETY: the arguments are those of the planner, which returns a plan.
        unsafe { Ptr::of(pg_sys::standard_planner(self.query.raw(), c"".as_ptr(), self.options, parameters)) }
    }

    /// # Safety
    /// As for [`Caught::jump`].
    pub unsafe fn plan_unguarded(self) -> *mut PlannedStmt {
        let planner = previous().planner.unwrap_or(unguarded::standard_planner);
        let (text, parameters) = (self.text.map_or(std::ptr::null(), CStr::as_ptr), self.parameters);
        // SAFETY: the arguments are those of the planner. The caller vouches for the frames.
        unsafe { planner(self.query.raw(), text, self.options, parameters.map_or(null_mut(), Ptr::raw)) }
    }
}

/// Runs the join search that would have run without us.
pub fn search_joins(root: Root, inputs: &[Rel]) -> Rel {
    let (count, list) = (inputs.len() as c_int, list_of(inputs.iter().copied()));
    // SAFETY: the arguments are as the server's own, and the boundary guards the call, which returns a relation.
    unsafe { Rel::of(pg_sys::ffi::pg_guard_ffi_boundary(|| search_joins_unguarded(root.raw(), count, list))) }
}

/// # Safety
/// The arguments are those of a call of `join_search_hook`, and the frames are as for [`Caught::jump`].
pub unsafe fn search_joins_unguarded(root: *mut PlannerInfo, count: c_int, inputs: *mut List) -> *mut RelOptInfo {
    // SAFETY: the caller's promise.
    unsafe {
        let is_genetic = pg_sys::enable_geqo && count >= pg_sys::geqo_threshold;
        let servers_own = if is_genetic { unguarded::geqo } else { unguarded::standard_join_search };
        previous().join_search.unwrap_or(servers_own)(root, count, inputs)
    }
}
