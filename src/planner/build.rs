//! Turns the search's plans into the server's paths.
//!
//! We never assemble a join ourselves. For each join of a winning plan the server is shown only the chosen input
//! paths, with only the chosen operator switched on, and we pick from what it makes. Legality, clauses and parameters
//! thus stay its business, and a mistake of ours can cost time but cannot change a result.

use super::access::Recipe;
use super::level::Level;
use super::statement::Statement;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Path, PathLists, Rel, Root};
use cardinal_core::cost::{Cost, Stream};
use cardinal_core::search::{Deduplicate, EntryId, Memo, Method, Operator, Plan, PlanId, Problem};
use pgrx::pg_sys::{self, JoinType, NodeTag};
use rustc_hash::FxHashMap;
use std::ptr::null_mut;

/// One call of the server's `add_paths_to_joinrel`.
pub struct JoinCall {
    pub join: Rel,
    pub outer: Rel,
    pub inner: Rel,
    pub kind: JoinType::Type,
    pub extra: Ptr<pg_sys::JoinPathExtraData>,
}

impl JoinCall {
    pub fn special(&self) -> Ptr<pg_sys::SpecialJoinInfo> {
        // SAFETY: every join has one, if only a stand-in, for as long as the call lasts.
        unsafe { Ptr::of(self.extra.sjinfo) }
    }
}

/// The paths that the server makes for one pair of relations.
pub struct Harvest {
    outer: Rel,
    deduplicate: Deduplicate,
    /// With whether each has the wanted input outside, in the wanted form.
    whole: Vec<(Path, bool)>,
    partial: Vec<(Path, bool)>,
    calls: u32,
    /// The rows that the server would have expected of the outer and the inner input, and so of the join.
    stock_inputs: Option<(f64, f64)>,
    stock_rows: Option<f64>,
}

/// Takes the paths of one call, so that they do not compete with the next call's. False if no join is being built.
pub fn collect(statement: &Statement, root: Root, call: &JoinCall) -> bool {
    let Some(mut harvest) = statement.harvest.take() else { return false };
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
        Switches::NESTED_LOOPS.set();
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
    statement.harvest.replace(Some(harvest));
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

/// The settings that decide which join paths the server makes.
#[derive(Clone, Copy)]
pub struct Switches {
    nested_loop: bool,
    hash: bool,
    merge: bool,
    materialize: bool,
    memoize: bool,
    /// A cache handles one more row than a plain loop does, so at a negative price it wins whatever its hit rate.
    cpu_tuple_cost: Option<f64>,
}

/// Puts the user's settings back when dropped.
pub struct Switched(Switches);

impl Drop for Switched {
    fn drop(&mut self) {
        self.0.set();
    }
}

impl Switches {
    const NESTED_LOOPS: Switches = Switches {
        nested_loop: true,
        hash: false,
        merge: false,
        materialize: false,
        memoize: false,
        cpu_tuple_cost: None,
    };

    /// Returns the settings as they were.
    fn set(self) -> Switches {
        use std::ptr::replace;
        // SAFETY: settings, changed on the server's only thread, under a `Switched`.
        unsafe {
            Switches {
                nested_loop: replace(&raw mut pg_sys::enable_nestloop, self.nested_loop),
                hash: replace(&raw mut pg_sys::enable_hashjoin, self.hash),
                merge: replace(&raw mut pg_sys::enable_mergejoin, self.merge),
                materialize: replace(&raw mut pg_sys::enable_material, self.materialize),
                memoize: replace(&raw mut pg_sys::enable_memoize, self.memoize),
                cpu_tuple_cost: self.cpu_tuple_cost.map(|value| replace(&raw mut pg_sys::cpu_tuple_cost, value)),
            }
        }
    }

    pub fn only_nested_loops() -> Switched {
        Switched(Switches::NESTED_LOOPS.set())
    }

    fn only(method: Method, materialize: bool) -> Switched {
        let none = Switches { nested_loop: false, ..Switches::NESTED_LOOPS };
        Switched(Switches::set(match method {
            Method::NestedLoop | Method::Materialize => Switches::NESTED_LOOPS,
            Method::Memoize(_) => Switches { memoize: true, cpu_tuple_cost: Some(-1e5), ..Switches::NESTED_LOOPS },
            Method::Hash { .. } => Switches { hash: true, ..none },
            Method::Merge { .. } => Switches { merge: true, materialize, ..none },
        }))
    }
}

/// A plan as a path.
#[derive(Clone, Copy)]
struct Built {
    path: Path,
    /// A path of the same relation that is not partial. The server wants one even where only the partial is used.
    whole: Path,
}

pub struct Builder<'a> {
    statement: &'a Statement,
    level: &'a Level,
    problem: &'a Problem<'a>,
    memo: &'a Memo<'a>,
    recipes: &'a [(Rel, Recipe)],
    built: FxHashMap<PlanId, Option<Built>>,
}

impl<'a> Builder<'a> {
    pub fn new(
        statement: &'a Statement,
        level: &'a Level,
        problem: &'a Problem<'a>,
        memo: &'a Memo<'a>,
        recipes: &'a [(Rel, Recipe)],
    ) -> Builder<'a> {
        Builder { statement, level, problem, memo, recipes, built: FxHashMap::default() }
    }

    fn root(&self) -> Root {
        self.level.numbering.root
    }

    /// The relation of all inputs, with a path for each plan that the rest of the query might prefer.
    pub fn finish(mut self, entry: EntryId) -> Option<Rel> {
        let fraction = self.root().tuple_fraction;
        let share = if fraction >= 1.0 { (fraction / self.memo.estimate(entry).rows).min(1.0) } else { fraction };
        let mut paths: Vec<Path> =
            self.memo.useful_plans(entry, share).into_iter().filter_map(|plan| Some(self.build(plan)?.path)).collect();
        let rel = paths.first()?.rel();
        if let Some(&empty) = paths.iter().find(|path| path.rows == 0.0) {
            paths = vec![empty];
        }
        let (partial, whole): (Vec<Path>, Vec<Path>) = paths.into_iter().partition(|path| path.is_partial());
        let needs = self.level.numbering.set(rel.lateral_relids);
        whole.iter().find(|path| self.level.numbering.set(path.parameters()) == needs)?;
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
            Operator::Probe(tag, method) => match self.recipes[tag as usize] {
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
        if plan.share == 1.0 { self.memo.estimate(plan.entry).rows } else { self.memo.priced_rows(plan) }
    }

    fn scan(&self, plan: &Plan, (rel, recipe): (Rel, Recipe)) -> Built {
        if !rel.is_empty() {
            rel.set_rows(self.memo.estimate(plan.entry).rows);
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
        let is_traced = self.statement.record.borrow().trace.is_some();
        let stock_inputs = self
            .level
            .rows_of(sets[0])
            .zip(self.level.rows_of(sets[1]))
            .filter(|_| is_traced)
            .map(|(outer, inner)| (outer.1, inner.1));
        let harvest = Harvest {
            outer: outer.path.rel(),
            deduplicate,
            whole: Vec::new(),
            partial: Vec::new(),
            calls: 0,
            stock_inputs,
            stock_rows: None,
        };
        let (join, harvest) = self.let_server_join(outer, inner, method, harvest)?;
        let estimate = self.memo.estimate(plan.entry);
        self.level
            .joins
            .borrow_mut()
            .entry(sets[0] | sets[1])
            .or_insert((estimate, harvest.stock_rows.unwrap_or(join.rows)));
        if join.is_empty() {
            return join.paths().first().map(|&path| Built { path, whole: path });
        }
        let numbering = &self.level.numbering;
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
                    !numbering.order(path.pathkeys).satisfies(plan.order),
                    path.total_cost.to_bits(),
                )
            };
            paths
                .iter()
                .filter(|(path, _)| numbering.set(path.parameters()).is_subset(plan.requires))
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
        join.set_rows(estimate.rows);
        path.set_rows(
            self.rows(plan)
                / if plan.workers > 0 { self.problem.model.settings().participants(plan.workers) } else { 1.0 },
        );
        path.set_cost(plan.cost.startup, plan.cost.total);
        self.adjust(path, method);
        Some(Built { path, whole: if plan.workers > 0 { whole } else { path } })
    }

    /// Has the server make the paths of one join from just these inputs.
    fn let_server_join(&self, outer: Built, inner: Built, method: Method, harvest: Harvest) -> Option<(Rel, Harvest)> {
        let lists = |input: Built| PathLists::of(input.whole, input.path.is_partial().then_some(input.path));
        let (outer_rel, inner_rel) = (outer.path.rel(), inner.path.rel());
        let saved = [(outer_rel, outer_rel.swap_paths(lists(outer))), (inner_rel, inner_rel.swap_paths(lists(inner)))];
        let figures = [outer.path, inner.whole].map(|path| (path, *path));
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
        if let Some(earlier) = self.earlier_join(outer_rel, inner_rel).filter(|join| !join.is_empty()) {
            earlier.take_paths();
        }
        self.statement.harvest.replace(Some(harvest));
        let join = {
            let _switches = Switches::only(method, self.problem.allowed.materialize);
            // SAFETY: two disjoint relations of this level, each with its cheapest paths.
            unsafe { Ptr::new(pg_sys::make_join_rel(self.root().raw(), outer_rel.raw(), inner_rel.raw())) }
        };
        for (path, before) in figures {
            // SAFETY: as above.
            unsafe { path.raw().write(before) };
        }
        saved.into_iter().for_each(|(rel, lists)| _ = rel.swap_paths(lists));
        let (join, mut harvest) = (join, self.statement.harvest.take()?);
        let join = join?;
        // With a condition that reads no table, older servers skip our hook and leave the paths in the relation.
        if harvest.calls == 0 && !join.is_empty() {
            let (whole, partial) = join.take_paths();
            let judge = |path: Path| (path, path.join_inputs().is_some_and(|(first, _)| first.rel() == outer_rel));
            (harvest.whole, harvest.partial) =
                (whole.into_iter().map(judge).collect(), partial.into_iter().map(judge).collect());
        }
        Some((join, harvest))
    }

    /// The relation for this join, if another plan has made it already. Its paths may be in use, so the server must
    /// not get the chance to free them.
    fn earlier_join(&self, outer: Rel, inner: Rel) -> Option<Rel> {
        let numbering = &self.level.numbering;
        let set = numbering.set(outer.relids) | numbering.set(inner.relids);
        // SAFETY: the field is a list of relations.
        unsafe { crate::pg::nodes::items::<pg_sys::RelOptInfo>(self.root().join_rel_list) }
            .find(|join| numbering.set(join.relids) == set)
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
