//! Turns the search's plans into the server's paths.
//!
//! We never assemble a join ourselves. For each join of a winning plan the server is shown only the chosen input
//! paths, with only the chosen operator switched on, and we pick from what it makes. Legality, clauses and parameters
//! thus stay its business, and a mistake of ours can cost time but cannot change a result.

use super::block::{BlockPaths, RelSize};
use super::capture::{self, BuiltPlan, CapturedPath, JoinRequest, StockInputs};
use super::inputs::TaggedAccess;
use crate::paths::Context;
use crate::paths::scan::access::{AccessPath, CostedAccess};
use crate::pg::optimizer::{Path, Rel};
use cardinal_core::Rows;
use cardinal_core::cost::{Cost, Stream};
use cardinal_core::relset::RelSet;
use cardinal_core::search::{Deduplicate, EntryId, Memo, Method, Operator, Plan, PlanId, Problem};
use pgrx::pg_sys::{MemoizePath, MergePath, NodeTag};
use rustc_hash::FxHashMap;

/// The least that an entry of a Memoize cache takes, which limits how many fit.
const CACHE_ENTRY_BYTES: f64 = 128.0;

/// The bytes of the key that a semi join's input is deduplicated by: those of a datum.
const DEDUPLICATED_WIDTH: f64 = 8.0;

pub struct PathBuilder<'a> {
    context: Context<'a>,
    block: &'a BlockPaths,
    problem: &'a Problem<'a>,
    memo: &'a Memo<'a>,
    /// By tag.
    accesses: &'a [TaggedAccess],
    /// `None` for a plan that the server has refused.
    built: FxHashMap<PlanId, Option<BuiltPlan>>,
}

/// How far a captured path is from the plan, the gravest fault first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Mismatch {
    wrong_operator: bool,
    wrong_inputs: bool,
    wrong_caching: bool,
    wrong_order: bool,
    /// A cost is not negative, so its bits sort as it does.
    cost_bits: u64,
}

fn has_operator(path: Path, method: Method) -> bool {
    let operator = match method {
        Method::Hash { .. } => NodeTag::T_HashJoin,
        Method::Merge { .. } => NodeTag::T_MergeJoin,
        _ => NodeTag::T_NestLoop,
    };
    path.pathtype == operator
}

/// Whether it has a cache just if the method has.
fn has_caching(path: Path, method: Method) -> bool {
    let is_cached = path.join_inputs().is_some_and(|(_, inner)| inner.pathtype == NodeTag::T_Memoize);
    is_cached == matches!(method, Method::Memoize(_))
}

impl<'a> PathBuilder<'a> {
    pub fn new(
        context: Context<'a>,
        block: &'a BlockPaths,
        problem: &'a Problem<'a>,
        memo: &'a Memo<'a>,
        accesses: &'a [TaggedAccess],
    ) -> PathBuilder<'a> {
        PathBuilder { context, block, problem, memo, accesses, built: FxHashMap::default() }
    }

    /// The relation of all inputs, with a path for each plan that the rest of the query might prefer.
    pub fn finish(mut self, entry: EntryId) -> Option<Rel> {
        let fraction = self.block.root().fraction_read(self.memo.estimate(entry).rows.get());
        let plans = self.memo.useful_plans(entry, fraction);
        let mut paths: Vec<Path> = plans.into_iter().filter_map(|plan| Some(self.build(plan)?.path)).collect();
        let rel = paths.first()?.rel();
        if let Some(&empty) = paths.iter().find(|path| path.rows == 0.0) {
            paths = vec![empty];
        }
        let (partial, whole): (Vec<Path>, Vec<Path>) = paths.into_iter().partition(|path| path.is_partial());
        let query = &self.block.query;
        let needs = query.set(rel.lateral_relids());
        // Our sets leave out outer joins, so a path that waits for only one of those would pass for needing nothing.
        let needs_no_more =
            |path: &Path| query.set(path.parameters()) == needs && path.is_parameterized() != needs.is_empty();
        if !whole.iter().any(needs_no_more) {
            return None;
        }
        rel.set_paths(whole, partial);
        Some(rel)
    }

    fn build(&mut self, id: PlanId) -> Option<BuiltPlan> {
        if let Some(&built) = self.built.get(&id) {
            return built;
        }
        let plan = *self.memo.plan(id);
        let built = match plan.operator {
            Operator::Access(tag) => {
                let TaggedAccess { rel, access } = self.accesses[tag as usize];
                Some(self.scan(&plan, rel, access))
            }
            Operator::ParameterizedScan(tag, method) => match self.accesses[tag as usize] {
                TaggedAccess { rel, access: AccessPath::Index { candidate, .. } } => {
                    Some(self.scan(&plan, rel, AccessPath::Index { candidate, method, workers: 0 }))
                }
                _ => None,
            },
            Operator::Gather(input) => self.build(input).map(|input| self.gather(&plan, input.path)),
            Operator::Join { method, outer, inner, deduplicate } => {
                self.join(&plan, method, [outer, inner], deduplicate)
            }
        };
        self.built.insert(id, built);
        built
    }

    /// Per execution, over all processes.
    fn rows(&self, plan: &Plan) -> f64 {
        if plan.fraction == 1.0 { self.memo.estimate(plan.entry).rows.get() } else { self.memo.costed_rows(plan) }
    }

    fn scan(&self, plan: &Plan, rel: Rel, access: AccessPath) -> BuiltPlan {
        let has_rows = !rel.is_empty();
        if has_rows {
            rel.set_rows(self.memo.estimate(plan.entry).rows.get());
        }
        let costed = CostedAccess { access, cost: plan.cost, rows: self.rows(plan) };
        let path = costed.make(self.block.root(), rel, self.problem.model);
        if path.is_partial() {
            return BuiltPlan { path, whole: rel.cheapest().expect("a relation has a cheapest path") };
        }
        if has_rows && !path.is_parameterized() {
            path.set_rows(rel.rows);
        }
        BuiltPlan::of_whole(path)
    }

    fn gather(&self, plan: &Plan, input: Path) -> BuiltPlan {
        let Some(path) = input.gathered(self.block.root()) else { return BuiltPlan::of_whole(input) };
        path.set_cost(plan.cost.startup, plan.cost.total);
        BuiltPlan::of_whole(path)
    }

    /// `inputs` has the outer one first.
    fn join(
        &mut self,
        plan: &Plan,
        method: Method,
        inputs: [PlanId; 2],
        deduplicate: Deduplicate,
    ) -> Option<BuiltPlan> {
        let outer = self.build(inputs[0])?;
        let mut inner = self.build(inputs[1])?;
        if method == Method::Materialize && inner.path.rows > 0.0 {
            inner = BuiltPlan::of_whole(inner.path.materialized());
        }
        let [outer_rels, inner_rels] = inputs.map(|input| self.memo.rels(self.memo.plan(input).entry));
        let stock_inputs = self.stock_inputs(outer_rels, inner_rels);
        let materialize = self.problem.allowed.materialize;
        let request = JoinRequest { outer, inner, method, deduplicate, materialize, stock_inputs };
        let (join, captured) = capture::let_server_join(self.context, self.block, request)?;
        let estimate = self.memo.estimate(plan.entry);
        let stock_rows = captured.stock_rows.unwrap_or(Rows::new(join.rows));
        self.block.note_join(outer_rels | inner_rels, RelSize { estimate, stock_rows });
        if join.is_empty() {
            return join.paths().first().copied().map(BuiltPlan::of_whole);
        }

        let nearest_whole = self.nearest(&captured.whole, plan, method);
        let whole = nearest_whole.or(captured.whole.first().map(|first| first.path))?;
        // Never leave the relation without paths: the server tells an empty relation by its first.
        join.set_paths(vec![whole], Vec::new());
        let is_partial = plan.workers > 0;
        let path = if is_partial { self.nearest(&captured.partial, plan, method)? } else { nearest_whole? };
        if !has_operator(path, method) || !has_caching(path, method) {
            let got = path.pathtype;
            pgrx::debug1!("pg_cardinal asked for {method:?} on {outer_rels:?} and {inner_rels:?}, and got {got:?}");
        }
        let processes = if is_partial { self.problem.model.settings().participants(plan.workers) } else { 1.0 };
        join.set_rows(estimate.rows.get());
        path.set_rows(self.rows(plan) / processes);
        path.set_cost(plan.cost.startup, plan.cost.total);
        self.adjust(path, method);
        Some(BuiltPlan { path, whole })
    }

    /// Only a trace shows the server's size for a join.
    fn stock_inputs(&self, outer: RelSet, inner: RelSet) -> Option<StockInputs> {
        let is_traced = self.context.estimation.record.borrow().trace.is_some();
        if !is_traced {
            return None;
        }
        Some(StockInputs { outer: self.block.size_of(outer)?.stock_rows, inner: self.block.size_of(inner)?.stock_rows })
    }

    /// If the server could not make what we asked for, the nearest thing will do.
    fn nearest(&self, captured: &[CapturedPath], plan: &Plan, method: Method) -> Option<Path> {
        let query = &self.block.query;
        let mismatch = |&&CapturedPath { path, is_as_requested }: &&CapturedPath| Mismatch {
            wrong_operator: !has_operator(path, method),
            wrong_inputs: !is_as_requested,
            wrong_caching: !has_caching(path, method),
            wrong_order: !query.order(path.order()).satisfies(plan.order),
            cost_bits: path.total_cost.to_bits(),
        };
        let usable = captured.iter().filter(|it| query.set(it.path.parameters()).is_subset(plan.requires));
        Some(usable.min_by_key(mismatch)?.path)
    }

    /// Brings the parts that the server added to a join in line with our plan.
    fn adjust(&self, path: Path, method: Method) {
        let Some((outer, inner)) = path.join_inputs() else { return };
        let model = self.problem.model;
        if let Method::Memoize(keys) = method
            && let Some(cache) = inner.downcast::<MemoizePath>()
            && let Some(input) = inner.input()
        {
            inner.set_cost(input.startup_cost, input.total_cost);
            inner.set_rows(input.rows);
            cache.expect_use(outer.rows, keys.min(model.settings().hash_mem / CACHE_ENTRY_BYTES) as u32);
        }
        for side in [outer, inner].into_iter().filter(|side| side.type_ == NodeTag::T_UniquePath) {
            let Some(input) = side.input() else { continue };
            let cost = Cost { startup: input.startup_cost, total: input.total_cost };
            let cost = model.deduplicate(&Stream { cost, rows: input.rows, width: DEDUPLICATED_WIDTH }, side.rows);
            side.set_cost(cost.startup, cost.total);
        }
        if let Method::Merge { buffered: true, .. } = method
            && self.problem.allowed.materialize
            && let Some(merge) = path.downcast::<MergePath>()
        {
            merge.buffer_inner_input();
        }
    }
}
