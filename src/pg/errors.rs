//! Catching the server's errors without losing any part of them.
//!
//! pgrx turns an error into a panic and back, which drops its cursor position and CONTEXT and rolls nothing back.
//! The functions here follow `PG_TRY` instead, so a hook can wrap the server's own work and stay invisible.

use super::progress::Progress;
use super::{memory, surroundings};
use pgrx::{PgSqlErrorCode, pg_sys};
use std::ffi::CStr;
use std::time::Instant;

/// The server's functions that raise errors, without pgrx's guard.
pub mod unguarded {
    use std::ffi::{c_char, c_int};

    unsafe extern "C-unwind" {
        pub fn errstart(level: c_int, domain: *const c_char) -> bool;
        pub fn errcode(code: c_int) -> c_int;
        pub fn errmsg(format: *const c_char, ...) -> c_int;
        pub fn errdetail(format: *const c_char, ...) -> c_int;
        pub fn errhint(format: *const c_char, ...) -> c_int;
        pub fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
        pub fn MemoryContextStrdup(context: pgrx::pg_sys::MemoryContext, text: *const c_char) -> *const c_char;
        pub fn ReThrowError(error: *mut pgrx::pg_sys::ErrorData) -> !;
    }
}

/// An error that was caught and rolled back. It lives in the memory context that was current at the time.
#[derive(Clone, Copy)]
pub struct Caught(*mut pg_sys::ErrorData);

impl Caught {
    pub fn code(self) -> PgSqlErrorCode {
        // SAFETY: the pointer came from CopyErrorData.
        unsafe { (*self.0).sqlerrcode.into() }
    }

    /// [`Caught::code`] cannot tell: it gives the same for every code that pgrx does not know, such as a user's own.
    pub fn is_internal(self) -> bool {
        // SAFETY: the pointer came from CopyErrorData.
        unsafe { (*self.0).sqlerrcode == PgSqlErrorCode::ERRCODE_INTERNAL_ERROR as i32 }
    }

    /// Whether it may not have come up without the memory and the stack that we had in use.
    pub fn is_lack_of_room(self) -> bool {
        matches!(self.code(), PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY | PgSqlErrorCode::ERRCODE_STATEMENT_TOO_COMPLEX)
    }

    /// Whether the user or the server asked for the statement to stop. Such an error must never be swallowed.
    pub fn is_interruption(self) -> bool {
        use PgSqlErrorCode::*;
        // Conflicts with recovery on a standby arrive as serialization failures and deadlocks.
        matches!(
            self.code(),
            ERRCODE_QUERY_CANCELED
                | ERRCODE_LOCK_NOT_AVAILABLE
                | ERRCODE_ADMIN_SHUTDOWN
                | ERRCODE_T_R_SERIALIZATION_FAILURE
                | ERRCODE_T_R_DEADLOCK_DETECTED
        )
    }

    pub fn message(self) -> String {
        // SAFETY: the pointer came from CopyErrorData, and its message is null or a C string.
        unsafe {
            (*self.0)
                .message
                .as_ref()
                .map_or_else(String::new, |text| CStr::from_ptr(text).to_string_lossy().into_owned())
        }
    }

    /// Raises the error again as a panic, so that the Rust frames above are unwound.
    pub fn raise(self) -> ! {
        // SAFETY: pgrx guards this call, so the jump ends here.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| self.jump()) }
    }

    /// Raises the error again, whole.
    ///
    /// # Safety
    /// This jumps straight to the server: no Rust frame on the way may hold a value with a destructor.
    pub unsafe fn jump(self) -> ! {
        // SAFETY: the error is a valid copy; the caller vouches for the frames.
        unsafe {
            // The server does not copy these, taking them for constants. But ours are in a memory context that a
            // handler further up may free before the error is sent, as that of a DO block does.
            let pg_sys::ErrorData { filename, funcname, domain, context_domain, message_id, .. } = &mut *self.0;
            for text in [filename, funcname, domain, context_domain, message_id] {
                if !text.is_null() {
                    *text = unguarded::MemoryContextStrdup(pg_sys::ErrorContext, *text);
                }
            }
            unguarded::ReThrowError(self.0)
        }
    }
}

/// The way from the server into our code: it turns a panic in `body` into an error, and has memory in reserve for that.
///
/// # Safety
/// As for [`Caught::jump`].
#[inline]
pub unsafe fn guarded<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise. The guard lets no panic out.
    unsafe { memory::with_reserve(|| pg_sys::panic::pgrx_extern_c_guard(body)) }
}

/// Runs `body` and catches a panic or an error in it. Nothing is rolled back, so the caller must raise the error again.
///
/// `body` may call the server without pgrx's guard while it holds no value with a destructor.
pub fn catch<T>(body: impl FnOnce() -> T) -> Result<T, Caught> {
    let mut result = None;
    // SAFETY: this is PG_TRY and PG_CATCH. The guard inside unwinds `body` before it reports a panic as an error, so
    // the jump back here skips no destructor, and the server's handler stacks are restored on both exits.
    unsafe {
        let (handler, callbacks, memory) =
            (pg_sys::PG_exception_stack, pg_sys::error_context_stack, pg_sys::CurrentMemoryContext);
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = Some(guarded(body));
            0
        });
        pg_sys::PG_exception_stack = handler;
        pg_sys::error_context_stack = callbacks;
        match result {
            Some(value) if jumped == 0 => Ok(value),
            _ => {
                pg_sys::CurrentMemoryContext = memory;
                let error = pg_sys::CopyErrorData();
                pg_sys::FlushErrorState();
                Err(Caught(error))
            }
        }
    }
}

/// Runs `body` as [`catch`] does, and rolls back all that it did if it fails. It allocates in the caller's context.
pub fn subtransaction<T>(body: impl FnOnce() -> T) -> Result<T, Caught> {
    in_subtransaction(true, || Ok(body()))
}

/// The same for a `body` that catches errors itself.
pub fn try_subtransaction<T>(body: impl FnOnce() -> Result<T, Caught>) -> Result<T, Caught> {
    in_subtransaction(true, body)
}

/// Runs `body` as [`subtransaction`] does, but rolls back what it did even if it succeeds.
pub fn rolled_back<T>(body: impl FnOnce() -> T) -> Result<T, Caught> {
    in_subtransaction(false, || Ok(body()))
}

fn in_subtransaction<T>(keep: bool, body: impl FnOnce() -> Result<T, Caught>) -> Result<T, Caught> {
    if surroundings::obstacle().is_some() {
        let message = "cannot start a subtransaction during a parallel operation or under one of the server's locks";
        pgrx::ereport!(ERROR, PgSqlErrorCode::ERRCODE_INVALID_TRANSACTION_STATE, message);
    }
    let progress = Progress::now();
    // SAFETY: the sequence is PL/pgSQL's for an EXCEPTION block: every subtransaction begun is ended once, and the
    // caller's memory context and resource owner are put back afterwards.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = memory;
        let result = catch(body).flatten();
        let ending = Instant::now();
        match result {
            Ok(_) if keep => pg_sys::ReleaseCurrentSubTransaction(),
            _ => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        surroundings::note_subtransaction_end(ending.elapsed());
        pg_sys::CurrentMemoryContext = memory;
        pg_sys::CurrentResourceOwner = owner;
        if let Some(progress) = progress {
            progress.restore_if_ended();
        }
        result
    }
}

/// Sends a notice whose text is in the database's encoding, which pgrx's own macros cannot carry.
pub fn notice(message: &[u8]) {
    let message = super::encoding::terminated(message);
    // SAFETY: the format has one `%s` and gets one C string, and the closure holds nothing with a destructor.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            if unguarded::errstart(pg_sys::NOTICE as i32, std::ptr::null()) {
                unguarded::errmsg(c"%s".as_ptr(), message.as_ptr());
                unguarded::errfinish(c"errors.rs".as_ptr(), line!() as i32, c"notice".as_ptr());
            }
        });
    }
}

/// Runs work that needs no rollback, and returns the message of a panic in it. The server's errors pass through.
#[inline]
pub fn contain<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    // Rust's own panics carry a text, and the server's errors a report.
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(body)).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(|&text| text.into()).or(panic.downcast_ref::<String>().cloned());
        text.unwrap_or_else(|| std::panic::resume_unwind(panic))
    })
}
