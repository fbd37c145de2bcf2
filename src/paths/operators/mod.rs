//! Offers paths for our own plan nodes, which [`crate::executor`] runs.

pub mod adaptive_join;
mod demand;
mod index_search;
mod joins;
pub mod ordered_merge;
mod skip_scan;

use super::Context;
use super::scan::access;
use super::scan::candidates::IndexCandidate;
use super::scan::costing::ScanCosting;
use crate::estimate::scan::table::Table;
use crate::pg::optimizer::Path;
use crate::settings;
use cardinal_core::cost::{CostModel, DISABLED};
use index_search::IndexSearch;

/// Reading a table that costs less than this takes under 0.2 ms, and no node of ours is worth a thought.
const WORTH_A_NODE: f64 = 50.0;

/// A user who gives hints has chosen the plan. A cursor may be read backward without `SCROLL`, or updated through.
fn are_allowed(context: Context) -> bool {
    settings::OPERATORS.get() && context.estimation.hints.is_empty() && (!context.is_cursor || are_forced())
}

fn are_forced() -> bool {
    settings::FORCE_OPERATORS.get()
}

/// Whether our nodes may search a table's indexes. They test some rows twice, and read their input scan's state, which a
/// condition without columns would put a node in front of.
fn can_search(costing: &ScanCosting) -> bool {
    let table = costing.table;
    !table.root.hasPseudoConstantQuals
        && costing.rule.index
        && access::is_plain(table, costing.rule)
        && !table.rel.is_empty()
        && table.filters.iter().all(|filter| !table.root.may_vary(filter.expression()))
}

/// Skip scans and ordered merges of one table. `cheapest` is the least that its other paths cost in all.
pub fn scans(
    context: Context,
    table: &Table,
    candidates: &[IndexCandidate],
    model: &dyn CostModel,
    cheapest: f64,
) -> Vec<Path> {
    if !are_allowed(context) || !(are_forced() || (WORTH_A_NODE..DISABLED).contains(&cheapest)) {
        return Vec::new();
    }
    let rule = context.estimation.hints.scan_rule(table.root, table.rel);
    let costing = ScanCosting::new(table, &rule, model);
    if !can_search(&costing) {
        return Vec::new();
    }
    let demand = demand::of(table);
    let mut paths = Vec::new();
    for search in table.rel.indexes().into_iter().filter_map(|index| IndexSearch::whole(&costing, index, candidates)) {
        paths.extend(demand.iter().flat_map(|demand| skip_scan::for_first_rows(&search, demand)));
        paths.extend(skip_scan::for_later_column(&search));
        paths.extend(ordered_merge::of_prefixes(&search));
    }
    paths
}
