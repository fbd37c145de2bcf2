//! Steers the server to bitmap scans, by changing the variables behind its settings for a while.

use pgrx::pg_sys;
use std::ptr::replace;

/// The user's settings are back when the result is dropped.
pub fn only_bitmaps() -> impl Drop {
    // SAFETY: settings, changed on the server's only thread.
    let users = unsafe {
        (replace(&raw mut pg_sys::enable_indexscan, false), replace(&raw mut pg_sys::enable_bitmapscan, true))
    };
    // SAFETY: as above.
    scopeguard::guard(users, |users| unsafe { (pg_sys::enable_indexscan, pg_sys::enable_bitmapscan) = users })
}
