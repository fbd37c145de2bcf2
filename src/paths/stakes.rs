//! Decides how much effort a query block's estimates are worth, from the server's paths and the catalog alone.

use super::scan::candidates::IndexCandidate;
use crate::estimate::Effort;
use crate::estimate::scan::table::is_unique_lookup;
use crate::pg::class::PgClass;
use crate::pg::expression::belongs_to;
use crate::pg::optimizer::{Path, Rel, Relids, Root, stock_selectivity};
use crate::pg::subquery_values::Uncorrelated;
use crate::sampling::COUNT_NOISE;
use crate::settings::{self, Estimator};
use crate::stats::{catalog, synopsis};
use cardinal_core::cost::{CostModel, DISABLED, IndexMethod, IndexUse, Scan};
use cardinal_core::relset::RelSet;
use cardinal_core::stakes::{Limit, Lookup, Read, Reads, Stakes};
use pgrx::pg_sys::{BitmapHeapPath, GIN_AM_OID, NodeTag, RTEKind};

/// How many times too low the catalog is taken to be about the rows that one index finds.
const SPREAD: f64 = 2.0;

/// The catalog only guesses how many rows contain a value. Where a join follows, this fraction of them is allowed for.
const CONTAINED_FRACTION: f64 = 0.002;

/// A block of more tables than this is worth any effort, and gauging it would take long itself.
const MAX_GAUGED_TABLES: usize = 20;

/// How often a correlated subquery, or a scan of a partition in a join, is taken to run. Its caller is not planned yet.
const ASSUMED_CALLS: f64 = 10.0;

/// A relation, with the index paths that the server considered for it if those were recorded.
pub struct Gauged<'a> {
    pub rel: Rel,
    pub candidates: Option<&'a [IndexCandidate]>,
}

struct Gauge<'a> {
    root: Root,
    model: &'a dyn CostModel,
    tables: &'a [Gauged<'a>],
}

/// The effort for all of a block's relations, or for one that is planned alone.
pub fn effort(root: Root, model: &dyn CostModel, tables: &[Gauged]) -> Effort {
    let rels = || tables.iter().map(|table| table.rel);
    if tables.len() > MAX_GAUGED_TABLES || settings::ESTIMATOR.get() != Estimator::Synopsis {
        return Effort::UNLIMITED;
    }
    let gauge = Gauge { root, model, tables };
    let reads: Option<Vec<Reads>> = tables.iter().map(|table| gauge.reads(table)).collect();
    let Some(mut reads) = reads else { return Effort::UNLIMITED };
    if let [partition] = &mut reads[..] {
        let by_lookups = partition.lookups.iter().map(|lookup| lookup.each.cost * ASSUMED_CALLS);
        let by_lookups = by_lookups.fold(f64::MAX, f64::min);
        partition.whole.cost = partition.whole.cost.min(by_lookups);
        partition.unlucky_cost = partition.unlucky_cost.min(by_lookups);
    }
    let mut stakes = Stakes::of(&reads, gauge.limit());
    if root.is_correlated() {
        stakes.cost *= ASSUMED_CALLS;
    }
    let effort = Effort::for_stakes(root, stakes, rels());
    if root.feeds_other_relations() { effort.with_samples() } else { effort }
}

impl Gauge<'_> {
    fn set(&self, relids: Relids) -> RelSet {
        (0..self.tables.len()).filter(|&at| relids.contains(self.tables[at].rel)).collect()
    }

    fn limit(&self) -> Option<Limit> {
        // From 1 on it is a number of rows. A grouping that must see all rows first has no ordered path.
        let rows = Some(self.root.tuple_fraction).filter(|&rows| rows >= 1.0)?;
        let query = self.root.query();
        if query.hasAggs && query.groupClause.is_null() {
            return None;
        }
        let kept = |table: &Gauged| (table.rel.rows / table.rel.tuples.max(1.0)).min(1.0);
        let largest = self.tables.iter().map(|table| table.rel.tuples.max(table.rel.rows)).fold(1.0, f64::max);
        Some(Limit { rows, of_rows: largest * self.tables.iter().map(kept).product::<f64>() })
    }

    /// `None` if the catalog knows nothing of the table.
    fn reads(&self, table: &Gauged) -> Option<Reads> {
        let entry = self.root.entry(table.rel);
        let is_plain = entry.rtekind == RTEKind::RTE_RELATION && !entry.inh && table.rel.fdwroutine.is_null();
        match table.candidates {
            Some(candidates) if is_plain => {
                let counted = Some(f64::from(PgClass::of(entry.relid)?.reltuples)).filter(|&rows| rows >= 0.0)?;
                // VACUUM and CREATE INDEX count the rows too, but leave the statistics as they are.
                let analyzed = synopsis::lookup(entry.relid).map_or(counted, |synopsis| synopsis.rows().min(counted));
                let new_rows = Some(table.rel.tuples - analyzed)
                    .filter(|&rows| rows > COUNT_NOISE * counted || counted < table.rel.tuples);
                Some(self.table_reads(table.rel, candidates, new_rows.unwrap_or(0.0).max(0.0)))
            }
            _ => Some(self.reads_by_paths(table.rel)),
        }
    }

    fn is_in_order(&self, path: Path) -> bool {
        let query = self.root.query();
        match self.root.wanted_order().iter().next() {
            None => true,
            first if query.groupClause.is_null() || self.root.sorts_as_it_groups() => {
                path.order().iter().next() == first
            }
            _ => false,
        }
    }

    fn reads_by_paths(&self, rel: Rel) -> Reads {
        // A lateral relation has no whole path.
        let mut reads = Reads {
            whole: Read { cost: DISABLED, rows: rel.rows * SPREAD },
            unlucky_cost: 0.0,
            lookups: Vec::new(),
            in_order: None,
        };
        let skewed_rows = if self.root.entry(rel).inh { self.most_skewed_join_column(rel) * rel.rows } else { 0.0 };
        for path in rel.paths() {
            let skew = if path.is_parameterized() { (skewed_rows / path.rows).max(1.0) } else { 1.0 };
            let read = Read { cost: path.total_cost * skew * SPREAD, rows: path.rows * skew * SPREAD };
            self.add(&mut reads, path, read);
        }
        reads
    }

    fn add(&self, reads: &mut Reads, path: Path, read: Read) {
        if path.is_parameterized() {
            return reads.lookups.push(Lookup { needs: self.set(path.parameters()), each: read });
        }
        reads.whole = Read { cost: reads.whole.cost.min(read.cost), rows: reads.whole.rows.min(read.rows) };
        if self.is_in_order(path) && reads.in_order.is_none_or(|best| read.cost < best.cost) {
            reads.in_order = Some(read);
        }
    }

    /// The selectivity of an index's conditions if the others add nothing to those on one column. 0 for one column.
    fn strictest_clause(&self, rel: Rel, candidate: &IndexCandidate) -> f64 {
        let used = candidate.path.clauses();
        let columns: Vec<_> = used.chunk_by(|a, b| a.indexcol == b.indexcol).collect();
        if columns.len() < 2 {
            return 0.0;
        }
        let clauses = columns.iter().map(|column| column.iter().map(|used| used.clause()).collect::<Vec<_>>());
        clauses.map(|clauses| stock_selectivity(self.root, rel, &clauses)).fold(1.0, f64::min)
    }

    /// The greatest fraction of a table that shares the value of a joined column with an average row.
    fn most_skewed_join_column(&self, rel: Rel) -> f64 {
        let equalities = self.root.classes().into_iter().filter(|class| !class.ec_has_const);
        let equated = equalities.flat_map(|class| class.members()).map(|member| member.expression());
        let joined = rel.join_clauses().into_iter().map(|clause| clause.expression()).chain(equated);
        let own = joined.flat_map(|expression| expression.columns()).filter(|&var| belongs_to(rel, var));
        own.map(|var| catalog::self_join_selectivity(self.root, var.as_node())).fold(0.0, f64::max)
    }

    /// Whether it searches for a subquery's value, which may be a common one.
    fn awaits_subquery(&self, candidate: &IndexCandidate) -> bool {
        candidate
            .path
            .clauses()
            .iter()
            .any(|used| !Uncorrelated::all_in(self.root, used.clause().expression()).is_empty())
    }

    /// `new_rows` have come since the catalog last saw the table, and any index scan may find them all.
    fn table_reads(&self, rel: Rel, candidates: &[IndexCandidate], new_rows: f64) -> Reads {
        let operators = rel.filters().into_iter().map(|filter| filter.operators(self.root)).sum();
        let all_rows = rel.tuples.max(1.0);
        let scan = Scan {
            table_rows: all_rows,
            pages: f64::from(rel.pages),
            operators,
            operators_run: operators,
            rows: all_rows,
            ..Scan::default()
        };
        let sequential = Read { cost: self.model.seq_scan(&scan).total, rows: all_rows };
        let in_order = self.root.wanted_order().is_none().then_some(sequential);
        let mut reads = Reads { whole: sequential, unlucky_cost: sequential.cost, lookups: Vec::new(), in_order };
        let by_index = |rows: f64, correlation: f64| {
            let rows = rows.clamp(1.0, all_rows);
            let (entries, fetched) = (rows, rows);
            let index = IndexUse {
                index_rows: all_rows,
                correlation,
                descents: 1.0,
                entries,
                fetched,
                loops: 1.0,
                ..IndexUse::default()
            };
            Read { cost: self.model.index_scan(&Scan { rows, ..scan }, &index, IndexMethod::Plain).total, rows }
        };
        let is_one_row = is_unique_lookup(rel);
        for candidate in candidates {
            let expected = candidate.stock.selectivity.get() * all_rows;
            let rows = match candidate.path.index() {
                index if index.unique && expected < SPREAD && (is_one_row || candidate.is_parameterized()) => 1.0,
                index
                    if index.nkeycolumns == 1 && (candidate.is_parameterized() || self.awaits_subquery(candidate)) =>
                {
                    let skewed = index.expression(1).map_or(0.0, |key| catalog::self_join_selectivity(self.root, key));
                    expected.max(skewed * all_rows) * SPREAD + new_rows
                }
                index if index.relam == GIN_AM_OID && self.tables.len() > 1 => {
                    (expected * SPREAD).max(CONTAINED_FRACTION * all_rows) + new_rows
                }
                _ => expected * SPREAD + new_rows,
            };
            self.add(&mut reads, candidate.path.as_path(), by_index(rows, candidate.stock.correlation));
            if !candidate.is_parameterized() {
                let most =
                    if is_one_row { rows } else { rows.max(all_rows * self.strictest_clause(rel, candidate) * SPREAD) };
                reads.unlucky_cost = reads.unlucky_cost.min(by_index(most, candidate.stock.correlation).cost);
            }
        }
        for path in rel.paths() {
            let bitmap = path.downcast::<BitmapHeapPath>().map(|heap| heap.bitmap());
            if let Some(bitmap) = bitmap.filter(|bitmap| bitmap.type_ == NodeTag::T_BitmapOrPath) {
                let skewed = if path.is_parameterized() { self.most_skewed_join_column(rel) } else { 0.0 };
                let rows = bitmap.bitmap_figures().selectivity.max(skewed) * all_rows * SPREAD + new_rows;
                self.add(&mut reads, path, by_index(rows, 0.0));
                reads.unlucky_cost = reads.unlucky_cost.min(by_index(rows, 0.0).cost);
            }
        }
        reads
    }
}
