//! Gives our paths to a table that our join search will not see: a level's only table, or a partition.

use super::access::{self, Priced, Scans};
use super::candidates::{self, Seen};
use crate::cost::model;
use crate::estimate::groups;
use crate::estimate::scan::table::{Table, expression_budget, is_unique_lookup};
use crate::hints::ScanRule;
use crate::paths::Context;
use crate::paths::explain;
use crate::pg::optimizer::{Rel, Root};
use cardinal_core::cost::CostModel;
use pgrx::pg_sys::RelOptKind;

/// With more partitions than this in one level, loading a synopsis for each would cost more than it gains.
/// Their parent is sampled instead.
const MAX_SAMPLED_CHILDREN: i32 = 64;

/// Runs once the server has made a relation's own paths.
pub fn plan(context: Context, root: Root, rel: Rel) {
    let hints = context.estimation.hints;
    if !hints.is_empty() {
        candidates::unwatched(context, rel, || hints.restore_scans(root, rel));
    }
    let is_child = rel.reloptkind != RelOptKind::RELOPT_BASEREL;
    if !is_child {
        super::parameterization::after_paths(context, root, rel);
    }
    // SAFETY: both are bitmap sets.
    if !is_child && !unsafe { pgrx::pg_sys::bms_equal(rel.relids, root.all_baserels) } {
        return;
    }
    let seen = candidates::take(context, rel);
    let stock_cost = rel
        .paths()
        .iter()
        .filter(|path| path.param_info.is_null())
        .map(|path| path.total_cost)
        .fold(f64::MAX, f64::min);
    // A filter on a row number has been moved into the window.
    let has_windows = rel.subroot().is_some_and(|below| below.query().hasWindowFuncs);
    let has_many_children = root.simple_rel_array_size > MAX_SAMPLED_CHILDREN;
    let worth_sampling = !is_unique_lookup(rel)
        && (!root.entry(rel).inh || (has_many_children && !rel.baserestrictinfo.is_null()))
        && (rel.rtekind == pgrx::pg_sys::RTEKind::RTE_RELATION || !rel.baserestrictinfo.is_null() || has_windows)
        && !(is_child && has_many_children);
    let table = Table::new(&context.estimation, root, rel, worth_sampling.then(|| expression_budget(stock_cost)))
        .with_feedback(context.estimation.learner);
    if has_many_children && table.sampled.is_some() && root.entry(rel).inh {
        share_out(root, rel, table.estimate.rows.get());
    }
    crate::paths::foreign::pushdown::price_scans(context, &table);
    install(
        &table,
        &context.estimation.hints.scan_rule(root, rel),
        seen.as_deref(),
        &*model::current(root.total_table_pages),
    );
    if let Some(&path) = rel.paths().first() {
        context.estimation.hints.review_scan(root, path);
    }
    context.estimation.record.borrow_mut().note_level(1, None);
    if let Some(trace) = &mut context.estimation.record.borrow_mut().trace {
        trace.estimates.push(explain::table(&table));
    }
    context.estimation.state.scanned.borrow_mut().keep(table);
    if !is_child {
        groups::prepare(context.estimation, root, rel);
    }
}

/// Scales the partitions' rows to their parent's, because the server adds them up again for the final plan.
fn share_out(root: Root, parent: Rel, rows: f64) {
    let leaves: Vec<Rel> = root.leaves(parent).into_iter().filter(|leaf| !leaf.is_empty()).collect();
    let factor = rows / leaves.iter().map(|leaf| leaf.rows).sum::<f64>();
    for leaf in leaves {
        let own = (leaf.rows * factor).min(leaf.tuples.max(leaf.rows)).max(1.0).round();
        let paths = leaf.paths().into_iter().chain(leaf.partial_paths()).filter(|path| path.param_info.is_null());
        paths.for_each(|path| path.set_rows((path.rows * own / leaf.rows).max(1.0).round()));
        leaf.set_rows(own);
    }
}

/// Replaces a relation's rows, and if it is a plain table its paths, with ours.
pub fn install(table: &Table, rule: &ScanRule, seen: Option<&[Seen]>, model: &dyn CostModel) {
    let (root, rel) = (table.root, table.rel);
    if rel.is_empty() {
        return;
    }
    rel.set_rows(table.estimate.rows.get());
    let Some(seen) = seen.filter(|_| access::is_plain(table, rule)) else {
        return rel.paths().iter().filter(|path| path.param_info.is_null()).for_each(|path| path.set_rows(rel.rows));
    };
    let (scans, mut all) = (Scans::new(table, rule, model), Vec::<Priced>::new());
    scans.price_others(&mut all);
    seen.iter().for_each(|seen| scans.price(&scans.describe(seen), &mut all));
    rel.take_paths();
    for Priced { recipe, cost, rows } in all {
        let rows = if recipe.needs_and_order().0.raw().is_null() { rel.rows } else { rows.min(rel.rows) };
        // SAFETY: the path is new, and so are the relation's others.
        unsafe { rel.add_path(recipe.make(root, rel, cost, rows, model)) };
    }
}
