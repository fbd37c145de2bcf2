//! The histogram fallback: corrects a count of few sampled rows by the columns' histograms.

use super::filters::{MOST_UNSEEN, NEW_ROWS_PASSING, RowCount};
use crate::pg::optimizer::Clause;
use crate::sampling::{SampledTable, rarest_column};
use cardinal_core::estimate::{MEDIAN_UNSEEN, Selection};

/// With this many passing rows a sample is within a fifth or so, and no histogram is loaded.
const ENOUGH_HITS: usize = 30;

/// The rows that pass `clauses`, if a histogram knows better than `selection`.
///
/// `selectivity` gives the catalog's selectivity of some of the clauses.
pub fn count(
    table: &SampledTable,
    selection: &Selection,
    clauses: &[Clause],
    selectivity: impl Fn(&[Clause]) -> f64,
) -> Option<RowCount> {
    if table.is_whole() {
        return None;
    }
    let hits = selection.count();
    if hits >= ENOUGH_HITS {
        return None;
    }
    let hits = hits as f64;
    let (guess, others) = rarest_column(table, clauses)?;
    let sampled = selection.total(&table.weights) * table.growth;
    let weight = table.rows() / table.sample_rows() as f64;
    let (mut rows, high) = if others.is_empty() {
        let blend = guess.blended(if selection.is_certain() { hits } else { 0.0 }, sampled, weight);
        (blend.rows, blend.high())
    } else if hits > 0.0 {
        // Only the sample knows how columns go together, but no more rows pass all filters than pass some.
        if sampled <= guess.high() {
            return None;
        }
        (guess.rows.max(hits), guess.high())
    } else {
        // A sample would probably have caught more rows than one of its own stands for.
        ((guess.rows * selectivity(&others)).min(MEDIAN_UNSEEN * weight), guess.high().min(MOST_UNSEEN * weight))
    };
    // A value that neither has seen may be among the rows that came since.
    let new_rows = if hits > 0.0 { 0.0 } else { table.new_rows() };
    if new_rows > 0.0 {
        rows = rows.max(new_rows.min(table.rows() * selectivity(clauses)));
    }
    let rows = rows.max(1.0);
    Some(RowCount { rows, spread: (high + NEW_ROWS_PASSING * new_rows) / rows })
}
