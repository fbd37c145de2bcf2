//! Filters that few sampled rows pass, looked up in the columns' histograms.

use super::SampledTable;
use super::expression::{belongs_to, column_comparison};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::Clause;
use crate::pg::{arrays, lookup, sandbox};
use crate::stats::synopsis::Axis;
use cardinal_core::histogram::HistogramEstimate;
use pgrx::pg_sys::{self, Datum, Oid};

/// The places of a column's histogram that pass some filters.
struct Wanted {
    column: i16,
    low: i64,
    high: i64,
    /// If only these may pass; ascending.
    listed: Option<Vec<i64>>,
}

impl Wanted {
    /// The rows for which `column operator value` holds with any of the values, which are of type `of_type`.
    ///
    /// # Safety
    /// They are of that type.
    unsafe fn new(
        var: Ptr<pg_sys::Var>,
        operator: Oid,
        collation: Oid,
        of_type: Oid,
        values: &[Datum],
    ) -> Option<Wanted> {
        let family = Axis::new(var.vartype, var.varcollid)?.family();
        let axis = Axis::new(of_type, collation).filter(|it| it.family() == family && collation == var.varcollid)?;
        let order = lookup::default_order(lookup::base_type(var.vartype));
        let strategy = lookup::get_op_opfamily_strategy(operator, order.family) as u32;
        // SAFETY: the caller's promise.
        let mut places: Vec<i64> = values.iter().map(|&value| unsafe { axis.place(value) }).collect();
        let all = Wanted { column: var.varattno, low: i64::MIN, high: i64::MAX, listed: None };
        places.sort_unstable();
        places.dedup();
        Some(match (strategy, &places[..]) {
            (pg_sys::BTEqualStrategyNumber, _) => Wanted { listed: Some(places), ..all },
            _ if !axis.is_ordered() => return None,
            (pg_sys::BTLessStrategyNumber, [.., last]) => Wanted { high: last.checked_sub(1)?, ..all },
            (pg_sys::BTLessEqualStrategyNumber, &[.., high]) => Wanted { high, ..all },
            (pg_sys::BTGreaterEqualStrategyNumber, &[low, ..]) => Wanted { low, ..all },
            (pg_sys::BTGreaterStrategyNumber, [first, ..]) => Wanted { low: first.checked_add(1)?, ..all },
            _ => return None,
        })
    }

    fn of(table: &SampledTable, filter: Node) -> Option<Wanted> {
        let constant = |node: Node| {
            let plain = |node: Node| node.without_relabel().downcast::<pg_sys::Const>();
            // Folding may run a stable function that the server would not have run until there was a row.
            plain(node).or_else(|| plain(sandbox::run(|| node.folded(table.root))?)).filter(|it| !it.constisnull)
        };
        if let Some(test) = filter.downcast::<pg_sys::ScalarArrayOpExpr>().filter(|test| test.useOr) {
            let [left, right] = test.arguments()[..] else { return None };
            let var = left.column().filter(|&var| belongs_to(table.rel, var))?;
            let list = constant(right)?;
            // SAFETY: the constant is an array that is not NULL, and its elements are of its element type.
            return unsafe {
                let values: Vec<_> = arrays::elements(list.constvalue).1.into_iter().flatten().collect();
                Wanted::new(var, test.opno, test.inputcollid, lookup::get_base_element_type(list.consttype), &values)
            };
        }
        let (var, test) = column_comparison(table.rel, filter)?;
        let value = constant(test.right)?;
        // SAFETY: a constant is of its own type.
        unsafe { Wanted::new(var, test.operator, test.collation, value.consttype, &[value.constvalue]) }
    }

    fn narrow(&mut self, other: Wanted) {
        self.low = self.low.max(other.low);
        self.high = self.high.min(other.high);
        match (&mut self.listed, other.listed) {
            (Some(ours), Some(theirs)) => ours.retain(|place| theirs.binary_search(place).is_ok()),
            (ours, theirs) => *ours = ours.take().or(theirs),
        }
    }

    fn guess(&self, table: &SampledTable) -> Option<HistogramEstimate> {
        let histogram = table.histogram(self.column)?;
        let range = self.low..=self.high;
        let guess = match &self.listed {
            Some(places) => places.iter().filter(|it| range.contains(it)).map(|&it| histogram.equal(it)).sum(),
            None => histogram.between(range),
        };
        Some(guess.scaled(table.growth))
    }
}

/// The rows that pass the filters on the column where the fewest do, and the filters that this leaves out.
pub fn rarest_column(table: &SampledTable, clauses: &[Clause]) -> Option<(HistogramEstimate, Vec<Clause>)> {
    let mut columns: Vec<(Wanted, Vec<Clause>)> = Vec::new();
    for &clause in clauses {
        let Some(wanted) = Wanted::of(table, clause.expression()) else { continue };
        match columns.iter_mut().find(|(known, _)| known.column == wanted.column) {
            Some((known, used)) => {
                known.narrow(wanted);
                used.push(clause);
            }
            None => columns.push((wanted, vec![clause])),
        }
    }
    let guesses = columns.iter().filter_map(|(wanted, used)| Some((wanted.guess(table)?, used)));
    let (guess, used) = guesses.min_by(|a, b| a.0.rows.total_cmp(&b.0.rows))?;
    Some((guess, clauses.iter().copied().filter(|clause| !used.contains(clause)).collect()))
}
