//! The order of a path's rows.

use super::{Index, Path, Root};
use crate::pg::nodes::{Ptr, items};
use pgrx::pg_sys::{self, ScanDirection};

/// A list of sort keys, the most significant first.
#[derive(Clone, Copy)]
pub struct PathKeys(*mut pg_sys::List);

impl PathKeys {
    pub const NONE: PathKeys = PathKeys(std::ptr::null_mut());

    pub(super) fn raw(self) -> *mut pg_sys::List {
        self.0
    }

    pub fn is_none(self) -> bool {
        self.0.is_null()
    }

    /// Whether rows in this order are in the wanted one.
    pub fn satisfies(self, wanted: PathKeys) -> bool {
        let mut keys = self.iter();
        wanted.iter().all(|key| keys.next() == Some(key))
    }

    pub fn iter(self) -> impl Iterator<Item = Ptr<pg_sys::PathKey>> {
        // SAFETY: it is NIL or a list of path keys. Paths share such lists, so the server never changes one.
        unsafe { items(self.0) }
    }
}

impl Path {
    pub fn order(self) -> PathKeys {
        PathKeys(self.pathkeys)
    }
}

impl Root {
    /// The order that would spare the steps above the joins a sort.
    pub fn wanted_order(self) -> PathKeys {
        PathKeys(self.query_pathkeys)
    }

    /// The first keys of its `ORDER BY`, without those that are constant.
    pub fn first_of_order(self, count: usize) -> PathKeys {
        PathKeys(self.path_keys_of_order(count))
    }

    /// As much of a B-tree's order as is of use.
    pub fn index_order(self, index: Index, is_backward: bool) -> PathKeys {
        // SAFETY: both only read the index, which is of one of this block's relations.
        unsafe {
            let all = pg_sys::build_index_pathkeys(self.raw(), index.raw(), direction(is_backward));
            PathKeys(pg_sys::truncate_useless_pathkeys(self.raw(), index.rel, all))
        }
    }
}

pub fn direction(is_backward: bool) -> ScanDirection::Type {
    if is_backward { ScanDirection::BackwardScanDirection } else { ScanDirection::ForwardScanDirection }
}
