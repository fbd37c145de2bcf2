//! Follows what postgres_fdw does on other servers: scans, and the joins and aggregates that it pushes down.
//!
//! The wrapper still decides what can be shipped, and we cost its paths anew. Its paths for a join compete as soon as
//! they are made, so we call it in the server's place, and keep the rivals aside meanwhile.

use super::costing::{ALMOST_ZERO, cost_paths, is_calibrated};
use super::postgres_fdw::{self, FdwOptions};
use crate::estimate::scan::table::Table;
use crate::paths::Context;
use crate::paths::join::stock;
use crate::pg::callbacks::{self, JoinPathsFunction};
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{JoinCall, PathsAside, Rel, Root};
use crate::pg::server_settings;
use cardinal_core::Rows;
use pgrx::pg_sys::{CmdType, FdwRoutine, RTEKind, UpperRelationKind as Stage};
use rustc_hash::FxHashMap;
use std::convert::identity;

/// The server takes costs within 1% for equal, so a path has to be this much cheaper to be sure of winning.
const CLEARLY_CHEAPER: f64 = 0.98;

/// A relation that another server can produce. Only postgres_fdw's are ever noted as such.
#[derive(Clone, Copy)]
struct Shipped {
    options: FdwOptions,
    /// The cost of producing it there, by the wrapper and by us.
    wrappers_work: f64,
    work: f64,
    /// Whether its rows are the other server's estimate, and we have no samples to do better.
    has_remote_rows: bool,
}

#[derive(Default)]
pub struct ForeignRels {
    shipped: FxHashMap<Rel, Shipped>,
    /// The callbacks that we have taken out of tables' routines. Our hook for joins calls them instead.
    join_paths: FxHashMap<Ptr<FdwRoutine>, JoinPathsFunction>,
}

fn shipped(context: Context, rel: Rel) -> Option<Shipped> {
    context.state.foreign.borrow().shipped.get(&rel).copied()
}

fn note_shipped(context: Context, rel: Rel, shipped: Shipped) {
    context.state.foreign.borrow_mut().shipped.insert(rel, shipped);
}

pub fn has_remote_rows(context: Context, rel: Rel) -> bool {
    shipped(context, rel).is_some_and(|it| it.has_remote_rows)
}

/// Costs the scans of a table, if it is one of postgres_fdw's, and takes over the costing of what is built on them.
pub fn cost_scans(context: Context, table: &Table) {
    let (root, rel) = (table.root, table.rel);
    let Some(routine) = rel.wrapper() else { return };
    let is_table = rel.relid > 0 && rel.rtekind == RTEKind::RTE_RELATION && !root.entry(rel).inh;
    if !is_table || rel.is_empty() || shipped(context, rel).is_some() || !postgres_fdw::serves(rel) {
        return;
    }
    let options = FdwOptions::of(rel.serverid, root.entry(rel).relid);
    // SAFETY: postgres_fdw serves the table, and has made its paths.
    let work = unsafe { cost_paths(root, rel, options, Some(table.estimate.rows), identity) };
    let Some(work) = work else { return };
    rel.set_paths(rel.paths(), rel.partial_paths());
    let has_remote_rows = table.sampled.is_none();
    note_shipped(context, rel, Shipped { options, wrappers_work: work, work, has_remote_rows });
    // SAFETY: the table is postgres_fdw's, and gets here once, because it is noted as shipped.
    if let Some(join_paths) = unsafe { callbacks::intercept_wrapper(rel) } {
        context.state.foreign.borrow_mut().join_paths.insert(routine, join_paths);
    }
}

/// A join that the wrapper is about to be asked for.
#[derive(Clone, Copy)]
pub struct PendingJoin {
    pub wrapper: JoinPathsFunction,
    /// Given if the wrapper may add paths. It does so only when first asked.
    local: Option<LocalJoin>,
}

/// A join as it was before the wrapper was asked.
#[derive(Clone, Copy)]
struct LocalJoin {
    paths: PathsAside,
    rows: Rows,
}

/// Prepares a join whose wrapper is ours to call. The caller calls it, unguarded, and then [`after_join`].
pub fn before_join(context: Context, root: Root, call: &JoinCall) -> Option<PendingJoin> {
    let join = call.join;
    let wrapper = *context.state.foreign.borrow().join_paths.get(&join.wrapper()?)?;
    let was_asked = !join.fdw_private.is_null();
    if was_asked {
        return Some(PendingJoin { wrapper, local: None });
    }
    context.state.foreign.borrow_mut().shipped.remove(&join);
    if join.top_parent_relids.is_null() {
        stock::resize(context, root, call);
    } else if let Some(rows) = child_join_rows(context, root, call) {
        stock::rescale(join, rows);
    }
    // To test a locked row again, the wrapper needs to find a local path.
    let rechecks = root.query().commandType != CmdType::CMD_SELECT || !root.rowMarks.is_null();
    let paths = if rechecks { PathsAside::NONE } else { join.set_paths_aside() };
    Some(PendingJoin { wrapper, local: Some(LocalJoin { paths, rows: Rows::new(join.rows) }) })
}

/// Costs the paths that the wrapper has added, and lets them compete.
///
/// # Safety
/// [`before_join`] has just returned `pending` for this call, and nothing is built on the join's paths yet.
pub unsafe fn after_join(context: Context, root: Root, call: &JoinCall, pending: PendingJoin) {
    let Some(local) = pending.local else { return };
    if let Some(shipped) = cost_join(context, root, call, local.rows) {
        note_shipped(context, call.join, shipped);
    }
    // SAFETY: the caller's promise.
    unsafe { call.join.compete_with(local.paths) };
}

/// The part of our estimate for their parents' join that falls to a join of two partitions.
fn child_join_rows(context: Context, root: Root, call: &JoinCall) -> Option<Rows> {
    let block = context.resizing_block(root)?;
    let parents_rows = |rel: Rel| {
        let size = block.size_of(block.query.set(rel.top_parent_relids()))?;
        Some(size.estimate.rows.max(Rows::ONE))
    };
    let fraction = |rel: Rel| Some(Rows::new(rel.rows) / parents_rows(rel)?);
    let mean_fraction = (fraction(call.outer)? + fraction(call.inner)?) / 2.0;
    Some(parents_rows(call.join)? * mean_fraction.min(1.0))
}

fn cost_join(context: Context, root: Root, call: &JoinCall, our_rows: Rows) -> Option<Shipped> {
    let join = call.join;
    let outer = shipped(context, call.outer)?;
    let inner = shipped(context, call.inner)?;
    let options = outer.options;
    // The wrapper sets the rows only if it has asked the other server.
    let has_remote_rows = join.rows != our_rows.get() && (outer.has_remote_rows || inner.has_remote_rows);
    let rows = if has_remote_rows { Rows::new(join.rows) } else { our_rows };

    // A first costing only finds the wrapper's work.
    let wrappers_costs: Vec<_> = join.paths().into_iter().map(|path| (path, *path)).collect();
    // SAFETY: a join has the wrapper of its inputs, and these are shipped.
    let wrappers_work = unsafe { cost_paths(root, join, options, None, identity) }?;
    for (path, before) in wrappers_costs {
        path.set_cost(before.startup_cost, before.total_cost);
    }

    // Unless it asks, the wrapper costs every join as a comparison of all pairs. The other server would hash.
    let per_row = server_settings::cpu_tuple_cost() + server_settings::cpu_operator_cost();
    let hashed = outer.work + inner.work + (call.outer.rows + call.inner.rows + rows.get()) * per_row;
    let work = if call.has_hashable_clause() && is_calibrated() { wrappers_work.min(hashed) } else { wrappers_work };
    // SAFETY: as above.
    unsafe { cost_paths(root, join, options, Some(rows), |own| own * work / wrappers_work.max(ALMOST_ZERO)) };
    join.set_rows(rows.get());
    Some(Shipped { options, wrappers_work, work, has_remote_rows })
}

/// Costs the paths that the wrapper has added to a stage above the joins, before they compete with `rivals`.
///
/// # Safety
/// The wrapper of `input` has just been asked for the paths of `output`.
pub unsafe fn cost_upper_stage(
    context: Context,
    root: Root,
    stage: Stage::Type,
    input: Rel,
    output: Rel,
    rivals: PathsAside,
) {
    if stage == Stage::UPPERREL_FINAL {
        if !root.query().limitCount.is_null() {
            favour_limit(output, rivals);
        }
        return;
    }
    let Some(below) = shipped(context, input) else { return };
    let correct = |work: f64| match stage {
        Stage::UPPERREL_GROUP_AGG => below.work + (work - below.wrappers_work).max(0.0),
        _ => work * below.work / below.wrappers_work.max(ALMOST_ZERO),
    };
    // SAFETY: the caller's promise, and the input is shipped.
    if let Some(wrappers_work) = unsafe { cost_paths(root, output, below.options, None, correct) } {
        note_shipped(context, output, Shipped { wrappers_work, work: correct(wrappers_work), ..below });
    }
}

/// Sending a LIMIT along can only save work, whatever the wrapper's own estimate of the rows makes of it.
fn favour_limit(output: Rel, rivals: PathsAside) {
    let best = rivals.paths().iter().map(|path| path.total_cost).fold(f64::MAX, f64::min) * CLEARLY_CHEAPER;
    for path in output.paths() {
        path.set_cost(path.startup_cost.min(best), path.total_cost.min(best));
    }
}
