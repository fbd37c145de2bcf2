//! `Set` hints, and the settings that `Parallel` hints imply. They last for as long as the statement is planned.

use super::Hinted;
use crate::pg::encoding::{terminated, to_server};
use crate::pg::errors;
use cardinal_core::hints::Kind;
use pgrx::pg_sys::{self, GucContext};

/// Puts the settings back when dropped.
pub struct Applied(Option<i32>);

impl Drop for Applied {
    fn drop(&mut self) {
        // After an error the transaction's abort does it.
        if let Some(level) = self.0.filter(|_| !std::thread::panicking()) {
            // SAFETY: the level is the innermost that is open.
            unsafe { pg_sys::AtEOXact_GUC(true, level) }
        }
    }
}

/// With the rights that the user has in a `SET`. Returns the server's objection, if it has one.
fn set(name: &str, value: &str) -> Result<(), String> {
    if ["role", "session_authorization"].contains(&name.to_lowercase().as_str()) {
        return Err("the role cannot change while a statement is planned".into());
    }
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

fn most_workers() -> i32 {
    // SAFETY: a setting, read on the server's only thread.
    unsafe { pg_sys::max_parallel_workers_per_gather }
}

impl Hinted {
    pub fn apply_settings(&self) -> Applied {
        // SAFETY: the level is closed when the result is dropped.
        let applied = Applied((!self.is_empty()).then(|| unsafe { pg_sys::NewGUCNestLevel() }));
        for (hint, kind) in self.each() {
            match kind {
                Kind::Set { name, value } => {
                    let result = set(name, value);
                    self.judge(hint, result.is_ok(), &result.err().unwrap_or_default());
                }
                Kind::Parallel { workers, .. } if *workers as i32 > most_workers() => {
                    if let Err(reason) = set("max_parallel_workers_per_gather", &workers.to_string()) {
                        self.judge(hint, false, &reason);
                    }
                }
                _ => {}
            }
        }
        applied
    }
}
