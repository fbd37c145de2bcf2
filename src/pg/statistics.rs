//! The rows of `pg_statistic`.

use super::nodes::{Node, Ptr, list_of};
use super::optimizer::{Rel, Root};
use pgrx::pg_sys::{self, Datum, Oid};

/// One array of a statistics row, copied out of it.
pub struct StatisticsSlot(pg_sys::AttStatsSlot);

impl StatisticsSlot {
    pub fn values(&self) -> &[Datum] {
        // SAFETY: the slot owns `nvalues` values until it is dropped.
        unsafe {
            self.0.values.as_ref().map_or(&[], |_| std::slice::from_raw_parts(self.0.values, self.0.nvalues as _))
        }
    }

    pub fn numbers(&self) -> &[f32] {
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

impl Drop for StatisticsSlot {
    fn drop(&mut self) {
        // SAFETY: `get_attstatsslot` filled the slot, or left it zeroed.
        unsafe { pg_sys::free_attstatsslot(&mut self.0) }
    }
}

/// What the server finds about an expression: its relation, and its row of statistics if it has one.
pub struct Examined(pg_sys::VariableStatData);

impl Examined {
    pub fn new(root: Root, expression: Node) -> Examined {
        let mut data = pg_sys::VariableStatData::default();
        // SAFETY: both are live. The server raises an error for a column that `root` does not know.
        unsafe { pg_sys::examine_variable(root.raw(), expression.raw(), 0, &mut data) };
        Examined(data)
    }

    pub fn relation(&self) -> Option<Rel> {
        // SAFETY: the planner keeps its relations until planning ends.
        unsafe { Ptr::new(self.0.rel) }
    }

    pub fn is_unique(&self) -> bool {
        self.0.isunique
    }

    /// Whether the user could read every value that the statistics hold.
    pub fn is_readable(&self) -> bool {
        self.0.acl_ok
    }

    /// Whether `function` may be given the values that the statistics hold.
    pub fn may_show(&self, function: Oid) -> bool {
        // SAFETY: the server only reads the structure.
        unsafe { pg_sys::statistic_proc_security_check((&raw const self.0).cast_mut(), function) }
    }

    pub fn row(&self) -> Option<&pg_sys::FormData_pg_statistic> {
        // SAFETY: the tuple is a row of pg_statistic, held until this is dropped.
        unsafe { self.0.statsTuple.as_ref().map(|_| &*pg_sys::GETSTRUCT(self.0.statsTuple).cast()) }
    }

    /// The server's number of distinct values, and whether it is more than a guess.
    pub fn stock_distinct(&self) -> (f64, bool) {
        let mut is_default = false;
        // SAFETY: the server only reads the structure.
        let count = unsafe { pg_sys::get_variable_numdistinct((&raw const self.0).cast_mut(), &mut is_default) };
        (count, !is_default)
    }

    pub fn common_values(&self) -> StatisticsSlot {
        self.slot(pg_sys::STATISTIC_KIND_MCV, pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS)
    }

    /// The common values' frequencies alone, which are quicker to read.
    pub fn common_frequencies(&self) -> StatisticsSlot {
        self.slot(pg_sys::STATISTIC_KIND_MCV, pg_sys::ATTSTATSSLOT_NUMBERS)
    }

    pub fn histogram(&self) -> StatisticsSlot {
        self.slot(pg_sys::STATISTIC_KIND_HISTOGRAM, pg_sys::ATTSTATSSLOT_VALUES)
    }

    fn slot(&self, kind: u32, parts: u32) -> StatisticsSlot {
        let mut slot = pg_sys::AttStatsSlot::default();
        if self.row().is_some() {
            // SAFETY: the tuple is a row of pg_statistic. A kind that it lacks leaves the slot zeroed, so empty.
            unsafe { pg_sys::get_attstatsslot(&mut slot, self.0.statsTuple, kind as _, Oid::INVALID, parts as _) };
        }
        StatisticsSlot(slot)
    }
}

impl Drop for Examined {
    fn drop(&mut self) {
        // After an error the transaction's clean-up releases the tuple.
        if let Some(release) = self.0.freefunc.filter(|_| self.row().is_some() && !std::thread::panicking()) {
            let tuple = self.0.statsTuple;
            // SAFETY: `examine_variable` named this function for this tuple, and nothing reads it afterwards.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| release(tuple)) }
        }
    }
}

/// How closely a column's order follows the order in which its table or index is stored: from -1 to 1, and 0 if that is
/// not known.
pub fn correlation(owner: Oid, column: i16) -> f64 {
    // SAFETY: the statistics are read before their release.
    unsafe {
        let row = pg_sys::SearchSysCache3(
            pg_sys::SysCacheIdentifier::STATRELATTINH as i32,
            owner.into(),
            column.into(),
            false.into(),
        );
        if row.is_null() {
            return 0.0;
        }
        let mut slot = pg_sys::AttStatsSlot::default();
        let found = pg_sys::get_attstatsslot(
            &mut slot,
            row,
            pg_sys::STATISTIC_KIND_CORRELATION as i32,
            Oid::INVALID,
            pg_sys::ATTSTATSSLOT_NUMBERS as i32,
        );
        let value = if found && slot.nnumbers > 0 { f64::from(*slot.numbers) } else { 0.0 };
        pg_sys::ReleaseSysCache(row);
        value
    }
}

/// The server's own selectivity for the AND of some of a table's filters, or of parts of them.
pub fn stock_filter_selectivity(root: Root, clauses: &[Node]) -> f64 {
    let list = list_of(clauses.iter().copied());
    // SAFETY: these are the arguments with which the planner itself sizes a table.
    unsafe { pg_sys::clauselist_selectivity(root.raw(), list, 0, pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut()) }
}
