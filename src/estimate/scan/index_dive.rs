//! Corrects a table's estimate by an index, where few sampled rows pass or many rows are new.

use super::table::Table;
use crate::pg::optimizer::Clause;
use crate::sampling::{Budget, DiveCount, Filtered, IndexDive, SampledTable};
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, STALE_ROWS, Sources};

/// With fewer sampled rows than this passing, the count may easily be off by a factor of two.
const FEW_HITS: usize = 8;

/// An index that leaves this many sampled rows would only repeat what the sample says, less precisely.
const MANY_HITS: usize = 10 * FEW_HITS;

/// The index that a table's filtered rows were counted in, and what was found there.
pub struct Dive {
    pub search: IndexDive,
    pub count: DiveCount,
}

impl Dive {
    /// Whether the index was searched by these filters and no others.
    pub(super) fn answers_exactly(&self, clauses: &[Clause]) -> bool {
        let answered = &self.search.answered;
        answered.len() == clauses.len() && answered.iter().all(|clause| clauses.contains(clause))
    }
}

impl Table {
    /// Counts the filters' rows in an index, if the sample is too thin to tell, or lacks many new rows.
    pub(super) fn dive_into_index(
        &mut self,
        table: &SampledTable,
        filtered: &Filtered,
        is_stale: bool,
        budget: Budget,
    ) -> Option<Dive> {
        let is_exact = table.is_whole() && filtered.selection.is_certain();
        let is_thin = !is_exact && filtered.selection.hits() < FEW_HITS;
        // One rare value of one table gets the same plan whatever its count.
        let matters = self.is_joined() || self.filters.iter().any(|filter| filter.mergeopfamilies.is_null());
        let is_worthwhile = is_stale || (is_thin && matters);
        if !is_worthwhile {
            return None;
        }
        let search = IndexDive::choose(table, &self.filters)?;
        if !is_stale && search.is_by_btree() && filtered.subset(table, &search.answered).hits() >= MANY_HITS as f64 {
            return None;
        }
        let count = search.count(table, budget)?;
        let mut rows = count.rows() * self.catalog_selectivity(&search.untested);
        let mut spread = count.spread();
        if count.is_cut {
            // The truth lies between what was counted and all that could be new.
            let new_rows = if is_stale { table.new_rows() } else { 0.0 };
            let least = rows.max(self.estimate.rows.get());
            let most = self.estimate.rows.get() + new_rows * rows / count.entries as f64;
            rows = (least * most).sqrt().max(least);
            spread = most / rows;
        }
        self.estimate = Estimate::new(Rows::new(rows), spread, Rows::UNBOUNDED, Sources::INDEX);
        self.estimate.high += STALE_ROWS;
        Some(Dive { search, count })
    }
}
