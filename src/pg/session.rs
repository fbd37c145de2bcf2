//! The state of this connection.

use super::nodes::Ptr;
use pgrx::pg_sys::{self, Oid};

pub fn database() -> Oid {
    // SAFETY: it is set when the connection starts.
    unsafe { pg_sys::MyDatabaseId }
}

pub fn process_id() -> usize {
    // SAFETY: it is set when the process starts.
    unsafe { pg_sys::MyProcPid as usize }
}

/// In microseconds since the year 2000.
pub fn now() -> pg_sys::TimestampTz {
    // SAFETY: it reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

/// Whether the client's statement is an `EXPLAIN`.
pub fn is_explaining() -> bool {
    // SAFETY: the variable is null or the running portal.
    let portal = unsafe { Ptr::new(pg_sys::ActivePortal) };
    portal.is_some_and(|portal| portal.commandTag == pg_sys::CommandTag::CMDTAG_EXPLAIN)
}

/// Whether this is the very text that the client has sent, rather than that of a function or of `PREPARE`.
pub fn is_clients_own(text: &std::ffi::CStr) -> bool {
    // SAFETY: a pointer, read on the server's only thread.
    text.as_ptr() == unsafe { pg_sys::debug_query_string }
}
