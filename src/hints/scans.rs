//! What hints and settings allow in the scan of one table.

use super::{Hinted, alias};
use crate::pg::optimizer::{Path, Rel, Root};
use cardinal_core::cost::DISABLED;
use cardinal_core::hints::{Kind, ScanMethod};
use pgrx::pg_sys::{self, NodeTag};

#[derive(Clone)]
pub struct ScanRule {
    pub sequential: bool,
    pub index: bool,
    pub index_only: bool,
    pub bitmap: bool,
    /// Whether a scan by `ctid` is forced or forbidden.
    pub tid: Option<bool>,
    /// Whether an index-only scan may also run as a plain one, because a hint tells the two apart.
    pub tells_index_scans_apart: bool,
    /// The most workers, and whether exactly that many are forced.
    pub workers: Option<(u16, bool)>,
}

impl ScanRule {
    pub fn must_be_parallel(&self, rel: Rel) -> bool {
        rel.consider_parallel && matches!(self.workers, Some((1.., true)))
    }
}

fn method_of(path: Path) -> Option<ScanMethod> {
    match path.pathtype {
        NodeTag::T_SeqScan => Some(ScanMethod::Seq),
        NodeTag::T_IndexScan => Some(ScanMethod::Index),
        NodeTag::T_IndexOnlyScan => Some(ScanMethod::IndexOnly),
        NodeTag::T_BitmapHeapScan => Some(ScanMethod::Bitmap),
        NodeTag::T_TidScan | NodeTag::T_TidRangeScan => Some(ScanMethod::Tid),
        _ => None,
    }
}

/// Whether a hint about `hinted` lets a scan by `method` run.
fn permits(hinted: ScanMethod, forbid: bool, method: ScanMethod) -> bool {
    match (hinted, method) {
        (ScanMethod::Index, ScanMethod::IndexOnly) => false,
        (ScanMethod::IndexOnly, ScanMethod::Index) => true,
        _ => (hinted == method) != forbid,
    }
}

/// Holds the user's `enable_indexscan` and `enable_bitmapscan`, and puts them back when dropped.
struct OnlyBitmaps(bool, bool);

impl OnlyBitmaps {
    fn unless(skip: bool) -> Option<OnlyBitmaps> {
        use std::ptr::replace;
        // SAFETY: settings, changed on the server's only thread.
        (!skip).then(|| unsafe {
            OnlyBitmaps(
                replace(&raw mut pg_sys::enable_indexscan, false),
                replace(&raw mut pg_sys::enable_bitmapscan, true),
            )
        })
    }
}

impl Drop for OnlyBitmaps {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { (pg_sys::enable_indexscan, pg_sys::enable_bitmapscan) = (self.0, self.1) }
    }
}

impl Hinted {
    pub fn scan_rule(&self, root: Root, rel: Rel) -> ScanRule {
        // SAFETY: settings, read on the server's only thread.
        let (sequential, index, bitmap) =
            unsafe { (pg_sys::enable_seqscan, pg_sys::enable_indexscan, pg_sys::enable_bitmapscan) };
        let mut rule = ScanRule {
            sequential,
            index,
            index_only: index,
            bitmap,
            tid: None,
            tells_index_scans_apart: false,
            workers: None,
        };
        let is_this = |name: &String| *name == alias(root, rel);
        for (_, kind) in self.each() {
            match kind {
                Kind::Scan { relation, method: hinted, forbid, .. } if is_this(relation) => {
                    let allow =
                        |method: ScanMethod, before: bool| permits(*hinted, *forbid, method) && (before || !forbid);
                    // Asking for an index-only scan accepts a plain one only where the other cannot run.
                    (rule.sequential, rule.index) =
                        (allow(ScanMethod::Seq, sequential), allow(ScanMethod::Index, index));
                    (rule.index_only, rule.bitmap) =
                        (allow(ScanMethod::IndexOnly, index), allow(ScanMethod::Bitmap, bitmap));
                    rule.tid =
                        (*hinted == ScanMethod::Tid || !forbid).then_some(permits(*hinted, *forbid, ScanMethod::Tid));
                    rule.tells_index_scans_apart = !rule.index_only;
                }
                Kind::Parallel { relation, workers, hard } if is_this(relation) => {
                    rule.workers = Some(((*workers).min(1024) as u16, *hard))
                }
                _ => {}
            }
        }
        rule
    }

    /// The server has dropped a scan by `ctid`, or one over several bitmaps, if another looked cheaper. A hint may rule
    /// that other out.
    pub fn restore_scans(&self, root: Root, rel: Rel) {
        let hint = self.each().find_map(|(_, kind)| match *kind {
            Kind::Scan { ref relation, method, forbid, .. } if *relation == alias(root, rel) => Some((method, forbid)),
            _ => None,
        });
        let Some((hinted, forbid)) = hint else { return };
        // A parent, a foreign table and a sampled one have paths of other kinds.
        if !rel.paths().into_iter().all(|path| method_of(path).is_some()) {
            return;
        }
        // Only a scan by `ctid` can run WHERE CURRENT OF.
        if rel.filters().iter().any(|filter| filter.expression().type_ == NodeTag::T_CurrentOfExpr) {
            return;
        }
        for path in [rel.paths(), rel.partial_paths()].concat() {
            if method_of(path).is_some_and(|method| !permits(hinted, forbid, method)) {
                path.set_cost(path.startup_cost + DISABLED, path.total_cost + DISABLED);
            }
        }
        if permits(hinted, forbid, ScanMethod::Tid) {
            // SAFETY: a plain table, to whose paths nothing refers yet.
            unsafe { pg_sys::create_tidscan_paths(root.raw(), rel.raw()) };
        }
        if permits(hinted, forbid, ScanMethod::Bitmap) {
            let _settings = OnlyBitmaps::unless(forbid && hinted == ScanMethod::Seq);
            // SAFETY: as above.
            unsafe { pg_sys::create_index_paths(root.raw(), rel.raw()) };
        }
    }

    /// Judges the hints about a table by the scan that it got.
    pub fn review_scan(&self, root: Root, path: Path) {
        let Some(method) = method_of(path).filter(|_| !self.is_empty()) else { return };
        let name = alias(root, path.rel());
        for (hint, kind) in self.each() {
            match kind {
                Kind::Scan { relation, method: hinted, forbid, .. } if *relation == name => {
                    let holds = permits(*hinted, *forbid, method);
                    self.judge(hint, holds, "the table cannot be read in that way in this query");
                }
                Kind::Parallel { relation, workers, hard } if *relation == name => {
                    // A table on its own is judged by its best whole path, before a Gather is put on a partial one.
                    let could = path.is_partial() || !path.rel().partial_pathlist.is_null();
                    self.judge(
                        hint,
                        !hard || *workers == 0 || could,
                        "the table cannot be read in parallel in this query",
                    );
                }
                _ => {}
            }
        }
    }
}
