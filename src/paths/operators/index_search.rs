//! A B-tree that one of our nodes would search for each value of its leading columns: which keys and orders its columns
//! serve, how many values they have, and the scan that the node would drive.

use crate::paths::scan::candidates::IndexCandidate;
use crate::paths::scan::costing::ScanCosting;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Clause, Index, Path};
use crate::pg::orders::SortKey;
use crate::pg::{compat, lookup};
use crate::stats::catalog;
use cardinal_core::cost::{IndexMethod, IndexUse, Scan, Searches};
use pgrx::pg_sys::{self, IndexClause, NodeTag, NullTest, NullTestType, ScalarArrayOpExpr};

pub(super) struct IndexSearch<'a> {
    pub costing: &'a ScanCosting<'a>,
    pub index: Index,
    /// The server's own path for it, if it has made one.
    pub candidate: Option<IndexCandidate>,
}

/// What a scan's conditions leave of a column's values.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Values {
    One,
    Listed(f64),
    Any,
}

fn is_of_kind(used: Ptr<IndexClause>, kind: NodeTag) -> bool {
    used.conditions().iter().any(|condition| condition.expression().type_ == kind)
}

impl<'a> IndexSearch<'a> {
    /// A `name` is stored in another form than it is compared in.
    pub fn new(costing: &'a ScanCosting, index: Index, candidate: Option<IndexCandidate>) -> Option<IndexSearch<'a>> {
        let mut columns = (0..).map_while(|at| index.key_column(at));
        let has_all_rows = index.indpred.is_null() || index.predOK;
        (index.is_btree() && has_all_rows && !index.hypothetical && columns.all(|it| it.input_type != pg_sys::NAMEOID))
            .then_some(IndexSearch { costing, index, candidate })
    }

    /// With all the table's own conditions that it can test.
    pub fn whole(costing: &'a ScanCosting, index: Index, candidates: &[IndexCandidate]) -> Option<IndexSearch<'a>> {
        let own = candidates.iter().filter(|it| it.path.index() == index && !it.is_parameterized());
        IndexSearch::new(costing, index, own.max_by_key(|it| it.path.clauses().len()).copied())
    }

    pub fn all_clauses(&self) -> Vec<Ptr<IndexClause>> {
        self.candidate.map_or_else(Vec::new, |candidate| candidate.path.clauses())
    }

    /// The others become filters. Before version 17, a list on a column after the first free one breaks the order. A row
    /// comparison keeps its values in one place for all cursors, and cannot start a search from a fixed column.
    fn clauses(&self, columns: usize) -> Vec<Ptr<IndexClause>> {
        let is_safe = |&used: &Ptr<IndexClause>| {
            let (at, is_own) = (used.indexcol as usize, self.costing.table.filters.contains(&used.clause()));
            (at <= columns || !is_of_kind(used, NodeTag::T_ScalarArrayOpExpr))
                && ((at >= columns && is_own) || !is_of_kind(used, NodeTag::T_RowCompareExpr))
        };
        self.all_clauses().into_iter().filter(is_safe).collect()
    }

    /// Whether a scan for a range of prefixes keeps the index's order.
    pub fn can_read_ranges(&self, columns: usize) -> bool {
        self.clauses(columns).iter().all(|&used| used.indexcol == 0 || !is_of_kind(used, NodeTag::T_ScalarArrayOpExpr))
    }

    pub fn values(&self, at: usize) -> Values {
        let Some(column) = self.index.key_column(at) else { return Values::Any };
        let is_equality = |operator| {
            lookup::get_op_opfamily_strategy(operator, column.family) == pg_sys::BTEqualStrategyNumber as i32
        };
        let of_condition = |condition: Node| match condition.downcast::<ScalarArrayOpExpr>() {
            Some(list) => is_equality(list.opno)
                .then(|| Values::Listed(compat::array_length(self.costing.table.root, list.arguments()[1]).max(1.0))),
            None if condition.comparison().is_some_and(|it| is_equality(it.operator)) => Some(Values::One),
            None => condition
                .downcast::<NullTest>()
                .filter(|it| it.nulltesttype == NullTestType::IS_NULL)
                .map(|_| Values::One),
        };
        let own = self.all_clauses().into_iter().filter(|used| used.indexcol as usize == at);
        own.flat_map(|used| used.conditions()).find_map(|it| of_condition(it.expression())).unwrap_or(Values::Any)
    }

    /// The column that holds a key of the query, and compares it alike. The query names a partition's parent.
    pub fn place(&self, key: &SortKey) -> Option<usize> {
        let (root, rel) = (self.costing.table.root, self.costing.table.rel);
        let named = root.named_table(rel);
        let is_same = |own: Node| match (own.column(), key.expression.column()) {
            _ if named == rel => own.without_relabel().equals(key.expression.without_relabel()),
            (Some(own), Some(wanted)) if wanted.varno as u32 == named.relid => {
                lookup::column_of_child(root.entry(named).relid, wanted.varattno, root.entry(rel).relid) == own.varattno
            }
            _ => false,
        };
        (0..).map_while(|at| self.index.key_column(at)).enumerate().position(|(at, column)| {
            self.index.expression(at as i16 + 1).is_some_and(is_same)
                && column.collation == key.expression.collation()
                && lookup::op_in_opfamily(key.operator, column.family)
        })
    }

    /// Whether it must be read backward for a column's values to come in a key's order.
    pub fn is_backward_for(&self, at: usize, key: &SortKey) -> Option<bool> {
        let column = self.index.key_column(at).filter(|_| self.place(key) == Some(at))?;
        let descends =
            lookup::get_op_opfamily_strategy(key.operator, column.family) == pg_sys::BTGreaterStrategyNumber as i32;
        Some(descends != self.index.is_descending(at))
    }

    /// How many of the keys the columns from `first` on have in order, if any, and whether it must be read backward.
    pub fn ordered_keys(&self, first: usize, keys: &[SortKey]) -> Option<(usize, bool)> {
        let is_backward = self.is_backward_for(first, keys.first()?)?;
        let is_in_order = |&(at, key): &(usize, &SortKey)| {
            self.is_backward_for(at, key) == Some(is_backward)
                && (self.index.has_nulls_first(at) != is_backward) == key.nulls_first
        };
        Some(((first..).zip(keys).take_while(is_in_order).count(), is_backward)).filter(|&(count, _)| count > 0)
    }

    fn distinct_values(&self, at: usize) -> Option<f64> {
        let table = self.costing.table;
        let counted = table.sampled.as_ref().and_then(|it| it.table.distinct(self.index.key_column(at)?.column));
        counted.or_else(|| catalog::distinct_values(table.root, self.index.expression(at as i16 + 1)?))
    }

    /// The values of the leading columns together, and the searches that it takes to find them. A NULL is always tried.
    fn prefixes(&self, columns: usize) -> Option<(f64, f64)> {
        let (mut keys, mut probes) = (1.0, 0.0);
        for at in 0..columns {
            keys *= match self.values(at) {
                Values::One => 1.0,
                Values::Listed(count) => count,
                Values::Any => self.distinct_values(at).or(super::are_forced().then_some(1.0))? + 1.0,
            };
            if self.values(at) == Values::Any {
                keys = keys.min(self.most_prefixes(at + 1));
                probes += keys;
            }
        }
        Some((keys, probes))
    }

    /// A tenant has only a part of all devices. The sample shows that, if no other filter has thinned it.
    fn most_prefixes(&self, columns: usize) -> f64 {
        let table = self.costing.table;
        let on_prefix = |filter: &Clause| {
            self.clauses(columns).iter().any(|it| it.clause() == *filter && (it.indexcol as usize) < columns)
        };
        let keys: Vec<Node> = (1..=columns as i16).filter_map(|number| self.index.expression(number)).collect();
        let counted = (columns > 1 && table.filters.iter().all(on_prefix)).then(|| table.groups(&keys)).flatten();
        // Each value of an earlier column is tried with a NULL too.
        counted.map_or(self.index.tuples, |groups| 2.0 * groups).max(1.0)
    }

    fn is_index_only(&self) -> bool {
        self.candidate.is_some_and(|candidate| candidate.path.is_index_only())
    }

    /// The work of searching it for each value of its leading columns. `None` if their number is unknown.
    pub fn searches(&self, columns: usize) -> Option<Searches> {
        let (table, used) = (self.costing.table, self.clauses(columns));
        let to_check = self.index.filters();
        let is_answered = |filter: &Clause| used.iter().any(|used| used.clause() == *filter && !used.lossy);
        let passing = |through: usize| {
            let is_tested =
                |filter: &Clause| used.iter().any(|it| it.clause() == *filter && it.indexcol as usize <= through);
            let tested = table.filters.iter().copied().filter(|filter| is_tested(filter) || !to_check.contains(filter));
            table.rows_passing(&tested.collect::<Vec<_>>())
        };
        let scan = self.costing.filtering(to_check.iter().copied().filter(|filter| !is_answered(filter)));
        let index = IndexUse {
            index_rows: self.index.tuples,
            pages: f64::from(self.index.pages),
            height: f64::from(self.index.tree_height.max(0)),
            conditions: (used.len() + columns) as f64,
            entries: passing(columns),
            fetched: passing(usize::MAX),
            ..IndexUse::default()
        };
        let (keys, probes) = self.prefixes(columns)?;
        let method = if self.is_index_only() { IndexMethod::IndexOnly } else { IndexMethod::Plain };
        Some(Searches { scan: Scan { rows: table.estimate.rows.get(), ..scan }, index, method, keys, probes })
    }

    /// The scan for a node that fixes so many columns. It has no figures.
    pub fn scan(&self, columns: usize, is_backward: bool) -> Path {
        let like = self.candidate.map(|candidate| candidate.path);
        Path::index_scan(self.costing.table.rel, self.index, like, &self.clauses(columns), is_backward)
    }
}
