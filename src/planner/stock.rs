//! The mixed settings: the server's join search with our rows, and our search with the server's rows.

use super::graph::{Numbering, join_kind};
use super::level::Level;
use super::statement::Statement;
use super::switches::Switches;
use super::{compat, hooks, scans};
use crate::pg::nodes::{Ptr, list_of};
use crate::pg::optimizer::{JoinCall, Path, Rel, Root};
use crate::settings;
use cardinal_core::Rows;
use cardinal_core::cost::CostModel;
use cardinal_core::estimate::{Estimate, Estimates, JoinQuestion, Sources};
use cardinal_core::relset::RelSet;
use cardinal_core::search::Tree;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

/// Runs `body` with our scans in place, giving our rows to each join that the server makes.
fn with_our_rows<T>(level: &Level, inputs: &[Rel], model: &dyn CostModel, body: impl FnOnce() -> T) -> T {
    let root = level.numbering.root;
    for (rel, at) in inputs.iter().filter_map(|&rel| Some((rel, level.numbering.set(rel.relids).only()?))) {
        scans::install(&level.tables[at], level.index_paths[at].as_deref(), model);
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
pub fn follow(level: &Level, inputs: &[Rel], model: &dyn CostModel, tree: &Tree) -> Option<Rel> {
    fn make(level: &Level, inputs: &[Rel], tree: &Tree) -> Option<Rel> {
        let pair = match tree {
            Tree::Input(at) => return Some(inputs[*at]),
            Tree::Join { inputs: pair, .. } => pair,
        };
        let (root, outer, inner) =
            (level.numbering.root.raw(), make(level, inputs, &pair[0])?, make(level, inputs, &pair[1])?);
        // SAFETY: two disjoint relations of this level, and then the steps of the server's search for a finished join.
        unsafe {
            let join = Ptr::new(pg_sys::make_join_rel(root, outer.raw(), inner.raw()))?;
            pg_sys::generate_partitionwise_join_paths(root, join.raw());
            if level.numbering.set(join.relids).len() < level.tables.len() {
                pg_sys::generate_useful_gather_paths(root, join.raw(), false);
            }
            join.paths().iter().find(|path| pg_sys::bms_equal(path.parameters(), join.lateral_relids))?;
            join.choose_cheapest();
            Some(join)
        }
    }
    with_our_rows(level, inputs, model, || make(level, inputs, tree))
}

/// Runs the server's own search.
pub fn search(level: &Level, inputs: &[Rel], model: &dyn CostModel) -> Rel {
    let root = level.numbering.root;
    let (count, list) = (inputs.len() as i32, list_of(inputs.iter().copied()));
    // SAFETY: these are the hook's own arguments, and the boundary guards the call.
    with_our_rows(level, inputs, model, || unsafe {
        Rel::of(pg_sys::ffi::pg_guard_ffi_boundary(|| hooks::stock_join_search(root.raw(), count, list)))
    })
}

/// Gives our rows to a join that the server's search has made, and to its paths.
pub fn resize(statement: &Statement, root: Root, call: &JoinCall) {
    let Some(level) = statement
        .existing_level(root)
        .filter(|level| level.resizing.get() && call.join.reloptkind == pg_sys::RelOptKind::RELOPT_JOINREL)
    else {
        return;
    };
    let sides = [call.outer, call.inner].map(|rel| level.numbering.set(rel.relids));
    let [left, right] = if compat::is_flipped(call.kind) { [sides[1], sides[0]] } else { sides };
    let special = call.special();
    let question = JoinQuestion {
        left,
        right,
        kind: join_kind(special.jointype),
        complete: level.numbering.set(special.min_lefthand).is_subset(left),
        conditions: &level.graph.conditions(left, right),
    };
    let (estimate, before) = (root.in_lasting_memory(|| level.estimates.borrow_mut().join(&question)), call.join.rows);
    level.joins.borrow_mut().entry(left | right).or_insert((estimate, before));
    if !super::remote::has_remote_rows(statement, call.join) {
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

/// The server's own join sizes, got by letting it make each join.
pub struct StockEstimates {
    root: Root,
    rels: FxHashMap<RelSet, Rel>,
    numbering: std::rc::Rc<Numbering>,
}

impl StockEstimates {
    pub fn new(numbering: &std::rc::Rc<Numbering>) -> StockEstimates {
        let rels = numbering.rels.iter().enumerate().map(|(at, &rel)| (RelSet::single(at), rel)).collect();
        StockEstimates { root: numbering.root, rels, numbering: numbering.clone() }
    }

    fn make(&mut self, left: RelSet, right: RelSet) -> Option<Rel> {
        let (left, right) = (*self.rels.get(&left)?, *self.rels.get(&right)?);
        let _switches = Switches::only_nested_loops();
        // SAFETY: two disjoint relations of this level, each with its cheapest paths.
        let join = unsafe { Ptr::new(pg_sys::make_join_rel(self.root.raw(), left.raw(), right.raw())) }
            .filter(|join| !join.pathlist.is_null())?;
        // SAFETY: the server's step for a finished join. Without it, joins of partitions cannot be built upon.
        unsafe { pg_sys::generate_partitionwise_join_paths(self.root.raw(), join.raw()) };
        join.choose_cheapest();
        Some(join)
    }
}

impl Estimates for StockEstimates {
    fn table_rows(&self, rel: usize) -> Rows {
        Rows::new(self.numbering.rels[rel].tuples.max(self.numbering.rels[rel].rows))
    }

    fn join(&mut self, question: &JoinQuestion) -> Estimate {
        let set = question.left | question.right;
        let join = self.rels.get(&set).copied().or_else(|| self.make(question.left, question.right));
        self.rels.extend(join.map(|join| (set, join)));
        Estimate::new(
            join.map_or(Rows::UNBOUNDED, |join| Rows::new(join.rows)),
            2.0,
            Rows::UNBOUNDED,
            Sources::POSTGRES,
        )
    }
}
