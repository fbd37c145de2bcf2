//! Makes paths that belong to no list yet, so that making one frees none.

use super::{Path, Rel, Root};
use crate::pg::nodes::Ptr;
use pgrx::pg_sys::{self, IndexPath, NodeTag};
use std::ptr::null_mut;

impl Path {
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
        // SAFETY: a shallow copy into new memory. The lists that both then share are never changed or freed.
        unsafe {
            let copy = pg_sys::palloc(size_of::<IndexPath>()).cast::<IndexPath>();
            copy.write(contents);
            Ptr::of(copy)
        }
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
