//! Who may have a query planned from a table's sample.
//!
//! A sample holds real rows, and an estimate from it can reveal them one by one. So it serves only a user who could
//! read all rows of the columns concerned anyway.

use crate::pg::optimizer::{Rel, Root};
use pgrx::pg_sys;

/// Whether the level may lie inside a security-barrier view. A view's tables are checked as its owner, so the
/// privileges on them say nothing about the user.
pub fn is_behind_barrier(root: Root) -> bool {
    std::iter::successors(root.parent(), |level| level.parent())
        .any(|level| level.query().entries().iter().any(|entry| entry.security_barrier))
}

/// Whether the user may read every row of these columns of a table.
pub fn may_read(root: Root, rel: Rel, columns: &[i16]) -> bool {
    root.depends_on_role();
    // SAFETY: the set is built by the server's own function, and the relation is a table of this level.
    let selectable = unsafe {
        let member = |set, &column: &i16| {
            pg_sys::bms_add_member(set, i32::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber)
        };
        pg_sys::all_rows_selectable(root.raw(), rel.relid, columns.iter().fold(std::ptr::null_mut(), member))
    };
    selectable && !is_behind_barrier(root)
}
