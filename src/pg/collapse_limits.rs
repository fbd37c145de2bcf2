//! Lifts `from_collapse_limit` and `join_collapse_limit` while a statement is planned, so that our search sees each
//! join whole.
//!
//! They are changed as a function's `SET` clause would change them. A function that runs at plan time may set them
//! too, and the server then knows which value a rollback goes back to.

use super::query::Query;
use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};
use std::ffi::{CStr, CString};

const NAMES: [&CStr; 2] = [c"from_collapse_limit", c"join_collapse_limit"];

/// In the order of `NAMES`.
type Limits = [i32; 2];

fn current() -> Limits {
    // SAFETY: settings, read on the server's only thread.
    unsafe { [pg_sys::from_collapse_limit, pg_sys::join_collapse_limit] }
}

/// Sets those that differ.
fn change(limits: Limits, action: GucAction::Type) {
    let before = current();
    for (at, name) in NAMES.into_iter().enumerate() {
        if limits[at] == before[at] {
            continue;
        }
        let value = CString::new(limits[at].to_string()).expect("digits are no zero bytes");
        let (context, source) = (GucContext::PGC_USERSET, GucSource::PGC_S_SESSION);
        // SAFETY: two C strings; the server checks the rest.
        unsafe { pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false) };
    }
}

/// Without limits, except that 1 is the user's way to pin the written order.
fn lifted(limits: Limits, tables: usize) -> Limits {
    limits.map(|limit| if limit == 1 { 1 } else { limit.max(tables as i32) })
}

/// False if the query plainly has too few tables for the limits to matter. Lifting them takes microseconds.
pub fn may_bind(query: Query) -> bool {
    use pg_sys::RTEKind::{RTE_JOIN, RTE_RELATION};
    let is_flat =
        !query.hasSubLinks && query.range_table().all(|entry| matches!(entry.rtekind, RTE_RELATION | RTE_JOIN));
    let tables = query.range_table().filter(|entry| entry.rtekind == RTE_RELATION).count();
    !is_flat || !query.cteList.is_null() || current().iter().any(|&limit| tables > limit as usize)
}

/// The limits for one statement. If its planning fails, the abort that follows puts the earlier ones back.
#[derive(Clone, Copy)]
pub struct Scope {
    /// The server's nesting level for settings, if anything had to be changed.
    level: Option<i32>,
    applied: Limits,
    users: Limits,
}

impl Scope {
    /// Applies the user's limits, or lifts them. `outer` is of the statement in whose planning this one has come up.
    pub fn open(outer: Option<Scope>, lift_to: Option<usize>) -> Scope {
        let found = current();
        let users: Limits = std::array::from_fn(|at| match outer {
            Some(outer) if outer.applied[at] == found[at] => outer.users[at],
            _ => found[at],
        });
        let applied = lift_to.map_or(users, |tables| lifted(users, tables));
        // SAFETY: `close` or an abort ends the level.
        let level = (applied != found).then(|| unsafe { pg_sys::NewGUCNestLevel() });
        change(applied, GucAction::GUC_ACTION_SAVE);
        Scope { level, applied, users }
    }

    pub fn close(self) {
        let Some(level) = self.level else { return };
        let inside = current();
        // SAFETY: planning has succeeded, so the level is the innermost that is open.
        unsafe { pg_sys::AtEOXact_GUC(true, level) };
        // A function's `SET` has outlived the level, but its `SET LOCAL` has gone with it.
        let outside = current();
        let kept = std::array::from_fn(|at| if inside[at] == self.applied[at] { outside[at] } else { inside[at] });
        change(kept, GucAction::GUC_ACTION_LOCAL);
    }
}
