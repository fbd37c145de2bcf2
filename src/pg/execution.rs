//! One execution of a plan, as the executor's hooks see it.

use super::nodes::Ptr;
use super::plans::Planned;
use super::row_counter::NodeState;
use pgrx::pg_sys::{self, InstrumentOption};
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
}
