//! Filters that few sampled rows pass, looked up in the columns' histograms.

use super::SampledTable;
use crate::pg::optimizer::Clause;
use crate::stats::synopsis::{Axis, Places};
use cardinal_core::histogram::HistogramEstimate;

fn rows_at(table: &SampledTable, wanted: &Places) -> Option<HistogramEstimate> {
    let histogram = table.histogram(wanted.column)?;
    let range = wanted.low..=wanted.high;
    let guess = match &wanted.listed {
        Some(places) => places.iter().filter(|it| range.contains(it)).map(|&it| histogram.equal(it)).sum(),
        None => histogram.between(range),
    };
    Some(guess.scaled(table.growth))
}

/// The rows that pass the filters on the column where the fewest do, and the filters that this leaves out.
pub fn rarest_column(table: &SampledTable, clauses: &[Clause]) -> Option<(HistogramEstimate, Vec<Clause>)> {
    let mut columns: Vec<(Places, Vec<Clause>)> = Vec::new();
    for &clause in clauses {
        let Some(wanted) = Places::of(table.root, table.rel, clause.expression(), Axis::new) else { continue };
        match columns.iter_mut().find(|(known, _)| known.column == wanted.column) {
            Some((known, used)) => {
                known.narrow(wanted);
                used.push(clause);
            }
            None => columns.push((wanted, vec![clause])),
        }
    }
    let guesses = columns.iter().filter_map(|(wanted, used)| Some((rows_at(table, wanted)?, used)));
    let (guess, used) = guesses.min_by(|a, b| a.0.rows.total_cmp(&b.0.rows))?;
    Some((guess, clauses.iter().copied().filter(|clause| !used.contains(clause)).collect()))
}
