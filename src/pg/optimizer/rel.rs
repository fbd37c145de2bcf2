//! A table, a subquery or a join, and its lists of paths.

use super::{Path, Rel};
use crate::pg::nodes::{items, list_of, members};
use crate::pg::server_settings;
use pgrx::pg_sys;
use std::ptr::null_mut;

/// A relation's paths, as the server's join code reads them.
#[derive(Clone, Copy)]
pub struct PathLists {
    all: *mut pg_sys::List,
    partial: *mut pg_sys::List,
    parameterized: *mut pg_sys::List,
    startup: *mut pg_sys::Path,
    total: *mut pg_sys::Path,
    unique: *mut pg_sys::Path,
}

impl PathLists {
    /// `complete` must return all of the relation's rows in one process.
    pub fn of(complete: Path, partial: Option<Path>) -> PathLists {
        PathLists {
            all: list_of([complete]),
            partial: list_of(partial),
            parameterized: list_of([complete]),
            startup: complete.raw(),
            total: complete.raw(),
            unique: null_mut(),
        }
    }
}

/// The whole paths that a relation had before [`Rel::set_paths_aside`].
#[derive(Clone, Copy)]
pub struct PathsAside(*mut pg_sys::List);

impl PathsAside {
    pub const NONE: PathsAside = PathsAside(null_mut());

    pub fn paths(self) -> Vec<Path> {
        // SAFETY: it is NIL or a list of paths, which nothing changes while it is aside.
        unsafe { items(self.0).collect() }
    }
}

impl Rel {
    /// Whether the server has proven that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: it only reads the relation.
        unsafe { pg_sys::is_dummy_rel(self.raw()) }
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: a plain number.
        unsafe { (*self.raw()).rows = rows.round().max(1.0) }
    }

    /// Puts other paths in place of the relation's, and returns those.
    pub fn swap_paths(self, new: PathLists) -> PathLists {
        use std::mem::replace;
        // SAFETY: no other reference to the relation is live, and `new` holds paths and lists of paths.
        let rel = unsafe { &mut *self.raw() };
        PathLists {
            all: replace(&mut rel.pathlist, new.all),
            partial: replace(&mut rel.partial_pathlist, new.partial),
            parameterized: replace(&mut rel.cheapest_parameterized_paths, new.parameterized),
            startup: replace(&mut rel.cheapest_startup_path, new.startup),
            total: replace(&mut rel.cheapest_total_path, new.total),
            unique: replace(&mut rel.cheapest_unique_path, new.unique),
        }
    }

    /// Takes the paths out of the relation's lists, so that the server cannot free them: the whole ones, then the partial.
    pub fn take_paths(self) -> (Vec<Path>, Vec<Path>) {
        let taken = (self.paths(), self.partial_paths());
        // SAFETY: NIL is a list.
        unsafe { ((*self.raw()).pathlist, (*self.raw()).partial_pathlist) = (null_mut(), null_mut()) };
        taken
    }

    /// Makes these the relation's paths, cheapest first as the server expects. At least one must be whole.
    pub fn set_paths(self, mut whole: Vec<Path>, mut partial: Vec<Path>) {
        whole.sort_by(|a, b| a.cost().total.total_cmp(&b.cost().total));
        partial.sort_by(|a, b| a.cost().total.total_cmp(&b.cost().total));
        let lists = (list_of(whole), list_of(partial));
        // SAFETY: both are lists of paths.
        unsafe { ((*self.raw()).pathlist, (*self.raw()).partial_pathlist) = lists };
        self.choose_cheapest();
    }

    /// Call it after changing the costs of its paths.
    pub fn sort_paths(self) {
        if !self.pathlist.is_null() {
            self.set_paths(self.paths(), self.partial_paths());
        }
    }

    pub fn choose_cheapest(self) {
        // SAFETY: it reads the path list, and raises an error if that is empty.
        unsafe { pg_sys::set_cheapest(self.raw()) }
    }

    /// Lets a new path compete with the relation's others.
    ///
    /// # Safety
    /// The server frees the losers, so nothing may refer to `path` or to the relation's other paths afterwards.
    pub unsafe fn add_path(self, path: Path) {
        // SAFETY: the caller's promise.
        unsafe {
            if path.is_partial() {
                pg_sys::add_partial_path(self.raw(), path.raw())
            } else {
                pg_sys::add_path(self.raw(), path.raw())
            }
        }
    }

    /// Leaves it without whole paths, so that new ones need not compete at once.
    pub fn set_paths_aside(self) -> PathsAside {
        // SAFETY: NIL is a list.
        PathsAside(unsafe { std::ptr::replace(&raw mut (*self.raw()).pathlist, null_mut()) })
    }

    /// Lets its present paths compete with those that were set aside.
    ///
    /// # Safety
    /// `rivals` are this relation's and are not used again, and nothing is built on its paths yet.
    pub unsafe fn compete_with(self, rivals: PathsAside) {
        let new = self.paths();
        // SAFETY: the caller's promise.
        unsafe {
            (*self.raw()).pathlist = rivals.0;
            for path in new {
                self.add_path(path);
            }
        }
    }

    /// Its whole paths, then its partial ones.
    pub fn all_paths(self) -> Vec<Path> {
        [self.paths(), self.partial_paths()].concat()
    }

    /// The workers that the server would give a scan of that many pages. `None` is for a part that it does not read.
    pub fn usual_workers(self, heap_pages: Option<f64>, index_pages: Option<f64>) -> u16 {
        let [heap_pages, index_pages] = [heap_pages, index_pages].map(|pages| pages.unwrap_or(-1.0));
        let most = server_settings::max_parallel_workers_per_gather();
        // SAFETY: it only reads the relation and settings.
        unsafe { pg_sys::compute_parallel_worker(self.raw(), heap_pages, index_pages, most) as u16 }
    }

    pub fn forbid_partitionwise_joins(self) {
        // SAFETY: it only takes an option away.
        unsafe { (*self.raw()).consider_partitionwise_join = false };
    }

    /// A table's own columns.
    pub fn columns(self) -> impl Iterator<Item = RelColumn> {
        assert!(self.max_attr < self.min_attr || !self.attr_needed.is_null(), "a join has no columns of its own");
        (self.min_attr..=self.max_attr).map(move |number| {
            let at = (number - self.min_attr) as usize;
            // SAFETY: both arrays have an entry for each column from `min_attr` to `max_attr`.
            unsafe {
                let needed_by = *self.attr_needed.add(at);
                RelColumn {
                    number,
                    width: f64::from(*self.attr_widths.add(at)),
                    is_needed: !needed_by.is_null(),
                    is_output: members(needed_by).next() == Some(0),
                }
            }
        })
    }
}

#[derive(Clone, Copy)]
pub struct RelColumn {
    pub number: i16,
    /// In bytes.
    pub width: f64,
    /// Whether anything above the scan reads it.
    pub is_needed: bool,
    /// Whether anything above the joins does.
    pub is_output: bool,
}
