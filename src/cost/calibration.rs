//! The constants in use: those in the table `cardinal.calibration`, and the shipped ones for any that it lacks.

use crate::pg::own_table::{OwnRow, OwnTable};
use cardinal_core::cost::Constants;
use pgrx::pg_sys;
use std::cell::Cell;

struct StoredConstants(Constants);

impl Default for StoredConstants {
    fn default() -> StoredConstants {
        StoredConstants(Constants::SHIPPED)
    }
}

impl StoredConstants {
    /// A row sets the constant of one step. One that names no step changes nothing.
    fn add(&mut self, row: &OwnRow) {
        let step = row.text(0);
        let nanoseconds = row.float8(1);
        let mut before = self.0.values().into_iter();
        self.0 = Constants::from_names(|name| match before.next() {
            Some(value) if name != step => value,
            _ => nanoseconds,
        });
    }
}

thread_local! {
    static TABLE: OwnTable<StoredConstants> =
        const { OwnTable::new(c"calibration", &[pg_sys::TEXTOID, pg_sys::FLOAT8OID]) };
    static OVERRIDE: Cell<Option<Constants>> = const { Cell::new(None) };
}

pub fn constants() -> Constants {
    OVERRIDE.get().unwrap_or_else(|| TABLE.with(|table| table.get(StoredConstants::add).0))
}

/// Runs `body` with other constants.
pub fn with_constants<T>(constants: Constants, body: impl FnOnce() -> T) -> T {
    OVERRIDE.set(Some(constants));
    scopeguard::defer!(OVERRIDE.set(None));
    body()
}
