//! The constants in use: those in the table `cardinal.calibration`, and the shipped ones for any that it lacks.

use crate::pg::encoding::terminated;
use crate::pg::own_table::{self, OwnTable};
use crate::pg::spi;
use cardinal_core::cost::Constants;
use pgrx::pg_sys;
use std::cell::Cell;

struct Stored(Constants);

impl Default for Stored {
    fn default() -> Stored {
        Stored(Constants::SHIPPED)
    }
}

thread_local! {
    static TABLE: OwnTable<Stored> = const { OwnTable::new(c"calibration", &[pg_sys::TEXTOID, pg_sys::FLOAT8OID]) };
    static TRIAL: Cell<Option<Constants>> = const { Cell::new(None) };
}

pub fn constants() -> Constants {
    let add = |stored: &mut Stored, row: &[pg_sys::Datum]| {
        // SAFETY: the first column is text.
        let (step, value) = (unsafe { own_table::text(row[0]) }, f64::from_bits(row[1].value() as u64));
        let mut before = stored.0.values().into_iter();
        stored.0 = Constants::from_names(|name| before.next().filter(|_| name != step).unwrap_or(value));
    };
    TRIAL.get().unwrap_or_else(|| TABLE.with(|table| table.get(add).0))
}

/// Runs `body` with other constants.
pub fn with_constants<T>(constants: Constants, body: impl FnOnce() -> T) -> T {
    struct Restore;
    impl Drop for Restore {
        fn drop(&mut self) {
            TRIAL.set(None);
        }
    }
    let _restore = Restore;
    TRIAL.set(Some(constants));
    body()
}

pub fn store(constants: &Constants) {
    let rows: Vec<String> =
        Constants::NAMES.iter().zip(constants.values()).map(|(name, value)| format!("('{name}', {value})")).collect();
    let sql = format!(
        "INSERT INTO cardinal.calibration VALUES {} ON CONFLICT (step) DO UPDATE SET nanoseconds = excluded.nanoseconds",
        rows.join(", ")
    );
    spi::run(&terminated(sql.as_bytes()));
}
