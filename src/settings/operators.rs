//! The settings that steer our own plan nodes.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

pub static OPERATORS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static FORCE_OPERATORS: GucSetting<bool> = GucSetting::<bool>::new(false);

pub(super) fn define() {
    GucRegistry::define_bool_guc(
        c"cardinal.operators",
        c"Considers skip scans, ordered merges and adaptive joins.",
        c"",
        &OPERATORS,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"cardinal.debug_force_operators",
        c"Uses those nodes whatever they cost, to test that results do not change.",
        c"",
        &FORCE_OPERATORS,
        GucContext::Userset,
        GucFlags::NO_SHOW_ALL,
    );
}
