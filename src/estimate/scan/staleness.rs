//! The staleness correction: reads a few of a table's pages, where rows have come or gone since `ANALYZE` and no index
//! tells.
//!
//! Pages hold runs of similar rows, so a page sample is only believed where it differs by more than one of its pages
//! stands for.

use crate::pg::optimizer::Clause;
use crate::sampling::{Budget, Filtered, Joined, PageSample, SampledTable};

/// With this fraction of a table's rows deleted or replaced, its sample may mislead. Autovacuum acts well before.
const MUCH_CHANGE: f64 = 0.3;

/// A cheaper query than one with a budget of this many pages cannot pay for a look at dead rows.
const MIN_PAGES: u32 = 9;

pub struct Recount {
    /// The rows that pass the filters, and all rows.
    pub rows: f64,
    pub all_rows: f64,
}

/// The rows of a page sample that pass the filters, if it can run them.
fn passing(pages: &PageSample, filters: &[Clause], budget: Budget) -> Option<f64> {
    let Some(table) = &pages.table else { return Some(0.0) };
    let filtered = Filtered::new(table, filters, budget);
    filtered.skipped.is_empty().then(|| filtered.selection.total(&table.weights))
}

/// A sample of the rows at the table's end that pass the filters, for counting their groups.
pub fn passing_new_rows(table: &SampledTable, filters: &[Clause], budget: Budget) -> Option<Joined> {
    let new = table.page_sample(true, budget.pages())?.table?;
    let passing = Filtered::new(&new, filters, budget).selection.to_sample(new.weights.clone(), false, 1.0, 1.0);
    let joined = Joined { table: new, rows: passing.rows.clone(), counts: passing.pass.clone(), lookups: Vec::new() };
    (!joined.rows.is_empty()).then_some(joined)
}

/// Samples the whole table anew, if much of it has been deleted or updated.
pub fn after_changes(table: &SampledTable, filters: &[Clause], rows: f64, budget: Budget) -> Option<Recount> {
    // Fewer dead rows may still be most of those that the filters want, if the pages can show as few as that.
    let wanted = rows / table.rows() / 2.0;
    let enough = if wanted * f64::from(budget.pages()) > 0.5 { wanted.min(MUCH_CHANGE) } else { MUCH_CHANGE };
    let has_changed = || table.growth < 1.0 - MUCH_CHANGE || table.dead_fraction().is_some_and(|dead| dead > enough);
    if budget.pages() < MIN_PAGES || !has_changed() {
        return None;
    }
    let pages = table.page_sample(false, budget.pages())?;
    let stretch = table.rows() * pages.fraction_per_page;
    // No live row may have been met, but some can lie between the pages.
    let live = pages.table.as_ref().map_or(stretch.sqrt(), SampledTable::rows);
    let all_rows = if live < (1.0 - MUCH_CHANGE) * table.rows() { live } else { table.rows() };
    let expected = rows * all_rows / table.rows();
    let found = passing(&pages, filters, budget)?;
    let differs = (found - expected).abs() > stretch && found.max(expected) > 2.0 * found.min(expected);
    (differs || all_rows < table.rows()).then_some(Recount { rows: if differs { found } else { expected }, all_rows })
}

/// Adds what the pages at the table's end hold to the `old_rows` that passed at `ANALYZE`.
pub fn after_growth(table: &SampledTable, filters: &[Clause], old_rows: f64, budget: Budget) -> Option<Recount> {
    let pages = table.page_sample(true, budget.pages() / 2)?;
    let found = passing(&pages, filters, budget)?;
    let new_rows = pages.table.as_ref()?.rows();
    let expected = old_rows * new_rows * table.growth / table.rows();
    let differs = (found - expected).abs() > 2.0 * new_rows * pages.fraction_per_page;
    differs.then(|| Recount { rows: old_rows + found, all_rows: table.rows() })
}
