//! Decides whether a finished plan is compiled. We only take JIT flags away, so the server's thresholds still hold.

use crate::pg::plans::Planned;
use crate::pg::server_settings;
use cardinal_core::cost::jit::{Compilation, OPTIMIZED, PLAIN};
use pgrx::pg_sys::{PGJIT_INLINE, PGJIT_OPT3, PGJIT_PERFORM};

/// The server's defaults. A user who lowers a threshold lowers ours in proportion.
const USUAL_THRESHOLD: f64 = 100_000.0;
const USUAL_OPTIMIZED_THRESHOLD: f64 = 500_000.0;

/// Leaves the flags that are predicted to pay, and that the plan which `plan_by_stock` gives has too. So an estimate of
/// ours that is too high never brings on a compilation.
pub fn limit(planned: Planned, plan_by_stock: impl FnOnce() -> Planned) {
    if planned.jitFlags == 0 {
        return;
    }
    let nodes = planned.nodes().len();
    let require = |flag: u32, compilation: Compilation, threshold: f64| {
        if planned.top().total_cost < compilation.break_even(nodes) * threshold.min(1.0) {
            planned.limit_jit(!flag as i32);
        }
    };
    require(PGJIT_PERFORM, PLAIN, server_settings::jit_above_cost() / USUAL_THRESHOLD);
    require(PGJIT_OPT3, OPTIMIZED, server_settings::jit_optimize_above_cost() / USUAL_OPTIMIZED_THRESHOLD);
    require(PGJIT_INLINE, OPTIMIZED, server_settings::jit_inline_above_cost() / USUAL_OPTIMIZED_THRESHOLD);
    if planned.jitFlags != 0 {
        planned.limit_jit(plan_by_stock().jitFlags);
    }
}

/// What compiling it is predicted to take.
pub fn milliseconds(planned: Planned) -> f64 {
    let compilation = match planned.jitFlags as u32 {
        0 => return 0.0,
        flags if flags & PGJIT_OPT3 == 0 => PLAIN,
        _ => OPTIMIZED,
    };
    compilation.nanoseconds(planned.nodes().len()) / 1e6
}
