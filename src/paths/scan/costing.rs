//! Costs the ways to read one table: each of them alone, and with workers if it can have any.

use super::access::{AccessPath, CostedAccess};
use super::index_access::IndexAccess;
use crate::estimate::scan::table::Table;
use crate::hints::{ScanRule, Workers};
use crate::pg::compat;
use crate::pg::optimizer::Clause;
use cardinal_core::cost::{Cost, CostModel, IndexMethod, IndexUse, Scan, pages_touched};
use cardinal_core::estimate::Selection;
use cardinal_core::synopsis::Column;
use pgrx::pg_sys::{BitmapHeapPath, NodeTag};
use std::rc::Rc;

/// The fraction of a filter's rows that reach the next one, where the server has no figure.
const USUAL_SELECTIVITY: f64 = 0.5;

/// With no sampled row to go by, the few rows that pass may be anywhere in an ordered scan.
const UNKNOWN_POSITION: f64 = 0.5;

pub(super) struct OrderedSample {
    /// The sampled rows that the index leads to.
    pub scanned: Selection,
    pub column: Rc<Column>,
    pub is_descending: bool,
    pub nulls_first: bool,
}

pub struct ScanCosting<'a> {
    pub table: &'a Table,
    pub rule: &'a ScanRule,
    pub model: &'a dyn CostModel,
    /// The scan without any filter to check.
    pub(super) base: Scan,
    /// What every path pays: its filters' set-up, and its output expressions per row.
    setup: f64,
    per_row: f64,
}

/// The last column that a scan has to take out of a row.
fn last_column_read(table: &Table) -> i16 {
    let mut last = table.rel.columns().filter(|column| column.is_needed).last().map_or(0, |column| column.number);
    for filter in &table.filters {
        filter.expression().any(|node| {
            last = last.max(node.column().map_or(0, |var| var.varattno));
            false
        });
    }
    last.max(0)
}

/// No workers, and then `workers` if that is any.
fn alone_and_with(workers: u16) -> impl Iterator<Item = u16> {
    std::iter::once(0).chain((workers > 0).then_some(workers))
}

impl<'a> ScanCosting<'a> {
    pub fn new(table: &'a Table, rule: &'a ScanRule, model: &'a dyn CostModel) -> ScanCosting<'a> {
        let rel = table.rel;
        let base = Scan {
            table_rows: table.all_rows.max(rel.tuples),
            pages: f64::from(rel.pages),
            all_visible: rel.allvisfrac,
            columns: f64::from(last_column_read(table)),
            rows: table.estimate.hedged(model.caution()).get(),
            ..Scan::default()
        };
        let setup = rel.baserestrictcost.startup + rel.target().cost.startup;
        ScanCosting { table, rule, model, base, setup, per_row: rel.target().cost.per_tuple }
    }

    /// The scan of the table that has to check `filters` on each row.
    pub fn filtering(&self, filters: impl Iterator<Item = Clause>) -> Scan {
        let mut scan = self.base;
        let mut reached = 1.0;
        for filter in filters {
            let operators = filter.operators(self.table.root);
            scan.operators += operators;
            scan.operators_run += operators.max(Clause::MIN_OPERATORS) * reached;
            reached *= if (0.0..=1.0).contains(&filter.norm_selec) { filter.norm_selec } else { USUAL_SELECTIVITY };
        }
        scan
    }

    /// An access method's own cost, in the model's terms.
    pub(super) fn quote(&self, cost: Cost) -> Cost {
        let scale = self.model.quote_scale();
        Cost { startup: cost.startup * scale, total: cost.total * scale }
    }

    /// What our model adds to an access method's cost for that many operators. The other models add nothing.
    pub(super) fn cost_of_operators(&self, operators: f64) -> f64 {
        let settings = self.model.settings();
        if self.model.caution() > 0.0 { operators * settings.cpu_operator * settings.cpu_weight } else { 0.0 }
    }

    fn workers(&self, heap_pages: Option<f64>, index_pages: Option<f64>) -> u16 {
        let rel = self.table.rel;
        if !rel.consider_parallel {
            return 0;
        }
        match self.rule.workers {
            Workers::Exactly(workers) => workers,
            Workers::AtMost(most) => rel.usual_workers(heap_pages, index_pages).min(most),
            Workers::Usual => rel.usual_workers(heap_pages, index_pages),
        }
    }

    fn index_workers(&self, access: &IndexAccess, method: IndexMethod, heap_pages: f64) -> u16 {
        let index = &access.index;
        let leaves = index.entries / index.index_rows.max(1.0) * index.pages;
        match method {
            _ if access.candidate.is_parameterized() => 0,
            IndexMethod::Bitmap => self.workers(Some(heap_pages), None),
            _ if !access.candidate.parallel => 0,
            IndexMethod::IndexOnly => self.workers(None, Some(leaves)),
            IndexMethod::Plain => self.workers(Some(heap_pages), Some(leaves)),
        }
    }

    /// Adds what every path pays, and the penalties.
    fn finish(&self, access: AccessPath, cost: Cost, rows: f64, is_allowed: bool) -> CostedAccess {
        let lacks_workers = self.rule.must_be_parallel(self.table.rel) && access.workers() == 0;
        let cost = cost + Cost::new(self.setup, self.per_row * rows);
        CostedAccess { access, cost: cost.penalized_unless(is_allowed).penalized_unless(!lacks_workers), rows }
    }

    /// What the sample has of a scan in the order of a column, if a `LIMIT` may end it and a filter is left to check.
    pub(super) fn ordered_sample(&self, access: &IndexAccess) -> Option<OrderedSample> {
        let table = self.table;
        if table.root.tuple_fraction <= 0.0 || access.scan.operators_run == 0.0 || self.model.caution() == 0.0 {
            return None;
        }
        let key = access.candidate.order().iter().next()?;
        let sampled = table.sampled.as_ref()?;
        let ordering = access.candidate.path.index().key_column(access.free_column)?;
        Some(OrderedSample {
            column: sampled.table.column(ordering.column).filter(|column| column.sorted)?,
            scanned: sampled.filtered.subset(&sampled.table, &access.own_clauses).selection,
            is_descending: compat::is_descending(key),
            nulls_first: key.pk_nulls_first,
        })
    }

    /// The fraction of an ordered scan that goes by before its first row, because the rows that pass lie further on.
    fn fraction_before_first_row(&self, access: &IndexAccess) -> Option<f64> {
        let OrderedSample { scanned, column, is_descending, nulls_first } = self.ordered_sample(access)?;
        let Some(passing) = self.table.sample() else { return Some(UNKNOWN_POSITION) };
        Some(scanned.fraction_before(&passing, &column, is_descending, nulls_first))
    }

    /// Adds an index path by each method, costed for an average key if it takes parameters.
    pub fn add_index_scans(&self, access: &IndexAccess, all: &mut Vec<CostedAccess>) {
        let heap_pages = pages_touched(access.index.fetched, access.scan.pages);
        for &(method, is_allowed) in &access.methods {
            let most_workers = self.index_workers(access, method, heap_pages);
            let before_first_row = match method {
                IndexMethod::Bitmap => 0.0,
                _ => self.fraction_before_first_row(access).unwrap_or(0.0),
            };
            for workers in alone_and_with(most_workers) {
                let cost = self.model.index_scan(&Scan { workers, ..access.scan }, &access.index, method);
                let cost = Cost { startup: cost.part(before_first_row), ..cost };
                let path = AccessPath::Index { candidate: access.candidate, method, workers };
                all.push(self.finish(path, cost, access.scan.rows, is_allowed));
            }
        }
    }

    /// The sequential scan, and the server's bitmap scans over several indexes.
    pub fn other_scans(&self) -> Vec<CostedAccess> {
        let scan = self.filtering(self.table.filters.iter().copied());
        let mut all = Vec::new();
        for workers in alone_and_with(self.workers(Some(scan.pages), None)) {
            let cost = self.model.seq_scan(&Scan { workers, ..scan });
            all.push(self.finish(AccessPath::Sequential { workers }, cost, scan.rows, self.rule.sequential));
        }
        for path in self.table.rel.all_paths() {
            let Some(bitmap) = path.downcast::<BitmapHeapPath>().map(|heap| heap.bitmap()) else { continue };
            if bitmap.type_ == NodeTag::T_IndexPath {
                continue;
            }
            let stock = bitmap.bitmap_figures();
            let rows = if path.is_parameterized() { path.rows } else { scan.rows };
            let fetched = (stock.selectivity * scan.table_rows).max(rows);
            let quoted = Some(self.quote(Cost::new(0.0, stock.total_cost)));
            let index =
                IndexUse { descents: 1.0, entries: fetched, fetched, loops: 1.0, quoted, ..IndexUse::default() };
            let workers = path.parallel_workers as u16;
            let cost = self.model.index_scan(&Scan { rows, workers, ..scan }, &index, IndexMethod::Bitmap);
            all.push(self.finish(AccessPath::Combined { bitmap, workers }, cost, rows, self.rule.bitmap));
        }
        all
    }
}
