//! A path's figures and inputs.

use super::Path;
use crate::pg::compat;
use crate::pg::nodes::{Node, Ptr, Tagged, items};
use cardinal_core::cost::{Cost, DISABLED};
use pgrx::pg_sys::{self, NodeTag};

/// What a path's figures and flags were at one moment.
pub struct SavedPath {
    path: Path,
    contents: pg_sys::Path,
}

impl SavedPath {
    pub fn restore(self) {
        // SAFETY: the contents are this path's own.
        unsafe { self.path.raw().write(self.contents) }
    }
}

impl Path {
    pub fn save(self) -> SavedPath {
        SavedPath { path: self, contents: *self }
    }

    pub fn is_parameterized(self) -> bool {
        !self.param_info.is_null()
    }

    /// Unlike [`Path::set_cost`], it leaves the count of disabled operators alone.
    pub fn set_total_cost(self, total: f64) {
        // SAFETY: a plain number.
        unsafe { (*self.raw()).total_cost = total }
    }

    pub fn forbid_in_workers(self) {
        // SAFETY: it only takes an option away.
        unsafe { (*self.raw()).parallel_safe = false }
    }

    /// What the server expects of a bitmap: an index path, or an AND or OR of bitmaps. Any other path is an error.
    pub fn bitmap_figures(self) -> BitmapFigures {
        let mut figures = BitmapFigures { total_cost: 0.0, selectivity: 0.0 };
        // SAFETY: it checks the path's tag, and only reads its figures.
        unsafe { pg_sys::cost_bitmap_tree_node(self.raw(), &mut figures.total_cost, &mut figures.selectivity) };
        figures
    }

    /// Whether it returns only a part of the rows in each process.
    pub fn is_partial(self) -> bool {
        self.parallel_workers > 0
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: a plain number.
        unsafe { (*self.raw()).rows = rows.round().max(1.0) }
    }

    /// Its cost with the penalty for disabled operators, which the server counts apart from version 18 on.
    pub fn cost(self) -> Cost {
        let uncharged = f64::from(compat::disabled_nodes(self)) - (self.total_cost / DISABLED).floor();
        let penalty = uncharged.max(0.0) * DISABLED;
        Cost { startup: self.startup_cost + penalty, total: self.total_cost + penalty }
    }

    pub fn set_cost(self, startup: f64, total: f64) {
        /// Keeps the server's sums of these counts from overflowing.
        const MAX_DISABLED_NODES: f64 = 1e6;
        // SAFETY: plain numbers.
        unsafe { ((*self.raw()).startup_cost, (*self.raw()).total_cost) = (startup, total) };
        // Our costs carry the penalty for disabled operators themselves.
        compat::set_disabled_nodes(self, (startup / DISABLED).min(MAX_DISABLED_NODES) as i32);
    }

    /// The path as the larger structure that its tag says it is.
    pub fn downcast<T: Tagged>(self) -> Option<Ptr<T>> {
        // SAFETY: a path is a node.
        unsafe { Node::of(self.raw().cast()) }.downcast()
    }

    /// A join's outer and inner path.
    pub fn join_inputs(self) -> Option<(Path, Path)> {
        let is_join = matches!(self.type_, NodeTag::T_NestPath | NodeTag::T_HashPath | NodeTag::T_MergePath);
        // SAFETY: these three start with a JoinPath, which has both inputs.
        is_join.then(|| unsafe {
            let join = self.raw().cast::<pg_sys::JoinPath>();
            (Path::of((*join).outerjoinpath), Path::of((*join).innerjoinpath))
        })
    }

    pub fn is_inner_join(self) -> bool {
        // SAFETY: a path that has a join's inputs starts with a JoinPath.
        self.join_inputs().is_some()
            && unsafe { (*self.raw().cast::<pg_sys::JoinPath>()).jointype } == pg_sys::JoinType::JOIN_INNER
    }

    /// Whether it is for one of our own plan nodes.
    pub fn is_ours(self) -> bool {
        // SAFETY: the cast follows the tag, and such a path has methods with a name.
        self.type_ == NodeTag::T_CustomPath
            && unsafe {
                crate::pg::plans::is_our_name((*(*self.raw().cast::<pg_sys::CustomPath>()).methods).CustomName)
            }
    }

    pub fn outputs(self) -> Vec<Node> {
        // SAFETY: the field is a list of expressions.
        unsafe { items(self.target().exprs) }.collect()
    }

    /// Makes it a path of another relation that joins the same tables.
    pub fn moved_to(self, rel: super::Rel) -> Path {
        assert!(rel.relids() == self.rel().relids(), "both relations join the same tables");
        // SAFETY: such relations have the same columns, if in another order. A join computes those that its target lists.
        unsafe { ((*self.raw()).parent, (*self.raw()).pathtarget) = (rel.raw(), rel.reltarget) };
        self
    }

    /// The paths that an Append or a MergeAppend puts together.
    pub fn appended(self) -> Vec<Path> {
        if matches!(self.type_, NodeTag::T_AppendPath | NodeTag::T_MergeAppendPath) {
            // SAFETY: both start like an AppendPath: a Path, then the list of inputs.
            unsafe { items((*self.raw().cast::<pg_sys::AppendPath>()).subpaths).collect() }
        } else {
            Vec::new()
        }
    }

    /// The input of a path that only passes on, keeps, sorts or thins another's rows.
    pub fn input(self) -> Option<Path> {
        use NodeTag::*;
        let wraps = matches!(
            self.type_,
            T_MaterialPath
                | T_MemoizePath
                | T_UniquePath
                | T_GatherPath
                | T_GatherMergePath
                | T_SortPath
                | T_IncrementalSortPath
                | T_ProjectionPath
        );
        // SAFETY: each of these starts like a MaterialPath: a Path, then its input.
        wraps.then(|| unsafe { Path::of((*self.raw().cast::<pg_sys::MaterialPath>()).subpath) })
    }
}

pub struct BitmapFigures {
    pub total_cost: f64,
    pub selectivity: f64,
}

impl Ptr<pg_sys::MemoizePath> {
    /// The executor sizes the cache's table by `entries`, and it grows as needed.
    pub fn expect_use(self, calls: f64, entries: u32) {
        // SAFETY: plain numbers.
        unsafe { ((*self.raw()).calls, (*self.raw()).est_entries) = (calls, entries) }
    }
}

impl Ptr<pg_sys::MergePath> {
    /// It needs no buffer if it never goes back.
    pub fn buffer_inner_input(self) {
        // SAFETY: a merge join may always buffer its inner input.
        unsafe { (*self.raw()).materialize_inner |= !self.skip_mark_restore }
    }
}

impl Ptr<pg_sys::IndexPath> {
    pub fn as_path(self) -> Path {
        // SAFETY: an index path starts with a path.
        unsafe { Path::of(self.raw().cast()) }
    }
}
