//! How closely a column's order follows the order in which its table is stored.

use pgrx::pg_sys;

/// From -1 to 1; 0 if it is not known.
pub fn correlation(owner: pg_sys::Oid, column: i16) -> f64 {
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
            pg_sys::Oid::INVALID,
            pg_sys::ATTSTATSSLOT_NUMBERS as i32,
        );
        let value = if found && slot.nnumbers > 0 { f64::from(*slot.numbers) } else { 0.0 };
        pg_sys::ReleaseSysCache(row);
        value
    }
}
