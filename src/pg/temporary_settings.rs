//! Changes settings for a while, as a function's `SET` clause would.

use super::encoding::{terminated, to_server};
use super::errors;
use pgrx::pg_sys::{self, GucContext};

/// Changes to settings that are taken back when it is dropped.
pub struct TemporarySettings {
    nesting_level: i32,
}

impl TemporarySettings {
    pub fn open() -> TemporarySettings {
        // SAFETY: the nesting level is closed when the result is dropped.
        TemporarySettings { nesting_level: unsafe { pg_sys::NewGUCNestLevel() } }
    }

    /// With the rights that the user has in a `SET`. Returns the server's objection, if it has one.
    pub fn set(&self, name: &str, value: &str) -> Result<(), String> {
        let (name, value) = (terminated(&to_server(name)), terminated(&to_server(value)));
        // SAFETY: two C strings; the server checks the rest.
        let call = |change: bool| unsafe {
            let context = if pg_sys::superuser() { GucContext::PGC_SUSET } else { GucContext::PGC_USERSET };
            pg_sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                context,
                pg_sys::GucSource::PGC_S_SESSION,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                change,
                pg_sys::PGERROR as i32,
                false,
            )
        };
        // A subtransaction would take the new value with it, so it only hosts a trial.
        match errors::subtransaction(|| call(false)) {
            Err(error) if error.is_interruption() => error.raise(),
            Err(error) => Err(error.message()),
            Ok(_) => {
                call(true);
                Ok(())
            }
        }
    }
}

impl Drop for TemporarySettings {
    fn drop(&mut self) {
        // After an error the transaction's abort does it.
        if !std::thread::panicking() {
            // SAFETY: the nesting level is the innermost that is open.
            unsafe { pg_sys::AtEOXact_GUC(true, self.nesting_level) }
        }
    }
}
