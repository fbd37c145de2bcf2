//! The order of a path's rows.

use super::{Path, Root};
use crate::pg::nodes::{Ptr, items};
use pgrx::pg_sys;

/// A list of sort keys, the most significant first.
#[derive(Clone, Copy)]
pub struct PathKeys(*mut pg_sys::List);

impl PathKeys {
    pub const NONE: PathKeys = PathKeys(std::ptr::null_mut());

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
}
