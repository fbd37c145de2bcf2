//! Makes paths that belong to no list yet, so that making one frees none.

use super::{Index, Path, PathKeys, Rel, Root, direction};
use crate::pg::nodes::{Ptr, list_of};
use pgrx::pg_sys::{self, IndexPath, NodeTag};
use std::ptr::null_mut;

/// A shallow copy into new memory. The lists that both then share are never changed or freed.
pub fn allocated<T>(contents: T) -> Ptr<T> {
    // SAFETY: the memory has its size, and the strictest alignment.
    unsafe {
        let copy = pg_sys::palloc(size_of::<T>()).cast::<T>();
        copy.write(contents);
        Ptr::of(copy)
    }
}

impl Path {
    /// The start of a path for all of a relation's columns. It has no figures or parameters, and stays out of workers.
    pub fn blank(type_: NodeTag, pathtype: NodeTag, rel: Rel, order: PathKeys) -> pg_sys::Path {
        let (parent, pathtarget, pathkeys) = (rel.raw(), rel.reltarget, order.raw());
        pg_sys::Path { type_, pathtype, parent, pathtarget, pathkeys, ..Default::default() }
    }

    /// A scan in no known order. It is index-only and has parameters as `like` has, which has all these clauses.
    pub fn index_scan(
        rel: Rel,
        index: Index,
        like: Option<Ptr<IndexPath>>,
        clauses: &[Ptr<pg_sys::IndexClause>],
        is_backward: bool,
    ) -> Path {
        let kind = like.map_or(NodeTag::T_IndexScan, |like| like.path.pathtype);
        let mut path = Path::blank(NodeTag::T_IndexPath, kind, rel, PathKeys::NONE);
        path.param_info = like.map_or(null_mut(), |like| like.path.param_info);
        let (indexinfo, indexclauses, indexscandir) =
            (index.raw(), list_of(clauses.iter().copied()), direction(is_backward));
        allocated(IndexPath { path, indexinfo, indexclauses, indexscandir, ..Default::default() }).as_path()
    }

    pub fn sorted(self, root: Root, order: PathKeys) -> Path {
        // SAFETY: it only reads its arguments. An order that the path's columns cannot give is an error later.
        unsafe { Path::of(pg_sys::create_sort_path(root.raw(), self.parent, self.raw(), order.raw(), -1.0).cast()) }
    }

    /// A copy of a join, with other paths for the same two relations. It stays out of workers.
    pub fn with_join_inputs(self, outer: Path, inner: Path) -> Path {
        // SAFETY: each cast follows the tag, and each of these starts with a JoinPath.
        unsafe {
            let join: *mut pg_sys::JoinPath = match self.type_ {
                NodeTag::T_NestPath => allocated(*self.raw().cast::<pg_sys::NestPath>()).raw().cast(),
                NodeTag::T_HashPath => allocated(*self.raw().cast::<pg_sys::HashPath>()).raw().cast(),
                NodeTag::T_MergePath => allocated(*self.raw().cast::<pg_sys::MergePath>()).raw().cast(),
                other => panic!("{other:?} is no join"),
            };
            ((*join).outerjoinpath, (*join).innerjoinpath, (*join).path.parallel_safe) =
                (outer.raw(), inner.raw(), false);
            Path::of(join.cast())
        }
    }

    pub fn sequential_scan(root: Root, rel: Rel, workers: u16) -> Path {
        // SAFETY: it only reads its arguments, and returns a new path.
        unsafe { Path::of(pg_sys::create_seqscan_path(root.raw(), rel.raw(), null_mut(), workers.into())) }
    }

    /// A scan of the rows that `bitmap` finds, with the same parameters.
    pub fn bitmap_scan(root: Root, bitmap: Path, workers: u16) -> Path {
        let (rel, parameters) = (bitmap.rel().raw(), bitmap.parameters().raw());
        // SAFETY: it returns a new path, or raises an error if `bitmap` is none.
        unsafe {
            Path::of(
                pg_sys::create_bitmap_heap_path(root.raw(), rel, bitmap.raw(), parameters, 1.0, workers.into()).cast(),
            )
        }
    }

    /// A Gather over this path, unless it is whole already.
    pub fn gathered(self, root: Root) -> Option<Path> {
        let rel = self.rel();
        // SAFETY: the input is a partial path of this relation.
        self.is_partial().then(|| unsafe {
            Path::of(
                pg_sys::create_gather_path(root.raw(), rel.raw(), self.raw(), rel.reltarget, null_mut(), null_mut())
                    .cast(),
            )
        })
    }

    pub fn materialized(self) -> Path {
        // SAFETY: any path of a relation may be materialized.
        unsafe { Path::of(pg_sys::create_material_path(self.rel().raw(), self.raw()).cast()) }
    }
}

impl Ptr<IndexPath> {
    fn copy_with(self, change: impl FnOnce(&mut IndexPath)) -> Ptr<IndexPath> {
        let mut contents = *self;
        change(&mut contents);
        allocated(contents)
    }

    /// A copy with other figures for the index's own part.
    pub fn with_index_figures(self, total_cost: f64, selectivity: f64) -> Ptr<IndexPath> {
        self.copy_with(|copy| {
            copy.indextotalcost = total_cost;
            copy.indexselectivity = selectivity;
        })
    }

    pub fn is_index_only(self) -> bool {
        self.path.pathtype == NodeTag::T_IndexOnlyScan
    }

    /// A copy that fetches row by row. If it is index-only and the index lacks a column, the server raises an error
    /// when it makes the plan.
    pub fn scan(self, index_only: bool, workers: u16) -> Path {
        assert!(workers == 0 || self.index().amcanparallel, "the index can be read in parallel");
        let copy = self.copy_with(|copy| {
            copy.path.pathtype = if index_only { NodeTag::T_IndexOnlyScan } else { NodeTag::T_IndexScan };
            copy.path.parallel_aware = workers > 0;
            copy.path.parallel_workers = workers.into();
        });
        copy.as_path()
    }
}
