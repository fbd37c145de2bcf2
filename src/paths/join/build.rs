//! Turns the search's plans into the server's paths.
//!
//! We never assemble a join ourselves. For each join of a winning plan the server is shown only the chosen input
//! paths, with only the chosen operator switched on, and we pick from what it makes. Legality, clauses and parameters
//! thus stay its business, and a mistake of ours can cost time but cannot change a result.

use super::capture::{self, Built, Request};
use crate::paths::Context;
use crate::paths::join::block::Level;
use crate::paths::scan::access::Recipe;
use crate::pg::optimizer::{Path, Rel, Root};
use cardinal_core::cost::{Cost, Stream};
use cardinal_core::search::{Deduplicate, EntryId, Memo, Method, Operator, Plan, PlanId, Problem};
use pgrx::pg_sys::{self, NodeTag};
use rustc_hash::FxHashMap;
use std::ptr::null_mut;

pub struct Builder<'a> {
    context: Context<'a>,
    level: &'a Level,
    problem: &'a Problem<'a>,
    memo: &'a Memo<'a>,
    recipes: &'a [(Rel, Recipe)],
    built: FxHashMap<PlanId, Option<Built>>,
}

impl<'a> Builder<'a> {
    pub fn new(
        context: Context<'a>,
        level: &'a Level,
        problem: &'a Problem<'a>,
        memo: &'a Memo<'a>,
        recipes: &'a [(Rel, Recipe)],
    ) -> Builder<'a> {
        Builder { context, level, problem, memo, recipes, built: FxHashMap::default() }
    }

    fn root(&self) -> Root {
        self.level.block.root
    }

    /// The relation of all inputs, with a path for each plan that the rest of the query might prefer.
    pub fn finish(mut self, entry: EntryId) -> Option<Rel> {
        let fraction = self.root().tuple_fraction;
        let share = if fraction >= 1.0 { (fraction / self.memo.estimate(entry).rows.get()).min(1.0) } else { fraction };
        let mut paths: Vec<Path> =
            self.memo.useful_plans(entry, share).into_iter().filter_map(|plan| Some(self.build(plan)?.path)).collect();
        let rel = paths.first()?.rel();
        if let Some(&empty) = paths.iter().find(|path| path.rows == 0.0) {
            paths = vec![empty];
        }
        let (partial, whole): (Vec<Path>, Vec<Path>) = paths.into_iter().partition(|path| path.is_partial());
        let needs = self.level.block.set(rel.lateral_relids());
        // Our sets leave out outer joins, so a path that waits for only one of those would pass for needing nothing.
        let needs_no_more = |path: &Path| {
            self.level.block.set(path.parameters()) == needs && path.param_info.is_null() == needs.is_empty()
        };
        whole.iter().any(needs_no_more).then_some(())?;
        rel.set_paths(whole, partial);
        Some(rel)
    }

    fn build(&mut self, id: PlanId) -> Option<Built> {
        if let Some(&built) = self.built.get(&id) {
            return built;
        }
        let plan = *self.memo.plan(id);
        let built = match plan.operator {
            Operator::Access(tag) => Some(self.scan(&plan, self.recipes[tag as usize])),
            Operator::ParameterizedScan(tag, method) => match self.recipes[tag as usize] {
                (rel, Recipe::Index { seen, .. }) => {
                    Some(self.scan(&plan, (rel, Recipe::Index { seen, method, workers: 0 })))
                }
                _ => None,
            },
            Operator::Gather(input) => self.build(input).map(|input| self.gather(&plan, input.path)),
            Operator::Join { method, outer, inner, deduplicate } => self.join(&plan, method, outer, inner, deduplicate),
        };
        self.built.insert(id, built);
        built
    }

    fn rows(&self, plan: &Plan) -> f64 {
        if plan.fraction == 1.0 { self.memo.estimate(plan.entry).rows.get() } else { self.memo.costed_rows(plan) }
    }

    fn scan(&self, plan: &Plan, (rel, recipe): (Rel, Recipe)) -> Built {
        if !rel.is_empty() {
            rel.set_rows(self.memo.estimate(plan.entry).rows.get());
        }
        let path = recipe.make(self.root(), rel, plan.cost, self.rows(plan), self.problem.model);
        if path.param_info.is_null() && !path.is_partial() && !rel.is_empty() {
            path.set_rows(rel.rows);
        }
        Built {
            path,
            whole: if path.is_partial() { rel.cheapest().expect("a relation has a cheapest path") } else { path },
        }
    }

    fn gather(&self, plan: &Plan, input: Path) -> Built {
        if !input.is_partial() {
            return Built { path: input, whole: input };
        }
        let rel = input.rel();
        // SAFETY: the input is a partial path of this relation.
        let path = unsafe {
            Path::of(
                pg_sys::create_gather_path(
                    self.root().raw(),
                    rel.raw(),
                    input.raw(),
                    rel.reltarget,
                    null_mut(),
                    null_mut(),
                )
                .cast(),
            )
        };
        path.set_cost(plan.cost.startup, plan.cost.total);
        Built { path, whole: path }
    }

    fn join(
        &mut self,
        plan: &Plan,
        method: Method,
        outer_plan: PlanId,
        inner_plan: PlanId,
        deduplicate: Deduplicate,
    ) -> Option<Built> {
        let (outer, mut inner) = (self.build(outer_plan)?, self.build(inner_plan)?);
        if method == Method::Materialize && inner.path.rows > 0.0 {
            // SAFETY: any path of a relation may be materialized.
            let path =
                unsafe { Path::of(pg_sys::create_material_path(inner.path.rel().raw(), inner.path.raw()).cast()) };
            inner = Built { path, whole: path };
        }
        let sets = [outer_plan, inner_plan].map(|input| self.memo.rels(self.memo.plan(input).entry));
        let is_traced = self.context.estimation.record.borrow().trace.is_some();
        let stock_inputs = self
            .level
            .rows_of(sets[0])
            .zip(self.level.rows_of(sets[1]))
            .filter(|_| is_traced)
            .map(|(outer, inner)| (outer.1, inner.1));
        let materialize = self.problem.allowed.materialize;
        let request = Request { outer, inner, method, deduplicate, materialize, stock_inputs };
        let (join, harvest) = capture::let_server_join(self.context, self.level, request)?;
        let estimate = self.memo.estimate(plan.entry);
        self.level
            .joins
            .borrow_mut()
            .entry(sets[0] | sets[1])
            .or_insert((estimate, harvest.stock_rows.unwrap_or(join.rows)));
        if join.is_empty() {
            return join.paths().first().map(|&path| Built { path, whole: path });
        }
        let block = &self.level.block;
        let operator = match method {
            Method::Hash { .. } => NodeTag::T_HashJoin,
            Method::Merge { .. } => NodeTag::T_MergeJoin,
            _ => NodeTag::T_NestLoop,
        };
        let is_cached = |path: Path| path.join_inputs().is_some_and(|(_, inner)| inner.pathtype == NodeTag::T_Memoize);
        // If the server could not make what we asked for, the nearest thing will do.
        let best = |paths: &[(Path, bool)]| {
            let misses = |&(path, wanted): &(Path, bool)| {
                (
                    path.pathtype != operator,
                    !wanted,
                    is_cached(path) != matches!(method, Method::Memoize(_)),
                    !block.order(path.order()).satisfies(plan.order),
                    path.total_cost.to_bits(),
                )
            };
            paths
                .iter()
                .filter(|(path, _)| block.set(path.parameters()).is_subset(plan.requires))
                .min_by_key(|path| misses(path))
                .map(|(path, _)| *path)
        };
        let whole = best(&harvest.whole).or(harvest.whole.first().map(|(path, _)| *path))?;
        // Never leave the relation without paths: the server tells an empty relation by its first.
        join.set_paths(vec![whole], Vec::new());
        let path = best(if plan.workers > 0 { &harvest.partial } else { &harvest.whole })?;
        if path.pathtype != operator || is_cached(path) != matches!(method, Method::Memoize(_)) {
            pgrx::debug1!(
                "pg_cardinal asked for {method:?} on {:?} and {:?}, and got {:?}",
                sets[0],
                sets[1],
                path.pathtype
            );
        }
        join.set_rows(estimate.rows.get());
        path.set_rows(
            self.rows(plan)
                / if plan.workers > 0 { self.problem.model.settings().participants(plan.workers) } else { 1.0 },
        );
        path.set_cost(plan.cost.startup, plan.cost.total);
        self.adjust(path, method);
        Some(Built { path, whole: if plan.workers > 0 { whole } else { path } })
    }

    /// Brings the parts that the server added to a join in line with our plan.
    fn adjust(&self, path: Path, method: Method) {
        let Some((outer, inner)) = path.join_inputs() else { return };
        if let (Some(cache), Some(input), Method::Memoize(keys)) =
            (inner.downcast::<pg_sys::MemoizePath>(), inner.input(), method)
        {
            inner.set_cost(input.startup_cost, input.total_cost);
            inner.set_rows(input.rows);
            // The executor sizes the cache's table by this, and it grows as needed.
            let entries = keys.min(self.problem.model.settings().hash_mem / 128.0);
            // SAFETY: plain numbers.
            unsafe { ((*cache.raw()).calls, (*cache.raw()).est_entries) = (outer.rows, entries as u32) };
        }
        for side in [outer, inner].into_iter().filter(|side| side.type_ == NodeTag::T_UniquePath) {
            let Some(input) = side.input() else { continue };
            let stream = Stream {
                cost: Cost { startup: input.startup_cost, total: input.total_cost },
                rows: input.rows,
                width: 8.0,
            };
            let cost = self.problem.model.deduplicate(&stream, side.rows);
            side.set_cost(cost.startup, cost.total);
        }
        if let (Some(merge), Method::Merge { buffered: true, .. }) = (path.downcast::<pg_sys::MergePath>(), method) {
            // SAFETY: a merge join may always buffer its inner input, and needs no buffer if it never goes back.
            unsafe { (*merge.raw()).materialize_inner |= self.problem.allowed.materialize && !merge.skip_mark_restore };
        }
    }
}
