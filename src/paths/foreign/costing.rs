//! Costs postgres_fdw's paths anew.
//!
//! We split the cost of each into work and network, and replace the network's part with round trips and bytes for our
//! rows, times `cardinal.net_weight`. Of a path that costs 400, for which the wrapper has charged 100 to start and 0.02
//! for each of 10,000 rows, 100 is work.

use super::postgres_fdw::{self, FdwOptions};
use crate::pg::optimizer::{Rel, Root, stock_selectivity};
use crate::pg::server_settings;
use crate::settings::{self, CostModel};
use cardinal_core::Rows;
use cardinal_core::cost::Cost;
use pgrx::pg_sys::NodeTag;

/// Stands in for zero, as a divisor.
pub const ALMOST_ZERO: f64 = 1e-9;

pub fn is_calibrated() -> bool {
    settings::COST_MODEL.get() == CostModel::Calibrated
}

/// Costs the wrapper's new paths of `rel`, for `rows` or else their own, with `correct` applied to the work. Returns the
/// least work, before that correction, of a path without parameters.
///
/// # Safety
/// postgres_fdw serves the relation, and has planned it.
pub unsafe fn cost_paths(
    root: Root,
    rel: Rel,
    options: FdwOptions,
    rows: Option<Rows>,
    correct: impl Fn(f64) -> f64,
) -> Option<f64> {
    // SAFETY: the caller's promise.
    let local_conditions = unsafe { postgres_fdw::local_conditions(rel) };
    let local_selectivity = stock_selectivity(root, rel, &local_conditions).max(ALMOST_ZERO);
    let most_rows = if rel.relid > 0 && rel.tuples > 0.0 { rel.tuples.max(rel.rows) } else { f64::MAX };
    let sent_for = |rows: f64| (rows / local_selectivity).min(most_rows).max(rows);
    let tuple_cost = server_settings::cpu_tuple_cost();
    let weight = settings::NET_WEIGHT.get();
    let wrappers_network = options.wrappers_network_cost();
    let network = if is_calibrated() { options.network_cost() } else { wrappers_network };

    let mut least_work = None::<f64>;
    for path in rel.paths().into_iter().filter(|path| path.type_ == NodeTag::T_ForeignPath) {
        let rows = match rows {
            Some(rows) if !path.is_parameterized() => rows.get(),
            _ => path.rows,
        };
        let wrappers_sent = sent_for(path.rows);
        let charged = wrappers_network.transfer(wrappers_sent, 0.0).total + wrappers_sent * tuple_cost;
        let work = (path.total_cost - charged).max(0.0);
        let startup_work = (path.startup_cost - network.open).clamp(0.0, work);
        let scale = if work > 0.0 { correct(work) / work } else { 1.0 };
        let sent = sent_for(rows);
        let transfer = network.transfer(sent, f64::from(path.target().width));
        let cost = Cost::new(startup_work * scale, (work - startup_work) * scale + sent * tuple_cost)
            + Cost::new(transfer.startup * weight, transfer.run() * weight);
        path.set_rows(rows);
        path.set_cost(cost.startup, cost.total);
        if !path.is_parameterized() {
            least_work = Some(least_work.map_or(work, |least| least.min(work)));
        }
    }
    least_work
}
