//! The ways to read one table, described for the cost model, and the path for whichever wins.

use super::candidates::Seen;
use crate::estimate::scan::table::Table;
use crate::hints::ScanRule;
use crate::pg::nodes::{Ptr, items};
use crate::pg::optimizer::{Clause, Path, PathKeys, Rel, Relids, Root, stock_selectivity};
use cardinal_core::cost::{COMPOUND_CORRELATION, Cost, CostModel, IndexMethod, IndexUse, Scan};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// How to make a path.
#[derive(Clone, Copy)]
pub enum Recipe {
    /// One of the server's own, as it is.
    Existing(Path),
    Sequential {
        workers: u16,
    },
    Index {
        seen: Seen,
        method: IndexMethod,
        workers: u16,
    },
    /// A bitmap scan over the server's combination of several indexes.
    Combined {
        bitmap: Path,
        workers: u16,
    },
}

/// A way to read the table, with its price.
pub struct Priced {
    pub recipe: Recipe,
    pub cost: Cost,
    /// Per execution, over all processes.
    pub rows: f64,
}

/// A recorded index path, described.
pub struct IndexAccess {
    pub seen: Seen,
    pub scan: Scan,
    pub index: IndexUse,
    /// The methods that can run it, and whether each is allowed.
    pub methods: Vec<(IndexMethod, bool)>,
    /// The share of the table that the index conditions without parameters keep.
    pub kept: f64,
    pub unique: bool,
    /// The first key column that is not fixed to one value.
    free_column: usize,
    own_clauses: Vec<Clause>,
}

/// Whether all of a relation's paths are of kinds that we can price and make ourselves.
pub fn is_plain(table: &Table, rule: &ScanRule) -> bool {
    use NodeTag::*;
    let (rel, entry) = (table.rel, table.root.entry(table.rel));
    let needs_tid =
        rule.tid != Some(false) || table.filters.iter().any(|filter| filter.expression().type_ == T_CurrentOfExpr);
    let is_usual = |path: &Path| match path.pathtype {
        T_TidScan | T_TidRangeScan => !needs_tid,
        kind => matches!(kind, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan | T_Gather | T_GatherMerge),
    };
    entry.rtekind == pg_sys::RTEKind::RTE_RELATION
        && !entry.inh
        && rel.lateral_relids.is_null()
        && rel.paths().iter().all(is_usual)
}

/// The workers for a scan of that many pages; a negative count does not matter.
fn workers_for(table: &Table, rule: &ScanRule, heap_pages: f64, index_pages: f64) -> u16 {
    // SAFETY: it only reads the relation and settings.
    let usual = || unsafe {
        pg_sys::compute_parallel_worker(
            table.rel.raw(),
            heap_pages,
            index_pages,
            pg_sys::max_parallel_workers_per_gather,
        ) as u16
    };
    match rule.workers {
        _ if !table.rel.consider_parallel => 0,
        Some((workers, true)) => workers,
        Some((most, false)) => usual().min(most),
        None => usual(),
    }
}

/// The share of a filter's rows that reach the next one, where the server has no figure.
const USUAL_SELECTIVITY: f64 = 0.5;

/// Describes and prices the scans of one table.
pub struct Scans<'a> {
    table: &'a Table,
    rule: &'a ScanRule,
    model: &'a dyn CostModel,
    base: Scan,
    /// What every path pays: its filters' set-up, and its output expressions per row.
    setup: f64,
    per_row: f64,
}

impl<'a> Scans<'a> {
    pub fn new(table: &'a Table, rule: &'a ScanRule, model: &'a dyn CostModel) -> Scans<'a> {
        let rel = table.rel;
        let mut last = rel.columns().filter(|column| column.is_needed).last().map_or(0, |column| column.number);
        for filter in &table.filters {
            filter.expression().any(|node| {
                last = last.max(node.column().map_or(0, |var| var.varattno));
                false
            });
        }
        let base = Scan {
            table_rows: table.all_rows.max(rel.tuples),
            pages: f64::from(rel.pages),
            all_visible: rel.allvisfrac,
            columns: f64::from(last.max(0)),
            rows: table.estimate.hedged(model.caution()).get(),
            ..Scan::default()
        };
        Scans {
            table,
            rule,
            model,
            base,
            setup: rel.baserestrictcost.startup + rel.target().cost.startup,
            per_row: rel.target().cost.per_tuple,
        }
    }

    /// The scan of the table that has to check `filters` on each row.
    fn filtering(&self, filters: impl Iterator<Item = Clause>) -> Scan {
        let (mut scan, mut reached) = (self.base, 1.0);
        for filter in filters {
            let operators = filter.operators(self.table.root);
            (scan.operators, scan.operators_run) =
                (scan.operators + operators, scan.operators_run + operators.max(0.5) * reached);
            reached *= if (0.0..=1.0).contains(&filter.norm_selec) { filter.norm_selec } else { USUAL_SELECTIVITY };
        }
        scan
    }

    fn priced(&self, recipe: Recipe, cost: Cost, rows: f64, allowed: bool) -> Priced {
        let must_be_parallel = self.rule.must_be_parallel(self.table.rel);
        let cost = (cost + Cost::new(self.setup, self.per_row * rows)).penalized_unless(allowed);
        Priced { recipe, cost: cost.penalized_unless(!must_be_parallel || recipe.workers() > 0), rows }
    }

    /// How many of an index path's clauses narrow the stretch of a B-tree that is read, how many key columns have one
    /// value each, and how many descents it takes.
    fn bounds(&self, seen: &Seen) -> (usize, usize, f64) {
        let (index, mut fixed, mut bounding, mut descents, mut single) = (seen.path.index(), 0, 0, 1.0, 0);
        for clause in seen.path.clauses() {
            let at = clause.indexcol as usize;
            let Some(key) = index.key_column(at).filter(|_| at <= fixed) else { break };
            bounding += 1;
            for condition in clause.conditions().into_iter().map(Clause::expression) {
                let list = condition.downcast::<pg_sys::ScalarArrayOpExpr>();
                let operator =
                    list.map(|list| list.opno).or(condition.downcast::<pg_sys::OpExpr>().map(|call| call.opno));
                descents *= list
                    .map_or(1.0, |list| crate::pg::compat::array_length(self.table.root, list.arguments()[1]).max(1.0));
                // SAFETY: a catalog look-up.
                let is_equality = operator.is_some_and(|operator| unsafe { pg_sys::get_op_opfamily_strategy(operator, key.family) } == pg_sys::BTEqualStrategyNumber as i32);
                if is_equality
                    || condition
                        .downcast::<pg_sys::NullTest>()
                        .is_some_and(|test| test.nulltesttype == pg_sys::NullTestType::IS_NULL)
                {
                    fixed = at + 1;
                    single = if is_equality && list.is_none() && single == at { at + 1 } else { single };
                }
            }
        }
        (bounding, single, descents)
    }

    pub fn describe(&self, seen: &Seen) -> IndexAccess {
        let (table, info, used) = (self.table, seen.path.index(), seen.path.clauses());
        let clauses: Vec<Clause> = used.iter().map(|used| used.clause()).collect();
        let to_check = info.filters();
        // A partial index holds only rows that pass the filters which its predicate implies.
        let implied = table.filters.iter().filter(|filter| !to_check.contains(filter)).copied();
        let own = |clauses: &[Clause]| -> Vec<Clause> {
            clauses.iter().copied().filter(|clause| table.filters.contains(clause)).chain(implied.clone()).collect()
        };
        let exact = |filter: &Clause| used.iter().any(|used| used.clause() == *filter && !used.lossy);
        let mut scan =
            self.filtering(to_check.iter().copied().filter(|filter| !exact(filter) && !filter.pseudoconstant));
        let (bounding, fixed, descents) = if info.is_btree() { self.bounds(seen) } else { (clauses.len(), 0, 1.0) };
        let unique = info.unique && fixed == info.nkeycolumns as usize;
        let own_clauses = own(&clauses);
        let own_rows =
            if clauses.is_empty() && !info.indpred.is_null() { info.tuples } else { table.rows_passing(&own_clauses) };
        let by_stock = seen.selectivity * table.all_rows;
        let (mut entries, mut fetched);
        if seen.path.path.param_info.is_null() {
            // What the estimate may be off by, the index may have to fetch as well.
            let hedge = if own_clauses.is_empty() { 0.0 } else { self.base.rows - table.estimate.rows.get() };
            fetched = own_rows + hedge;
            // A lossy index returns more than the rows that pass, and only its access method knows how many.
            fetched = if info.relam == pg_sys::BRIN_AM_OID { fetched.max(by_stock) } else { fetched };
            entries = if bounding == clauses.len() { fetched } else { table.rows_passing(&own(&clauses[..bounding])) };
        } else {
            fetched = by_stock;
            entries = if bounding == clauses.len() {
                fetched
            } else {
                table.all_rows * stock_selectivity(table.root, table.rel, &clauses[..bounding])
            };
            scan.rows = fetched * (self.base.rows / own_rows.max(1.0)).min(1.0);
        }
        if unique {
            (fetched, entries, scan.rows) = (fetched.min(1.0), entries.min(1.0), scan.rows.min(1.0));
        }
        let key: Vec<i16> = (0..fixed.max(1)).filter_map(|at| Some(info.key_column(at)?.column)).collect();
        // The correlation speaks of the whole index, where a long run of one value or of NULLs can hide how the others lie.
        let is_probe = !seen.path.path.param_info.is_null();
        let may_merge = !seen.path.path.pathkeys.is_null() && table.rel.has_eclass_joins;
        let by_key = table
            .sampled
            .as_ref()
            .filter(|_| !unique && (is_probe || may_merge))
            .and_then(|sampled| sampled.table.scatter(&key));
        let compound = info.is_btree() && info.nkeycolumns > 1;
        let correlation = (seen.correlation / if compound { COMPOUND_CORRELATION } else { 1.0 }).clamp(-1.0, 1.0);
        let index = IndexUse {
            index_rows: info.tuples,
            pages: f64::from(info.pages),
            height: f64::from(info.tree_height.max(0)),
            correlation,
            compound,
            scatter: by_key.map(|scatter| if is_probe { scatter } else { scatter.max(1.0 - correlation.powi(2)) }),
            descents,
            conditions: used.iter().map(|used| used.conditions().len() as f64).sum(),
            entries: entries.max(fetched),
            fetched,
            loops: seen.loops.max(1.0),
            ascending: false,
            quoted: (!info.is_btree()).then(|| self.quote(seen.index_cost)),
        };
        IndexAccess {
            seen: Seen { fetched, ..*seen },
            scan,
            index,
            methods: self.methods(seen),
            kept: (own_rows / table.all_rows.max(1.0)).min(1.0),
            unique,
            free_column: fixed,
            own_clauses,
        }
    }

    /// An access method's own price, in the model's terms.
    fn quote(&self, cost: Cost) -> Cost {
        let scale = self.model.quote_scale();
        Cost { startup: cost.startup * scale, total: cost.total * scale }
    }

    fn methods(&self, seen: &Seen) -> Vec<(IndexMethod, bool)> {
        let (info, used) = (seen.path.index(), seen.path.clauses());
        let is_list = |condition: Clause| condition.expression().type_ == NodeTag::T_ScalarArrayOpExpr;
        // An access method that cannot search for a list gets one only through a bitmap.
        let by_row =
            info.amhasgettuple && (info.amsearcharray || !used.iter().flat_map(|used| used.conditions()).any(is_list));
        let by_bitmap =
            info.amhasgetbitmap && seen.path.indexorderbys.is_null() && (!used.is_empty() || !info.indpred.is_null());
        let rule = self.rule;
        let row_method = if seen.is_index_only() && !rule.tells_index_scans_apart {
            (IndexMethod::IndexOnly, rule.index_only)
        } else {
            (IndexMethod::Plain, rule.index)
        };
        let methods = [by_row.then_some(row_method), by_bitmap.then_some((IndexMethod::Bitmap, rule.bitmap))];
        // A probe is never a parallel scan.
        let fits = seen.path.path.param_info.is_null() || !rule.must_be_parallel(self.table.rel);
        methods.into_iter().flatten().map(|(method, allowed)| (method, allowed && fits)).collect()
    }

    /// The share of an ordered scan that goes by before its first row, because the rows that pass lie further on.
    fn share_before_first_row(&self, access: &IndexAccess) -> Option<f64> {
        let (table, path) = (self.table, access.seen.path);
        if table.root.tuple_fraction <= 0.0 || access.scan.operators_run == 0.0 || self.model.caution() == 0.0 {
            return None;
        }
        // SAFETY: the field is a list of path keys.
        let key = unsafe { items::<pg_sys::PathKey>(path.path.pathkeys) }.next()?;
        let sampled = table.sampled.as_ref()?;
        let column =
            sampled.table.column(path.index().key_column(access.free_column)?.column).filter(|column| column.sorted)?;
        // With no sampled row to go by, the few that pass may be anywhere.
        let Some(passing) = table.sample() else { return Some(0.5) };
        let scanned = sampled.filtered.subset(&sampled.table, &access.own_clauses).selection;
        Some(scanned.fraction_before(&passing, &column, crate::pg::compat::is_descending(key), key.pk_nulls_first))
    }

    /// Prices an index path by each method, for an average key if it takes parameters.
    pub fn price(&self, access: &IndexAccess, all: &mut Vec<Priced>) {
        let (seen, index) = (access.seen, &access.index);
        let heap_pages = cardinal_core::cost::pages_touched(index.fetched, access.scan.pages);
        for &(method, allowed) in &access.methods {
            let leaves = index.entries / index.index_rows.max(1.0) * index.pages;
            let parallel = match method {
                _ if !seen.path.path.param_info.is_null() => 0,
                IndexMethod::Bitmap => workers_for(self.table, self.rule, heap_pages, -1.0),
                _ if !seen.parallel => 0,
                _ => workers_for(
                    self.table,
                    self.rule,
                    if method == IndexMethod::IndexOnly { -1.0 } else { heap_pages },
                    leaves,
                ),
            };
            let late =
                if method == IndexMethod::Bitmap { 0.0 } else { self.share_before_first_row(access).unwrap_or(0.0) };
            for workers in std::iter::once(0).chain((parallel > 0).then_some(parallel)) {
                let cost = self.model.index_scan(&Scan { workers, ..access.scan }, index, method);
                all.push(self.priced(
                    Recipe::Index { seen, method, workers },
                    Cost { startup: cost.part(late), ..cost },
                    access.scan.rows,
                    allowed,
                ));
            }
        }
    }

    /// Prices the sequential scan, and the server's bitmap scans over several indexes.
    pub fn price_others(&self, all: &mut Vec<Priced>) {
        let (rel, scan) = (self.table.rel, self.filtering(self.table.filters.iter().copied()));
        let rule = self.rule;
        let parallel = workers_for(self.table, self.rule, scan.pages, -1.0);
        for workers in std::iter::once(0).chain((parallel > 0).then_some(parallel)) {
            all.push(self.priced(
                Recipe::Sequential { workers },
                self.model.seq_scan(&Scan { workers, ..scan }),
                scan.rows,
                rule.sequential,
            ));
        }
        for path in [rel.paths(), rel.partial_paths()].concat() {
            // SAFETY: a bitmap heap path has a bitmap.
            let bitmap = path.downcast::<pg_sys::BitmapHeapPath>().map(|heap| unsafe { Path::of(heap.bitmapqual) });
            let Some(bitmap) = bitmap.filter(|bitmap| bitmap.type_ != NodeTag::T_IndexPath) else { continue };
            let (mut total, mut selectivity) = (0.0, 0.0);
            // SAFETY: it only reads the bitmap's figures.
            unsafe { pg_sys::cost_bitmap_tree_node(bitmap.raw(), &mut total, &mut selectivity) };
            let rows = if path.param_info.is_null() { scan.rows } else { path.rows };
            let fetched = (selectivity * scan.table_rows).max(rows);
            let quoted = Some(self.quote(Cost::new(0.0, total)));
            let index =
                IndexUse { descents: 1.0, entries: fetched, fetched, loops: 1.0, quoted, ..IndexUse::default() };
            let workers = path.parallel_workers as u16;
            let cost = self.model.index_scan(&Scan { rows, workers, ..scan }, &index, IndexMethod::Bitmap);
            all.push(self.priced(Recipe::Combined { bitmap, workers }, cost, rows, rule.bitmap));
        }
    }
}

impl Recipe {
    pub fn workers(&self) -> u16 {
        match *self {
            Recipe::Existing(path) => path.parallel_workers as u16,
            Recipe::Sequential { workers } | Recipe::Index { workers, .. } | Recipe::Combined { workers, .. } => {
                workers
            }
        }
    }

    /// The relations whose current row the path needs, and its order.
    pub fn needs_and_order(&self) -> (Relids, PathKeys) {
        match *self {
            Recipe::Existing(path) => (path.parameters(), path.order()),
            Recipe::Sequential { .. } => (Relids::EMPTY, PathKeys::NONE),
            Recipe::Index { seen, method, .. } => (
                seen.path.as_path().parameters(),
                if method == IndexMethod::Bitmap { PathKeys::NONE } else { seen.path.as_path().order() },
            ),
            Recipe::Combined { bitmap, .. } => (bitmap.parameters(), PathKeys::NONE),
        }
    }

    /// The path, with our figures. `rows` counts all processes.
    pub fn make(&self, root: Root, rel: Rel, cost: Cost, rows: f64, model: &dyn CostModel) -> Path {
        let (workers, needs) = (self.workers(), self.needs_and_order().0.raw());
        // SAFETY: each path is one that the server considered for this relation itself, or the bitmap or parallel
        // form of one, under the conditions that the server sets for those forms.
        let path = unsafe {
            let bitmap_scan = |bitmap: Path| {
                Path::of(
                    pg_sys::create_bitmap_heap_path(root.raw(), rel.raw(), bitmap.raw(), needs, 1.0, workers.into())
                        .cast(),
                )
            };
            match *self {
                Recipe::Existing(path) => return path,
                Recipe::Sequential { .. } => {
                    Path::of(pg_sys::create_seqscan_path(root.raw(), rel.raw(), null_mut(), workers.into()))
                }
                Recipe::Combined { bitmap, .. } => bitmap_scan(bitmap),
                Recipe::Index { seen, method: IndexMethod::Bitmap, .. } => {
                    let copy: Ptr<pg_sys::IndexPath> = seen.copy();
                    // EXPLAIN shows the index's part from these two. It finds at least the rows that the scan returns.
                    (*copy.raw()).indextotalcost = cost.startup;
                    (*copy.raw()).indexselectivity = (seen.fetched.max(rows) / rel.tuples.max(1.0)).min(1.0);
                    bitmap_scan(copy.as_path())
                }
                Recipe::Index { seen, method, .. } => {
                    let path = seen.copy().as_path();
                    (*path.raw()).pathtype =
                        if method == IndexMethod::IndexOnly { NodeTag::T_IndexOnlyScan } else { NodeTag::T_IndexScan };
                    ((*path.raw()).parallel_aware, (*path.raw()).parallel_workers) = (workers > 0, workers.into());
                    path
                }
            }
        };
        path.set_cost(cost.startup, cost.total);
        path.set_rows(if workers > 0 { rows / model.settings().participants(workers) } else { rows });
        path
    }
}
