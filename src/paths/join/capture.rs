//! Has the server make the paths of one join from the inputs that we have chosen, and takes them away from it.

use super::block::BlockPaths;
use crate::paths::Context;
use crate::pg::join_switches::Switches;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{JoinCall, Path, PathLists, Rel, Root};
use cardinal_core::Rows;
use cardinal_core::search::{Deduplicate, Method};
use pgrx::pg_sys::{self, JoinType, RelOptKind};

/// The server keeps a cache only if its own figures say that it pays, so it is shown many calls of an expensive input.
const FEIGNED_CALLS: f64 = 1e6;
const FEIGNED_COST_PER_CALL: f64 = 1e6;

/// A plan as a path.
#[derive(Clone, Copy)]
pub struct BuiltPlan {
    pub path: Path,
    /// A path of the same relation that is not partial. The server wants one even where only the partial is used.
    pub whole: Path,
}

impl BuiltPlan {
    pub fn of_whole(path: Path) -> BuiltPlan {
        BuiltPlan { path, whole: path }
    }

    fn path_lists(self) -> PathLists {
        PathLists::of(self.whole, self.path.is_partial().then_some(self.path))
    }
}

/// The rows that the server would have expected of a join's inputs.
#[derive(Clone, Copy)]
pub struct StockInputs {
    pub outer: Rows,
    pub inner: Rows,
}

/// The join that the server is asked for.
pub struct JoinRequest {
    pub outer: BuiltPlan,
    pub inner: BuiltPlan,
    pub method: Method,
    pub deduplicate: Deduplicate,
    /// Whether the user allows Materialize nodes.
    pub materialize: bool,
    /// Given if the server's size for the join is wanted.
    pub stock_inputs: Option<StockInputs>,
}

#[derive(Clone, Copy)]
pub struct CapturedPath {
    pub path: Path,
    /// Whether it has the wanted input outside, in the wanted form.
    pub is_as_requested: bool,
}

/// What the server has made of one request.
#[derive(Default)]
pub struct CapturedJoinPaths {
    pub whole: Vec<CapturedPath>,
    pub partial: Vec<CapturedPath>,
    pub stock_rows: Option<Rows>,
}

/// A request that the server is working on.
pub struct Capture {
    outer: Rel,
    deduplicate: Deduplicate,
    stock_inputs: Option<StockInputs>,
    /// Of our hook: one for each order of the inputs and each form of the join.
    calls: u32,
    paths: CapturedJoinPaths,
}

/// The join's relation and its new paths, or `None` if the server refuses the pair.
pub fn let_server_join(context: Context, block: &BlockPaths, request: JoinRequest) -> Option<(Rel, CapturedJoinPaths)> {
    let JoinRequest { outer, inner, method, deduplicate, materialize, stock_inputs } = request;
    let (outer_rel, inner_rel) = (outer.path.rel(), inner.path.rel());
    let outer_lists = outer_rel.swap_paths(outer.path_lists());
    let inner_lists = inner_rel.swap_paths(inner.path_lists());
    let true_figures = [outer.path, inner.path, inner.whole].map(Path::save);
    feign_figures(method, outer, inner);
    protect_earlier_paths(block, outer_rel, inner_rel);
    let capture =
        Capture { outer: outer_rel, deduplicate, stock_inputs, calls: 0, paths: CapturedJoinPaths::default() };
    context.state.capture.replace(Some(capture));
    let join = {
        let _switches = Switches::only(method, materialize);
        // SAFETY: two disjoint relations of this query block, each with its cheapest paths. The server frees no path of
        // an input, and the join has none that is in use.
        unsafe { Ptr::new(pg_sys::make_join_rel(block.root().raw(), outer_rel.raw(), inner_rel.raw())) }
    };
    for saved in true_figures {
        saved.restore();
    }
    outer_rel.swap_paths(outer_lists);
    inner_rel.swap_paths(inner_lists);

    let Capture { calls, mut paths, .. } = context.state.capture.take()?;
    let join = join?;
    // With a condition that reads no table, 15 and 16 skip our hook and leave the paths in the relation.
    if calls == 0 && !join.is_empty() {
        let (whole, partial) = join.take_paths();
        let judge = |path: Path| CapturedPath {
            path,
            is_as_requested: path.join_inputs().is_some_and(|(first, _)| first.rel() == outer_rel),
        };
        paths.whole = whole.into_iter().map(judge).collect();
        paths.partial = partial.into_iter().map(judge).collect();
    }
    Some((join, paths))
}

/// Changes the inputs so that the server's own choice within a method is ours.
fn feign_figures(method: Method, outer: BuiltPlan, inner: BuiltPlan) {
    match method {
        Method::Memoize(_) => {
            outer.path.set_rows(FEIGNED_CALLS);
            inner.path.set_rows(1.0);
            inner.path.set_total_cost(FEIGNED_COST_PER_CALL);
        }
        // It would let each worker build a table of its own from any safe whole path.
        Method::Hash { shared: true } => inner.whole.forbid_in_workers(),
        _ => {}
    }
}

/// Another plan may have made this join already. Its paths may be in use, so the server must not get to free them.
fn protect_earlier_paths(block: &BlockPaths, outer: Rel, inner: Rel) {
    let set = block.set_of(outer) | block.set_of(inner);
    for join in block.root().joins() {
        if block.set_of(join) == set && !join.is_empty() {
            join.take_paths();
        }
    }
}

/// Takes the paths of one call, so that they do not compete with the next call's. False if no join is being built.
pub fn collect(context: Context, root: Root, call: &JoinCall) -> bool {
    let Some(mut capture) = context.state.capture.take() else { return false };
    capture.add(root, call);
    context.state.capture.replace(Some(capture));
    true
}

impl Capture {
    fn add(&mut self, root: Root, call: &JoinCall) {
        assert!(call.join.reloptkind == RelOptKind::RELOPT_JOINREL, "the joins that we build have no partitions");
        let deduplicate = match call.kind {
            JoinType::JOIN_UNIQUE_OUTER => Deduplicate::Outer,
            JoinType::JOIN_UNIQUE_INNER => Deduplicate::Inner,
            _ => Deduplicate::Neither,
        };
        let is_as_requested = call.outer == self.outer && deduplicate == self.deduplicate;
        self.calls += 1;
        // After its second call for a full join the server insists on finding a path.
        let must_keep_a_path = call.kind == JoinType::JOIN_FULL && self.calls == 2;
        let (whole, partial) = if must_keep_a_path { (call.join.paths(), Vec::new()) } else { call.join.take_paths() };
        if is_as_requested && !whole.is_empty() {
            // Whatever else it goes on to make will not be used.
            Switches::wind_down();
        }
        if must_keep_a_path
            && whole.is_empty()
            && let Some(earlier) = self.paths.whole.first()
        {
            call.join.set_paths(vec![earlier.path], Vec::new());
        }
        let captured = |path| CapturedPath { path, is_as_requested };
        self.paths.whole.extend(whole.into_iter().map(captured));
        self.paths.partial.extend(partial.into_iter().map(captured));
        // The first call has the inputs in the join's own order, which may not be ours.
        if let Some(ours) = self.stock_inputs.take() {
            let inputs =
                if call.outer == self.outer { ours } else { StockInputs { outer: ours.inner, inner: ours.outer } };
            self.paths.stock_rows = Some(stock_rows(root, call, inputs));
        }
    }
}

/// The server's size for a join, given its own sizes for the inputs.
fn stock_rows(root: Root, call: &JoinCall, inputs: StockInputs) -> Rows {
    let ours = [call.outer, call.inner, call.join].map(|rel| (rel, rel.rows));
    call.outer.set_rows(inputs.outer.get());
    call.inner.set_rows(inputs.inner.get());
    call.set_stock_rows(root);
    let stock_rows = Rows::new(call.join.rows);
    for (rel, rows) in ours {
        rel.set_rows(rows);
    }
    stock_rows
}
