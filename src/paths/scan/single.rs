//! Gives our paths to a table that our join search will not see: a query block's only table, or a partition.

use super::access;
use super::candidates::{self, IndexCandidate};
use super::costing::ScanCosting;
use super::{head_start, hinted, parameterization};
use crate::cost::model;
use crate::estimate::groups;
use crate::estimate::scan::table::{Table, is_unique_lookup};
use crate::hints::ScanRule;
use crate::paths::foreign::pushdown;
use crate::paths::stakes::{self, Gauged};
use crate::paths::{Context, explain, operators};
use crate::pg::optimizer::{Path, Rel, Root};
use crate::settings;
use cardinal_core::Rows;
use cardinal_core::cost::CostModel;
use pgrx::pg_sys::{RTEKind, RelOptKind};

/// With more partitions than this in one query block, loading a synopsis for each would cost more than it gains.
/// Their parent is sampled instead.
const MAX_SAMPLED_CHILDREN: i32 = 64;

fn has_many_children(root: Root) -> bool {
    root.simple_rel_array_size > MAX_SAMPLED_CHILDREN
}

fn is_child(rel: Rel) -> bool {
    rel.reloptkind != RelOptKind::RELOPT_BASEREL
}

/// Runs once the server has made a relation's own paths.
pub fn plan(context: Context, root: Root, rel: Rel) {
    let estimation = context.estimation;
    hinted::restore_scans(context, root, rel);
    if !is_child(rel) {
        parameterization::after_paths(context, root, rel);
        if rel.relids() != root.all_baserels() {
            return;
        }
    }
    let candidates = candidates::take(context, rel);
    let model = model::current(root.total_table_pages);
    let budget = if is_worth_sampling(root, rel) {
        let effort = stakes::effort(root, &*model, &[Gauged { rel, candidates: candidates.as_deref() }]);
        effort.budget_for(rel, least_cost(rel))
    } else {
        None
    };
    let table = Table::new(&estimation, root, rel, budget).with_feedback(estimation.learner);
    if has_many_children(root) && table.sampled.is_some() && root.entry(rel).inh {
        scale_partitions(root, rel, table.estimate.rows);
    }
    pushdown::cost_scans(context, &table);
    let rule = estimation.hints.scan_rule(root, rel);
    install(&table, &rule, candidates.as_deref(), &*model);
    if let Some(candidates) = &candidates {
        add_own_scans(rel, operators::scans(context, &table, candidates, &*model, least_cost(rel)));
    }
    if let Some(candidates) =
        candidates.filter(|_| !is_child(rel) && table.sampled.is_some() && head_start::is_limited(root))
    {
        head_start::credit(rel, &ScanCosting::new(&table, &rule, &*model), &candidates);
        rel.sort_paths();
    }
    if let Some(&path) = rel.paths().first() {
        estimation.hints.review_scan(root, path);
    }
    explain::note_table(context, &table);
    estimation.state.scanned.borrow_mut().keep(table);
    if !is_child(rel) {
        groups::prepare(estimation, root, rel);
    }
}

fn add_own_scans(rel: Rel, paths: Vec<Path>) {
    if !paths.is_empty() && settings::FORCE_OPERATORS.get() {
        rel.take_paths();
    }
    for path in paths {
        // SAFETY: the path is new, and nothing is built on the relation's others yet.
        unsafe { rel.add_path(path) };
    }
}

fn least_cost(rel: Rel) -> f64 {
    rel.paths().iter().filter(|path| !path.is_parameterized()).map(|path| path.total_cost).fold(f64::MAX, f64::min)
}

fn is_worth_sampling(root: Root, rel: Rel) -> bool {
    if is_unique_lookup(rel) || (is_child(rel) && has_many_children(root)) {
        return false;
    }
    let has_filters = !rel.baserestrictinfo.is_null();
    if root.entry(rel).inh {
        return has_many_children(root) && has_filters;
    }
    // A filter on a row number has been moved into the window.
    let has_windows = rel.subroot().is_some_and(|below| below.query().hasWindowFuncs);
    rel.rtekind == RTEKind::RTE_RELATION || has_filters || has_windows
}

/// Scales the partitions' rows to their parent's, because the server adds them up again for the final plan.
fn scale_partitions(root: Root, parent: Rel, rows: Rows) {
    let leaves: Vec<Rel> = root.leaves(parent).into_iter().filter(|leaf| !leaf.is_empty()).collect();
    let factor = rows.get() / leaves.iter().map(|leaf| leaf.rows).sum::<f64>();
    for leaf in leaves {
        let scaled = (leaf.rows * factor).min(leaf.tuples.max(leaf.rows)).max(1.0).round();
        for path in leaf.all_paths().into_iter().filter(|path| !path.is_parameterized()) {
            path.set_rows(path.rows * scaled / leaf.rows);
        }
        leaf.set_rows(scaled);
    }
}

/// Replaces a relation's rows, and if it is a plain table its paths, with ours.
pub fn install(table: &Table, rule: &ScanRule, candidates: Option<&[IndexCandidate]>, model: &dyn CostModel) {
    let rel = table.rel;
    if rel.is_empty() {
        return;
    }
    rel.set_rows(table.estimate.rows.get());
    match candidates {
        Some(candidates) if access::is_plain(table, rule) => replace_paths(table, rule, candidates, model),
        _ => {
            for path in rel.paths().into_iter().filter(|path| !path.is_parameterized()) {
                path.set_rows(rel.rows);
            }
        }
    }
}

fn replace_paths(table: &Table, rule: &ScanRule, candidates: &[IndexCandidate], model: &dyn CostModel) {
    let rel = table.rel;
    let costing = ScanCosting::new(table, rule, model);
    let mut all = costing.other_scans();
    for candidate in candidates {
        costing.add_index_scans(&costing.describe(candidate), &mut all);
    }
    rel.take_paths();
    for mut costed in all {
        costed.rows = if costed.access.parameters().is_empty() { rel.rows } else { costed.rows.min(rel.rows) };
        let path = costed.make(table.root, rel, model);
        // SAFETY: the path is new, and so are the relation's others.
        unsafe { rel.add_path(path) };
    }
}
