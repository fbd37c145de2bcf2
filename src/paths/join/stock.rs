//! Lets the server make the joins, with our rows: by its own search, or in an order of ours.

use super::block::{BlockPaths, RelSize};
use crate::paths::Context;
use crate::paths::foreign::pushdown;
use crate::paths::scan::single;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{JoinCall, Path, Rel, Root};
use crate::pg::{compat, planner_hooks};
use crate::query::join_kind;
use crate::settings;
use cardinal_core::Rows;
use cardinal_core::cost::CostModel;
use cardinal_core::estimate::JoinQuestion;
use cardinal_core::search::Tree;
use pgrx::pg_sys::{self, RelOptKind};

/// Runs `body` with our scans in place, giving our rows to each join that the server makes.
fn with_our_rows<T>(
    context: Context,
    block: &BlockPaths,
    inputs: &[Rel],
    model: &dyn CostModel,
    body: impl FnOnce() -> T,
) -> T {
    let root = block.root();
    for &rel in inputs {
        let Some(at) = block.set_of(rel).only() else { continue };
        let rule = context.estimation.hints.scan_rule(root, rel);
        single::install(&block.tables[at], &rule, block.candidates[at].as_deref(), model);
        if rel.paths().iter().all(|path| path.input().is_none()) {
            // SAFETY: the server does this after a base relation's paths are made, and they have just been made anew.
            unsafe { pg_sys::generate_useful_gather_paths(root.raw(), rel.raw(), false) };
        }
        rel.choose_cheapest();
    }
    block.is_resizing.set(settings::ESTIMATOR.get() != settings::Estimator::Postgres);
    let result = body();
    block.is_resizing.set(false);
    result
}

/// Lets the server make the joins of one tree, with all the paths that its own search would give them.
///
/// It must not know any of them yet: adding to a finished join frees paths that the joins above it are built on.
pub(super) fn follow(
    context: Context,
    block: &BlockPaths,
    inputs: &[Rel],
    model: &dyn CostModel,
    tree: &Tree,
) -> Option<Rel> {
    with_our_rows(context, block, inputs, model, || make_joins(block, inputs, tree))
}

fn make_joins(block: &BlockPaths, inputs: &[Rel], tree: &Tree) -> Option<Rel> {
    let pair = match tree {
        Tree::Input(at) => return Some(inputs[*at]),
        Tree::Join { inputs: pair, .. } => pair,
    };
    let outer = make_joins(block, inputs, &pair[0])?;
    let inner = make_joins(block, inputs, &pair[1])?;
    let root = block.root().raw();
    // SAFETY: two disjoint relations of this query block, whose join is new, and then the steps of the server's search
    // for a finished join.
    let join = unsafe {
        let join = Ptr::new(pg_sys::make_join_rel(root, outer.raw(), inner.raw()))?;
        pg_sys::generate_partitionwise_join_paths(root, join.raw());
        if !block.is_whole(join) {
            pg_sys::generate_useful_gather_paths(root, join.raw(), false);
        }
        join
    };
    if !join.paths().iter().any(|path| path.parameters() == join.lateral_relids()) {
        return None;
    }
    join.choose_cheapest();
    Some(join)
}

/// Runs the server's own search.
pub(super) fn search(context: Context, block: &BlockPaths, inputs: &[Rel], model: &dyn CostModel) -> Rel {
    with_our_rows(context, block, inputs, model, || planner_hooks::search_joins(block.root(), inputs))
}

/// Gives our rows to a join that the server's search has made, and to its paths.
pub fn resize(context: Context, root: Root, call: &JoinCall) {
    if call.join.reloptkind != RelOptKind::RELOPT_JOINREL {
        return;
    }
    let Some(block) = context.resizing_block(root) else { return };
    let sides = if compat::is_flipped(call.kind) { [call.inner, call.outer] } else { [call.outer, call.inner] };
    let [left, right] = sides.map(|rel| block.set_of(rel));
    let special = call.special();
    let question = JoinQuestion {
        left,
        right,
        kind: join_kind(special.jointype),
        complete: block.query.set(special.min_lefthand()).is_subset(left),
        conditions: &block.graph.conditions(left, right),
    };
    let estimate = root.in_lasting_memory(|| block.estimates.borrow_mut().join(&question));
    block.note_join(left | right, RelSize { estimate, stock_rows: Rows::new(call.join.rows) });
    if !pushdown::has_remote_rows(context, call.join) {
        rescale(call.join, estimate.rows);
    }
}

/// Changes the rows of a join, and those of its paths in proportion.
pub fn rescale(join: Rel, rows: Rows) {
    let before = join.rows.max(1.0);
    join.set_rows(rows.get());
    for path in join.all_paths().into_iter().filter(|path| !path.is_parameterized()) {
        path.set_rows(path.rows * join.rows / before);
    }
}

/// The order in which a path joins `inputs`; if `directed`, with each outer input in its place.
pub(super) fn tree_of(path: Path, inputs: &[Rel], directed: bool) -> Option<Tree> {
    if let Some(at) = inputs.iter().position(|&input| input == path.rel()) {
        return Some(Tree::Input(at));
    }
    match path.join_inputs() {
        Some((outer, inner)) => Some(Tree::Join {
            inputs: Box::new([tree_of(outer, inputs, directed)?, tree_of(inner, inputs, directed)?]),
            directed,
        }),
        None => tree_of(path.input()?, inputs, directed),
    }
}
