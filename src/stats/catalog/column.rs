//! What `pg_statistic` says about one column, or about an expression that has statistics of its own.

use super::operator::Operator;
use crate::pg::nodes::{Node, Ptr};
use cardinal_core::catalog::column::{Distribution, distinct_values};
use cardinal_core::{Rows, Selectivity};

use pgrx::pg_sys::{self, Datum, Oid, PlannerInfo, RelOptInfo};
use std::cell::OnceCell;

/// One array of a statistics row, copied out of it.
pub struct Slot(pg_sys::AttStatsSlot);

impl Slot {
    pub fn values(&self) -> &[Datum] {
        // SAFETY: the slot owns `nvalues` values until it is dropped.
        unsafe {
            self.0.values.as_ref().map_or(&[], |_| std::slice::from_raw_parts(self.0.values, self.0.nvalues as _))
        }
    }

    fn numbers(&self) -> &[f32] {
        let (numbers, count) = (self.0.numbers, self.0.nnumbers as usize);
        // SAFETY: the slot owns `nnumbers` numbers until it is dropped.
        unsafe { numbers.as_ref().map_or(&[], |_| std::slice::from_raw_parts(numbers, count)) }
    }

    pub fn value_type(&self) -> Oid {
        self.0.valuetype
    }

    /// The `<` operator and the collation that sorted the values.
    pub fn order(&self) -> (Oid, Oid) {
        (self.0.staop, self.0.stacoll)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: `get_attstatsslot` filled the slot, or left it zeroed.
        unsafe { pg_sys::free_attstatsslot(&mut self.0) }
    }
}

/// A column's statistics. Its arrays are unpacked when first asked for.
pub struct Column {
    data: pg_sys::VariableStatData,
    pub expression: Node,
    common: OnceCell<Slot>,
    histogram: OnceCell<Slot>,
}

impl Column {
    pub fn examine(root: Ptr<PlannerInfo>, expression: Node) -> Column {
        let (expression, mut data) = (expression.without_relabel(), pg_sys::VariableStatData::default());
        // SAFETY: the expression belongs to the query that `root` plans.
        unsafe { pg_sys::examine_variable(root.raw(), expression.raw(), 0, &mut data) };
        Column { data, expression, common: OnceCell::new(), histogram: OnceCell::new() }
    }

    pub fn is(&self, expression: Node) -> bool {
        // SAFETY: both are live nodes.
        unsafe { pg_sys::equal(self.expression.raw().cast(), expression.without_relabel().raw().cast()) }
    }

    pub fn relation(&self) -> Option<Ptr<RelOptInfo>> {
        // SAFETY: the planner keeps its relations until planning ends.
        unsafe { Ptr::new(self.data.rel) }
    }

    /// The rows of the relation, before any filter.
    pub fn rows(&self) -> f64 {
        self.relation().map_or(0.0, |relation| relation.tuples.max(0.0))
    }

    /// The column's number, unless this is an expression or a system column.
    pub fn attribute(&self) -> Option<i16> {
        self.expression.downcast::<pg_sys::Var>().map(|var| var.varattno).filter(|&number| number > 0)
    }

    pub fn is_table_column(&self) -> bool {
        self.attribute().is_some() && self.relation().is_some_and(|rel| rel.rtekind == pg_sys::RTEKind::RTE_RELATION)
    }

    pub fn is_unique(&self) -> bool {
        self.data.isunique
    }

    fn row(&self) -> Option<&pg_sys::FormData_pg_statistic> {
        // SAFETY: the tuple is a row of pg_statistic, held until this column is dropped.
        unsafe { self.data.statsTuple.as_ref().map(|_| &*pg_sys::GETSTRUCT(self.data.statsTuple).cast()) }
    }

    pub fn has_statistics(&self) -> bool {
        self.row().is_some()
    }

    /// Whether the user could read every value that the statistics hold.
    pub fn is_readable(&self) -> bool {
        self.data.acl_ok
    }

    /// Whether `operator` may be given the values that the statistics hold.
    pub fn may_show(&self, operator: &Operator) -> bool {
        // SAFETY: the server only reads the structure.
        unsafe { pg_sys::statistic_proc_security_check((&raw const self.data).cast_mut(), operator.function()) }
    }

    pub fn nulls(&self) -> f64 {
        self.row().map_or(0.0, |row| Selectivity::clamped(row.stanullfrac.into()).get())
    }

    /// The number of distinct values, and whether it is more than a guess.
    pub fn distinct(&self) -> (f64, bool) {
        let figure =
            if self.is_unique() { Some(self.nulls() - 1.0) } else { self.row().map(|row| row.stadistinct.into()) };
        if let Some(count) = figure.and_then(|figure| distinct_values(figure, Rows::new(self.rows()))) {
            return (count, true);
        }
        if self.nulls() == 1.0 {
            return (1.0, true);
        }
        let mut is_default = false;
        // SAFETY: the server only reads the structure.
        let count = unsafe { pg_sys::get_variable_numdistinct((&raw const self.data).cast_mut(), &mut is_default) };
        (count, !is_default)
    }

    pub fn known_distinct(&self) -> Option<f64> {
        let (count, is_known) = self.distinct();
        is_known.then_some(count)
    }

    /// The distribution without its common values, which cost more to read.
    pub fn outline(&self) -> Distribution<'static> {
        Distribution { nulls: self.nulls(), distinct: self.distinct().0, common: &[] }
    }

    pub fn distribution(&self) -> Distribution<'_> {
        Distribution { common: &self.common().numbers()[..self.common_values().len()], ..self.outline() }
    }

    pub fn common_values(&self) -> &[Datum] {
        let slot = self.common();
        &slot.values()[..slot.values().len().min(slot.numbers().len())]
    }

    fn common(&self) -> &Slot {
        let parts = pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS;
        self.common.get_or_init(|| self.slot(pg_sys::STATISTIC_KIND_MCV, parts))
    }

    pub fn histogram(&self) -> &Slot {
        self.histogram.get_or_init(|| self.slot(pg_sys::STATISTIC_KIND_HISTOGRAM, pg_sys::ATTSTATSSLOT_VALUES))
    }

    fn slot(&self, kind: u32, parts: u32) -> Slot {
        let mut slot = pg_sys::AttStatsSlot::default();
        if self.has_statistics() {
            // SAFETY: the tuple is a row of pg_statistic. A kind that it lacks leaves the slot zeroed, so empty.
            unsafe { pg_sys::get_attstatsslot(&mut slot, self.data.statsTuple, kind as _, Oid::INVALID, parts as _) };
        }
        Slot(slot)
    }
}

impl Drop for Column {
    fn drop(&mut self) {
        // After an error the transaction's clean-up releases the tuple.
        if let Some(release) = self.data.freefunc.filter(|_| self.has_statistics() && !std::thread::panicking()) {
            let tuple = self.data.statsTuple;
            // SAFETY: `examine_variable` named this function for this tuple, and nothing reads it afterwards.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| release(tuple)) }
        }
    }
}
