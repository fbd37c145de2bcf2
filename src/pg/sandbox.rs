//! The one place where planning may read a table's rows or run an expression that the server would not have run.
//!
//! Work in the sandbox starts only where the [`surroundings`] and the statement's [`allowance`] permit, does not wait
//! for locks, and is rolled back. Whatever reads rows or compiles an expression calls [`assert_inside`].

use super::{allowance, errors, surroundings};
use pgrx::PgSqlErrorCode::{ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_OUT_OF_MEMORY};
use pgrx::pg_sys;
use std::cell::Cell;

/// The shortest `lock_timeout` that the server has, in milliseconds.
const NO_WAIT: i32 = 1;

thread_local!(static DEPTH: Cell<u32> = const { Cell::new(0) });

/// Runs work that must leave no trace. `None` if it may not run here, or has failed.
///
/// A cancel or a timeout still ends the statement, and a lack of memory our attempt to plan it.
pub fn run<T>(work: impl FnOnce() -> T) -> Option<T> {
    if !surroundings::allow_sandbox() || allowance::is_spent() {
        return None;
    }
    let result = {
        // SAFETY: the variable behind a setting, on the server's only thread. It is put back after the rollback.
        let users_timeout = unsafe { (&raw mut pg_sys::LockTimeout).replace(NO_WAIT) };
        DEPTH.set(DEPTH.get() + 1);
        scopeguard::defer! {
            DEPTH.set(DEPTH.get() - 1);
            // SAFETY: as above.
            unsafe { pg_sys::LockTimeout = users_timeout };
        }
        errors::rolled_back(|| {
            let result = work();
            // Our timeout may have fired just as a lock was granted, and must not reach the user's statement.
            pgrx::check_for_interrupts!();
            result
        })
    };
    match result {
        Ok(result) => Some(result),
        Err(error) if error.code() == ERRCODE_LOCK_NOT_AVAILABLE => {
            // Further work would meet the same lock.
            allowance::spend_all();
            None
        }
        Err(error) if error.is_interruption() || error.code() == ERRCODE_OUT_OF_MEMORY => error.raise(),
        Err(_) => None,
    }
}

/// Overrules a function's own `SET lock_timeout`, if it runs in the sandbox.
pub fn forbid_waiting_again() {
    if is_inside() {
        // SAFETY: the variable behind a setting, on the server's only thread. `run` puts it back.
        unsafe { pg_sys::LockTimeout = NO_WAIT };
    }
}

pub fn is_inside() -> bool {
    DEPTH.get() > 0
}

#[track_caller]
pub fn assert_inside() {
    assert!(is_inside(), "planning reads rows and runs expressions only in the sandbox");
}
