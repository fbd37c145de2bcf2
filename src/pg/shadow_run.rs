//! Runs a plan while another is being made: in the sandbox, and for a limited time.

use super::nodes::Ptr;
use super::planner_hooks::PlannerCall;
use super::plans::Planned;
use super::query::Query;
use super::row_receiver::FirstColumn;
use super::transaction::{self, MvccSnapshot};
use super::{compat, errors, sandbox};
use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, NodeTag};
use std::cell::{Cell, OnceCell};
use std::ffi::c_int;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// Without pgrx's guard, which must not run in a signal handler or while a panic unwinds.
mod unguarded {
    use std::ffi::c_int;

    unsafe extern "C-unwind" {
        pub fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
        pub fn enable_timeout_after(id: c_int, milliseconds: c_int);
        pub fn disable_timeout(id: c_int, keep_indicator: bool);
        pub fn get_timeout_active(id: c_int) -> bool;
        pub fn get_timeout_finish_time(id: c_int) -> i64;
    }
}

/// Whether the cancel that is pending, or has just been served, is ours.
static HAS_EXPIRED: AtomicBool = AtomicBool::new(false);

/// The server's handler of a cancel, while ours stands in for it.
static CANCEL_HANDLER: AtomicUsize = AtomicUsize::new(0);

thread_local!(static TIMEOUT: OnceCell<c_int> = const { OnceCell::new() });
thread_local!(static IS_RUNNING: Cell<bool> = const { Cell::new(false) });

#[derive(Clone, Copy)]
pub enum Shadow {
    Finished(Duration),
    Stopped(Duration),
}

/// It runs in the server's handler of the alarm, which also wakes the process.
extern "C" fn on_expiry() {
    // SAFETY: these are the flags that the server's own handler of a cancel sets.
    unsafe {
        // In this order, a user's cancel that interrupts us has the last word.
        HAS_EXPIRED.store(true, SeqCst);
        if (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 {
            return HAS_EXPIRED.store(false, SeqCst);
        }
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
}

/// The server has one flag for all cancels. One that comes from outside takes ours over, so that it is not lost.
extern "C" fn on_cancel(signal: c_int) {
    HAS_EXPIRED.store(false, SeqCst);
    // SAFETY: `watching_cancels` has stored a handler of this type before it installed this one.
    unsafe { std::mem::transmute::<usize, extern "C" fn(c_int)>(CANCEL_HANDLER.load(SeqCst))(signal) }
}

fn watching_cancels<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: zeros are a valid action, and the call only fills it in.
    let servers = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGINT, std::ptr::null(), &raw mut action);
        action
    };
    if [libc::SIG_DFL, libc::SIG_IGN].contains(&servers.sa_sigaction) || servers.sa_flags & libc::SA_SIGINFO != 0 {
        return work();
    }
    CANCEL_HANDLER.store(servers.sa_sigaction, SeqCst);
    // SAFETY: it gets only the server's own action, or that action with a handler that passes the signal on.
    let install = |action: libc::sigaction| unsafe { libc::sigaction(libc::SIGINT, &raw const action, null_mut()) };
    install(libc::sigaction { sa_sigaction: on_cancel as extern "C" fn(c_int) as usize, ..servers });
    scopeguard::defer! { install(servers); }
    work()
}

/// Whether running it would only read, and only in this server.
pub fn only_reads(query: Query, planned: Planned) -> bool {
    // SAFETY: a plain number. Under SERIALIZABLE even a read that is rolled back can make another transaction fail.
    let is_serializable = unsafe { pg_sys::XactIsoLevel } == pg_sys::XACT_SERIALIZABLE as c_int;
    let is_select = planned.commandType == pg_sys::CmdType::CMD_SELECT && !planned.hasModifyingCTE;
    let is_local = planned
        .nodes()
        .iter()
        .all(|plan| plan.is_ours() || !matches!(plan.type_, NodeTag::T_ForeignScan | NodeTag::T_CustomScan));
    is_select
        && planned.rowMarks.is_null()
        && is_local
        && !is_serializable
        // A conflict with recovery ends a whole connection if it meets a subtransaction.
        && !transaction::is_on_standby()
        && !query.to_node().is_volatile()
}

/// Whether running it once more would only read, and only with the server's own functions.
///
/// `planned` must be as the server made it.
pub fn is_harmless(call: PlannerCall, planned: Planned) -> bool {
    only_reads(call.query, planned)
        && !call.is_for_cursor()
        && !planned.uses_own_functions()
        && !call.query.to_node().may_reach_users_code()
}

/// Until the statement or its transaction times out, or `None` if neither will.
pub fn time_left() -> Option<Duration> {
    // SAFETY: they only read the state of one of the server's own timeouts.
    let end = |&id| unsafe { unguarded::get_timeout_active(id).then(|| unguarded::get_timeout_finish_time(id)) };
    let first_end = compat::DEADLINES.iter().filter_map(end).min()?;
    Some(Duration::from_micros((first_end - super::session::now()).max(0) as u64))
}

/// Throws its rows away. `None` if it may not run here, or has failed.
pub fn time(call: PlannerCall, planned: Planned, limit: Duration) -> Option<Shadow> {
    run(call, planned, limit, None)
}

/// Runs it without JIT, whose compiler no timeout stops.
pub(super) fn run(call: PlannerCall, planned: Planned, limit: Duration, rows: Option<&FirstColumn>) -> Option<Shadow> {
    // A function in the plan may have queries planned, but there is only one timeout and one handler of cancels.
    if IS_RUNNING.replace(true) {
        return None;
    }
    scopeguard::defer! { IS_RUNNING.set(false); }
    // SAFETY: the handler lives as long as the process.
    let register = || unsafe { pg_guard_ffi_boundary(|| unguarded::RegisterTimeout(compat::USER_TIMEOUT, on_expiry)) };
    let timeout = TIMEOUT.with(|timeout| *timeout.get_or_init(register));
    let milliseconds = (limit.as_secs_f64() * 1e3).ceil().clamp(1.0, c_int::MAX.into()) as c_int;
    let attempt = || {
        let started = Instant::now();
        HAS_EXPIRED.store(false, SeqCst);
        let result = errors::rolled_back(|| {
            // SAFETY: the timeout is ours, and is disabled again on every way out.
            unsafe { pg_guard_ffi_boundary(|| unguarded::enable_timeout_after(timeout, milliseconds)) };
            // SAFETY: as above. Disabling raises no error.
            let armed = scopeguard::guard((), |()| unsafe { unguarded::disable_timeout(timeout, false) });
            let ran = MvccSnapshot::with_active(|snapshot| {
                execute(call, planned, snapshot, rows);
                Some(started.elapsed())
            });
            drop(armed);
            pgrx::check_for_interrupts!();
            ran
        });
        match result {
            Ok(ran) => ran.map(Shadow::Finished),
            Err(error) if !HAS_EXPIRED.load(SeqCst) => error.raise(),
            Err(error) if error.code() == ERRCODE_QUERY_CANCELED => Some(Shadow::Stopped(started.elapsed().min(limit))),
            Err(error) => {
                // Another error came first. Our cancel must not reach the user's statement.
                let _ = errors::rolled_back(|| {
                    pgrx::check_for_interrupts!();
                });
                error.raise()
            }
        }
    };
    sandbox::run(|| watching_cancels(attempt)).flatten()
}

/// Other extensions' hooks see it as a nested statement without a query id, which `pg_stat_statements` does not count.
fn execute(call: PlannerCall, planned: Planned, snapshot: &MvccSnapshot, rows: Option<&FirstColumn>) {
    sandbox::assert_inside();
    // SAFETY: the steps of any execution, on a shallow copy of a plan, which the executor does not change. After an error
    // the rollback releases what it held.
    unsafe {
        let copy = pg_sys::palloc(size_of::<pg_sys::PlannedStmt>()).cast::<pg_sys::PlannedStmt>();
        copy.write(pg_sys::PlannedStmt { queryId: 0, jitFlags: 0, invalItems: null_mut(), ..*planned });
        let (text, parameters) = (call.text.unwrap_or(c"").as_ptr(), call.parameters.map_or(null_mut(), Ptr::raw));
        // What a stopped run has allocated is freed with the subtransaction.
        pgrx::PgMemoryContexts::CurTransactionContext.switch_to(|_| {
            let (receiver, environment) = (rows.map_or(pg_sys::None_Receiver, FirstColumn::receiver), null_mut());
            let execution =
                pg_sys::CreateQueryDesc(copy, text, snapshot.raw(), null_mut(), receiver, parameters, environment, 0);
            pg_sys::ExecutorStart(execution, 0);
            compat::run_to_end(execution);
            pg_sys::ExecutorFinish(execution);
            pg_sys::ExecutorEnd(execution);
            pg_sys::FreeQueryDesc(execution);
        });
    }
}
