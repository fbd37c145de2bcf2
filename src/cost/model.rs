//! The cost model and the allowed operators, from the settings.

use crate::pg::compat;
use crate::settings::{self, CostModel as Choice};
use cardinal_core::cost::{Calibrated, CostModel, Postgres, Settings, SystemR};
use cardinal_core::search::Allowed;
use once_cell::sync::Lazy;
use pgrx::pg_sys;

static CORES: Lazy<f64> =
    Lazy::new(|| std::thread::available_parallelism().map_or(f64::INFINITY, |cores| cores.get() as f64));

/// The model for a query over tables of `query_pages` pages in all.
pub fn current(query_pages: f64) -> Box<dyn CostModel> {
    // SAFETY: settings, read on the server's only thread.
    let settings = unsafe {
        Settings {
            io_weight: settings::IO_WEIGHT.get(),
            cpu_weight: settings::CPU_WEIGHT.get(),
            seq_page: pg_sys::seq_page_cost,
            random_page: pg_sys::random_page_cost,
            cpu_tuple: pg_sys::cpu_tuple_cost,
            cpu_index_tuple: pg_sys::cpu_index_tuple_cost,
            cpu_operator: pg_sys::cpu_operator_cost,
            parallel_setup: pg_sys::parallel_setup_cost,
            parallel_tuple: pg_sys::parallel_tuple_cost,
            leader_participates: pg_sys::parallel_leader_participation,
            cores: CORES.max(2.0),
            work_mem: f64::from(pg_sys::work_mem) * 1024.0,
            hash_mem: f64::from(pg_sys::work_mem) * 1024.0 * pg_sys::hash_mem_multiplier,
            buffer_pages: f64::from(pg_sys::NBuffers),
            cache_pages: f64::from(pg_sys::effective_cache_size),
            query_pages,
        }
    };
    match settings::COST_MODEL.get() {
        Choice::Calibrated => Box::new(Calibrated::new(settings, &super::calibration::constants())),
        Choice::Postgres => Box::new(Postgres::new(settings)),
        Choice::SystemR => Box::new(SystemR(settings)),
    }
}

/// What the `enable_*` settings allow.
pub fn allowed() -> Allowed {
    // SAFETY: settings, read on the server's only thread.
    unsafe {
        Allowed {
            nested_loop: pg_sys::enable_nestloop,
            hash: pg_sys::enable_hashjoin,
            merge: pg_sys::enable_mergejoin,
            sort: pg_sys::enable_sort,
            materialize: pg_sys::enable_material,
            memoize: pg_sys::enable_memoize,
            unmemoized: true,
            parallel_hash: pg_sys::enable_parallel_hash,
            right_anti: compat::HAS_RIGHT_ANTI_JOIN,
            right_semi: compat::HAS_RIGHT_SEMI_JOIN,
        }
    }
}
