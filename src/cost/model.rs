//! The cost model and the allowed operators, from the settings.

use super::calibration;
use crate::pg::{compat, server_settings};
use crate::settings::{self, CostModel as Choice};
use cardinal_core::cost::{Calibrated, CostModel, Postgres, Settings, SystemR};
use cardinal_core::search::Allowed;
use std::sync::LazyLock;

/// With fewer, no setting could ever make a parallel plan win.
const MIN_CORES: f64 = 2.0;

static CORES: LazyLock<f64> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(f64::INFINITY, |cores| cores.get() as f64));

/// The model for a query over tables of `query_pages` pages in all.
pub fn current(query_pages: f64) -> Box<dyn CostModel> {
    let settings = Settings {
        io_weight: settings::IO_WEIGHT.get(),
        cpu_weight: settings::CPU_WEIGHT.get(),
        seq_page: server_settings::seq_page_cost(),
        random_page: server_settings::random_page_cost(),
        cpu_tuple: server_settings::cpu_tuple_cost(),
        cpu_index_tuple: server_settings::cpu_index_tuple_cost(),
        cpu_operator: server_settings::cpu_operator_cost(),
        parallel_setup: server_settings::parallel_setup_cost(),
        parallel_tuple: server_settings::parallel_tuple_cost(),
        leader_participates: server_settings::parallel_leader_participation(),
        cores: CORES.max(MIN_CORES),
        work_mem: server_settings::work_mem_bytes(),
        hash_mem: server_settings::work_mem_bytes() * server_settings::hash_mem_multiplier(),
        buffer_pages: f64::from(server_settings::shared_buffer_pages()),
        cache_pages: f64::from(server_settings::effective_cache_size()),
        query_pages,
    };
    match settings::COST_MODEL.get() {
        Choice::Calibrated => Box::new(Calibrated::new(settings, &calibration::constants())),
        Choice::Postgres => Box::new(Postgres::new(settings)),
        Choice::SystemR => Box::new(SystemR(settings)),
    }
}

/// What the `enable_*` settings allow.
pub fn allowed() -> Allowed {
    Allowed {
        nested_loop: server_settings::enable_nestloop(),
        hash: server_settings::enable_hashjoin(),
        merge: server_settings::enable_mergejoin(),
        sort: server_settings::enable_sort(),
        materialize: server_settings::enable_material(),
        memoize: server_settings::enable_memoize(),
        unmemoized: true,
        parallel_hash: server_settings::enable_parallel_hash(),
        right_anti: compat::HAS_RIGHT_ANTI_JOIN,
        right_semi: compat::HAS_RIGHT_SEMI_JOIN,
    }
}

/// How many times `parallel_setup_cost` workers must save: they take a core from other statements on a busy server.
pub fn worker_threshold() -> f64 {
    const CALIBRATED: f64 = 4.0;
    if settings::COST_MODEL.get() == Choice::Calibrated { CALIBRATED } else { 1.0 }
}
