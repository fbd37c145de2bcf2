//! What is going on around a planning. Any function can plan a query, and the server calls functions from everywhere.
//!
//! | Around us                               | What would go wrong                                   | So we          |
//! |-----------------------------------------|-------------------------------------------------------|----------------|
//! | a lightweight lock is held              | any error or rollback releases it                     | do not plan    |
//! | a parallel operation                    | no subtransaction can start                           | do not plan    |
//! | thousands of cursors or new tables      | the end of each subtransaction visits them all        | do not plan    |
//! | DDL                                     | the catalog may be ahead of the heap and the indexes  | use no sandbox |
//! | thousands of pending trigger events     | each rollback visits them all                         | use no sandbox |

use pgrx::pg_sys::{self, ErrorContextCallback, NodeTag};
use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::time::{Duration, Instant};

/// Why no subtransaction may start.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Obstacle {
    ServerLock,
    ParallelOperation,
}

/// What keeps us from starting a subtransaction here, and so from catching any error.
#[inline]
pub fn obstacle() -> Option<Obstacle> {
    // SAFETY: these only read the process's state.
    unsafe {
        // Taking a lightweight lock holds interrupts off. Logical decoding has state that a rollback resets.
        let is_locked = pg_sys::InterruptHoldoffCount > 0 || pg_sys::CritSectionCount > 0;
        if is_locked || !pg_sys::IsTransactionState() || pg_sys::HistoricSnapshotActive() {
            return Some(Obstacle::ServerLock);
        }
        pg_sys::IsInParallelMode().then_some(Obstacle::ParallelOperation)
    }
}

/// Whether rows may be read, users' expressions run, and both rolled back.
pub fn allow_sandbox() -> bool {
    obstacle().is_none() && !is_inside_ddl() && !has_many_trigger_events()
}

/// Its address marks a running DDL command in the server's stack of error contexts, which every error unwinds.
static DDL_MARK: u8 = 0;

thread_local! {
    /// The start of the client's statement that loaded the library. Our hook has not seen what that statement runs.
    static LOADED_BY: Cell<Option<pg_sys::TimestampTz>> = const { Cell::new(None) };
}

pub fn install() {
    // SAFETY: the variable is null or the running portal, and the function reads the transaction's state.
    unsafe {
        if pg_sys::ActivePortal.as_ref().is_some_and(|portal| portal.commandTag != pg_sys::CommandTag::CMDTAG_LOAD) {
            LOADED_BY.set(Some(pg_sys::GetCurrentStatementStartTimestamp()));
        }
    }
}

/// Whether a utility command only runs queries or functions, on tables that stay as they are.
fn only_runs_queries(command: NodeTag) -> bool {
    use NodeTag::*;
    matches!(
        command,
        T_ExplainStmt
            | T_ExecuteStmt
            | T_DeclareCursorStmt
            | T_FetchStmt
            | T_DoStmt
            | T_CallStmt
            | T_CopyStmt
            | T_CreateTableAsStmt
            | T_RefreshMatViewStmt
            | T_ConstraintsSetStmt
            | T_TransactionStmt
    )
}

/// Runs a utility command. An error may jump out of `run`, as this holds nothing with a destructor.
pub fn during_command(command: NodeTag, run: impl FnOnce() + Copy) {
    unsafe extern "C-unwind" fn add_no_context(_: *mut c_void) {}

    if only_runs_queries(command) {
        return run();
    }
    // SAFETY: the entry is on the stack only while this frame lives: whoever catches an error puts the stack back.
    unsafe {
        let (previous, arg) = (pg_sys::error_context_stack, (&raw const DDL_MARK).cast_mut().cast());
        let mut mark = ErrorContextCallback { previous, callback: Some(add_no_context), arg };
        pg_sys::error_context_stack = &raw mut mark;
        run();
        pg_sys::error_context_stack = previous;
    }
}

fn is_inside_ddl() -> bool {
    // SAFETY: each entry of the stack is alive. The rest only reads the process's state.
    unsafe {
        let mut contexts = std::iter::successors(pg_sys::error_context_stack.as_ref(), |entry| entry.previous.as_ref());
        contexts.any(|entry| std::ptr::eq(entry.arg.cast_const().cast(), &DDL_MARK))
            || pg_sys::MyBackendType == pg_sys::BackendType::B_AUTOVAC_WORKER
            || LOADED_BY.get().is_some_and(|start| start == pg_sys::GetCurrentStatementStartTimestamp())
    }
}

/// The server does not export its queue, but keeps it in a memory context of its own.
fn has_many_trigger_events() -> bool {
    /// Some 4,000 events, which a rollback visits in about 25 µs.
    const MANY_BYTES: usize = 64 * 1024;
    /// A transaction with more contexts than this is left to [`is_crowded`].
    const MAX_CONTEXTS: usize = 256;

    // SAFETY: a transaction is open, so its context and that one's children are alive, and each has a name.
    unsafe {
        let first = (*pg_sys::TopTransactionContext).firstchild.as_ref();
        let mut contexts = std::iter::successors(first, |context| context.nextchild.as_ref()).take(MAX_CONTEXTS);
        contexts.any(|it| it.mem_allocated > MANY_BYTES && CStr::from_ptr(it.name) == c"AfterTriggerEvents")
    }
}

/// Ending a subtransaction takes a few microseconds, unless it has to visit much that the transaction holds.
const SLOW_END: Duration = Duration::from_micros(100);

#[derive(Clone, Copy)]
enum Crowding {
    Unnoticed,
    /// One subtransaction was slow to end, which may have been its own doing or the scheduler's.
    Suspected,
    Measured {
        transaction: pg_sys::TimestampTz,
        until: Instant,
    },
}

thread_local!(static CROWDING: Cell<Crowding> = const { Cell::new(Crowding::Unnoticed) });

pub(super) fn note_subtransaction_end(took: Duration) {
    if took > SLOW_END {
        CROWDING.set(Crowding::Suspected);
    }
}

/// Whether even an empty subtransaction is slow to end. There must be no [`obstacle`].
pub fn is_crowded() -> bool {
    /// The scheduler does not interrupt that many in a row.
    const TRIALS: usize = 3;
    /// A verdict stands this many times as long as it took to reach.
    const VERDICT_LIFE: u32 = 200;

    // SAFETY: it only reads the transaction's state.
    let this_transaction = || unsafe { pg_sys::GetCurrentTransactionStartTimestamp() };
    match CROWDING.get() {
        Crowding::Unnoticed => return false,
        Crowding::Measured { transaction, until } if transaction == this_transaction() && Instant::now() < until => {
            return true;
        }
        Crowding::Suspected | Crowding::Measured { .. } => {}
    }
    let started = Instant::now();
    let is_slow = |_| {
        CROWDING.set(Crowding::Unnoticed);
        let _ = if allow_sandbox() { super::errors::rolled_back(|| ()) } else { super::errors::subtransaction(|| ()) };
        matches!(CROWDING.get(), Crowding::Suspected)
    };
    let is_crowded = (0..TRIALS).all(is_slow);
    if is_crowded {
        let until = Instant::now() + started.elapsed() * VERDICT_LIFE;
        CROWDING.set(Crowding::Measured { transaction: this_transaction(), until });
    }
    is_crowded
}
