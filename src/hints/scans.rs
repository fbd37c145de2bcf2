//! What hints and settings allow in the scan of one table.

use super::{Hinted, alias};
use crate::pg::optimizer::{Path, Rel, Root};
use crate::pg::server_settings;
use cardinal_core::hints::{Kind, ScanMethod};
use pgrx::pg_sys::NodeTag;

/// The server's own limit on `max_parallel_workers_per_gather`.
const MAX_WORKERS: u32 = 1024;

#[derive(Clone, Copy)]
pub enum Workers {
    Usual,
    AtMost(u16),
    Exactly(u16),
}

/// Which scans are allowed.
#[derive(Clone)]
pub struct ScanRule {
    pub sequential: bool,
    pub index: bool,
    pub index_only: bool,
    pub bitmap: bool,
    /// A scan by `ctid`, as far as hints go.
    pub tid: bool,
    /// Whether an index-only scan may also run as a plain one, because a hint tells the two apart.
    pub tells_index_scans_apart: bool,
    pub workers: Workers,
}

impl ScanRule {
    pub fn must_be_parallel(&self, rel: Rel) -> bool {
        rel.consider_parallel && matches!(self.workers, Workers::Exactly(1..))
    }
}

/// A hint that asks for a method, or forbids it.
#[derive(Clone, Copy)]
pub struct ScanHint {
    pub method: ScanMethod,
    pub forbid: bool,
}

impl ScanHint {
    pub fn permits(self, method: ScanMethod) -> bool {
        match (self.method, method) {
            (ScanMethod::Index, ScanMethod::IndexOnly) => false,
            // Asking for an index-only scan accepts a plain one only where the other cannot run.
            (ScanMethod::IndexOnly, ScanMethod::Index) => true,
            _ => (self.method == method) != self.forbid,
        }
    }

    /// Asking for a method overrides the user's setting, but forbidding another does not.
    fn allows(self, method: ScanMethod, is_enabled: bool) -> bool {
        self.permits(method) && (is_enabled || !self.forbid)
    }
}

pub fn scan_method(path: Path) -> Option<ScanMethod> {
    match path.pathtype {
        NodeTag::T_SeqScan => Some(ScanMethod::Seq),
        NodeTag::T_IndexScan => Some(ScanMethod::Index),
        NodeTag::T_IndexOnlyScan => Some(ScanMethod::IndexOnly),
        NodeTag::T_BitmapHeapScan => Some(ScanMethod::Bitmap),
        NodeTag::T_TidScan | NodeTag::T_TidRangeScan => Some(ScanMethod::Tid),
        _ => None,
    }
}

impl Hinted {
    pub fn scan_rule(&self, root: Root, rel: Rel) -> ScanRule {
        let sequential = server_settings::enable_seqscan();
        let index = server_settings::enable_indexscan();
        let bitmap = server_settings::enable_bitmapscan();
        let mut rule = ScanRule {
            sequential,
            index,
            index_only: index,
            bitmap,
            tid: true,
            tells_index_scans_apart: false,
            workers: Workers::Usual,
        };
        for (_, kind) in self.each() {
            match *kind {
                Kind::Scan { ref relation, method, forbid, .. } if *relation == alias(root, rel) => {
                    let hint = ScanHint { method, forbid };
                    rule.sequential = hint.allows(ScanMethod::Seq, sequential);
                    rule.index = hint.allows(ScanMethod::Index, index);
                    rule.index_only = hint.allows(ScanMethod::IndexOnly, index);
                    rule.bitmap = hint.allows(ScanMethod::Bitmap, bitmap);
                    rule.tid = hint.permits(ScanMethod::Tid);
                    rule.tells_index_scans_apart = !rule.index_only;
                }
                Kind::Parallel { ref relation, workers, hard } if *relation == alias(root, rel) => {
                    let workers = workers.min(MAX_WORKERS) as u16;
                    rule.workers = if hard { Workers::Exactly(workers) } else { Workers::AtMost(workers) };
                }
                _ => {}
            }
        }
        rule
    }

    /// The first hint about how a table is read.
    pub fn scan_hint(&self, root: Root, rel: Rel) -> Option<ScanHint> {
        self.each().find_map(|(_, kind)| match *kind {
            Kind::Scan { ref relation, method, forbid, .. } if *relation == alias(root, rel) => {
                Some(ScanHint { method, forbid })
            }
            _ => None,
        })
    }

    /// Judges the hints about a table by the scan that it got.
    pub fn review_scan(&self, root: Root, path: Path) {
        if self.is_empty() {
            return;
        }
        let Some(method) = scan_method(path) else { return };
        let name = alias(root, path.rel());
        for (hint, kind) in self.each() {
            match kind {
                Kind::Scan { relation, method: hinted, forbid, .. } if *relation == name => {
                    let holds = ScanHint { method: *hinted, forbid: *forbid }.permits(method);
                    self.judge(hint, holds, "the table cannot be read in that way in this query");
                }
                Kind::Parallel { relation, workers, hard } if *relation == name => {
                    // A table on its own is judged by its best whole path, before a Gather is put on a partial one.
                    let can_be_parallel = path.is_partial() || !path.rel().partial_pathlist.is_null();
                    let holds = !hard || *workers == 0 || can_be_parallel;
                    self.judge(hint, holds, "the table cannot be read in parallel in this query");
                }
                _ => {}
            }
        }
    }
}
