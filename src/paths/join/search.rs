//! Orders one list of relations: describes them to the core's search, and hands its plans back.

use super::build::Builder;
use super::stock;
use crate::cost::model;
use crate::paths::Context;
use crate::paths::explain;
use crate::paths::join::block::Level;
use crate::paths::scan::access::{self, IndexAccess, Priced, Recipe, Scans};
use crate::paths::scan::candidates::Seen;
use crate::pg::optimizer::{Rel, Root};
use crate::settings::{self, JoinSearch};
use crate::trace::Declined;
use cardinal_core::Rows;
use cardinal_core::cost::{CostModel, IndexMethod};
use cardinal_core::estimate::{Estimate, Sources};
use cardinal_core::graph::EdgeId;
use cardinal_core::search::{self, Access, Input, Order, Parameterization, ParameterizedScan, Problem, Strategy, Tree};
use pgrx::pg_sys;

/// With this correlation a table is as good as stored in an index's order.
const CLUSTERED: f64 = 0.98;

/// The joined relation, or `None` if the server should search by itself.
pub fn plan(context: Context, root: Root, inputs: &[Rel]) -> Option<Rel> {
    let result = context.level(root).and_then(|level| order(context, &level, inputs));
    if let Ok((joined, _)) = result {
        crate::estimate::groups::prepare(context.estimation, root, joined);
    }
    let mut record = context.estimation.record.borrow_mut();
    match result {
        Ok((_, search)) => record.note_level(root.base_rels().len(), Some(search)),
        Err(reason) => record.declined = Some(reason),
    }
    result.ok().map(|(rel, _)| rel)
}

/// Whether two of the inputs have the same mark.
fn any_two_share<T: PartialEq>(inputs: &[Rel], mark: impl Fn(&Rel) -> Option<T>) -> bool {
    let marks: Vec<T> = inputs.iter().filter_map(mark).collect();
    marks.iter().enumerate().any(|(at, mark)| marks[..at].contains(mark))
}

/// Whether a join may run on another server. Only the server's own search asks the wrapper about every pair.
fn has_remote_joins(inputs: &[Rel]) -> bool {
    any_two_share(inputs, |rel| Some(rel.serverid).filter(|&server| server != pg_sys::Oid::INVALID))
}

/// Whether a join may run partition by partition.
fn has_partition_joins(inputs: &[Rel]) -> bool {
    any_two_share(inputs, |rel| rel.consider_partitionwise_join.then_some(rel.part_scheme))
}

fn order(context: Context, level: &Level, inputs: &[Rel]) -> Result<(Rel, &'static str), Declined> {
    let root = level.block.root;
    let model = model::current(root.total_table_pages);
    let strategy = match settings::JOIN_SEARCH.get() {
        JoinSearch::Auto | JoinSearch::Postgres => Strategy::Auto,
        JoinSearch::Bushy => Strategy::Bushy,
        JoinSearch::LeftDeep => Strategy::LeftDeep,
        JoinSearch::Linearized => Strategy::Linearized,
        JoinSearch::Greedy => Strategy::Greedy,
    };
    let joins_before = root.join_count();
    let mut described = Described { hints: context.estimation.hints, level, model: &*model, recipes: Vec::new() };
    for at in inputs.iter().filter_map(|rel| level.block.set(rel.relids()).only()) {
        crate::paths::foreign::pushdown::price_scans(context, &level.tables[at]);
    }
    let by_stock = settings::JOIN_SEARCH.get() == JoinSearch::Postgres;
    let mut fixed = level.rules.leading(&inputs.iter().map(|rel| level.block.set(rel.relids())).collect::<Vec<_>>());
    level.rules.keep_joins_whole(inputs);
    let is_remote = level.rules.is_empty() && has_remote_joins(inputs);
    if fixed.is_none() && (by_stock || is_remote) {
        let joined = stock::search(context, level, inputs, &*model);
        fixed = joined.cheapest().filter(|_| !is_remote).and_then(|path| stock::tree_of(path, inputs));
        if fixed.is_none() {
            explain::search(context, level, joined, None);
            return Ok((joined, "postgres"));
        }
        // Only the order is kept. Making these joins again would free paths that others are built on.
        root.forget_joins(joins_before);
    }
    let found = search_and_build(context, &mut described, inputs, strategy, fixed.as_ref());
    let (joined, used) = found.ok_or_else(|| {
        root.forget_joins(joins_before);
        Declined::NoLegalOrder
    })?;
    let name = if by_stock { "postgres" } else { used.into() };
    Ok((joined, name))
}

fn search_and_build(
    context: Context,
    described: &mut Described,
    inputs: &[Rel],
    strategy: Strategy,
    fixed: Option<&Tree>,
) -> Option<(Rel, Strategy)> {
    let (level, root) = (described.level, described.level.block.root);
    let problem = Problem {
        graph: &level.graph,
        model: described.model,
        inputs: inputs.iter().map(|&rel| described.input(rel)).collect(),
        wanted: level.block.order(root.wanted_order()),
        stops_early: root.tuple_fraction > 0.0,
        allowed: model::allowed(),
        exceptions: level.rules.exceptions(model::allowed()),
        check_interrupts: &|| {
            pgrx::check_for_interrupts!();
        },
    };
    let (mut estimates, joins_before) = (level.estimates.borrow_mut(), root.join_count());
    let solution = search::solve(&problem, &mut **estimates, strategy, fixed)?;
    if level.rules.is_empty() && has_partition_joins(inputs) {
        // The order is ours, and the server chooses the operators, for the whole and for each pair of partitions.
        let (tree, strategy) = (solution.tree()?, solution.strategy);
        drop(estimates);
        root.forget_joins(joins_before);
        let joined = stock::follow(context, level, inputs, problem.model, &tree)?;
        explain::search(context, level, joined, None);
        return Some((joined, strategy));
    }
    let joined = Builder::new(context, level, &problem, &solution.memo, &described.recipes).finish(solution.root)?;
    explain::search(context, level, joined, Some(&solution.memo));
    level.rules.review(context.estimation.hints, root, joined.cheapest()?, solution.followed, &|rel| {
        level.block.set(rel.relids())
    });
    Some((joined, solution.strategy))
}

/// The inputs as the core sees them. An access's tag is its place in `recipes`.
struct Described<'a> {
    hints: &'a crate::hints::Hinted,
    level: &'a Level,
    model: &'a dyn CostModel,
    recipes: Vec<(Rel, Recipe)>,
}

impl Described<'_> {
    fn tag(&mut self, rel: Rel, recipe: Recipe) -> u32 {
        self.recipes.push((rel, recipe));
        self.recipes.len() as u32 - 1
    }

    fn input(&mut self, rel: Rel) -> Input {
        let level = self.level;
        let rels = level.block.set(rel.relids());
        let unknown = || Estimate::new(Rows::new(rel.rows), 2.0, Rows::UNBOUNDED, Sources::POSTGRES);
        let mut input =
            Input { rels, estimate: level.rows_of(rels).map_or_else(unknown, |known| known.0), ..Input::default() };
        let mut priced = Vec::new();
        let rule = self.hints.scan_rule(level.block.root, rel);
        match rels
            .only()
            .and_then(|at| Some((&level.tables[at], level.index_paths[at].as_ref()?)))
            .filter(|(table, _)| access::is_plain(table, &rule))
        {
            Some((table, seen)) => {
                let scans = Scans::new(table, &rule, self.model);
                scans.price_others(&mut priced);
                let mut probes: Vec<(Signature, ParameterizedScan)> = Vec::new();
                for seen in seen {
                    match self.signature(seen, rel) {
                        Some(signature) => self.add_probe(rel, seen, signature, &mut probes, || scans.describe(seen)),
                        None => scans.price(&scans.describe(seen), &mut priced),
                    }
                }
                input.parameterized_scans = probes.into_iter().map(|(_, probe)| probe).collect();
                input.parameterized_scans.iter_mut().for_each(|probe| self.rank_suppliers(probe));
            }
            None => {
                let participants =
                    |path: &crate::pg::optimizer::Path| if path.is_partial() { rel.rows / path.rows } else { 1.0 };
                let existing = [rel.paths(), rel.partial_paths()].concat().into_iter();
                priced.extend(existing.map(|path| Priced {
                    recipe: Recipe::Existing(path),
                    cost: path.cost(),
                    rows: path.rows * participants(&path),
                }));
            }
        }
        let seen = rels.only().and_then(|at| level.index_paths[at].as_deref()).unwrap_or_default();
        let clustered = seen.iter().find(|seen| seen.correlation > CLUSTERED && !seen.path.path.pathkeys.is_null());
        let stored_order =
            clustered.map_or(Order::NONE, |seen| level.block.order(seen.path.as_path().order()).prefix(1));
        for Priced { recipe, cost, rows } in priced {
            let (needs, order) = recipe.needs_and_order();
            let parallel_safe =
                if let Recipe::Existing(path) = recipe { path.parallel_safe } else { rel.consider_parallel };
            let (order, requires) = (level.block.order(order), level.block.set(needs));
            let tendency = if matches!(recipe, Recipe::Sequential { .. }) { stored_order } else { Order::NONE };
            input.accesses.push(Access {
                likely_order: tendency,
                tag: self.tag(rel, recipe),
                cost,
                rows,
                order,
                requires,
                workers: recipe.workers(),
                parallel_safe,
            });
        }
        input
    }

    /// What makes two parameterized paths the same but for the relations that supply their keys.
    fn signature(&self, seen: &Seen, rel: Rel) -> Option<Signature> {
        if seen.path.path.param_info.is_null() {
            return None;
        }
        let own = rel.filters();
        let mut signature =
            Signature { index: seen.path.indexinfo, edges: Vec::new(), clauses: seen.path.clauses().len() };
        for used in seen.path.clauses().into_iter().filter(|used| !own.contains(&used.clause())) {
            signature.edges.push((used.indexcol, self.level.block.edge_of(used.clause())?));
        }
        // With several suppliers at hand the server may search one column for each of their equal values.
        let before = signature.edges.len();
        signature.edges.dedup();
        signature.clauses -= before - signature.edges.len();
        (!signature.edges.is_empty()).then_some(signature)
    }

    fn add_probe(
        &mut self,
        rel: Rel,
        seen: &Seen,
        signature: Signature,
        probes: &mut Vec<(Signature, ParameterizedScan)>,
        describe: impl FnOnce() -> IndexAccess,
    ) {
        let tag = self.tag(rel, Recipe::Index { seen: *seen, method: IndexMethod::Plain, workers: 0 });
        let supplier = Parameterization { rels: self.level.block.set(seen.path.as_path().parameters()), tag };
        if let Some((_, probe)) = probes.iter_mut().find(|(known, _)| *known == signature) {
            return probe.parameterizations.push(supplier);
        }
        let IndexAccess { scan, index, methods, kept, unique, .. } = describe();
        let edges = signature.edges.iter().map(|&(_, edge)| edge).collect();
        if !methods.is_empty() {
            probes.push((
                signature,
                ParameterizedScan {
                    edges,
                    parameterizations: vec![supplier],
                    methods: methods.into(),
                    scan,
                    index,
                    kept,
                    unique,
                    parallel_safe: rel.consider_parallel,
                },
            ));
        }
    }

    /// Puts first the supplier that the server would compare with: the earliest member of each class. Any other
    /// leaves that comparison to be made again above the probe.
    fn rank_suppliers(&self, probe: &mut ParameterizedScan) {
        let edges = &self.level.graph.edges;
        let ranks = |supplier| {
            probe.edges.iter().map(move |&edge| {
                edges[edge as usize].terms.iter().position(|term| term.rels.is_subset(supplier)).unwrap_or(0)
            })
        };
        let mut suppliers = std::mem::take(&mut probe.parameterizations);
        suppliers.sort_by_cached_key(|supplier| (ranks(supplier.rels).sum::<usize>(), supplier.rels.len()));
        probe.parameterizations = suppliers;
    }
}

#[derive(PartialEq)]
struct Signature {
    index: *mut pg_sys::IndexOptInfo,
    /// Each index column that takes a parameter, and from which edge.
    edges: Vec<(i16, EdgeId)>,
    clauses: usize,
}
