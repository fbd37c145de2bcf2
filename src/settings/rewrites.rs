//! The settings that steer rewrites.

use cardinal_core::rewrite::Rules;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub static REWRITES: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static TRUST_FOREIGN_KEYS: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static FORCE_REWRITES: GucSetting<bool> = GucSetting::<bool>::new(false);

static DISABLED_NAMES: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static DISABLED: AtomicU32 = AtomicU32::new(0);

pub fn disabled_rules() -> Rules {
    Rules(DISABLED.load(Relaxed))
}

/// # Safety
/// `names` is null or a C string.
unsafe fn parse(names: *const c_char) -> Result<Rules, String> {
    // SAFETY: the caller's promise.
    let names = unsafe { names.as_ref().map(|names| CStr::from_ptr(names).to_string_lossy()) };
    Rules::parse(&names.unwrap_or_default()).map_err(String::from)
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn check(
    names: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the server passes the new value, and reads the detail from its error context if we refuse that.
    unsafe {
        let Err(name) = parse(*names) else { return true };
        let detail = CString::new(format!("There is no rule \"{}\".", name.escape_default())).unwrap_or_default();
        pg_sys::GUC_check_errdetail_string = pg_sys::MemoryContextStrdup(pg_sys::ErrorContext, detail.as_ptr());
    }
    false
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn assign(names: *const c_char, _extra: *mut c_void) {
    // SAFETY: the server passes a value that `check` has accepted.
    DISABLED.store(unsafe { parse(names) }.unwrap_or_default().0, Relaxed);
}

pub(super) fn define() {
    let flags = GucFlags::EXPLAIN;
    GucRegistry::define_bool_guc(
        c"cardinal.rewrites",
        c"Considers other forms of a query.",
        c"",
        &REWRITES,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_bool_guc(
        c"cardinal.trust_foreign_keys",
        c"Lets rewrites assume that no row breaks a foreign key.",
        c"",
        &TRUST_FOREIGN_KEYS,
        GucContext::Userset,
        flags,
    );
    GucRegistry::define_bool_guc(
        c"cardinal.debug_force_rewrites",
        c"Applies every rule whatever it costs, to test that results do not change.",
        c"",
        &FORCE_REWRITES,
        GucContext::Userset,
        GucFlags::NO_SHOW_ALL,
    );
    // SAFETY: both hooks are guarded.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            c"cardinal.disabled_rules",
            c"Rewrite rules to leave out, separated by commas.",
            c"",
            &DISABLED_NAMES,
            GucContext::Userset,
            flags,
            Some(check),
            Some(assign),
            None,
        );
    }
}
