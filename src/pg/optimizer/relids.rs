//! The server's sets of range table indexes.

use super::Path;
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
    RelOptInfo { relids, lateral_relids, direct_lateral_relids, top_parent_relids }
    RestrictInfo { required_relids, left_relids, right_relids }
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

impl Relids {
    pub fn raw(self) -> *mut Bitmapset {
        self.0
    }
}
