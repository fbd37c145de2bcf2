//! What was decided: for the last statement, in detail for those who ask, and counted for the whole server.

pub mod activity;
mod declined;
pub mod explained;
pub mod record;

pub use declined::{Declined, MAX_TABLES};
pub use record::{Record, is_capturing};

use std::time::Duration;

/// Takes note of a statement whose planning took that long. Users ask only about the `outermost` one.
#[inline]
pub fn publish(record: Record, planning: Duration, is_outermost: bool) {
    if record.declined.is_none_or(Declined::is_counted) {
        activity::count(record.declined, planning);
    }
    if is_outermost {
        record.keep_as_last();
    }
}
