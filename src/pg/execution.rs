//! One execution of a plan, as the executor's hooks see it.

use super::nodes::Ptr;
use super::plans::Planned;
use super::row_counter::NodeState;
use super::{compat, transaction};
use pgrx::pg_sys::{self, InstrumentOption};
use std::ffi::c_void;
use std::time::Duration;

pub type Execution = Ptr<pg_sys::QueryDesc>;

impl Execution {
    pub fn planned(self) -> Planned {
        // SAFETY: an execution has a plan.
        unsafe { Ptr::of(self.plannedstmt) }
    }

    /// It panics before the execution has started.
    pub fn top(self) -> NodeState {
        // SAFETY: the field is null or the top node.
        unsafe { Ptr::of(self.planstate) }
    }

    /// Has the server count each node's rows, in parallel workers too. Call it before the start.
    pub fn instrument_rows(self) {
        // SAFETY: a plain number.
        unsafe { (*self.raw()).instrument_options |= InstrumentOption::INSTRUMENT_ROWS as i32 };
    }

    pub fn is_instrumented(self) -> bool {
        self.instrument_options != 0
    }

    /// Has the server time the whole, unless it already does. Call it after the start.
    pub fn start_timer(self) {
        if !self.totaltime.is_null() {
            return;
        }
        // SAFETY: the timer lives as long as the query. Other extensions share it, and expect it to measure everything.
        unsafe {
            let mut memory = pgrx::PgMemoryContexts::For(Ptr::of(self.estate).es_query_cxt);
            (*self.raw()).totaltime =
                memory.switch_to(|_| pg_sys::InstrAlloc(1, InstrumentOption::INSTRUMENT_ALL as i32, false));
        }
    }

    /// How long it has run, if it was timed. Call it at the end.
    pub fn running_time(self) -> Option<Duration> {
        // SAFETY: the field is null or a timer. Ending its loop twice does no harm, and raises an error if it is running.
        unsafe {
            let timer = Ptr::new(self.totaltime)?;
            pg_sys::InstrEndLoop(timer.raw());
            Some(Duration::from_secs_f64(timer.total))
        }
    }

    pub fn has_parameters(self) -> bool {
        !self.params.is_null()
    }

    /// Times it, and calls `report` once when it is over, also if an error ends it while it runs. Call it after the start.
    ///
    /// `report` may run while a transaction aborts, and so must raise no error. A panic in it is ignored.
    pub fn when_over<T: Copy>(self, value: T, report: fn(T, Ending)) {
        #[repr(C)]
        struct Pending<T> {
            callback: pg_sys::MemoryContextCallback,
            timer: *mut pg_sys::Instrumentation,
            statement_start: pg_sys::TimestampTz,
            value: T,
            report: fn(T, Ending),
        }

        unsafe extern "C-unwind" fn on_reset<T: Copy>(pending: *mut c_void) {
            // SAFETY: both structures are in the context, whose callbacks run before it frees anything.
            let (pending, ending) = unsafe {
                let pending = &*pending.cast::<Pending<T>>();
                (pending, Ending::of(&*pending.timer))
            };
            // The memory of a failed execution can last until a later `ROLLBACK`, and the pause would count as running.
            let is_late = transaction::statement_start() != pending.statement_start;
            if let Some(ending) = ending.filter(|ending| !(ending.was_stopped && is_late)) {
                let _ =
                    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| (pending.report)(pending.value, ending)));
            }
        }

        const { assert!(align_of::<T>() <= pg_sys::MAXIMUM_ALIGNOF as usize) };
        self.start_timer();
        // SAFETY: the execution has started, so it has its state and that has its memory, which both the end and an abort
        // delete. The timer is there too, whoever made it: the server says so to those who set the field.
        unsafe {
            let memory = Ptr::of(self.estate).es_query_cxt;
            let pending = pg_sys::MemoryContextAlloc(memory, size_of::<Pending<T>>()).cast::<Pending<T>>();
            let callback = pg_sys::MemoryContextCallback {
                func: Some(on_reset::<T>),
                arg: pending.cast(),
                next: std::ptr::null_mut(),
            };
            let statement_start = transaction::statement_start();
            pending.write(Pending { callback, timer: self.totaltime, statement_start, value, report });
            pg_sys::MemoryContextRegisterResetCallback(memory, pending.cast());
        }
    }
}

/// How an execution ended.
#[derive(Clone, Copy)]
pub struct Ending {
    /// The time spent in it, without the pauses between a cursor's fetches.
    pub running: Duration,
    pub was_stopped: bool,
}

impl Ending {
    /// `None` if it never ran.
    fn of(timer: &pg_sys::Instrumentation) -> Option<Ending> {
        let started = compat::clock_reading(timer.starttime);
        let was_stopped = !started.is_zero();
        let unfinished = if was_stopped { compat::read_clock().saturating_sub(started) } else { Duration::ZERO };
        // Another extension may have moved the counter into the total.
        let running = Duration::from_secs_f64(timer.total) + compat::clock_reading(timer.counter) + unfinished;
        (!running.is_zero()).then_some(Ending { running, was_stopped })
    }
}
