//! Credits an ordered scan under a `LIMIT` whose wanted rows come first, as pending orders do among the newest.
//!
//! The server takes a tenth of the rows to cost a tenth of the scan. If they lie in its first thousandth, the block's
//! final path gets the total cost for which that arithmetic comes out right. Only the `LIMIT` ever reads it.

use super::candidates::IndexCandidate;
use super::costing::{OrderedSample, ScanCosting};
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Path, Rel, Root};
use pgrx::pg_sys::{IndexPath, NodeTag};

/// Chance seldom puts this many more sampled rows early.
const MORE_SAMPLED_ROWS: usize = 3;

/// Finding where the rows lie takes about as long as this cost: 100 µs.
const WORTH_CHECKING: f64 = 30.0;

/// Whether the block's own `LIMIT` takes the rows of its joins as they come.
pub fn is_limited(root: Root) -> bool {
    let query = root.query();
    let needs_all_rows =
        query.hasAggs || query.hasWindowFuncs || !query.groupClause.is_null() || !query.distinctClause.is_null();
    root.limit_tuples > 0.0 && !needs_all_rows && !root.wanted_order().is_none()
}

/// The index scan that gives a path its order.
fn leading_scan(path: Path) -> Option<Ptr<IndexPath>> {
    match path.join_inputs() {
        Some((outer, _)) if path.pathtype == NodeTag::T_NestLoop => leading_scan(outer),
        _ => path.downcast(),
    }
}

/// `whole` joins all of a block that [`is_limited`]. `costing` and `candidates` are those of one of its tables.
pub fn credit(whole: Rel, costing: &ScanCosting, candidates: &[IndexCandidate]) {
    let root = costing.table.root;
    let fraction = root.fraction_read(whole.rows);
    for path in whole.paths().into_iter().filter(|path| path.order().satisfies(root.wanted_order())) {
        let Some(scan) = leading_scan(path) else { continue };
        if scan.as_path().cost().run() * fraction < WORTH_CHECKING {
            continue;
        }
        let is_same = |it: &&IndexCandidate| {
            (it.path.indexinfo, it.path.indexclauses, it.path.indexscandir)
                == (scan.indexinfo, scan.indexclauses, scan.indexscandir)
        };
        if let Some(read) = candidates.iter().find(is_same).and_then(|it| fraction_scanned(costing, it, fraction)) {
            let saved = scan.as_path().cost().run() * (1.0 - read / fraction).max(0.0);
            path.set_total_cost((path.total_cost - saved).max(path.startup_cost));
        }
    }
}

/// The fraction of a scan that goes by until `wanted` of the rows that pass have come.
fn fraction_scanned(costing: &ScanCosting, candidate: &IndexCandidate, wanted: f64) -> Option<f64> {
    let OrderedSample { scanned, column, is_descending, nulls_first } =
        costing.ordered_sample(&costing.describe(candidate))?;
    // A row that may or may not pass says nothing of where the passing ones lie.
    let passing = costing.table.sample().filter(|_| costing.table.has_exact_sample())?;
    let nth = (wanted * passing.rows.len() as f64).ceil() as usize + MORE_SAMPLED_ROWS;
    scanned.fraction_before_nth(nth, &passing, &column, is_descending, nulls_first)
}
