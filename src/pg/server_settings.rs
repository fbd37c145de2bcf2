//! The server's own settings, read from the variables behind them.

use pgrx::pg_sys;

macro_rules! settings {
    ($($name:ident: $kind:ty),* $(,)?) => {$(
        #[inline]
        pub fn $name() -> $kind {
            // SAFETY: a plain value, read on the server's only thread.
            unsafe { pg_sys::$name }
        }
    )*};
}

settings! {
    seq_page_cost: f64,
    random_page_cost: f64,
    cpu_tuple_cost: f64,
    cpu_index_tuple_cost: f64,
    cpu_operator_cost: f64,
    parallel_setup_cost: f64,
    parallel_tuple_cost: f64,
    parallel_leader_participation: bool,
    max_parallel_workers_per_gather: i32,
    hash_mem_multiplier: f64,
    jit_above_cost: f64,
    jit_optimize_above_cost: f64,
    jit_inline_above_cost: f64,
    effective_cache_size: i32,
    enable_seqscan: bool,
    enable_indexscan: bool,
    enable_bitmapscan: bool,
    enable_nestloop: bool,
    enable_hashjoin: bool,
    enable_mergejoin: bool,
    enable_sort: bool,
    enable_material: bool,
    enable_memoize: bool,
    enable_parallel_hash: bool,
    standard_conforming_strings: bool,
    join_collapse_limit: i32,
}

pub fn application_name() -> String {
    // SAFETY: a string setting is a C string.
    super::encoding::from_server(unsafe { std::ffi::CStr::from_ptr(pg_sys::application_name) }.to_bytes())
}

pub fn work_mem_bytes() -> f64 {
    // SAFETY: a plain value, read on the server's only thread.
    f64::from(unsafe { pg_sys::work_mem }) * 1024.0
}

pub fn maintenance_work_mem_bytes() -> usize {
    // SAFETY: as above.
    unsafe { pg_sys::maintenance_work_mem as usize * 1024 }
}

pub fn shared_buffer_pages() -> i32 {
    // SAFETY: as above.
    unsafe { pg_sys::NBuffers }
}

/// Whether `plan_cache_mode` leaves the choice between generic and custom plans open.
pub fn plan_cache_mode_is_auto() -> bool {
    // SAFETY: as above.
    unsafe { pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as i32 }
}

/// The buffers that each connection could pin at once, whether shared or its own.
pub fn pins_per_connection() -> usize {
    // SAFETY: plain values, read on the server's only thread.
    unsafe { (pg_sys::NBuffers / pg_sys::MaxBackends.max(1)).min(pg_sys::num_temp_buffers / 2) as usize }
}
