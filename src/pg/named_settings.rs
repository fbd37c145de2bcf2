//! Reading and changing the server's settings by name. An unknown name or a bad value is an error.

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};
use std::ffi::{CStr, CString};

/// As a number in its base unit, or as a word.
pub fn get(name: &CStr) -> String {
    // SAFETY: the name is a C string, and the value's text is null or copied at once.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), false, false);
        if value.is_null() { String::new() } else { CStr::from_ptr(value).to_string_lossy().into_owned() }
    }
}

/// For the rest of the process, with a superuser's rights, whatever the database or the configuration file says.
pub fn force(name: &CStr, value: &str) {
    let value = CString::new(value).unwrap_or_default();
    // SAFETY: both are C strings.
    unsafe { pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), GucContext::PGC_SUSET, GucSource::PGC_S_OVERRIDE) }
}

/// As `SET LOCAL` does.
pub fn set_local(name: &CStr, value: &CStr) {
    set(name, value, GucAction::GUC_ACTION_LOCAL);
}

pub(super) fn set(name: &CStr, value: &CStr, action: GucAction::Type) {
    let (who, source) = (GucContext::PGC_USERSET, GucSource::PGC_S_SESSION);
    // SAFETY: both are C strings.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), who, source, action, true, 0, false) };
}

/// Whether a loaded library has defined the setting, and it is on.
pub fn is_on(setting: &CStr) -> bool {
    // SAFETY: both take a C string and allow the setting to be missing; the value is null or a C string.
    unsafe {
        let value = pg_sys::GetConfigOption(setting.as_ptr(), true, false);
        !value.is_null()
            && pg_sys::GetConfigOptionFlags(setting.as_ptr(), true) & pg_sys::GUC_CUSTOM_PLACEHOLDER as i32 == 0
            && CStr::from_ptr(value) == c"on"
    }
}
