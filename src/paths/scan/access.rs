//! The ways to read one table, and the server's path for whichever wins.

use super::candidates::IndexCandidate;
use crate::estimate::scan::table::Table;
use crate::hints::ScanRule;
use crate::pg::optimizer::{Clause, Path, PathKeys, Rel, Relids, Root};
use cardinal_core::cost::{Cost, CostModel, IndexMethod};
use pgrx::pg_sys::{NodeTag, RTEKind};

/// Each is one that the server considered for the relation itself, or the bitmap or parallel form of one, under the
/// conditions that the server sets for those forms.
#[derive(Clone, Copy)]
pub enum AccessPath {
    /// One of the server's own, as it is.
    Existing(Path),
    Sequential {
        workers: u16,
    },
    Index {
        candidate: IndexCandidate,
        method: IndexMethod,
        workers: u16,
    },
    /// A bitmap scan over the server's combination of several indexes.
    Combined {
        bitmap: Path,
        workers: u16,
    },
}

pub struct CostedAccess {
    pub access: AccessPath,
    pub cost: Cost,
    /// Per execution, over all processes.
    pub rows: f64,
}

/// Only a scan by `ctid` can run WHERE CURRENT OF.
pub(super) fn has_current_of(filters: &[Clause]) -> bool {
    filters.iter().any(|filter| filter.expression().type_ == NodeTag::T_CurrentOfExpr)
}

/// Whether all of a relation's paths are of kinds that we can cost and make ourselves.
pub fn is_plain(table: &Table, rule: &ScanRule) -> bool {
    use NodeTag::*;
    let entry = table.root.entry(table.rel);
    let keeps_tid_scans = rule.tid || has_current_of(&table.filters);
    let is_usual = |path: &Path| match path.pathtype {
        T_TidScan | T_TidRangeScan => !keeps_tid_scans,
        kind => matches!(kind, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan | T_Gather | T_GatherMerge),
    };
    entry.rtekind == RTEKind::RTE_RELATION
        && !entry.inh
        && table.rel.lateral_relids.is_null()
        && table.rel.paths().iter().all(is_usual)
}

impl AccessPath {
    pub fn workers(&self) -> u16 {
        match *self {
            AccessPath::Existing(path) => path.parallel_workers as u16,
            AccessPath::Sequential { workers }
            | AccessPath::Index { workers, .. }
            | AccessPath::Combined { workers, .. } => workers,
        }
    }

    /// The relations whose current row it needs.
    pub fn parameters(&self) -> Relids {
        match *self {
            AccessPath::Existing(path) | AccessPath::Combined { bitmap: path, .. } => path.parameters(),
            AccessPath::Sequential { .. } => Relids::EMPTY,
            AccessPath::Index { candidate, .. } => candidate.path.as_path().parameters(),
        }
    }

    pub fn order(&self) -> PathKeys {
        match *self {
            AccessPath::Existing(path) => path.order(),
            AccessPath::Index { candidate, method, .. } if method != IndexMethod::Bitmap => candidate.order(),
            _ => PathKeys::NONE,
        }
    }
}

impl CostedAccess {
    /// The path, with our figures.
    pub fn make(&self, root: Root, rel: Rel, model: &dyn CostModel) -> Path {
        let CostedAccess { access, cost, rows } = *self;
        let workers = access.workers();
        let path = match access {
            AccessPath::Existing(path) => return path,
            AccessPath::Sequential { .. } => Path::sequential_scan(root, rel, workers),
            AccessPath::Combined { bitmap, .. } => Path::bitmap_scan(root, bitmap, workers),
            AccessPath::Index { candidate, method: IndexMethod::Bitmap, .. } => {
                // EXPLAIN shows the index's part from these figures. It finds at least the rows that the scan returns.
                let selectivity = (candidate.fetched.max(rows) / rel.tuples.max(1.0)).min(1.0);
                let bitmap = candidate.path.with_index_figures(cost.startup, selectivity);
                Path::bitmap_scan(root, bitmap.as_path(), workers)
            }
            AccessPath::Index { candidate, method, .. } => {
                candidate.path.scan(method == IndexMethod::IndexOnly, workers)
            }
        };
        path.set_cost(cost.startup, cost.total);
        path.set_rows(if workers > 0 { rows / model.settings().participants(workers) } else { rows });
        path
    }
}
