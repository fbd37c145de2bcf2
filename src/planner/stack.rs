//! The plannings under way. They nest, because a function that runs at plan time may plan statements of its own.

use super::pass::PlanningPass;
use crate::cost::model;
use crate::pg::collapse_limits;
use crate::pg::errors::Caught;
use crate::pg::join_switches::Switches;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::Root;
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::plans::Planned;
use crate::pg::{subquery_values, worker_cost};
use crate::settings::{self, JoinSearch};
use crate::trace::MAX_TABLES;
use pgrx::pg_sys::PlannerGlobal;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

struct Frame {
    /// `None` for a statement that the server plans alone.
    pass: Option<Rc<PlanningPass>>,
    /// The server's state for it, once seen. Other planning can go on inside it without a frame, as for a new index.
    global: Option<Ptr<PlannerGlobal>>,
    limits: collapse_limits::Scope,
}

/// The number of frames. Every hook asks, and a static is cheaper to read than a thread-local.
static DEPTH: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    static HAS_STEP_FAILED: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub fn depth() -> usize {
    DEPTH.load(Relaxed)
}

#[inline]
pub fn is_planning() -> bool {
    depth() > 0
}

/// Has the server plan a query, with our steps taken by `pass`. After an error the caller must roll back or raise it.
pub fn plan(call: PlannerCall, pass: Option<Rc<PlanningPass>>) -> Result<Planned, Caught> {
    let pass = pass.filter(|pass| pass.statement.declined.is_none());
    let we_search = pass.is_some() && settings::JOIN_SEARCH.get() != JoinSearch::Postgres;
    let outer_limits = FRAMES.with_borrow(|frames| frames.last().map(|outer| outer.limits));
    let limits = collapse_limits::Scope::open(
        outer_limits,
        (we_search && collapse_limits::may_bind(call.query)).then_some(MAX_TABLES),
    );
    let result = {
        let _users_switches = Switches::suspend();
        let _worker_cost = worker_cost::scale(if pass.is_some() { model::worker_threshold() } else { 1.0 });
        let is_ours = pass.is_some();
        FRAMES.with_borrow_mut(|frames| frames.push(Frame { pass, global: None, limits }));
        DEPTH.store(depth() + 1, Relaxed);
        scopeguard::defer! {
            FRAMES.with_borrow_mut(Vec::pop);
            DEPTH.store(depth() - 1, Relaxed);
        }
        HAS_STEP_FAILED.set(false);
        if is_ours { subquery_values::during(call.query, || call.plan()) } else { call.plan() }
    };
    if result.is_ok() {
        limits.close();
    }
    result
}

/// Does our `work` within the server's planning of a query block. `None` if we do not plan that block.
pub fn step<T>(root: Root, work: impl FnOnce(&PlanningPass, Root) -> T) -> Option<T> {
    let pass = FRAMES.with_borrow_mut(|frames| {
        let frame = frames.last_mut()?;
        let is_same_statement = *frame.global.get_or_insert(root.global()) == root.global();
        frame.pass.clone().filter(|_| is_same_statement)
    })?;
    scopeguard::defer!(HAS_STEP_FAILED.set(std::thread::panicking()));
    Some(work(&pass, root))
}

/// Whether the error that has just ended a planning might not come up without us.
pub fn may_be_our_fault(error: Caught) -> bool {
    (HAS_STEP_FAILED.take() && !error.is_interruption()) || error.is_internal() || error.is_lack_of_room()
}
