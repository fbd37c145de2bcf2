//! Corrects a table's estimate by an index, where few sampled rows pass or many rows are new.

use super::table::Table;
use crate::sampling::{Budget, Counted, FilterProbe, Filtered, SampledTable};
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, STALE_ROWS, Sources};

/// With fewer sampled rows than this passing, the count may easily be off by a factor of two.
const FEW_HITS: usize = 8;

impl Table {
    /// Counts the filters' rows in an index, if the sample is too thin to tell, or lacks many `new_rows`.
    pub(super) fn probe_index(
        &mut self,
        table: &SampledTable,
        filtered: &Filtered,
        new_rows: Option<f64>,
        budget: Budget,
    ) -> Option<(FilterProbe, Counted)> {
        let is_stale = new_rows.is_some();
        let is_thin = !table.is_whole() && filtered.selection.count() < FEW_HITS;
        // One rare value of one table gets the same plan whatever its count.
        let matters = self.is_joined() || self.filters.iter().any(|filter| filter.mergeopfamilies.is_null());
        let probe = (is_stale || (is_thin && matters)).then(|| FilterProbe::choose(table, &self.filters))??;
        // An index that narrows little would only repeat what the sample says, less precisely.
        let (expected, ..) = filtered.subset(table, &probe.answered);
        (is_stale || expected.count() < 10 * FEW_HITS).then_some(())?;
        let counted = probe.count(table, budget)?;
        let (mut rows, mut spread) = (counted.rows() * self.catalog_share(&probe.untested), counted.spread());
        if counted.is_cut {
            // The truth lies between what was counted and all that could be new.
            let (least, most) = (
                rows.max(self.estimate.rows.get()),
                self.estimate.rows.get() + new_rows.unwrap_or(0.0) * rows / counted.entries as f64,
            );
            rows = (least * most).sqrt().max(least);
            spread = most / rows;
        }
        self.estimate = Estimate::new(Rows::new(rows), spread, Rows::UNBOUNDED, Sources::INDEX);
        self.estimate.high += STALE_ROWS;
        Some((probe, counted))
    }
}
