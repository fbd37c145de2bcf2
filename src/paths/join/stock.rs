//! The mixed settings: the server's join search with our rows, and our search with the server's rows.

use crate::paths::Context;
use crate::paths::join::block::Level;
use crate::paths::scan::single;
use crate::pg::compat;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{JoinCall, Path, Rel, Root};
use crate::query::join_kind;
use crate::settings;
use cardinal_core::cost::CostModel;
use cardinal_core::estimate::JoinQuestion;
use cardinal_core::search::Tree;
use pgrx::pg_sys;

/// Runs `body` with our scans in place, giving our rows to each join that the server makes.
fn with_our_rows<T>(
    context: Context,
    level: &Level,
    inputs: &[Rel],
    model: &dyn CostModel,
    body: impl FnOnce() -> T,
) -> T {
    let root = level.block.root;
    for (rel, at) in inputs.iter().filter_map(|&rel| Some((rel, level.block.set(rel.relids()).only()?))) {
        single::install(
            &level.tables[at],
            &context.estimation.hints.scan_rule(root, rel),
            level.index_paths[at].as_deref(),
            model,
        );
        if rel.paths().iter().all(|path| path.input().is_none()) {
            // SAFETY: the server does this after a base relation's paths are made, and they have just been made anew.
            unsafe { pg_sys::generate_useful_gather_paths(root.raw(), rel.raw(), false) };
        }
        rel.choose_cheapest();
    }
    level.resizing.set(settings::ESTIMATOR.get() != settings::Estimator::Postgres);
    let result = body();
    level.resizing.set(false);
    result
}

/// Lets the server make the joins of one tree, with all the paths that its own search would give them.
///
/// It must not know any of them yet: adding to a finished join frees paths that the joins above it are built on.
pub fn follow(context: Context, level: &Level, inputs: &[Rel], model: &dyn CostModel, tree: &Tree) -> Option<Rel> {
    fn make(level: &Level, inputs: &[Rel], tree: &Tree) -> Option<Rel> {
        let pair = match tree {
            Tree::Input(at) => return Some(inputs[*at]),
            Tree::Join { inputs: pair, .. } => pair,
        };
        let (root, outer, inner) =
            (level.block.root.raw(), make(level, inputs, &pair[0])?, make(level, inputs, &pair[1])?);
        // SAFETY: two disjoint relations of this level, and then the steps of the server's search for a finished join.
        unsafe {
            let join = Ptr::new(pg_sys::make_join_rel(root, outer.raw(), inner.raw()))?;
            pg_sys::generate_partitionwise_join_paths(root, join.raw());
            if level.block.set(join.relids()).len() < level.tables.len() {
                pg_sys::generate_useful_gather_paths(root, join.raw(), false);
            }
            join.paths().iter().find(|path| pg_sys::bms_equal(path.parameters().raw(), join.lateral_relids))?;
            join.choose_cheapest();
            Some(join)
        }
    }
    with_our_rows(context, level, inputs, model, || make(level, inputs, tree))
}

/// Runs the server's own search.
pub fn search(context: Context, level: &Level, inputs: &[Rel], model: &dyn CostModel) -> Rel {
    let root = level.block.root;
    with_our_rows(context, level, inputs, model, || crate::pg::planner_hooks::search_joins(root, inputs))
}

/// Gives our rows to a join that the server's search has made, and to its paths.
pub fn resize(context: Context, root: Root, call: &JoinCall) {
    let Some(level) = context
        .existing_level(root)
        .filter(|level| level.resizing.get() && call.join.reloptkind == pg_sys::RelOptKind::RELOPT_JOINREL)
    else {
        return;
    };
    let sides = [call.outer, call.inner].map(|rel| level.block.set(rel.relids()));
    let [left, right] = if compat::is_flipped(call.kind) { [sides[1], sides[0]] } else { sides };
    let special = call.special();
    let question = JoinQuestion {
        left,
        right,
        kind: join_kind(special.jointype),
        complete: level.block.set(special.min_lefthand()).is_subset(left),
        conditions: &level.graph.conditions(left, right),
    };
    let (estimate, before) = (root.in_lasting_memory(|| level.estimates.borrow_mut().join(&question)), call.join.rows);
    level.joins.borrow_mut().entry(left | right).or_insert((estimate, before));
    if !crate::paths::foreign::pushdown::has_remote_rows(context, call.join) {
        rescale(call.join, estimate.rows.get());
    }
}

/// Changes the rows of a join, and those of its paths in proportion.
pub fn rescale(join: Rel, rows: f64) {
    let before = join.rows.max(1.0);
    join.set_rows(rows);
    for path in [join.paths(), join.partial_paths()].concat().into_iter().filter(|path| path.param_info.is_null()) {
        path.set_rows(path.rows * join.rows / before);
    }
}

/// The order in which a path joins `inputs`.
pub fn tree_of(path: Path, inputs: &[Rel]) -> Option<Tree> {
    if let Some(at) = inputs.iter().position(|&input| input == path.rel()) {
        return Some(Tree::Input(at));
    }
    match path.join_inputs() {
        Some((outer, inner)) => {
            Some(Tree::Join { inputs: Box::new([tree_of(outer, inputs)?, tree_of(inner, inputs)?]), directed: false })
        }
        None => tree_of(path.input()?, inputs),
    }
}
