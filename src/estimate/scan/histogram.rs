//! Corrects a count of few sampled rows by the columns' histograms.

use crate::pg::optimizer::Clause;
use crate::sampling::{SampledTable, rarest_column};
use cardinal_core::estimate::MEDIAN_UNSEEN;
use cardinal_core::estimate::Selection;

/// With this many passing rows a sample is within a fifth or so, and no histogram is loaded.
const ENOUGH_HITS: usize = 30;

/// The rows that pass `clauses` and how many times too low that may be, if a histogram knows better than `selection`.
///
/// `share` gives the catalog's selectivity of some of the clauses.
pub fn count(
    table: &SampledTable,
    selection: &Selection,
    clauses: &[Clause],
    share: impl Fn(&[Clause]) -> f64,
) -> Option<(f64, f64)> {
    let hits = (!table.is_whole()).then(|| selection.count()).filter(|&hits| hits < ENOUGH_HITS)? as f64;
    let (guess, others) = rarest_column(table, clauses)?;
    let (sampled, weight) = (selection.total(&table.weights) * table.growth, table.rows() / table.sample_rows() as f64);
    let (rows, high) = if others.is_empty() {
        let blend = guess.blended(if selection.is_certain() { hits } else { 0.0 }, sampled, weight);
        (blend.rows, blend.high())
    } else if hits > 0.0 {
        // Only the sample knows how columns go together, but no more rows pass all filters than pass some.
        (sampled > guess.high()).then(|| (guess.rows.max(hits), guess.high()))?
    } else {
        // A sample would probably have caught more rows than one of its own stands for.
        ((guess.rows * share(&others)).min(MEDIAN_UNSEEN * weight), guess.high().min(3.0 * weight))
    };
    // A value that neither has seen may be among the rows that came since.
    let new_rows = if hits > 0.0 { 0.0 } else { table.rows() * (1.0 - 1.0 / table.growth).max(0.0) };
    let rows = if new_rows > 0.0 { rows.max(new_rows.min(table.rows() * share(clauses))) } else { rows }.max(1.0);
    Some((rows, (high + 0.1 * new_rows) / rows))
}
