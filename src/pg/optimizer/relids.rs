//! The server's sets of range table indexes.

use super::{Path, Rel};
use crate::pg::nodes::{Ptr, members};
use pgrx::pg_sys::{self, Bitmapset};
use std::ptr::null_mut;

/// A view of a set that a field holds, or of a new one. As with a [`Ptr`], its owner outlives it.
#[derive(Clone, Copy)]
pub struct Relids(*mut Bitmapset);

impl Relids {
    pub const EMPTY: Relids = Relids(null_mut());

    /// Ascending.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        // SAFETY: it is null or a bitmap set, and the server changes none in place once paths are being made.
        unsafe { members(self.0) }
    }

    pub fn is_empty(self) -> bool {
        self.iter().next().is_none()
    }

    pub fn len(self) -> usize {
        // SAFETY: it only reads the set.
        unsafe { pg_sys::bms_num_members(self.0) as usize }
    }

    pub fn contains(self, rel: Rel) -> bool {
        // SAFETY: it only reads the set.
        unsafe { pg_sys::bms_is_member(rel.relid as i32, self.0) }
    }

    pub fn union(self, other: Relids) -> Relids {
        // SAFETY: it reads both, and returns a new set.
        Relids(unsafe { pg_sys::bms_union(self.0, other.0) })
    }

    pub fn difference(self, other: Relids) -> Relids {
        // SAFETY: it reads both, and returns a new set.
        Relids(unsafe { pg_sys::bms_difference(self.0, other.0) })
    }

    /// A new set of relations that are no joins.
    pub fn of(rels: &[Rel]) -> Relids {
        // SAFETY: the set that it changes is null or its own earlier result.
        Relids(rels.iter().fold(null_mut(), |set, rel| unsafe { pg_sys::bms_add_member(set, rel.relid as i32) }))
    }

    pub(super) fn raw(self) -> *mut Bitmapset {
        self.0
    }
}

impl PartialEq for Relids {
    fn eq(&self, other: &Relids) -> bool {
        // SAFETY: it only reads both.
        unsafe { pg_sys::bms_equal(self.0, other.0) }
    }
}

/// Declares, for each field that holds such a set, a method of the same name.
macro_rules! fields {
    ($($owner:ident { $($field:ident),* })*) => {$(
        impl Ptr<pg_sys::$owner> {$(
            pub fn $field(self) -> Relids {
                Relids(self.$field)
            }
        )*}
    )*};
}

fields! {
    PlannerInfo { all_baserels }
    RelOptInfo { relids, lateral_relids, direct_lateral_relids, lateral_referencers, top_parent_relids }
    RestrictInfo { clause_relids, required_relids, left_relids, right_relids }
    SpecialJoinInfo { min_lefthand, min_righthand, syn_lefthand, syn_righthand }
    EquivalenceClass { ec_relids }
    EquivalenceMember { em_relids }
    PlaceHolderInfo { ph_eval_at }
}

impl Path {
    /// The relations whose current row it needs.
    pub fn parameters(self) -> Relids {
        // SAFETY: the field is null or a ParamPathInfo.
        unsafe { self.param_info.as_ref() }.map_or(Relids::EMPTY, |info| Relids(info.ppi_req_outer))
    }
}

impl Rel {
    /// The server takes no parameters for this relation's index scans from these relations.
    pub fn set_lateral_referencers(self, rels: Relids) {
        // SAFETY: the field is a bitmap set.
        unsafe { (*self.raw()).lateral_referencers = rels.0 }
    }
}
