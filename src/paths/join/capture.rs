//! Has the server make the paths of one join from the inputs that we have chosen, and takes them away from it.

use crate::paths::Context;
use crate::paths::join::block::Level;
use crate::pg::join_switches::Switches;
use crate::pg::nodes::{Ptr, items};
use crate::pg::optimizer::{JoinCall, Path, PathLists, Rel, Root};
use cardinal_core::search::{Deduplicate, Method};
use pgrx::pg_sys::{self, JoinType};

/// A plan as a path.
#[derive(Clone, Copy)]
pub struct Built {
    pub path: Path,
    /// A path of the same relation that is not partial. The server wants one even where only the partial is used.
    pub whole: Path,
}

/// The join that the server is asked for.
pub struct Request {
    pub outer: Built,
    pub inner: Built,
    pub method: Method,
    pub deduplicate: Deduplicate,
    /// Whether the user allows Materialize nodes.
    pub materialize: bool,
    /// The rows that the server would have expected of the two inputs, if its size for the join is wanted.
    pub stock_inputs: Option<(f64, f64)>,
}

/// The paths that the server makes for one pair of relations.
pub struct Harvest {
    outer: Rel,
    deduplicate: Deduplicate,
    /// With whether each has the wanted input outside, in the wanted form.
    pub whole: Vec<(Path, bool)>,
    pub partial: Vec<(Path, bool)>,
    calls: u32,
    /// The rows that the server would have expected of the outer and the inner input, and so of the join.
    stock_inputs: Option<(f64, f64)>,
    pub stock_rows: Option<f64>,
}

/// The join's relation and its new paths, or `None` if the server refuses the pair.
pub fn let_server_join(context: Context, level: &Level, request: Request) -> Option<(Rel, Harvest)> {
    let Request { outer, inner, method, deduplicate, materialize, stock_inputs } = request;
    let lists = |input: Built| PathLists::of(input.whole, input.path.is_partial().then_some(input.path));
    let (outer_rel, inner_rel) = (outer.path.rel(), inner.path.rel());
    let saved = [(outer_rel, outer_rel.swap_paths(lists(outer))), (inner_rel, inner_rel.swap_paths(lists(inner)))];
    let figures = [outer.path, inner.path, inner.whole].map(|path| (path, *path));
    // SAFETY: only figures and a claim of safety are changed, and both are put back below.
    unsafe {
        match method {
            // The server keeps a cache only if its own figures say that it pays.
            Method::Memoize(_) => {
                outer.path.set_rows(1e6);
                inner.path.set_rows(1.0);
                (*inner.path.raw()).total_cost = 1e6;
            }
            // It would let each worker build a table of its own from any safe whole path.
            Method::Hash { shared: true } => (*inner.whole.raw()).parallel_safe = false,
            _ => {}
        }
    }
    save_earlier_paths(level, outer_rel, inner_rel);
    let (whole, partial) = (Vec::new(), Vec::new());
    let harvest = Harvest { outer: outer_rel, deduplicate, whole, partial, calls: 0, stock_inputs, stock_rows: None };
    context.state.harvest.replace(Some(harvest));
    let join = {
        let _switches = Switches::only(method, materialize);
        // SAFETY: two disjoint relations of this level, each with its cheapest paths.
        unsafe { Ptr::new(pg_sys::make_join_rel(level.block.root.raw(), outer_rel.raw(), inner_rel.raw())) }
    };
    for (path, before) in figures {
        // SAFETY: the path is an input's, and the server frees none of those.
        unsafe { path.raw().write(before) };
    }
    saved.into_iter().for_each(|(rel, lists)| _ = rel.swap_paths(lists));
    let (mut harvest, join) = (context.state.harvest.take()?, join?);
    // With a condition that reads no table, 15 and 16 skip our hook and leave the paths in the relation.
    if harvest.calls == 0 && !join.is_empty() {
        let (whole, partial) = join.take_paths();
        let judge = |path: Path| (path, path.join_inputs().is_some_and(|(first, _)| first.rel() == outer_rel));
        (harvest.whole, harvest.partial) =
            (whole.into_iter().map(judge).collect(), partial.into_iter().map(judge).collect());
    }
    Some((join, harvest))
}

/// Another plan may have made this join already. Its paths may be in use, so the server must not get to free them.
fn save_earlier_paths(level: &Level, outer: Rel, inner: Rel) {
    let block = &level.block;
    let set = block.set(outer.relids()) | block.set(inner.relids());
    // SAFETY: the field is a list of relations, and is not changed meanwhile.
    let joins = unsafe { items::<pg_sys::RelOptInfo>(block.root.join_rel_list) };
    joins.filter(|join| block.set(join.relids()) == set && !join.is_empty()).for_each(|join| _ = join.take_paths());
}

/// Takes the paths of one call, so that they do not compete with the next call's. False if no join is being built.
pub fn collect(context: Context, root: Root, call: &JoinCall) -> bool {
    let Some(mut harvest) = context.state.harvest.take() else { return false };
    assert!(call.join.reloptkind == pg_sys::RelOptKind::RELOPT_JOINREL, "the joins that we build have no partitions");
    let deduplicate = match call.kind {
        JoinType::JOIN_UNIQUE_OUTER => Deduplicate::Outer,
        JoinType::JOIN_UNIQUE_INNER => Deduplicate::Inner,
        _ => Deduplicate::Neither,
    };
    let wanted = call.outer == harvest.outer && deduplicate == harvest.deduplicate;
    harvest.calls += 1;
    // After its second call for a full join the server insists on finding a path.
    let (whole, partial) = if call.kind == JoinType::JOIN_FULL && harvest.calls == 2 {
        (call.join.paths(), Vec::new())
    } else {
        call.join.take_paths()
    };
    if wanted && !whole.is_empty() {
        // Whatever else it goes on to make will not be used.
        Switches::wind_down();
    }
    if call.kind == JoinType::JOIN_FULL && harvest.calls == 2 && whole.is_empty() && !harvest.whole.is_empty() {
        call.join.set_paths(vec![harvest.whole[0].0], Vec::new());
    }
    harvest.whole.extend(whole.into_iter().map(|path| (path, wanted)));
    harvest.partial.extend(partial.into_iter().map(|path| (path, wanted)));
    if let Some((outer, inner)) = harvest.stock_inputs.take() {
        harvest.stock_rows =
            Some(stock_rows(root, call, if call.outer == harvest.outer { (outer, inner) } else { (inner, outer) }));
    }
    context.state.harvest.replace(Some(harvest));
    true
}

/// The server's size for a join, given its own sizes for the inputs. The first call has them in the join's order.
fn stock_rows(root: Root, call: &JoinCall, inputs: (f64, f64)) -> f64 {
    let ours = [call.outer, call.inner, call.join].map(|rel| (rel, rel.rows));
    call.outer.set_rows(inputs.0);
    call.inner.set_rows(inputs.1);
    // SAFETY: the arguments are those that the server sized this join with.
    unsafe {
        pg_sys::set_joinrel_size_estimates(
            root.raw(),
            call.join.raw(),
            call.outer.raw(),
            call.inner.raw(),
            call.extra.sjinfo,
            call.extra.restrictlist,
        )
    };
    let rows = call.join.rows;
    ours.into_iter().for_each(|(rel, rows)| rel.set_rows(rows));
    rows
}
