//! A filter as places on its column's axis, to look it up in a histogram or a model. No operator is run for that.

use super::Axis;
use crate::pg::expression::{belongs_to, column_comparison};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Rel, Root};
use crate::pg::{arrays, lookup, sandbox};
use pgrx::pg_sys::{self, Datum, Oid};

/// Gives the axis for a type and a collation.
pub type AxisOf = fn(Oid, Oid) -> Option<Axis>;

/// The places on a column's axis that pass some filters.
pub struct Places {
    pub column: i16,
    pub low: i64,
    pub high: i64,
    /// If only these may pass; ascending.
    pub listed: Option<Vec<i64>>,
}

impl Places {
    /// The rows for which `column operator value` holds with any of the values, which are of type `of_type`.
    ///
    /// # Safety
    /// They are of that type.
    unsafe fn new(
        axis_of: AxisOf,
        var: Ptr<pg_sys::Var>,
        operator: Oid,
        collation: Oid,
        of_type: Oid,
        values: &[Datum],
    ) -> Option<Places> {
        let family = axis_of(var.vartype, var.varcollid)?.family();
        let axis = axis_of(of_type, collation).filter(|it| it.family() == family && collation == var.varcollid)?;
        let order = lookup::default_order(lookup::base_type(var.vartype));
        let strategy = lookup::get_op_opfamily_strategy(operator, order.family) as u32;
        // SAFETY: the caller's promise.
        let mut places: Vec<i64> = values.iter().map(|&value| unsafe { axis.place(value) }).collect();
        let all = Places { column: var.varattno, low: i64::MIN, high: i64::MAX, listed: None };
        places.sort_unstable();
        places.dedup();
        Some(match (strategy, &places[..]) {
            (pg_sys::BTEqualStrategyNumber, _) => Places { listed: Some(places), ..all },
            _ if !axis.is_ordered() => return None,
            (pg_sys::BTLessStrategyNumber, [.., last]) => Places { high: last.checked_sub(1)?, ..all },
            (pg_sys::BTLessEqualStrategyNumber, &[.., high]) => Places { high, ..all },
            (pg_sys::BTGreaterEqualStrategyNumber, &[low, ..]) => Places { low, ..all },
            (pg_sys::BTGreaterStrategyNumber, [first, ..]) => Places { low: first.checked_add(1)?, ..all },
            _ => return None,
        })
    }

    /// `None` unless the filter compares one of the relation's columns with constants.
    pub fn of(root: Root, rel: Rel, filter: Node, axis_of: AxisOf) -> Option<Places> {
        let constant = |node: Node| {
            let plain = |node: Node| node.without_relabel().downcast::<pg_sys::Const>();
            // Folding may run a stable function that the server would not have run until there was a row.
            plain(node).or_else(|| plain(sandbox::run(|| node.folded(root))?)).filter(|it| !it.constisnull)
        };
        if let Some(test) = filter.downcast::<pg_sys::ScalarArrayOpExpr>().filter(|test| test.useOr) {
            let [left, right] = test.arguments()[..] else { return None };
            let var = left.column().filter(|&var| belongs_to(rel, var))?;
            let list = constant(right)?;
            // SAFETY: the constant is an array that is not NULL, and its elements are of its element type.
            return unsafe {
                let values: Vec<_> = arrays::elements(list.constvalue).1.into_iter().flatten().collect();
                Places::new(
                    axis_of,
                    var,
                    test.opno,
                    test.inputcollid,
                    lookup::get_base_element_type(list.consttype),
                    &values,
                )
            };
        }
        let (var, test) = column_comparison(rel, filter)?;
        let value = constant(test.right)?;
        // SAFETY: a constant is of its own type.
        unsafe { Places::new(axis_of, var, test.operator, test.collation, value.consttype, &[value.constvalue]) }
    }

    pub fn narrow(&mut self, other: Places) {
        self.low = self.low.max(other.low);
        self.high = self.high.min(other.high);
        match (&mut self.listed, other.listed) {
            (Some(ours), Some(theirs)) => ours.retain(|place| theirs.binary_search(place).is_ok()),
            (ours, theirs) => *ours = ours.take().or(theirs),
        }
    }
}
