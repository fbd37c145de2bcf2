//! Records every index path that the server considers for a table.
//!
//! The server drops the paths that look dear by its own estimates before any hook sees them. But it prices each one
//! through the index's `amcostestimate` pointer, so we stand in for that function and take a copy as it passes.

use crate::paths::Context;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Clause, Index, Rel};
use cardinal_core::cost::Cost;
use pgrx::pg_sys::panic::pgrx_extern_c_guard as guarded;
use pgrx::pg_sys::{self, IndexOptInfo, IndexPath, NodeTag, PlannerInfo, RelOptInfo};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

type Estimator = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut IndexPath,
    f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
);

/// An index path, with what its access method said of it.
#[derive(Clone, Copy)]
pub struct Seen {
    /// Our own copy, without rows or costs. It is copied again for each use.
    pub path: Ptr<IndexPath>,
    pub index_cost: Cost,
    pub selectivity: f64,
    /// The rows that the index finds, once we have estimated that.
    pub fetched: f64,
    pub correlation: f64,
    pub loops: f64,
    /// Whether the server also tried it as a parallel scan.
    pub parallel: bool,
}

#[derive(Default)]
pub struct Watched {
    seen: FxHashMap<*mut RelOptInfo, Vec<Seen>>,
}

thread_local! {
    /// Each access method's own function. They are few, and stay for the life of the process.
    static ORIGINALS: RefCell<Vec<(pg_sys::Oid, Estimator)>> = const { RefCell::new(Vec::new()) };
}

fn original(index: &IndexOptInfo) -> Option<Estimator> {
    ORIGINALS.with_borrow(|all| all.iter().find(|(method, _)| *method == index.relam).map(|(_, function)| *function))
}

/// Starts recording a table's index paths.
pub fn watch(context: Context, rel: Rel) {
    let replace = |index: &Index| {
        // SAFETY: the field holds a function of this signature, whatever type the headers give it.
        let field = unsafe { &mut *(&raw mut (*index.raw()).amcostestimate).cast::<Option<Estimator>>() };
        let Some(function) = *field else { return false };
        if original(index).is_none() {
            ORIGINALS.with_borrow_mut(|all| all.push((index.relam, function)));
        }
        // Another extension may have put its own function in; then that index is not ours to watch.
        let is_usual = original(index).is_some_and(|original| std::ptr::fn_addr_eq(original, function));
        *field = Some(if is_usual { record } else { function });
        is_usual
    };
    if rel.indexes().iter().all(replace) {
        context.state.index_paths.borrow_mut().seen.insert(rel.raw(), Vec::new());
    }
}

/// Does `work` without recording the table's index paths.
pub fn unwatched(context: Context, rel: Rel, work: impl FnOnce()) {
    let seen = context.state.index_paths.borrow_mut().seen.remove_entry(&rel.raw());
    work();
    context.state.index_paths.borrow_mut().seen.extend(seen);
}

/// Stops recording, and returns the paths that are scans of the whole relation; `None` if it was not watched.
pub fn take(context: Context, rel: Rel) -> Option<Vec<Seen>> {
    let mut seen = context.state.index_paths.borrow_mut().seen.remove(&rel.raw())?;
    // Another extension may have taken indexes away since, and freed them, as pg_hint_plan does. Its paths then stand.
    let indexes = rel.indexes();
    seen.iter().all(|seen| indexes.iter().any(|index| index.raw() == seen.path.indexinfo)).then_some(())?;
    if !seen.is_empty() {
        let own: Vec<Clause> = [rel.filters(), rel.join_clauses()].concat();
        // A path for one arm of an OR finds only that arm's rows. Its clauses, or its index's predicate, give it away.
        seen.retain(|seen| {
            let index = seen.path.index();
            (index.indpred.is_null() || index.predOK)
                && seen
                    .path
                    .clauses()
                    .iter()
                    .all(|used| used.clause().class().is_some() || own.contains(&used.clause()))
        });
    }
    Some(seen)
}

impl Seen {
    /// A new path like the recorded one.
    pub fn copy(&self) -> Ptr<IndexPath> {
        copy_of(self.path.raw())
    }

    pub fn is_index_only(&self) -> bool {
        self.path.path.pathtype == NodeTag::T_IndexOnlyScan
    }
}

fn copy_of(path: *mut IndexPath) -> Ptr<IndexPath> {
    // SAFETY: a shallow copy into new memory. The lists that both then share are never changed or freed.
    unsafe {
        let copy = pg_sys::palloc(size_of::<IndexPath>()).cast::<IndexPath>();
        copy.write(path.read());
        Ptr::of(copy)
    }
}

#[allow(clippy::too_many_arguments)] // The server's signature.
unsafe extern "C-unwind" fn record(
    root: *mut PlannerInfo,
    path: *mut IndexPath,
    loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are the server's own, and no value with a destructor is live while its function runs.
    unsafe {
        let function = guarded(|| original(&*(*path).indexinfo).expect("a watched index has an original"));
        function(root, path, loops, startup, total, selectivity, correlation, pages);
        guarded(|| {
            crate::planner::step(Ptr::of(root), |pass, _| {
                let context = pass.paths();
                let mut watched = context.state.index_paths.borrow_mut();
                let (all, new) = (watched.seen.get_mut(&(*path).path.parent)?, Ptr::of(path));
                let shape = |path: Ptr<IndexPath>| {
                    (path.indexinfo, path.indexclauses, path.path.pathkeys, path.path.param_info, path.indexscandir)
                };
                match all.last_mut().filter(|last| shape(last.path) == shape(new)) {
                    // The server prices a path's parallel twin right after it, though it can also just repeat itself.
                    Some(last) => last.parallel = new.index().amcanparallel,
                    None => {
                        let copy = copy_of(path);
                        ((*copy.raw()).indextotalcost, (*copy.raw()).indexselectivity) = (*total, *selectivity);
                        let index_cost = Cost { startup: *startup, total: *total };
                        all.push(Seen {
                            path: copy,
                            index_cost,
                            selectivity: *selectivity,
                            fetched: 0.0,
                            correlation: *correlation,
                            loops,
                            parallel: false,
                        });
                    }
                }
                Some(())
            })
        });
    }
}
