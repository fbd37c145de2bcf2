//! The server's loaded forms of extended statistics, which pgrx does not bind for PostgreSQL 18.
//!
//! They are laid out alike in 15 to 18, so every version goes through these. They live in the current memory context.

use super::nodes::{Node, Ptr, items, members};
use super::optimizer::{Rel, Root};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{Datum, Oid, StatisticExtInfo};

/// `MCVItem`, with a NULL flag and a value for each of the object's columns.
#[repr(C)]
pub struct CommonItem {
    pub frequency: f64,
    pub independent_frequency: f64,
    nulls: *const bool,
    values: *const Datum,
}

impl CommonItem {
    /// `None` for NULL.
    ///
    /// # Safety
    /// The item's object has more than `place` columns and expressions.
    pub unsafe fn value(&self, place: usize) -> Option<Datum> {
        // SAFETY: the caller's promise.
        unsafe { (!*self.nulls.add(place)).then(|| *self.values.add(place)) }
    }
}

/// `MVNDistinctItem`.
#[repr(C)]
struct DistinctItem {
    distinct: f64,
    length: i32,
    columns: *const i16,
}

/// `MVDependency`.
#[repr(C)]
struct DependencyItem {
    degree: f64,
    length: i16,
    columns: [i16; 0],
}

/// `MCVList`, `MVNDistinct` and `MVDependencies`: a count, what else the kind has, then the items.
#[repr(C)]
struct Loaded<Item, Extra = ()> {
    magic_and_type: [u32; 2],
    length: u32,
    extra: Extra,
    loaded_items: [Item; 0],
}

#[repr(C)]
struct Dimensions {
    count: i16,
    types: [Oid; 8],
}

unsafe extern "C-unwind" {
    fn statext_mcv_load(object: Oid, inherit: bool) -> *const Loaded<CommonItem, Dimensions>;
    fn statext_ndistinct_load(object: Oid, inherit: bool) -> *const Loaded<DistinctItem>;
    fn statext_dependencies_load(object: Oid, inherit: bool) -> *const Loaded<*const DependencyItem>;
}

/// # Safety
/// `loaded` is null or what one of the functions above returned.
unsafe fn loaded_items<'a, Item, Extra>(loaded: *const Loaded<Item, Extra>) -> &'a [Item] {
    if loaded.is_null() {
        return &[];
    }
    // SAFETY: `length` items follow the header.
    unsafe { std::slice::from_raw_parts((&raw const (*loaded).loaded_items).cast(), (*loaded).length as usize) }
}

/// A table's statistics objects, once for each kind of data that has been built. A parent's cover its children if the
/// query does.
pub fn objects(root: Root, rel: Rel) -> impl Iterator<Item = Ptr<StatisticExtInfo>> {
    // SAFETY: the list holds the relation's statistics, and does not change during planning.
    unsafe { items::<StatisticExtInfo>(rel.statlist) }.filter(move |object| object.inherit == root.entry(rel).inh)
}

/// The numbers of an object's plain columns, ascending.
pub fn columns(object: Ptr<StatisticExtInfo>) -> impl Iterator<Item = usize> {
    // SAFETY: the object's set of columns does not change.
    unsafe { members(object.keys) }
}

pub fn expressions(object: Ptr<StatisticExtInfo>) -> impl Iterator<Item = Node> {
    // SAFETY: the object's list of expressions does not change.
    unsafe { items(object.exprs) }
}

pub fn common_items(object: &StatisticExtInfo) -> &[CommonItem] {
    // SAFETY: the boundary turns an error into a panic.
    unsafe { loaded_items(pg_guard_ffi_boundary(|| statext_mcv_load(object.statOid, object.inherit))) }
}

/// Groups of column numbers, each with its count of distinct combinations.
pub fn distinct_counts(object: &StatisticExtInfo) -> impl Iterator<Item = (&[i16], f64)> {
    // SAFETY: as above, and a group has `length` columns.
    unsafe {
        let groups = loaded_items(pg_guard_ffi_boundary(|| statext_ndistinct_load(object.statOid, object.inherit)));
        groups.iter().map(|group| (std::slice::from_raw_parts(group.columns, group.length as usize), group.distinct))
    }
}

/// Column numbers of which the others determine the last, each with the dependency's degree.
pub fn dependencies(object: &StatisticExtInfo) -> impl Iterator<Item = (&[i16], f64)> {
    // SAFETY: as above, and `length` columns follow a dependency's header.
    unsafe {
        let all = loaded_items(pg_guard_ffi_boundary(|| statext_dependencies_load(object.statOid, object.inherit)));
        all.iter().map(|&one| {
            (std::slice::from_raw_parts((&raw const (*one).columns).cast(), (*one).length as usize), (*one).degree)
        })
    }
}
