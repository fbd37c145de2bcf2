//! Describes an index candidate for the cost model: how much of the index it reads, and how many rows it fetches.
//!
//! On a B-tree over `(a, b, c)`, `a = 1 AND b > 5 AND c = 7` fixes one column, and its first two clauses bound the
//! entries that are read. All three decide which rows are fetched.

use super::candidates::IndexCandidate;
use super::costing::ScanCosting;
use crate::pg::optimizer::{Clause, Root, stock_selectivity};
use crate::pg::{compat, lookup};
use cardinal_core::Selectivity;
use cardinal_core::cost::{COMPOUND_CORRELATION, Cost, IndexMethod, IndexUse, Scan};
use pgrx::pg_sys::{self, NodeTag, NullTest, NullTestType, OpExpr, ScalarArrayOpExpr};

pub struct IndexAccess {
    pub candidate: IndexCandidate,
    pub scan: Scan,
    pub index: IndexUse,
    /// The methods that can run it, and whether each is allowed.
    pub methods: Vec<(IndexMethod, bool)>,
    /// Of the index conditions without parameters.
    pub own_selectivity: Selectivity,
    pub unique: bool,
    /// The first key column that is not fixed to one value.
    pub(super) free_column: usize,
    /// The table's filters that the index answers.
    pub(super) own_clauses: Vec<Clause>,
}

/// How an index path's clauses narrow the stretch of the index that is read.
struct IndexBounds {
    /// The leading clauses that narrow it.
    clauses: usize,
    /// The leading key columns that have one value each.
    fixed_columns: usize,
    descents: f64,
}

fn btree_bounds(root: Root, candidate: &IndexCandidate) -> IndexBounds {
    let mut bounds = IndexBounds { clauses: 0, fixed_columns: 0, descents: 1.0 };
    // A column after these narrows nothing. Unlike the fixed ones, they may be NULL or have a list of values.
    let mut equal_columns = 0;
    for clause in candidate.path.clauses() {
        let at = clause.indexcol as usize;
        if at > equal_columns {
            break;
        }
        let Some(key) = candidate.path.index().key_column(at) else { break };
        bounds.clauses += 1;
        for condition in clause.conditions().into_iter().map(Clause::expression) {
            let list = condition.downcast::<ScalarArrayOpExpr>();
            if let Some(list) = list {
                bounds.descents *= compat::array_length(root, list.arguments()[1]).max(1.0);
            }
            let operator = list.map(|list| list.opno).or(condition.downcast::<OpExpr>().map(|call| call.opno));
            let is_equality = operator.is_some_and(|operator| {
                lookup::get_op_opfamily_strategy(operator, key.family) == pg_sys::BTEqualStrategyNumber as i32
            });
            let is_null =
                condition.downcast::<NullTest>().is_some_and(|test| test.nulltesttype == NullTestType::IS_NULL);
            if is_equality || is_null {
                equal_columns = at + 1;
            }
            if is_equality && list.is_none() && bounds.fixed_columns == at {
                bounds.fixed_columns = at + 1;
            }
        }
    }
    bounds
}

impl ScanCosting<'_> {
    pub fn describe(&self, candidate: &IndexCandidate) -> IndexAccess {
        let table = self.table;
        let info = candidate.path.index();
        let used = candidate.path.clauses();
        let clauses: Vec<Clause> = used.iter().map(|used| used.clause()).collect();
        let to_check = info.filters();
        // A partial index holds only rows that pass the filters which its predicate implies.
        let implied = table.filters.iter().filter(|filter| !to_check.contains(filter)).copied();
        let own = |clauses: &[Clause]| -> Vec<Clause> {
            clauses.iter().copied().filter(|clause| table.filters.contains(clause)).chain(implied.clone()).collect()
        };
        let is_answered = |filter: &Clause| used.iter().any(|used| used.clause() == *filter && !used.lossy);
        let own_checks = to_check.iter().copied().filter(|filter| !is_answered(filter) && !filter.pseudoconstant);
        // Of a join's condition such as `ST_DWithin`, the index only finds the rows on which it is worth running.
        let rechecks =
            used.iter().filter(|used| used.lossy).map(|used| used.clause()).filter(|it| !to_check.contains(it));
        let mut scan = self.filtering(own_checks.chain(rechecks));
        let bounds = if info.is_btree() {
            btree_bounds(table.root, candidate)
        } else {
            IndexBounds { clauses: clauses.len(), fixed_columns: 0, descents: 1.0 }
        };
        let own_clauses = own(&clauses);
        let reads_whole_partial_index = clauses.is_empty() && !info.indpred.is_null();
        let own_rows = if reads_whole_partial_index { info.tuples } else { table.rows_passing(&own_clauses) };

        let mut fetched = self.fetched_rows(candidate, &own_clauses, own_rows);
        let bounding = &clauses[..bounds.clauses];
        let mut entries = if bounding.len() == clauses.len() {
            fetched
        } else if candidate.is_parameterized() {
            table.all_rows * stock_selectivity(table.root, table.rel, bounding)
        } else {
            table.rows_passing(&own(bounding))
        };
        if candidate.is_parameterized() {
            scan.rows = fetched * (self.base.rows / own_rows.max(1.0)).min(1.0);
        }
        let unique = info.unique && bounds.fixed_columns == info.nkeycolumns as usize;
        if unique {
            fetched = fetched.min(1.0);
            entries = entries.min(1.0);
            scan.rows = scan.rows.min(1.0);
        }

        let compound = info.is_btree() && info.nkeycolumns > 1;
        let discount = if compound { COMPOUND_CORRELATION } else { 1.0 };
        let correlation = (candidate.stock.correlation / discount).clamp(-1.0, 1.0);
        let index = IndexUse {
            index_rows: info.tuples,
            pages: f64::from(info.pages),
            height: f64::from(info.tree_height.max(0)),
            correlation,
            compound,
            scatter: if unique { None } else { self.scatter(candidate, bounds.fixed_columns, correlation) },
            descents: bounds.descents,
            conditions: used.iter().map(|used| used.conditions().len() as f64).sum(),
            entries: entries.max(fetched),
            fetched,
            loops: candidate.stock.loops.max(1.0),
            ascending: false,
            quoted: (!info.is_btree()).then(|| self.quote_with_operators(candidate)),
        };
        IndexAccess {
            candidate: IndexCandidate { fetched, ..*candidate },
            scan,
            index,
            methods: self.methods(candidate),
            own_selectivity: Selectivity::new((own_rows / table.all_rows.max(1.0)).min(1.0)),
            unique,
            free_column: bounds.fixed_columns,
            own_clauses,
        }
    }

    /// What an index of another kind costs. Only its pages get cheaper by being in memory, not the functions that compute
    /// its keys. A GiST tests every entry of each page on its way down, which its own figure leaves out.
    fn quote_with_operators(&self, candidate: &IndexCandidate) -> Cost {
        /// Unpacking an entry and calling the operator class.
        const OPERATORS_PER_ENTRY: f64 = 3.0;
        let (index, root) = (candidate.path.index(), self.table.root);
        let conditions = candidate.path.clauses().into_iter().flat_map(|used| used.conditions());
        let keys: f64 =
            conditions.filter_map(|it| it.expression().comparison()).map(|it| it.right.operators(root)).sum();
        let per_page = (index.tuples / f64::from(index.pages.max(1))).max(2.0);
        let tested =
            if index.relam == pg_sys::GIST_AM_OID { per_page * index.tuples.max(1.0).log(per_page) } else { 0.0 };
        self.quote(candidate.stock.cost) + Cost::new(self.cost_of_operators(keys + OPERATORS_PER_ENTRY * tested), 0.0)
    }

    /// Per execution. `own_rows` pass `own_clauses`.
    fn fetched_rows(&self, candidate: &IndexCandidate, own_clauses: &[Clause], own_rows: f64) -> f64 {
        let by_stock = candidate.stock.selectivity.get() * self.table.all_rows;
        if candidate.is_parameterized() {
            return by_stock;
        }
        // What the estimate may be off by, the index may have to fetch as well.
        let hedge = if own_clauses.is_empty() { 0.0 } else { self.base.rows - self.table.estimate.rows.get() };
        let fetched = own_rows + hedge;
        // A lossy index returns more than the rows that pass, and only its access method knows how many.
        if candidate.path.index().relam == pg_sys::BRIN_AM_OID { fetched.max(by_stock) } else { fetched }
    }

    /// How the rows of one key lie in the table, for a scan that a join reads key by key. The correlation speaks of the
    /// whole index, where a long run of one value or of NULLs can hide how the others lie.
    fn scatter(&self, candidate: &IndexCandidate, fixed_columns: usize, correlation: f64) -> Option<f64> {
        let may_merge = !candidate.order().is_none() && self.table.rel.has_eclass_joins;
        if !candidate.is_parameterized() && !may_merge {
            return None;
        }
        let sampled = self.table.sampled.as_ref()?;
        let index = candidate.path.index();
        let key: Vec<i16> = (0..fixed_columns.max(1)).filter_map(|at| Some(index.key_column(at)?.column)).collect();
        let scatter = sampled.table.scatter(&key)?;
        Some(if candidate.is_parameterized() { scatter } else { scatter.max(1.0 - correlation.powi(2)) })
    }

    fn methods(&self, candidate: &IndexCandidate) -> Vec<(IndexMethod, bool)> {
        let rule = self.rule;
        let info = candidate.path.index();
        let used = candidate.path.clauses();
        // A parameterized scan is never a parallel one.
        let fits = !candidate.is_parameterized() || !rule.must_be_parallel(self.table.rel);
        let mut methods = Vec::new();

        // An access method that cannot search for a list gets one only through a bitmap.
        let is_list = |condition: Clause| condition.expression().type_ == NodeTag::T_ScalarArrayOpExpr;
        let needs_bitmap = !info.amsearcharray && used.iter().flat_map(|used| used.conditions()).any(is_list);
        if info.amhasgettuple && !needs_bitmap {
            if candidate.path.is_index_only() && !rule.tells_index_scans_apart {
                methods.push((IndexMethod::IndexOnly, rule.index_only && fits));
            } else {
                methods.push((IndexMethod::Plain, rule.index && fits));
            }
        }
        let is_selective = !used.is_empty() || !info.indpred.is_null();
        if info.amhasgetbitmap && candidate.path.indexorderbys.is_null() && is_selective {
            methods.push((IndexMethod::Bitmap, rule.bitmap && fits));
        }
        methods
    }
}
