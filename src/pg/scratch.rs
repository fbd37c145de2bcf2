//! Memory of the server's that is freed soon.

use pgrx::pg_sys;

/// A memory context for short-lived values. After an error it goes with the transaction's.
pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    pub fn with<T>(body: impl FnOnce(&Scratch) -> T) -> T {
        let (first, most) = (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
        // SAFETY: the name is static, and the context is deleted once, when it is not current.
        unsafe {
            let (parent, name) = (pg_sys::CurTransactionContext, c"pg_cardinal scratch".as_ptr());
            let scratch = Scratch(pg_sys::AllocSetContextCreateInternal(parent, name, 0, first, most));
            let result = body(&scratch);
            pg_sys::MemoryContextDelete(scratch.0);
            result
        }
    }

    /// Runs `body`, and frees all that it had the server allocate.
    pub fn once<T>(body: impl FnOnce() -> T) -> T {
        Scratch::with(|scratch| scratch.run(body))
    }

    /// Runs `body` in this context, and then empties it.
    pub fn run<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the context is alive, and is reset when it is no longer current.
        unsafe {
            let before = pg_sys::MemoryContextSwitchTo(self.0);
            let result = body();
            pg_sys::MemoryContextSwitchTo(before);
            pg_sys::MemoryContextReset(self.0);
            result
        }
    }
}
