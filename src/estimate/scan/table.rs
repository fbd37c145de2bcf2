//! One relation's rows after its own filters, from the best source that can tell.

use super::filters::Sampled;
use super::{extremes, scalar_subqueries, subquery};
use crate::estimate::InnerBlocks;
use crate::estimate::groups::{GroupFilters, having, ranks};
use crate::feedback::Learner;
use crate::pg::allowance;
use crate::pg::class::PgClass;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Clause, Index, Rel, Root, stock_selectivity};
use crate::query::subquery::is_union;
use crate::sampling::{Budget, SampledTable, Unnested};
use crate::settings::{self, Estimator};
use crate::stats::model::ModelledTable;
use crate::stats::{catalog, synopsis};
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, MEDIAN_UNSEEN, Sources};
use pgrx::pg_sys::{Oid, RTEKind};
use std::cell::{OnceCell, RefCell};

/// How far off one filter may be when only the catalog has judged it.
pub(super) const CATALOG_SPREAD: f64 = 2.0;

/// The server has only a default for most filters on a subquery's result, such as 0.5%. This much may well pass them all.
const UNLUCKY_FRACTION: f64 = 0.1;

/// The product of several defaults is no knowledge, so a CTE's filters together are taken to keep this much.
const LEAST_FRACTION: f64 = 0.01;

/// How far off so many such filters may be together.
pub(super) fn catalog_spread(filters: usize) -> f64 {
    /// The errors of more filters than this tend to cancel.
    const MAX_COMPOUNDED: usize = 3;
    CATALOG_SPREAD.powi(filters.min(MAX_COMPOUNDED) as i32)
}

pub struct Table {
    pub root: Root,
    pub rel: Rel,
    pub filters: Vec<Clause>,
    pub estimate: Estimate,
    pub all_rows: f64,
    /// A lateral function's rows per call, if that is less than the one row of any estimate; else 1.
    pub rows_per_call: Rows,
    pub stock_rows: f64,
    pub sampled: Option<Sampled>,
    /// Whether the model stands in for a sample.
    pub uses_model: bool,
    modelled: OnceCell<Option<ModelledTable>>,
    /// What [`Table::rows_passing`] has answered.
    pub(super) counted: RefCell<Vec<(Vec<Clause>, f64)>>,
}

/// Whether the filters give a value for every column or expression of a unique index.
pub fn is_unique_lookup(rel: Rel) -> bool {
    let filters = rel.filters();
    let fixes = |index: Index, at: usize| {
        let Some(key) = index.expression(at as i16 + 1).map(Node::without_relabel) else { return false };
        filters
            .iter()
            .filter(|filter| !filter.mergeopfamilies.is_null())
            .filter_map(|filter| Some((filter, filter.expression().comparison()?)))
            .any(|(filter, equality)| {
                let column = if filter.right_relids.is_null() { equality.left } else { equality.right };
                (filter.left_relids.is_null() || filter.right_relids.is_null()) && column.without_relabel().equals(key)
            })
    };
    !filters.is_empty()
        && rel.indexes().into_iter().any(|index| {
            index.unique
                && (index.indpred.is_null() || index.predOK)
                && (0..index.nkeycolumns as usize).all(|at| fixes(index, at))
        })
}

fn is_empty_and_unanalyzed(table: Oid) -> bool {
    PgClass::of(table).is_some_and(|class| class.reltuples < 0.0) && synopsis::pages_now(table) == Some(0)
}

impl Table {
    /// With a `budget`, the table's sample is used if there is one.
    pub fn new(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Option<Budget>) -> Table {
        let mut table = Table::by_stock(root, rel);
        let estimator = settings::ESTIMATOR.get();
        if rel.is_empty() || estimator == Estimator::Postgres {
            return table;
        }
        let budget = budget.filter(|_| !allowance::is_spent());
        table.uses_model = budget.is_some() && estimator != Estimator::Catalog;
        let budget = budget.filter(|_| estimator == Estimator::Synopsis);
        let has_subqueries = budget.is_some_and(|budget| scalar_subqueries::resolve(blocks, root, rel, budget));
        let entry = root.entry(rel);
        if entry.rtekind == RTEKind::RTE_RELATION && entry.tablesample.is_null() {
            table.estimate_table(blocks, budget);
        } else {
            table.estimate_derived(blocks, budget);
        }
        table.uses_model &= table.sampled.is_none() && entry.rtekind == RTEKind::RTE_RELATION;
        if has_subqueries && table.sampled.is_some() {
            table.estimate.sources |= Sources::SUBQUERY;
        }
        table
    }

    pub fn modelled(&self) -> Option<&ModelledTable> {
        self.modelled.get_or_init(|| ModelledTable::open(self.root, self.rel, &self.filters)).as_ref()
    }

    fn by_catalog_and_model(&self) -> Estimate {
        let rows = Rows::new(self.rel.tuples * self.catalog_selectivity(&self.filters));
        match (self.uses_model && self.filters.len() > 1).then(|| self.modelled()?.correction()).flatten() {
            Some(correction) => Estimate::new(
                rows * correction,
                catalog_spread(self.filters.len() - 1),
                Rows::UNBOUNDED,
                Sources::MODEL,
            ),
            None => self.by_catalog(rows),
        }
    }

    fn by_stock(root: Root, rel: Rel) -> Table {
        let filters: Vec<Clause> = rel.filters().into_iter().filter(|filter| !filter.pseudoconstant).collect();
        let spread = catalog_spread(filters.len()).max(CATALOG_SPREAD);
        Table {
            root,
            rel,
            filters,
            estimate: Estimate::new(Rows::new(rel.rows), spread, Rows::UNBOUNDED, Sources::POSTGRES),
            all_rows: rel.tuples.max(rel.rows),
            rows_per_call: Rows::ONE,
            stock_rows: rel.rows,
            sampled: None,
            uses_model: false,
            modelled: OnceCell::new(),
            counted: RefCell::default(),
        }
    }

    fn by_catalog(&self, rows: Rows) -> Estimate {
        Estimate::new(rows, catalog_spread(self.filters.len()), Rows::UNBOUNDED, Sources::CATALOG)
    }

    /// Estimates a table from its sample, its children, or the catalog and its model. A foreign table keeps its wrapper's estimate.
    fn estimate_table(&mut self, blocks: &dyn InnerBlocks, budget: Option<Budget>) {
        let Table { root, rel, .. } = *self;
        if let Some(budget) = budget
            && let Some(sample) = SampledTable::open(root, rel, budget)
        {
            self.use_sample(blocks, sample, budget);
        } else if root.entry(rel).inh {
            // Each child has been estimated on its own.
            let leaves = root.leaves(rel);
            self.estimate = self.by_catalog(leaves.iter().map(|leaf| Rows::new(leaf.rows)).sum());
            self.all_rows = leaves.iter().map(|leaf| leaf.tuples).sum::<f64>().max(self.estimate.rows.get());
        } else if is_empty_and_unanalyzed(root.entry(rel).relid) {
            // The server assumes ten pages, in case it is about to be filled. That stays our pessimistic value.
            self.estimate = Estimate::new(Rows::ONE, self.stock_rows, Rows::UNBOUNDED, Sources::CATALOG);
        } else if rel.fdwroutine.is_null() {
            self.estimate = self.by_catalog_and_model();
        }
        if is_unique_lookup(rel) {
            self.estimate = Estimate::new(Rows::ONE, 1.0, Rows::ONE, Sources::UNIQUE_KEY);
        }
    }

    /// Estimates a relation that is no table from what it is made of.
    fn estimate_derived(&mut self, blocks: &dyn InnerBlocks, budget: Option<Budget>) {
        let Table { root, rel, .. } = *self;
        if is_union(root, rel) {
            // Its arms have the filters, and have been estimated.
            self.estimate = self.by_catalog(Rows::new(subquery::union_rows(root, rel)));
            self.filters.clear();
        }
        if matches!(rel.rtekind, RTEKind::RTE_CTE | RTEKind::RTE_SUBQUERY) && !self.filters.is_empty() {
            let is_compounded = rel.rtekind == RTEKind::RTE_CTE && self.filters.len() > 1;
            let rows = self.estimate.rows.get().max(if is_compounded { LEAST_FRACTION * self.all_rows } else { 0.0 });
            let spread = (UNLUCKY_FRACTION * self.all_rows / rows).max(catalog_spread(self.filters.len()));
            self.estimate = Estimate::new(Rows::new(rows), spread, Rows::UNBOUNDED, Sources::POSTGRES);
        }
        let Some(budget) = budget else { return };
        if let Some(unnested) = Unnested::of(root, rel, budget) {
            self.estimate_unnest(blocks, &unnested, budget);
        } else if let Some(sample) = subquery::sample(blocks, root, rel, budget) {
            self.estimate_subquery(blocks, sample, budget);
        }
    }

    /// Prefers the rows that an earlier execution has seen, or that have been learned from like ones.
    pub fn with_feedback(mut self, learner: Option<&Learner>) -> Table {
        if let Some((rows, source)) =
            learner.and_then(|learner| learner.rows(self.root, self.rel, self.estimate.rows.get()))
        {
            let spread = if source == Sources::FEEDBACK { 1.0 } else { CATALOG_SPREAD };
            self.correct(Estimate::new(Rows::new(rows), spread, Rows::UNBOUNDED, source));
            let is_read_whole = self.filters.is_empty() && self.rel.rtekind != RTEKind::RTE_RELATION;
            self.rows_per_call = Rows::ONE;
            self.all_rows = if is_read_whole { self.estimate.rows.get() } else { self.all_rows.max(rows) };
        }
        self
    }

    pub(super) fn is_joined(&self) -> bool {
        self.rel.has_eclass_joins || !self.rel.joininfo.is_null() || self.root.base_rels().len() > 1
    }

    pub(super) fn catalog_selectivity(&self, clauses: &[Clause]) -> f64 {
        match settings::ESTIMATOR.get() {
            _ if clauses.is_empty() => 1.0,
            Estimator::Postgres => stock_selectivity(self.root, self.rel, clauses),
            _ => {
                let (mut others, mut by_extremes) = (Vec::new(), 1.0);
                for &clause in clauses {
                    match extremes::selectivity(self.root, self.rel, clause) {
                        Some(selectivity) => by_extremes *= selectivity,
                        None => others.push(clause),
                    }
                }
                by_extremes * catalog::filter_selectivity(self.root, self.rel, &others).get()
            }
        }
    }

    /// Filters on ranks and aggregates are judged by the subquery's groups, and the others on its sample.
    fn estimate_subquery(&mut self, blocks: &dyn InnerBlocks, sample: SampledTable, budget: Budget) {
        let Table { root, rel, .. } = *self;
        let by_groups = ranks::selectivity(blocks, root, rel, budget)
            .or_else(|| having::selectivity_above(blocks, root, rel, budget));
        let Some(GroupFilters { conditions, selectivity }) = by_groups else {
            return self.use_sample(blocks, sample, budget);
        };
        self.filters.retain(|filter| !conditions.iter().any(|condition| condition.equals(filter.expression())));
        self.use_sample(blocks, sample, budget);
        if selectivity < 1.0 {
            let rows = self.estimate.rows * selectivity;
            self.correct(Estimate::new(rows, CATALOG_SPREAD, Rows::UNBOUNDED, self.estimate.sources));
        }
    }

    /// Estimates a lateral `unnest`. Its elements are sampled only if something may depend on their values.
    fn estimate_unnest(&mut self, blocks: &dyn InnerBlocks, unnested: &Unnested, budget: Budget) {
        let rel = self.rel;
        let query = self.root.query();
        let is_grouped = !query.groupClause.is_null() || !query.distinctClause.is_null();
        let are_read = is_grouped || !self.filters.is_empty() || rel.has_eclass_joins || !rel.joininfo.is_null();
        let mut rows = unnested.rows_per_call * self.catalog_selectivity(&self.filters);
        if are_read && let Some(elements) = unnested.elements(budget) {
            self.use_sample(blocks, elements, budget);
            if let Some(Sampled { table, filtered, scale, .. }) = &self.sampled {
                let passing = filtered.selection.total(&table.weights) * table.growth;
                rows = scale * passing.max(rows.min(MEDIAN_UNSEEN * table.missable_rows()));
            }
        }
        self.all_rows = unnested.rows_per_call.max(1.0);
        self.rows_per_call = Rows::new(rows.min(1.0));
        self.estimate = Estimate::new(Rows::new(rows), CATALOG_SPREAD, Rows::UNBOUNDED, Sources::SYNOPSIS);
    }

    /// Replaces the estimate. Joins that are measured on the sample scale with it.
    fn correct(&mut self, estimate: Estimate) {
        if let Some(sampled) = &mut self.sampled {
            sampled.scale *= estimate.rows / self.estimate.rows;
        }
        self.estimate = estimate;
    }
}
