//! One relation's rows after its own filters, from the best source that can tell.

use super::{staleness, subplans, subquery};
use crate::estimate::InnerBlocks;
use crate::estimate::groups::{having, ranks};
use crate::pg::allowance;
use crate::pg::optimizer::{Clause, Index, Rel, Root, stock_selectivity};
use crate::sampling::{Budget, Counted, FilterProbe, Filtered, Joined, SampledTable, Unnested};
use crate::settings::{self, Estimator};
use crate::stats::catalog;
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, MEDIAN_UNSEEN, STALE_ROWS, Sample, Selection, Sources};
use once_cell::unsync::OnceCell;
use pgrx::pg_sys;
use std::cell::RefCell;
use std::rc::Rc;

/// How far off one filter may be when only the catalog has judged it.
const CATALOG_SPREAD: f64 = 2.0;

/// Fewer new rows than this cannot make a plan much worse.
const MANY_NEW_ROWS: f64 = 500.0;

pub struct Table {
    pub root: Root,
    pub rel: Rel,
    pub filters: Vec<Clause>,
    pub estimate: Estimate,
    pub all_rows: f64,
    /// A lateral function's rows per call, if that is less than the one row of any estimate; else 1.
    pub fraction: f64,
    pub stock_rows: f64,
    pub sampled: Option<Sampled>,
    counted: RefCell<Vec<(Vec<Clause>, f64)>>,
}

pub struct Sampled {
    pub table: SampledTable,
    pub filtered: Filtered,
    /// The index that the filters' rows were counted in, and what was found there.
    pub probed: Option<(FilterProbe, Counted)>,
    /// The share that passes the filters which the sample cannot run.
    untested_share: f64,
    sample: OnceCell<Option<Rc<Sample>>>,
}

/// What evaluating an expression on a sample may cost, for a query that is expected to cost `cost`.
pub fn expression_budget(cost: f64) -> Budget {
    /// About a tenth of the query's time, and enough for a few thousand simple values in any case.
    const OPERATORS_PER_COST: f64 = 30.0;
    Budget((cost * OPERATORS_PER_COST).clamp(12_000.0, 2_000_000.0))
}

/// Whether the filters give a value for every column of a unique index.
pub fn is_unique_lookup(rel: Rel) -> bool {
    let filters = rel.filters();
    let fixes = |index: Index, at: usize| {
        let Some(key) = index.key_column(at) else { return false };
        filters
            .iter()
            .filter(|filter| !filter.mergeopfamilies.is_null())
            .filter_map(|filter| Some((filter, filter.expression().comparison()?)))
            .any(|(filter, equality)| {
                let column = if filter.right_relids.is_null() { equality.left } else { equality.right };
                (filter.left_relids.is_null() || filter.right_relids.is_null())
                    && column.column().is_some_and(|var| (var.varno as u32, var.varattno) == (rel.relid, key.column))
            })
    };
    !filters.is_empty()
        && rel.indexes().into_iter().any(|index| {
            index.unique
                && (index.indpred.is_null() || index.predOK)
                && (0..index.nkeycolumns as usize).all(|at| fixes(index, at))
        })
}

impl Table {
    /// With a `budget`, the table's sample is used if there is one.
    pub fn new(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Option<Budget>) -> Table {
        let filters: Vec<Clause> = rel.filters().into_iter().filter(|filter| !filter.pseudoconstant).collect();
        let spread = CATALOG_SPREAD.powi(filters.len().min(3) as i32);
        let estimate =
            Estimate::new(Rows::new(rel.rows), spread.max(CATALOG_SPREAD), Rows::UNBOUNDED, Sources::POSTGRES);
        let mut table = Table {
            root,
            rel,
            filters,
            estimate,
            all_rows: rel.tuples.max(rel.rows),
            fraction: 1.0,
            stock_rows: rel.rows,
            sampled: None,
            counted: RefCell::default(),
        };
        let entry = root.entry(rel);
        let is_table = entry.rtekind == pg_sys::RTEKind::RTE_RELATION && entry.tablesample.is_null();
        if rel.is_empty() || settings::ESTIMATOR.get() == Estimator::Postgres {
            return table;
        }
        let may_sample = !allowance::is_spent() && settings::ESTIMATOR.get() == Estimator::Synopsis;
        let budget = budget.filter(|_| may_sample);
        if !is_table {
            if subquery::is_union(root, rel) {
                // Its arms have the filters, and have been estimated.
                table.filters.clear();
                table.estimate = Estimate::new(
                    Rows::new(subquery::union_rows(root, rel)),
                    spread,
                    Rows::UNBOUNDED,
                    Sources::CATALOG,
                );
            }
            budget.into_iter().for_each(|budget| table.look_into(blocks, budget));
            return table;
        }
        let sampled = budget.and_then(|budget| Some((SampledTable::open(root, rel, budget)?, budget)));
        if let Some((sampled, budget)) = sampled {
            table.use_sample(blocks, sampled, budget);
        } else if entry.inh {
            // Each child has been estimated on its own.
            let leaves = root.leaves(rel);
            table.estimate = Estimate::new(
                leaves.iter().map(|leaf| Rows::new(leaf.rows)).sum(),
                spread,
                Rows::UNBOUNDED,
                Sources::CATALOG,
            );
            table.all_rows = leaves.iter().map(|leaf| leaf.tuples).sum::<f64>().max(table.estimate.rows.get());
        } else if rel.fdwroutine.is_null() {
            table.estimate = Estimate::new(
                Rows::new(rel.tuples * table.catalog_share(&table.filters)),
                spread,
                Rows::UNBOUNDED,
                Sources::CATALOG,
            );
        }
        if is_unique_lookup(rel) {
            table.estimate = Estimate::new(Rows::ONE, 1.0, Rows::ONE, Sources::UNIQUE_KEY);
        }
        table
    }

    /// Prefers the rows that an earlier execution has seen.
    pub fn with_feedback(mut self, learner: Option<&crate::feedback::Learner>) -> Table {
        if let Some(rows) = learner.and_then(|learner| learner.rows(self.root, self.rel, self.estimate.rows.get())) {
            self.correct(Estimate::new(Rows::new(rows), 1.0, Rows::UNBOUNDED, Sources::FEEDBACK));
            let is_read_whole = self.filters.is_empty() && self.rel.rtekind != pg_sys::RTEKind::RTE_RELATION;
            self.fraction = 1.0;
            self.all_rows = if is_read_whole { self.estimate.rows.get() } else { self.all_rows.max(rows) };
        }
        self
    }

    pub(super) fn is_joined(&self) -> bool {
        self.rel.has_eclass_joins || !self.rel.joininfo.is_null() || self.root.base_rels().len() > 1
    }

    pub(super) fn catalog_share(&self, clauses: &[Clause]) -> f64 {
        match settings::ESTIMATOR.get() {
            _ if clauses.is_empty() => 1.0,
            Estimator::Postgres => stock_selectivity(self.root, self.rel, clauses),
            _ => catalog::filter_selectivity(self.root, self.rel, clauses).get(),
        }
    }

    /// Estimates a relation that is no table from what it is made of.
    fn look_into(&mut self, blocks: &dyn InnerBlocks, budget: Budget) {
        let (root, rel) = (self.root, self.rel);
        if let Some(unnested) = Unnested::of(root, rel, budget) {
            return self.unpack(blocks, &unnested, budget);
        }
        let Some(sampled) = subquery::sample(blocks, root, rel, budget) else { return };
        let by_groups =
            ranks::share(blocks, root, rel, budget).or_else(|| having::share_above(blocks, root, rel, budget));
        let (share, covered) = by_groups.unwrap_or((1.0, Vec::new()));
        self.filters.retain(|filter| !covered.iter().any(|condition| condition.equals(filter.expression())));
        self.use_sample(blocks, sampled, budget);
        if share < 1.0 {
            self.correct(Estimate::new(
                self.estimate.rows * share,
                CATALOG_SPREAD,
                Rows::UNBOUNDED,
                self.estimate.sources,
            ));
        }
    }

    /// Estimates a lateral `unnest`. Its elements are sampled only if something may depend on their values.
    fn unpack(&mut self, blocks: &dyn InnerBlocks, unnested: &Unnested, budget: Budget) {
        let (rel, query) = (self.rel, self.root.query());
        let is_grouped = !query.groupClause.is_null() || !query.distinctClause.is_null();
        let are_read = is_grouped || !self.filters.is_empty() || rel.has_eclass_joins || !rel.joininfo.is_null();
        let mut rows = unnested.rows_per_call * self.catalog_share(&self.filters);
        if let Some(elements) = are_read.then(|| unnested.elements(budget)).flatten() {
            self.use_sample(blocks, elements, budget);
            if let Some(Sampled { table, filtered, untested_share, .. }) = &self.sampled {
                let passing = filtered.selection.total(&table.weights) * table.growth;
                rows = untested_share * passing.max(rows.min(MEDIAN_UNSEEN * table.missable_rows()));
            }
        }
        (self.all_rows, self.fraction) = (unnested.rows_per_call.max(1.0), rows.min(1.0));
        self.estimate = Estimate::new(Rows::new(rows), CATALOG_SPREAD, Rows::UNBOUNDED, Sources::SYNOPSIS);
    }

    /// Replaces the estimate. Joins that are measured on the sample scale with it.
    fn correct(&mut self, estimate: Estimate) {
        self.sampled.iter_mut().for_each(|sampled| sampled.untested_share *= estimate.rows / self.estimate.rows);
        self.estimate = estimate;
    }

    fn use_sample(&mut self, blocks: &dyn InnerBlocks, table: SampledTable, budget: Budget) {
        let mut filtered = Filtered::new(&table, &self.filters, budget);
        // A new tenant's name leads to many rows elsewhere.
        if let Some(now) = (self.is_joined() && filtered.selection.count() == 0).then(|| table.reread()).flatten() {
            return self.use_sample(blocks, now, budget);
        }
        subplans::apply(blocks, &table, &mut filtered, budget);
        // A filter that cannot be run is often a comparison with a parameter, for which the server's defaults are wiser.
        let untested_share = if filtered.skipped.is_empty() { 1.0 } else { self.catalog_share(&filtered.skipped) };
        self.all_rows = table.rows();
        let tested: Vec<Clause> =
            self.filters.iter().copied().filter(|filter| !filtered.skipped.contains(filter)).collect();
        let rare = self.count_rare(&table, &filtered.selection, &tested);
        let (rows, spread) = match rare {
            _ if tested.is_empty() => (self.all_rows, 1.0),
            Some(rare) => rare,
            None => self.count(&table, &filtered.selection, &tested),
        };
        let spread = spread * CATALOG_SPREAD.powi(filtered.skipped.len().min(3) as i32);
        let sources = if filtered.skipped.is_empty() { table.source } else { table.source | Sources::CATALOG };
        let sources = if rare.is_some() { sources | Sources::HISTOGRAM } else { sources };
        self.estimate = Estimate::new(Rows::new(rows * untested_share), spread, Rows::UNBOUNDED, sources);
        // Even a count of the whole table is of the past.
        self.estimate.high += STALE_ROWS;
        if table.source == Sources::PAGE_SAMPLE {
            // A table that was never analyzed is often still being filled, and the plan may be kept.
            self.estimate.high = self.estimate.high.max(Rows::new(self.stock_rows).min(self.estimate.rows * 20.0));
        }
        let by_sample = self.estimate.rows.get();
        let new_rows = table.new_rows();
        let is_stale = new_rows >= by_sample.min(table.rows() / 2.0).max(MANY_NEW_ROWS);
        let probed = self.probe_index(&table, &filtered, is_stale.then_some(new_rows), budget);
        if probed.as_ref().is_none_or(|(_, counted)| counted.is_cut) {
            let old_rows = || filtered.selection.total(&table.weights);
            let grown = || {
                (is_stale && !tested.is_empty())
                    .then(|| staleness::after_growth(&table, &tested, old_rows(), budget))?
            };
            if let Some(recount) = staleness::after_changes(&table, &tested, rows, budget).or_else(grown) {
                let sources = sources | Sources::PAGE_SAMPLE;
                self.estimate =
                    Estimate::new(Rows::new(recount.rows * untested_share), CATALOG_SPREAD, Rows::UNBOUNDED, sources);
                self.estimate.high += Rows::new(recount.all_rows.sqrt());
                self.all_rows = recount.all_rows;
            }
        }
        // Joins that are measured on the sample scale with what the index or the pages say.
        let untested_share = untested_share * self.estimate.rows.get() / by_sample;
        // A histogram only scales them down: the rows that the sample missed may join less than those that it has.
        let sampled_rows = rare.map(|_| filtered.selection.total(&table.weights) * table.growth);
        let by_histogram = sampled_rows.filter(|&sampled| sampled > 0.0).map_or(1.0, |sampled| rows / sampled);
        let untested_share = untested_share * if probed.is_some() { by_histogram } else { by_histogram.min(1.0) };
        self.sampled = Some(Sampled { table, filtered, probed, untested_share, sample: OnceCell::new() });
    }

    fn count_rare(&self, table: &SampledTable, selection: &Selection, clauses: &[Clause]) -> Option<(f64, f64)> {
        super::histogram::count(table, selection, clauses, |clauses| self.catalog_share(clauses))
    }

    /// The rows that a selection stands for, and how many times too low that may be.
    fn count(&self, table: &SampledTable, selection: &Selection, clauses: &[Clause]) -> (f64, f64) {
        let (hits, rows) = (selection.count() as f64, selection.total(&table.weights) * table.growth);
        let new_rows = table.new_rows();
        if hits > 0.0 {
            let is_exact = table.is_whole() && selection.is_certain();
            return (rows, if is_exact { 1.0 } else { 1.0 + 2.0 / hits.min(rows).max(0.5).sqrt() });
        }
        // No sampled row passes. A sample would probably have caught more rows than one of its own stands for.
        let missable = table.missable_rows();
        let rows = (table.rows() * self.catalog_share(clauses)).min(MEDIAN_UNSEEN * missable + new_rows).max(1.0);
        (rows, (3.0 * missable + 0.1 * new_rows) / rows)
    }

    /// The rows that pass some of the filters.
    pub fn rows_passing(&self, clauses: &[Clause]) -> f64 {
        if clauses.is_empty() {
            return self.all_rows;
        }
        if self.filters.iter().all(|filter| clauses.contains(filter)) {
            return self.estimate.rows.get();
        }
        if let Some((_, rows)) = self.counted.borrow().iter().find(|(known, _)| known == clauses) {
            return *rows;
        }
        let rows = match &self.sampled {
            Some(Sampled { probed: Some((probe, counted)), .. })
                if probe.answered.len() == clauses.len()
                    && probe.answered.iter().all(|clause| clauses.contains(clause)) =>
            {
                counted.entries as f64
            }
            Some(Sampled { table, filtered, .. }) => {
                let (selection, share, untested) = filtered.subset(table, clauses);
                let rare = (share == 1.0 && untested.is_empty()).then(|| self.count_rare(table, &selection, clauses));
                let (rows, _) = rare.flatten().unwrap_or_else(|| self.count(table, &selection, clauses));
                rows * share * self.catalog_share(&untested)
            }
            None => self.all_rows * self.catalog_share(clauses),
        };
        let rows = rows.max(self.estimate.rows.get());
        self.counted.borrow_mut().push((clauses.to_vec(), rows));
        rows
    }

    /// The passing rows of its last pages, if most that pass are newer than its sample.
    pub fn newest(&self, budget: Budget) -> Option<Joined> {
        let Sampled { table, filtered, .. } = self.sampled.as_ref()?;
        let old_rows = || filtered.selection.total(&table.weights) * table.growth;
        (table.new_rows() >= MANY_NEW_ROWS && self.estimate.rows.get() > 2.0 * old_rows() + 1.0).then_some(())?;
        staleness::passing_new_rows(table, &self.filters, budget)
    }

    /// The sampled rows that pass, if there are any.
    pub fn sample(&self) -> Option<Rc<Sample>> {
        let Sampled { table, filtered, untested_share, sample, .. } = self.sampled.as_ref()?;
        let make =
            || filtered.selection.to_sample(table.weights.clone(), table.is_whole(), *untested_share, table.growth);
        sample.get_or_init(|| Some(Rc::new(make())).filter(|sample| !sample.rows.is_empty())).clone()
    }
}
