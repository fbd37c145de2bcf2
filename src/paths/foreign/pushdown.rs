//! Prices what postgres_fdw does on other servers: scans, and the joins and aggregates that it pushes down.
//!
//! The wrapper still decides what can be shipped. We split the cost of each of its paths into work and network, and
//! replace the network's part with round trips and bytes for our rows, times `cardinal.net_weight`. Its paths for a
//! join compete as soon as they are made, so we call it in the server's place, and keep the rivals aside meanwhile.

use super::postgres_fdw::{self, Options};
use crate::paths::Context;
use crate::paths::join::stock;
use crate::pg::nodes::items;
use crate::pg::optimizer::{JoinCall, Path, Rel, Root, stock_selectivity};
use crate::settings::{self, CostModel};
use cardinal_core::cost::Cost;
use pgrx::pg_sys::panic::pgrx_extern_c_guard as guarded;
use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo, UpperRelationKind as Stage};
use rustc_hash::FxHashMap;
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

/// The server takes costs within 1% for equal, so a path has to be this much cheaper to be sure of winning.
const CLEARLY_CHEAPER: f64 = 0.98;

/// A relation that another server can produce.
#[derive(Clone, Copy)]
pub struct Shipped {
    options: Options,
    /// The cost of producing it there, by the wrapper and by us.
    wrappers_work: f64,
    work: f64,
    /// Whether its rows are the other server's estimate, and we have no samples to do better.
    has_remote_rows: bool,
}

/// A wrapper's `GetForeignJoinPaths`.
type JoinPaths = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut RelOptInfo,
    *mut RelOptInfo,
    *mut RelOptInfo,
    pg_sys::JoinType::Type,
    *mut pg_sys::JoinPathExtraData,
);

#[derive(Default)]
pub struct Priced {
    rels: FxHashMap<*mut RelOptInfo, Shipped>,
    /// The callbacks that we have taken out of tables' routines. Our hook for joins calls them instead.
    join_paths: FxHashMap<*mut pg_sys::FdwRoutine, JoinPaths>,
}

thread_local!(static UPPER_PATHS: Cell<pg_sys::GetForeignUpperPaths_function> = const { Cell::new(None) });

fn is_calibrated() -> bool {
    settings::COST_MODEL.get() == CostModel::Calibrated
}

fn shipped(context: Context, rel: Rel) -> Option<Shipped> {
    context.state.remote.borrow().rels.get(&rel.raw()).copied()
}

pub fn has_remote_rows(context: Context, rel: Rel) -> bool {
    shipped(context, rel).is_some_and(|it| it.has_remote_rows)
}

/// Prices the wrapper's new paths of `rel` for `rows` rows, with `correct` applied to the work. Returns the least work.
fn price(root: Root, rel: Rel, options: Options, rows: Option<f64>, correct: impl Fn(f64) -> f64) -> Option<f64> {
    // SAFETY: callers have checked whose relation it is.
    let kept = stock_selectivity(root, rel, &unsafe { postgres_fdw::local_conditions(rel) }).max(1e-9);
    // SAFETY: a setting, read on the server's only thread.
    let (tuple, weight) = (unsafe { pg_sys::cpu_tuple_cost }, settings::NET_WEIGHT.get());
    let link = if is_calibrated() { options.link() } else { options.own_link() };
    let most = if rel.relid > 0 && rel.tuples > 0.0 { rel.tuples.max(rel.rows) } else { f64::MAX };
    let mut least = None::<f64>;
    for path in rel.paths().into_iter().filter(|path| path.type_ == pg_sys::NodeTag::T_ForeignPath) {
        let rows = rows.filter(|_| path.param_info.is_null()).unwrap_or(path.rows);
        let [before, sent] = [path.rows, rows].map(|rows| (rows / kept).min(most).max(rows));
        let charged = options.own_link().transfer(before, 0.0).total + before * tuple;
        let work = (path.total_cost - charged).max(0.0);
        let first = (path.startup_cost - link.open).clamp(0.0, work);
        // SAFETY: every path has a target.
        let network = link.transfer(sent, f64::from(unsafe { (*path.pathtarget).width }));
        let scale = if work > 0.0 { correct(work) / work } else { 1.0 };
        let cost = Cost::new(first * scale, (work - first) * scale + sent * tuple)
            + Cost::new(network.startup * weight, network.run() * weight);
        path.set_rows(rows);
        path.set_cost(cost.startup, cost.total);
        if path.param_info.is_null() {
            least = Some(least.map_or(work, |least| least.min(work)));
        }
    }
    least
}

/// Prices the scans of a table, if it is one of postgres_fdw's, and takes over the pricing of what is built on them.
pub fn price_scans(context: Context, table: &crate::estimate::scan::table::Table) {
    let (root, rel) = (table.root, table.rel);
    let is_table = rel.relid > 0 && rel.rtekind == pg_sys::RTEKind::RTE_RELATION && !root.entry(rel).inh;
    if !is_table || rel.is_empty() || shipped(context, rel).is_some() || !postgres_fdw::serves(rel) {
        return;
    }
    let options = Options::of(rel.serverid, root.entry(rel).relid);
    let Some(work) = price(root, rel, options, Some(table.estimate.rows.get()), |work| work) else { return };
    rel.set_paths(rel.paths(), rel.partial_paths());
    let has_remote_rows = table.sampled.is_none();
    let mut priced = context.state.remote.borrow_mut();
    priced.rels.insert(rel.raw(), Shipped { options, wrappers_work: work, work, has_remote_rows });
    // SAFETY: the planner gives each table its own copy of the callbacks, which its joins then share.
    let routine = unsafe { &mut *rel.fdwroutine };
    priced.join_paths.extend(routine.GetForeignJoinPaths.take().map(|callback| (rel.fdwroutine, callback)));
    UPPER_PATHS.set(routine.GetForeignUpperPaths.replace(upper_paths));
}

/// Takes a relation's paths away. NIL if it has none.
fn set_aside(rel: Rel) -> *mut pg_sys::List {
    // SAFETY: NIL is a list.
    unsafe { std::ptr::replace(&raw mut (*rel.raw()).pathlist, null_mut()) }
}

/// Lets the relation's present paths compete with those that were set aside.
///
/// # Safety
/// `rivals` came from [`set_aside`] for this relation, and nothing is built on its paths yet.
unsafe fn compete(rel: Rel, rivals: *mut pg_sys::List) {
    let new = rel.paths();
    // SAFETY: the caller's promise.
    unsafe {
        (*rel.raw()).pathlist = rivals;
        new.into_iter().for_each(|path| rel.add_path(path));
    }
}

/// Gives a join of two partitions its part of our estimate for their parents' join.
fn size_child_join(context: Context, root: Root, call: &JoinCall) -> Option<()> {
    let level = context.existing_level(root).filter(|level| level.resizing.get())?;
    let parents_rows = |rel: Rel| Some(level.rows_of(level.block.set(rel.top_parent_relids()))?.0.rows.get().max(1.0));
    let share = (call.outer.rows / parents_rows(call.outer)? + call.inner.rows / parents_rows(call.inner)?) / 2.0;
    stock::rescale(call.join, parents_rows(call.join)? * share.min(1.0));
    Some(())
}

fn price_join(context: Context, root: Root, call: &JoinCall, our_rows: f64) -> Option<Shipped> {
    let (outer, inner) = (shipped(context, call.outer)?, shipped(context, call.inner)?);
    // The wrapper sets the rows only if it has asked the other server.
    let has_remote_rows = call.join.rows != our_rows && (outer.has_remote_rows || inner.has_remote_rows);
    let rows = if has_remote_rows { call.join.rows } else { our_rows };
    let ours = call.join.paths().iter().map(|&path| (path, *path)).collect::<Vec<(Path, pg_sys::Path)>>();
    let wrappers_work = price(root, call.join, outer.options, None, |work| work)?;
    for (path, before) in ours {
        path.set_cost(before.startup_cost, before.total_cost);
    }
    // Unless it asks, the wrapper prices every join as a comparison of all pairs. The other server would hash.
    // SAFETY: the field is a list of clauses; the rest are settings.
    let (can_hash, per_row) = unsafe {
        let mut clauses = items::<pg_sys::RestrictInfo>(call.extra.restrictlist);
        (
            clauses.any(|it| it.hashjoinoperator != pg_sys::Oid::INVALID),
            pg_sys::cpu_tuple_cost + pg_sys::cpu_operator_cost,
        )
    };
    let hashed = outer.work + inner.work + (call.outer.rows + call.inner.rows + rows) * per_row;
    let work = if can_hash && is_calibrated() { wrappers_work.min(hashed) } else { wrappers_work };
    price(root, call.join, outer.options, Some(rows), |own| own * work / wrappers_work.max(1e-9));
    call.join.set_rows(rows);
    Some(Shipped { options: outer.options, wrappers_work, work, has_remote_rows })
}

/// A join that the wrapper is about to be asked for.
#[derive(Clone, Copy)]
pub struct Asking {
    pub wrapper: JoinPaths,
    /// The paths that were set aside and our rows, if the wrapper may add paths. It does so only when first asked.
    before: Option<(*mut pg_sys::List, f64)>,
}

/// Prepares a join whose wrapper is ours to call. The caller calls it, unguarded, and then [`after_join`].
pub fn before_join(context: Context, root: Root, call: &JoinCall) -> Option<Asking> {
    let wrapper = *context.state.remote.borrow().join_paths.get(&call.join.fdwroutine)?;
    let before = call.join.fdw_private.is_null().then(|| {
        context.state.remote.borrow_mut().rels.remove(&call.join.raw());
        if call.join.top_parent_relids.is_null() {
            stock::resize(context, root, call);
        } else {
            size_child_join(context, root, call);
        }
        // To test a locked row again, the wrapper needs to find a local path.
        let rechecks = root.query().commandType != pg_sys::CmdType::CMD_SELECT || !root.rowMarks.is_null();
        (if rechecks { null_mut() } else { set_aside(call.join) }, call.join.rows)
    });
    Some(Asking { wrapper, before })
}

/// Prices the paths that the wrapper has added, and lets them compete.
pub fn after_join(context: Context, root: Root, call: &JoinCall, asking: Asking) -> Option<()> {
    let (rivals, rows) = asking.before?;
    let priced = price_join(context, root, call, rows);
    context.state.remote.borrow_mut().rels.extend(priced.map(|priced| (call.join.raw(), priced)));
    // SAFETY: `before_join` set them aside, and the server builds on a join only once it is finished.
    unsafe { compete(call.join, rivals) };
    Some(())
}

fn price_upper(context: Context, root: Root, stage: Stage::Type, input: Rel, output: Rel) -> Option<Shipped> {
    let below = shipped(context, input)?;
    let correct = |work: f64| match stage {
        Stage::UPPERREL_GROUP_AGG => below.work + (work - below.wrappers_work).max(0.0),
        _ => work * below.work / below.wrappers_work.max(1e-9),
    };
    let wrappers_work = price(root, output, below.options, None, correct)?;
    Some(Shipped { wrappers_work, work: correct(wrappers_work), ..below })
}

/// Sending a LIMIT along can only save work, whatever the wrapper's own estimate of the rows makes of it.
fn favour_limit(output: Rel, rivals: &[Path]) {
    let best = rivals.iter().map(|path| path.total_cost).fold(f64::MAX, f64::min) * CLEARLY_CHEAPER;
    output.paths().iter().for_each(|path| path.set_cost(path.startup_cost.min(best), path.total_cost.min(best)));
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: Stage::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the server's own. Every value in this frame is `Copy`, so errors may jump over it.
    unsafe {
        let Some(wrapped) = UPPER_PATHS.get() else { return };
        let (level, rel) = (Root::of(root), Rel::of(output));
        let rivals = guarded(|| crate::planner::step(level, |_, _| set_aside(rel)));
        wrapped(root, stage, input, output, extra);
        guarded(|| {
            crate::planner::step(level, |pass, _| {
                let (rivals, context) = (rivals?, pass.paths());
                if stage != Stage::UPPERREL_FINAL {
                    let priced = price_upper(context, level, stage, Rel::of(input), rel);
                    context.state.remote.borrow_mut().rels.extend(priced.map(|priced| (output, priced)));
                } else if !level.query().limitCount.is_null() {
                    favour_limit(rel, &items(rivals).collect::<Vec<_>>());
                }
                compete(rel, rivals);
                Some(())
            })
        });
    }
}
