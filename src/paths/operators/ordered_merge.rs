//! Ordered merges, for `ORDER BY ... LIMIT` where an index has that order after some leading columns. Their values come
//! from the table's own conditions and the index, or from a join.

use super::index_search::{IndexSearch, Values};
use super::joins::{self, JoinedTable};
use crate::executor::{self, Operator};
use crate::paths::Context;
use crate::paths::join::block::BlockPaths;
use crate::paths::join::search;
use crate::paths::scan::costing::ScanCosting;
use crate::pg::optimizer::{Path, PathKeys, Rel, Root};
use cardinal_core::cost::{Cost, CostModel, Searches};
use cardinal_core::graph::reachable;
use cardinal_core::relset::RelSet;
use cardinal_core::search::Method;

/// With more tables than this, the further searches would take too long.
const MAX_TABLES: usize = 8;

/// The chance that a plan which walks the whole order must go through all of it: the rows of other keys can come first.
const RISK_OF_BACKLOG: f64 = 0.01;

/// The order that a merge would give.
struct Order {
    /// The leading columns that come before it.
    columns: usize,
    is_backward: bool,
    keys: PathKeys,
}

fn is_limited(root: Root) -> bool {
    let query = root.query();
    let needs_all_rows = query.hasAggs || query.hasWindowFuncs || root.hasHavingQual;
    let has_groups = [query.groupClause, query.groupingSets, query.distinctClause].iter().any(|it| !it.is_null());
    !query.limitCount.is_null() && !query.sortClause.is_null() && !needs_all_rows && !has_groups
}

fn order(search: &IndexSearch) -> Option<Order> {
    let root = Some(search.costing.table.root).filter(|&root| is_limited(root))?;
    let wanted = root.order_by();
    let columns = search.place(&wanted[0]).filter(|&at| at > 0)?;
    let (count, is_backward) = search.ordered_keys(columns, &wanted)?;
    Some(Order { columns, is_backward, keys: root.first_of_order(count) }).filter(|it| !it.keys.is_none())
}

/// `None` if it would need more cursors than it may have.
fn cost(root: Root, searches: &Searches, model: &dyn CostModel) -> Option<Cost> {
    let wanted = root.fraction_read(searches.scan.rows) * searches.scan.rows;
    let fits = searches.keys.min(wanted) <= executor::max_cursors() as f64;
    (fits || super::are_forced()).then(|| searches.merge(model, wanted))
}

/// The inputs end with the one whose rows are merged.
fn path(root: Root, columns: usize, order: &Order, inputs: &[Path], cost: Cost, rows: f64) -> Path {
    let (&merged, before) = inputs.split_last().expect("a merge has an input");
    let inputs = [before, &[merged.sorted(root, order.keys)]].concat();
    let path = Operator::OrderedMerge { columns }.path(merged.rel(), &inputs, order.keys);
    for part in [merged, path] {
        part.set_cost(cost.startup, cost.total);
        part.set_rows(rows);
    }
    path
}

pub(super) fn of_prefixes(search: &IndexSearch) -> Option<Path> {
    let order = order(search).filter(|it| (0..it.columns).any(|at| search.values(at) != Values::One))?;
    let (root, searches) = (search.costing.table.root, search.searches(order.columns)?);
    let cost = cost(root, &searches, search.costing.model)?;
    Some(path(root, order.columns, &order, &[search.scan(order.columns, order.is_backward)], cost, searches.scan.rows))
}

struct Merging<'a> {
    context: Context<'a>,
    block: &'a BlockPaths,
    inputs: &'a [Rel],
    model: &'a dyn CostModel,
}

impl Merging<'_> {
    fn rels(&self, set: RelSet) -> Vec<Rel> {
        set.iter().map(|at| self.block.tables[at].rel).collect()
    }

    /// The keys come from the tables that a search takes its values from, and all that lead to those without this one.
    fn key_tables(&self, at: usize, parameters: RelSet) -> RelSet {
        let (neighbours, others) = (self.block.graph.neighbours(), RelSet::below(self.inputs.len()).without(at));
        parameters.iter().map(|first| reachable(first, others, |table| neighbours[table])).collect()
    }

    /// A join of one table and its keys, whose only path is a merge.
    fn merge(&self, at: usize, search: &IndexSearch) -> Option<Rel> {
        let Merging { context, block, model, .. } = *self;
        let order = order(search).filter(|it| (0..it.columns).all(|at| search.values(at) == Values::One))?;
        let scan = search.scan(order.columns, order.is_backward);
        let key_tables = self.key_tables(at, block.query.set(scan.parameters()));
        let keys = match key_tables.only() {
            Some(only) => JoinedTable::new(context, block, only, model).cheapest_path()?,
            None => search::join_plainly(context, block, &self.rels(key_tables), model)?.cheapest()?,
        };
        let estimate = search::estimate(context, block, &self.rels(key_tables.with(at)), model)?;
        let join = [false, true].into_iter().find_map(|deduplicates| {
            joins::feeding(context, block, keys, deduplicates, scan, Method::NestedLoop, true)
                .filter(|fed| fed.join.is_inner_join())
        })?;

        let (mut searches, rows) = (search.searches(order.columns)?, estimate.rows.get());
        let found = rows / searches.scan.rows.max(1.0);
        (searches.index.entries, searches.index.fetched) =
            (searches.index.entries * found, searches.index.fetched * found);
        // What is left of the keys without their duplicates is often a mere default.
        (searches.scan.rows, searches.keys) = (rows, keys.rows.max(1.0));
        let cost = cost(block.root(), &searches, model)?;
        scan.set_cost(0.0, cost.run() / searches.keys);
        scan.set_rows(rows / searches.keys);
        let cost = cost + Cost::new(join.outer.cost().total, 0.0);
        let path = path(block.root(), 0, &order, &[join.outer, join.join], cost, rows);
        path.rel().set_rows(rows);
        path.rel().set_paths(vec![path], Vec::new());
        block.note_estimate(key_tables.with(at), estimate);
        Some(path.rel())
    }

    /// The other tables are joined to the merge's rows.
    fn whole_plans(&self, at: usize, search: &IndexSearch) -> Option<Vec<Path>> {
        let merged = self.merge(at, search)?;
        let rest = self.rels(RelSet::below(self.inputs.len()) - self.block.set_of(merged));
        let whole = match rest[..] {
            [] => merged,
            _ => search::join_plainly(self.context, self.block, &[&[merged], &rest[..]].concat(), self.model)?,
        };
        let first_key = self.block.root().wanted_order().iter().next();
        Some(whole.paths().into_iter().filter(|path| path.order().iter().next() == first_key).collect())
    }
}

/// Plans for a whole block that merge over the keys of a join. They belong to no relation that the server knows.
pub fn over_joins(context: Context, block: &BlockPaths, inputs: &[Rel], model: &dyn CostModel) -> Vec<Path> {
    let root = block.root();
    let is_whole = inputs.len() == block.tables.len() && inputs.len() <= MAX_TABLES;
    if !is_whole || !is_limited(root) || !root.placeholders().is_empty() || !joins::are_allowed(context, root) {
        return Vec::new();
    }
    // The first row of a key is read twice.
    if root.may_vary(root.query().join_tree()) {
        return Vec::new();
    }
    let (merging, joins_before, mut paths) = (Merging { context, block, inputs, model }, root.join_count(), Vec::new());
    for (at, table) in block.tables.iter().enumerate() {
        let rule = context.estimation.hints.scan_rule(root, table.rel);
        let costing = ScanCosting::new(table, &rule, model);
        let mut candidates: Vec<_> = block.candidates[at].iter().flatten().filter(|it| it.is_parameterized()).collect();
        candidates.dedup_by_key(|candidate| candidate.path.index());
        let is_large = super::are_forced() || table.all_rows * model.settings().cpu_tuple >= super::WORTH_A_NODE;
        for &candidate in candidates.into_iter().filter(|_| is_large && super::can_search(&costing)) {
            let search = IndexSearch::new(&costing, candidate.path.index(), Some(candidate));
            paths.extend(search.and_then(|search| merging.whole_plans(at, &search)).unwrap_or_default());
            root.forget_joins(joins_before);
        }
    }
    paths
}

/// Adds the best of such plans to the block's others, in place of those in order that it beats.
pub fn offer(root: Root, joined: Rel, merges: &[Path]) {
    let fraction = root.fraction_read(joined.rows);
    let cost = |path: &Path| path.cost().part(fraction);
    let Some(best) = merges.iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).filter(|_| !joined.is_empty()) else {
        return;
    };
    let loses = |rival: &Path| {
        let is_in_order = rival.order().iter().next() == best.order().iter().next();
        super::are_forced() || (is_in_order && cost(best) < cost(rival) + RISK_OF_BACKLOG * rival.cost().run())
    };
    let kept = joined.paths().into_iter().filter(|rival| !loses(rival));
    joined.set_paths(kept.chain([best.moved_to(joined)]).collect(), joined.partial_paths());
}
