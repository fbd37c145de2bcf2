//! Records every index path that the server considers for a table.
//!
//! The server drops the paths that look expensive by its own estimates before any hook sees them. But it costs each one
//! through the index's `amcostestimate` pointer, so we stand in for that function and take a copy as it passes.

use crate::paths::Context;
use crate::pg::callbacks;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Clause, PathKeys, Rel};
use cardinal_core::Selectivity;
use cardinal_core::cost::Cost;
use pgrx::pg_sys::IndexPath;
use rustc_hash::FxHashMap;

/// What an access method says of an index path.
#[derive(Clone, Copy)]
pub struct IndexFigures {
    /// Of reading the index alone.
    pub cost: Cost,
    pub selectivity: Selectivity,
    pub correlation: f64,
    /// The executions that it was asked about.
    pub loops: f64,
}

#[derive(Clone, Copy)]
pub struct IndexCandidate {
    /// Our own copy, without rows or costs. It is copied again for each use.
    pub path: Ptr<IndexPath>,
    pub stock: IndexFigures,
    /// The rows that the index finds, once we have estimated that.
    pub fetched: f64,
    /// Whether the server also tried it as a parallel scan.
    pub parallel: bool,
}

impl IndexCandidate {
    pub fn is_parameterized(&self) -> bool {
        self.path.as_path().is_parameterized()
    }

    pub fn order(&self) -> PathKeys {
        self.path.as_path().order()
    }

    /// A path for one arm of an OR finds only that arm's rows. Its clauses, or its index's predicate, give it away.
    fn finds_all_rows(&self, rels_clauses: &[Clause]) -> bool {
        let index = self.path.index();
        let is_rels_own = |clause: Clause| clause.class().is_some() || rels_clauses.contains(&clause);
        (index.indpred.is_null() || index.predOK) && self.path.clauses().iter().all(|used| is_rels_own(used.clause()))
    }
}

pub type WatchedTables = FxHashMap<Rel, Vec<IndexCandidate>>;

/// Starts recording a table's index paths, unless an index is not ours to watch.
pub fn watch(context: Context, rel: Rel) {
    if rel.indexes().into_iter().all(callbacks::intercept_index_cost) {
        context.state.candidates.borrow_mut().insert(rel, Vec::new());
    }
}

/// Does `work` without recording the table's index paths.
pub(super) fn unwatched(context: Context, rel: Rel, work: impl FnOnce()) {
    let entry = context.state.candidates.borrow_mut().remove_entry(&rel);
    work();
    context.state.candidates.borrow_mut().extend(entry);
}

fn is_same_scan(a: Ptr<IndexPath>, b: Ptr<IndexPath>) -> bool {
    a.indexinfo == b.indexinfo
        && a.indexclauses == b.indexclauses
        && a.path.pathkeys == b.path.pathkeys
        && a.path.param_info == b.path.param_info
        && a.indexscandir == b.indexscandir
}

/// Runs when an access method has costed a path.
pub fn record(context: Context, path: Ptr<IndexPath>, stock: IndexFigures) {
    let mut watched = context.state.candidates.borrow_mut();
    let Some(candidates) = watched.get_mut(&path.as_path().rel()) else { return };
    match candidates.last_mut() {
        // The server costs a path's parallel twin right after it, though it can also just repeat itself.
        Some(last) if is_same_scan(last.path, path) => last.parallel = path.index().amcanparallel,
        _ => {
            let path = path.with_index_figures(stock.cost.total, stock.selectivity.get());
            candidates.push(IndexCandidate { path, stock, fetched: 0.0, parallel: false });
        }
    }
}

/// Stops recording, and returns the paths that are scans of the whole relation; `None` if it was not watched.
pub fn take(context: Context, rel: Rel) -> Option<Vec<IndexCandidate>> {
    let mut candidates = context.state.candidates.borrow_mut().remove(&rel)?;
    // Another extension may have taken indexes away since, and freed them, as pg_hint_plan does. Its paths then stand.
    let indexes = rel.indexes();
    let has_its_index =
        |candidate: &IndexCandidate| indexes.iter().any(|index| index.raw() == candidate.path.indexinfo);
    if !candidates.iter().all(has_its_index) {
        return None;
    }
    if !candidates.is_empty() {
        let clauses = [rel.filters(), rel.join_clauses()].concat();
        candidates.retain(|candidate| candidate.finds_all_rows(&clauses));
    }
    Some(candidates)
}
