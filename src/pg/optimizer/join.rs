//! One join, while the server makes its paths.

use super::{Rel, Root};
use crate::pg::nodes::{Ptr, items};
use pgrx::pg_sys;

/// One call of the server's `add_paths_to_joinrel`.
#[derive(Clone, Copy)]
pub struct JoinCall {
    pub join: Rel,
    pub outer: Rel,
    pub inner: Rel,
    pub kind: pg_sys::JoinType::Type,
    pub extra: Ptr<pg_sys::JoinPathExtraData>,
}

impl JoinCall {
    pub fn special(&self) -> Ptr<pg_sys::SpecialJoinInfo> {
        // SAFETY: every join has one, if only a stand-in, for as long as the call lasts.
        unsafe { Ptr::of(self.extra.sjinfo) }
    }

    pub fn has_hashable_clause(&self) -> bool {
        // SAFETY: the field is a list of clauses.
        let mut clauses = unsafe { items::<pg_sys::RestrictInfo>(self.extra.restrictlist) };
        clauses.any(|clause| clause.hashjoinoperator != pg_sys::Oid::INVALID)
    }

    /// Has the server set the join's rows anew, from those that its inputs have.
    pub fn set_stock_rows(&self, root: Root) {
        let [join, outer, inner] = [self.join, self.outer, self.inner].map(Rel::raw);
        // SAFETY: the arguments are those that the server sized this join with.
        unsafe {
            pg_sys::set_joinrel_size_estimates(
                root.raw(),
                join,
                outer,
                inner,
                self.extra.sjinfo,
                self.extra.restrictlist,
            )
        }
    }
}
