//! The function manager's hook, which the server calls around each function that has a `SET` clause.

use crate::pg::sandbox;
use pgrx::pg_sys::{self, Datum, FmgrHookEventType, FmgrInfo};
use std::sync::OnceLock;

static PREVIOUS: OnceLock<pg_sys::fmgr_hook_type> = OnceLock::new();

pub fn install() {
    // SAFETY: the library is being loaded, on the server's only thread.
    PREVIOUS.get_or_init(|| unsafe { (&raw mut pg_sys::fmgr_hook).replace(Some(on_call)) });
}

unsafe extern "C-unwind" fn on_call(event: FmgrHookEventType::Type, function: *mut FmgrInfo, state: *mut Datum) {
    if event == FmgrHookEventType::FHET_START {
        sandbox::forbid_waiting_again();
    }
    if let Some(Some(previous)) = PREVIOUS.get() {
        // SAFETY: the arguments are the server's own, and this frame holds nothing with a destructor.
        unsafe { previous(event, function, state) }
    }
}
