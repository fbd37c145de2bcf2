//! One join, while the server makes its paths.

use super::Rel;
use crate::pg::nodes::Ptr;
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
}
