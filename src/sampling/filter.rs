//! A table's filters, run on its sample: simple ones on dictionary codes first, then the rest on the rows that are left.

use super::evaluator::Evaluator;
use super::{Budget, Nullable, SampledTable, range};
use crate::pg::nodes::Node;
use crate::pg::optimizer::Clause;
use crate::pg::sandbox;
use crate::stats::synopsis::datum;
use cardinal_core::Verdict;
use cardinal_core::estimate::Selection;
use cardinal_core::synopsis::Column;
use pgrx::pg_sys::Datum;

/// What became of one filter.
enum FilterOutcome {
    /// The rows that pass it, whatever the other filters say.
    Rows(Selection),
    /// The fraction that passed, of the rows that the filters before it had left.
    Selectivity(f64),
}

pub struct Filtered {
    /// The rows that pass every filter that could be run.
    pub selection: Selection,
    outcomes: Vec<(Clause, FilterOutcome)>,
    /// The filters that could not.
    pub skipped: Vec<Clause>,
}

/// A code's value; `None` if it was not kept.
pub(super) fn value_of(column: &Column, code: usize) -> Option<Nullable<Datum>> {
    (code <= column.null_code()).then(|| (code < column.null_code()).then(|| datum(column, code)))
}

/// Narrows a selection by any pure expression: once per distinct value if it reads one column, else once per row.
fn evaluate(table: &SampledTable, filter: Node, before: &Selection, budget: Budget) -> Option<Selection> {
    let inputs = filter
        .pure_inputs()
        .filter(|inputs| !inputs.is_empty() && inputs.iter().all(|var| var.varno as u32 == table.rel.relid))?;
    if table.is_under_policy() && !filter.leaks_only_by_errors() {
        return None;
    }
    let columns: Vec<_> = inputs.iter().map(|&var| table.column_of(var)).collect::<Option<_>>()?;
    sandbox::run(|| {
        let mut evaluator = Evaluator::new(filter, &inputs, budget);
        let mut selection = before.clone();
        let mut test = |code_in: &dyn Fn(&Column) -> usize| {
            if !evaluator.can_afford(1) {
                return Verdict::Unknown;
            }
            for (input, column) in columns.iter().enumerate() {
                let Some(value) = value_of(column, code_in(column)) else { return Verdict::Unknown };
                // SAFETY: the synopsis has checked that the column still has the type that it was stored with.
                unsafe { evaluator.set(input, value) };
            }
            evaluator.test()
        };
        let tested = match &columns[..] {
            [column] => selection.keep_codes(column, &mut |code| test(&|_| code)),
            _ => selection.keep_rows(|row| test(&|column| column.codes.get(row))),
        };
        tested.then_some(selection)
    })?
}

/// The sampled rows that pass one condition, if it can be run.
pub fn select(table: &SampledTable, filter: Node, budget: Budget) -> Option<Selection> {
    select_folded(table, sandbox::run(|| filter.folded(table.root))?, budget)
}

pub(super) fn select_folded(table: &SampledTable, filter: Node, budget: Budget) -> Option<Selection> {
    range::select(table, filter).or_else(|| evaluate(table, filter, &Selection::all(table.sample_rows()), budget))
}

impl Filtered {
    pub fn new(table: &SampledTable, clauses: &[Clause], budget: Budget) -> Filtered {
        let mut filtered = Filtered { selection: table.all(), outcomes: Vec::new(), skipped: Vec::new() };
        let mut others = Vec::new();
        for &clause in clauses {
            let mut filter = Some(clause.expression());
            let simple = range::select(table, clause.expression()).or_else(|| {
                // Folding may run a stable function that the server would not have run until there was a row.
                filter = sandbox::run(|| clause.expression().folded(table.root));
                range::select(table, filter?)
            });
            match (simple, filter) {
                (Some(rows), _) => filtered.keep(clause, rows),
                (None, Some(filter)) => others.push((clause, filter)),
                (None, None) => filtered.skipped.push(clause),
            }
        }
        others.sort_by(|a, b| a.0.operators(table.root).total_cmp(&b.0.operators(table.root)));
        let budget = budget.for_each_of(others.len());
        for (clause, filter) in others {
            match evaluate(table, filter, &filtered.selection, budget) {
                Some(after) => {
                    // Half a row more passes of one more, so that it is never 0.
                    let selectivity =
                        (after.total(&table.weights) + 0.5) / (filtered.selection.total(&table.weights) + 1.0);
                    filtered.outcomes.push((clause, FilterOutcome::Selectivity(selectivity)));
                    filtered.selection = after;
                }
                None => filtered.skipped.push(clause),
            }
        }
        filtered
    }

    /// Takes `rows` to be those that pass a filter.
    pub fn keep(&mut self, clause: Clause, rows: Selection) {
        self.selection.intersect(&rows);
        self.outcomes.push((clause, FilterOutcome::Rows(rows)));
        self.skipped.retain(|&skipped| skipped != clause);
    }

    /// What some of the filters leave.
    pub fn subset(&self, table: &SampledTable, clauses: &[Clause]) -> FilterSubset {
        let mut subset = FilterSubset { selection: table.all(), selectivity: 1.0, untested: Vec::new() };
        for &clause in clauses {
            match self.outcomes.iter().find(|(tested, _)| *tested == clause) {
                Some((_, FilterOutcome::Rows(rows))) => subset.selection.intersect(rows),
                Some((_, FilterOutcome::Selectivity(part))) => subset.selectivity *= part,
                None => subset.untested.push(clause),
            }
        }
        subset
    }
}

impl FilterSubset {
    /// About how many sampled rows pass.
    pub fn hits(&self) -> f64 {
        self.selection.count() as f64 * self.selectivity
    }
}

pub struct FilterSubset {
    /// The rows that pass the simple filters.
    pub selection: Selection,
    /// That of the other filters that were run.
    pub selectivity: f64,
    pub untested: Vec<Clause>,
}
