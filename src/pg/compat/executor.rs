//! Differences in running and timing a statement.

use crate::pg::query::Query;
use pgrx::pg_sys;
use std::time::Duration;

/// The `TimeoutId`s of `statement_timeout` and, from version 17 on, of `transaction_timeout`.
pub const DEADLINES: &[i32] = if pg_sys::PG_MAJORVERSION_NUM >= 17 { &[3, 8] } else { &[3] };

/// The `TimeoutId` that asks for a new one.
pub const USER_TIMEOUT: i32 = if pg_sys::PG_MAJORVERSION_NUM >= 17 { 13 } else { 12 };

/// A time as the server's timers hold it.
pub fn clock_reading(time: pg_sys::instr_time) -> Duration {
    #[cfg(feature = "pg15")]
    return Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
    #[cfg(not(feature = "pg15"))]
    return Duration::from_nanos(time.ticks as u64);
}

/// The present, on the clock of the server's timers.
pub fn read_clock() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call fills in the structure.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Runs a plan to its end.
///
/// # Safety
/// The execution has been started, and has not run yet.
pub unsafe fn run_to_end(execution: *mut pg_sys::QueryDesc) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(execution, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(execution, pg_sys::ScanDirection::ForwardScanDirection, 0);
    }
}

unsafe extern "C-unwind" {
    static mut compute_query_id: std::ffi::c_int;
    #[cfg(feature = "pg15")]
    fn JumbleQuery(query: *mut pg_sys::Query, text: *const std::ffi::c_char) -> *mut std::ffi::c_void;
    #[cfg(not(feature = "pg15"))]
    fn JumbleQuery(query: *mut pg_sys::Query) -> *mut std::ffi::c_void;
}

/// The id that the server has given a query; 0 if it computes none.
#[allow(clippy::unnecessary_cast)] // The field is signed from version 18 on.
pub fn query_id(query: Query) -> u64 {
    query.queryId as u64
}

/// An id by the server's own method, for a query that has none. The query is left without one.
pub fn compute_id(query: Query) -> u64 {
    /// `COMPUTE_QUERY_ID_ON`, which the function asserts.
    const ON: std::ffi::c_int = 1;
    // SAFETY: the variable behind a setting, on the server's only thread. It is put back after an error too. The function
    // reads the text only for a utility command, which is never planned.
    unsafe {
        let setting = (&raw mut compute_query_id).replace(ON);
        let _restore = scopeguard::guard((), |()| compute_query_id = setting);
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            #[cfg(feature = "pg15")]
            return JumbleQuery(query.raw(), c"".as_ptr());
            #[cfg(not(feature = "pg15"))]
            return JumbleQuery(query.raw());
        });
        let id = query_id(query);
        (*query.raw()).queryId = 0;
        id
    }
}
