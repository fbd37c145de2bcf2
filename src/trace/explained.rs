//! The rules behind the plans that an `EXPLAIN` has shown.

use cardinal_core::rewrite::Rules;
use std::cell::Cell;

thread_local! {
    static SHOWN: Cell<Rules> = const { Cell::new(Rules(0)) };
    static IS_SILENT: Cell<bool> = const { Cell::new(false) };
}

pub fn note(rules: Rules) {
    if !IS_SILENT.get() {
        SHOWN.set(Rules(SHOWN.get().0 | rules.0));
    }
}

/// What has been noted since the last call.
pub fn take() -> Rules {
    SHOWN.take()
}

/// Runs an `EXPLAIN` of our own, whose caller names the rules in its own way.
pub fn silently<T>(explain: impl FnOnce() -> T) -> T {
    let _outer = scopeguard::guard(IS_SILENT.replace(true), |outer| IS_SILENT.set(outer));
    explain()
}
