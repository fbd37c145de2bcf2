//! Brings back the scans that a hint needs.
//!
//! The server has dropped a scan by `ctid`, or one over several bitmaps, if another looked cheaper. A hint may rule
//! that other out.

use super::access::has_current_of;
use super::candidates;
use crate::hints::scan_method;
use crate::paths::Context;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::scan_switches;
use cardinal_core::cost::DISABLED;
use cardinal_core::hints::ScanMethod;
use pgrx::pg_sys;

/// Runs as soon as the server has made a relation's own paths.
pub(super) fn restore_scans(context: Context, root: Root, rel: Rel) {
    let Some(hint) = context.estimation.hints.scan_hint(root, rel) else { return };
    // A parent, a foreign table and a sampled one have paths of other kinds.
    let is_plain_table = rel.paths().into_iter().all(|path| scan_method(path).is_some());
    if !is_plain_table || has_current_of(&rel.filters()) {
        return;
    }
    for path in rel.all_paths() {
        if scan_method(path).is_some_and(|method| !hint.permits(method)) {
            path.set_cost(path.startup_cost + DISABLED, path.total_cost + DISABLED);
        }
    }
    candidates::unwatched(context, rel, || {
        if hint.permits(ScanMethod::Tid) {
            // SAFETY: a plain table, to whose paths nothing refers yet.
            unsafe { pg_sys::create_tidscan_paths(root.raw(), rel.raw()) };
        }
        if hint.permits(ScanMethod::Bitmap) {
            let only_forbids_sequential = hint.forbid && hint.method == ScanMethod::Seq;
            let _switches = (!only_forbids_sequential).then(scan_switches::only_bitmaps);
            // SAFETY: as above.
            unsafe { pg_sys::create_index_paths(root.raw(), rel.raw()) };
        }
    });
}
