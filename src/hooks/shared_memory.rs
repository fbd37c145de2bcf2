//! The hooks that ask for shared memory and attach to it, for every array that has been reserved.

use crate::pg::shared;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};
use std::sync::OnceLock;

static PREVIOUS_REQUEST: OnceLock<pg_sys::shmem_request_hook_type> = OnceLock::new();
static PREVIOUS_STARTUP: OnceLock<pg_sys::shmem_startup_hook_type> = OnceLock::new();

pub fn install() {
    // SAFETY: hooks are set while the library loads, in the process's one thread.
    unsafe {
        if pg_sys::process_shared_preload_libraries_in_progress {
            PREVIOUS_REQUEST.get_or_init(|| (&raw mut pg_sys::shmem_request_hook).replace(Some(on_request)));
            PREVIOUS_STARTUP.get_or_init(|| (&raw mut pg_sys::shmem_startup_hook).replace(Some(on_startup)));
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn on_request() {
    // SAFETY: another extension's hook is guarded, and this is the hook that may ask.
    unsafe {
        if let Some(previous) = PREVIOUS_REQUEST.get().copied().flatten() {
            pg_guard_ffi_boundary(|| previous());
        }
        shared::request_all();
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn on_startup() {
    // SAFETY: another extension's hook is guarded, and this is the startup hook.
    unsafe {
        if let Some(previous) = PREVIOUS_STARTUP.get().copied().flatten() {
            pg_guard_ffi_boundary(|| previous());
        }
        shared::attach_all();
    }
}
