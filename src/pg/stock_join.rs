//! Has the server make a join, to learn the size that it expects.

use super::nodes::Ptr;
use super::optimizer::{Rel, Root};
use pgrx::pg_sys;

/// The join of two disjoint relations of a query block, ready to be joined further. `None` if it is not legal.
pub fn make(root: Root, left: Rel, right: Rel) -> Option<Rel> {
    if left.cheapest().is_none() || right.cheapest().is_none() {
        return None;
    }
    // SAFETY: two relations, each with its cheapest paths.
    let join = unsafe { Ptr::new(pg_sys::make_join_rel(root.raw(), left.raw(), right.raw())) }?;
    if join.pathlist.is_null() {
        return None;
    }
    // SAFETY: the server's step for a finished join. Without it, joins of partitions cannot be built upon.
    unsafe { pg_sys::generate_partitionwise_join_paths(root.raw(), join.raw()) };
    join.choose_cheapest();
    Some(join)
}
