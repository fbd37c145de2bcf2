//! Searches in texts that are in the server's encoding.

use super::encoding::to_server;
use super::errors;
use pgrx::{IntoDatum, pg_sys};
use std::ffi::CStr;

pub fn contains(text: &CStr, part: &CStr) -> bool {
    // SAFETY: both are C strings.
    unsafe { !libc::strstr(text.as_ptr(), part.as_ptr()).is_null() }
}

/// As `text ~ pattern`, except that an invalid pattern matches nothing.
pub fn matches_pattern(text: &str, pattern: &str) -> bool {
    let arguments = [text, pattern].map(|text| to_server(text).into_datum());
    let [Some(text), Some(pattern)] = arguments else { return false };
    // SAFETY: the function takes two texts.
    let matches = errors::rolled_back(|| unsafe {
        pg_sys::OidFunctionCall2Coll(pg_sys::F_TEXTREGEXEQ.into(), pg_sys::C_COLLATION_OID, text, pattern).value() != 0
    });
    matches.unwrap_or_else(|error| if error.is_interruption() { error.raise() } else { false })
}
