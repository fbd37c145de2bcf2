//! Counts the rows that pass a relation's filters on its sample.
//!
//! If 12 of 10,000 sampled rows pass, in a table of a million, that gives 1,200 rows. They may be too few by a factor of
//! 1 + 2 / √12, or 1.6.

use super::index_dive::Dive;
use super::table::{CATALOG_SPREAD, Table, catalog_spread};
use super::{histogram, staleness, subplans};
use crate::estimate::InnerBlocks;
use crate::pg::lookup;
use crate::pg::nodes::Node;
use crate::pg::optimizer::Clause;
use crate::sampling::{Budget, Filtered, Joined, SampledTable};
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, MEDIAN_UNSEEN, STALE_ROWS, Sample, Selection, Sources};
use pgrx::pg_sys::Oid;
use std::cell::OnceCell;
use std::rc::Rc;

/// Fewer new rows than this cannot make a plan much worse.
const MANY_NEW_ROWS: f64 = 500.0;

/// A sample misses a value only one time in twenty when it has this many times the rows that a sampled row stands for.
pub(super) const MOST_UNSEEN: f64 = 3.0;

/// At worst, this fraction of the rows added since `ANALYZE` is taken to pass a filter that no older row passes.
pub(super) const NEW_ROWS_PASSING: f64 = 0.1;

/// A table that was never analyzed is often still being filled, and the plan may be kept until it is this much larger.
const UNANALYZED_GROWTH: f64 = 20.0;

pub struct Sampled {
    pub table: SampledTable,
    pub filtered: Filtered,
    pub dive: Option<Dive>,
    /// What joins that are measured on the sample are multiplied by: the selectivity of the filters that it cannot run,
    /// and each correction of its count.
    pub(super) scale: f64,
    sample: OnceCell<Option<Rc<Sample>>>,
}

#[derive(Clone, Copy)]
pub(super) struct RowCount {
    pub rows: f64,
    /// How many times too low that may be.
    pub spread: f64,
}

impl Table {
    /// Runs the filters on a sample, and corrects the count where few rows pass or the sample is old.
    pub(super) fn use_sample(&mut self, blocks: &dyn InnerBlocks, table: SampledTable, budget: Budget) {
        let open: Vec<Clause> = self.filters.iter().copied().filter(|&filter| !table.has_passed(filter)).collect();
        let mut filtered = Filtered::new(&table, &open, budget);
        // A new tenant's name leads to many rows elsewhere.
        if self.is_joined()
            && filtered.selection.count() == 0
            && let Some(current) = table.reread()
        {
            return self.use_sample(blocks, current, budget);
        }
        subplans::apply(blocks, &table, &mut filtered, budget);
        // A filter that cannot be run is often a comparison with a parameter, for which the server's defaults are wiser.
        let untested_selectivity = self.catalog_selectivity(&filtered.skipped);
        let tested: Vec<Clause> = open.into_iter().filter(|filter| !filtered.skipped.contains(filter)).collect();

        self.all_rows = table.rows() / table.shown;
        // If no row passed before the budget ran out, the sample gives only a ceiling. The catalog knows an array's elements.
        let tests_array = |filter: &Clause| {
            filter.expression().columns().iter().any(|var| lookup::get_element_type(var.vartype) != Oid::INVALID)
        };
        let ceiling =
            (tested.iter().any(tests_array) && !filtered.selection.is_certain() && filtered.selection.hits() == 0)
                .then(|| {
                    let ceiling = filtered.selection.total(&table.weights) * table.growth;
                    let by_catalog = (table.rows() * self.catalog_selectivity(&tested)).max(1.0);
                    filtered.selection.limit_untested(&table.weights, (ceiling * by_catalog).sqrt() / table.growth);
                    Rows::new(ceiling)
                });
        let by_histogram = self.count_in_histograms(&table, &filtered.selection, &tested);
        let count = match by_histogram {
            _ if tested.is_empty() => RowCount { rows: table.rows(), spread: 1.0 },
            Some(count) => count,
            None => self.count_in_sample(&table, &filtered.selection, &tested),
        };
        let mut sources = table.source;
        if !filtered.skipped.is_empty() {
            sources |= Sources::CATALOG;
        }
        if by_histogram.is_some() {
            sources |= Sources::HISTOGRAM;
        }
        let spread = count.spread * catalog_spread(filtered.skipped.len());
        self.estimate = Estimate::new(Rows::new(count.rows * untested_selectivity), spread, Rows::UNBOUNDED, sources);
        self.allow_for_growth(&table);
        self.estimate.high = self.estimate.high.max(ceiling.unwrap_or_default());
        let mut uncorrected = self.estimate.rows.get();

        // An index knows the table as it is. Failing that, a few of its pages do.
        let is_stale = table.new_rows() >= uncorrected.min(table.rows() / 2.0).max(MANY_NEW_ROWS);
        let dive = self.dive_into_index(&table, &filtered, is_stale, budget);
        if dive.is_some() && by_histogram.is_none() && !filtered.selection.is_certain() {
            let before = filtered.selection.total(&table.weights);
            filtered.selection.limit_untested(&table.weights, before * self.estimate.rows.get() / uncorrected);
            uncorrected =
                (uncorrected * filtered.selection.total(&table.weights) / before.max(f64::MIN_POSITIVE)).max(1.0);
        }
        if dive.as_ref().is_none_or(|dive| dive.count.is_cut) {
            let mut recount = staleness::after_changes(&table, &tested, count.rows, budget);
            if recount.is_none() && is_stale && !tested.is_empty() {
                recount = staleness::after_growth(&table, &tested, filtered.selection.total(&table.weights), budget);
            }
            if let Some(recount) = recount {
                let rows = Rows::new(recount.rows * untested_selectivity);
                self.estimate = Estimate::new(rows, CATALOG_SPREAD, Rows::UNBOUNDED, sources | Sources::PAGE_SAMPLE);
                self.estimate.high += Rows::new(recount.all_rows.sqrt());
                self.all_rows = recount.all_rows;
            }
        }

        // Joins that are measured on the sample scale with what the index or the pages say.
        let mut scale = untested_selectivity * self.estimate.rows.get() / uncorrected;
        if by_histogram.is_some() {
            let correction = correction_of_sample(&table, &filtered.selection, count.rows);
            // A histogram only scales them down: the rows that the sample missed may join less than those that it has.
            scale *= if dive.is_some() { correction } else { correction.min(1.0) };
        }
        self.sampled = Some(Sampled { table, filtered, dive, scale, sample: OnceCell::new() });
    }

    /// Raises the high estimate: even a count of the whole table is of the past.
    fn allow_for_growth(&mut self, table: &SampledTable) {
        self.estimate.high += STALE_ROWS;
        if table.source.contains(Sources::PAGE_SAMPLE) {
            let filled = Rows::new(self.stock_rows).min(self.estimate.rows * UNANALYZED_GROWTH);
            self.estimate.high = self.estimate.high.max(filled);
        }
    }

    fn count_in_histograms(&self, table: &SampledTable, selection: &Selection, clauses: &[Clause]) -> Option<RowCount> {
        histogram::count(table, selection, clauses, |clauses| self.catalog_selectivity(clauses))
    }

    /// The rows that a selection stands for.
    fn count_in_sample(&self, table: &SampledTable, selection: &Selection, clauses: &[Clause]) -> RowCount {
        let hits = selection.count() as f64;
        if hits > 0.0 {
            let rows = selection.total(&table.weights) * table.growth;
            let is_exact = table.is_whole() && selection.is_certain();
            // Two standard errors of a count.
            let spread = if is_exact { 1.0 } else { 1.0 + 2.0 / hits.min(rows).max(0.5).sqrt() };
            return RowCount { rows, spread };
        }
        // No sampled row passes. A sample would probably have caught more rows than one of its own stands for.
        let missable = table.missable_rows();
        let by_catalog = table.rows() * self.catalog_selectivity(clauses);
        let rows = by_catalog.min(MEDIAN_UNSEEN * missable + table.new_rows()).max(1.0);
        RowCount { rows, spread: (MOST_UNSEEN * missable + NEW_ROWS_PASSING * table.new_rows()) / rows }
    }

    /// The sampled rows that pass all filters.
    pub fn passing_rows(&self) -> Option<Joined> {
        let (sample, table) = (self.sample()?, self.sampled.as_ref()?.table.clone());
        Some(Joined { table, rows: sample.rows.clone(), counts: sample.pass.clone(), lookups: Vec::new() })
    }

    /// The values that these expressions have together in those rows, by a quick look.
    pub fn groups(&self, keys: &[Node]) -> Option<f64> {
        let grouped = self.passing_rows()?.groups(keys, self.estimate.rows.get(), false, Budget::for_cost(0.0))?;
        grouped.is_sound.then(|| grouped.tally.count().total())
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
        let rows = self.count_passing(clauses).max(self.estimate.rows.get());
        self.counted.borrow_mut().push((clauses.to_vec(), rows));
        rows
    }

    fn count_passing(&self, clauses: &[Clause]) -> f64 {
        let Some(Sampled { table, filtered, dive, .. }) = &self.sampled else {
            return self.all_rows * self.catalog_selectivity(clauses);
        };
        if let Some(dive) = dive
            && dive.answers_exactly(clauses)
        {
            return dive.count.entries as f64;
        }
        let (policy, clauses): (Vec<Clause>, Vec<Clause>) =
            clauses.iter().partition(|&&clause| table.has_passed(clause));
        // Without all of the policy, hidden rows pass too. They are taken to be like the others.
        let has_whole_policy = self.filters.iter().all(|&filter| !table.has_passed(filter) || policy.contains(&filter));
        let with_hidden =
            if has_whole_policy { 1.0 } else { (self.catalog_selectivity(&policy) / table.shown).max(1.0) };
        let (subset, clauses) = (filtered.subset(table, &clauses), &clauses[..]);
        let are_all_simple = subset.selectivity == 1.0 && subset.untested.is_empty();
        let by_histogram =
            if are_all_simple { self.count_in_histograms(table, &subset.selection, clauses) } else { None };
        let count = by_histogram.unwrap_or_else(|| self.count_in_sample(table, &subset.selection, clauses));
        count.rows * with_hidden * subset.selectivity * self.catalog_selectivity(&subset.untested)
    }

    /// The passing rows of its last pages, if most that pass are newer than its sample.
    pub fn newest(&self, budget: Budget) -> Option<Joined> {
        let Sampled { table, filtered, .. } = self.sampled.as_ref()?;
        let old_rows = || filtered.selection.total(&table.weights) * table.growth;
        let are_most_new = table.new_rows() >= MANY_NEW_ROWS && self.estimate.rows.get() > 2.0 * old_rows() + 1.0;
        if !are_most_new {
            return None;
        }
        staleness::passing_new_rows(table, &self.filters, budget)
    }

    /// Whether every filter has been run on every sampled row, and the table has not grown since.
    pub fn has_exact_sample(&self) -> bool {
        let is_exact = |it: &Sampled| {
            it.filtered.skipped.is_empty() && it.filtered.selection.is_certain() && it.table.growth <= 1.0
        };
        self.sampled.as_ref().is_some_and(is_exact)
    }

    /// The sampled rows that pass, if there are any.
    pub fn sample(&self) -> Option<Rc<Sample>> {
        let Sampled { table, filtered, scale, sample, .. } = self.sampled.as_ref()?;
        let make = || {
            let sample = filtered.selection.to_sample(table.weights.clone(), table.is_whole(), *scale, table.growth);
            (!sample.rows.is_empty()).then(|| Rc::new(sample))
        };
        sample.get_or_init(make).clone()
    }
}

/// How many times the rows that a selection stands for `rows` is; 1 if it is empty.
fn correction_of_sample(table: &SampledTable, selection: &Selection, rows: f64) -> f64 {
    let sampled = selection.total(&table.weights) * table.growth;
    if sampled > 0.0 { rows / sampled } else { 1.0 }
}
