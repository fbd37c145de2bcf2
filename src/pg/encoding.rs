//! Text between the database's encoding and UTF-8.

use pgrx::pg_sys::{self, pg_enc::PG_UTF8};
use std::ffi::{CStr, CString};

/// Bytes for the server, whose text never holds a zero byte.
pub fn terminated(bytes: &[u8]) -> CString {
    CString::new(bytes).expect("text holds no zero byte")
}

pub fn from_server(text: &[u8]) -> String {
    // SAFETY: it reads a setting.
    if unsafe { pg_sys::GetDatabaseEncoding() } == pg_sys::pg_enc::PG_SQL_ASCII as i32 {
        return String::from_utf8_lossy(text).into_owned();
    }
    let source = terminated(text);
    // SAFETY: the result is the source or a new C string, and is copied while the source lives.
    let converted = unsafe { CStr::from_ptr(pg_sys::pg_server_to_any(source.as_ptr(), text.len() as _, PG_UTF8 as _)) };
    converted.to_string_lossy().into_owned()
}

/// A `text` value. Bytes that could not be read as UTF-8 on their way in become question marks.
pub fn to_server(text: &str) -> Vec<u8> {
    let source = terminated(text.replace(char::REPLACEMENT_CHARACTER, "?").as_bytes());
    // SAFETY: as above.
    let converted =
        unsafe { CStr::from_ptr(pg_sys::pg_any_to_server(source.as_ptr(), source.count_bytes() as _, PG_UTF8 as _)) };
    converted.to_bytes().into()
}
