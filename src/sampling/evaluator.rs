//! Evaluates an expression on values that we supply, within a budget.

use crate::pg::nodes::{Node, Ptr};
use crate::pg::{allowance, sandbox};
use pgrx::pg_sys::{self, Datum};
use std::cell::Cell;
use std::time::{Duration, Instant};

thread_local!(static EVALUATING: Cell<u32> = const { Cell::new(0) });

/// Whether a user's function is running on a sample. Queries that it plans must not sample in turn.
pub fn is_evaluating() -> bool {
    EVALUATING.get() > 0
}

/// What evaluating one expression on a sample may cost, in simple operators.
///
/// Work is counted by the functions' declared costs, so that the same query gets the same plan. The clock only stops
/// a function that is far slower than it declares.
#[derive(Clone, Copy)]
pub struct Budget(pub f64);

impl Budget {
    /// Setting up one evaluation costs about as much as this many operators.
    const OVERHEAD: f64 = 3.0;

    /// How long an operator may take before the clock steps in: many times the usual.
    const NANOSECONDS_PER_OPERATOR: f64 = 150.0;

    fn calls(self, operators: f64) -> usize {
        (self.0 / (operators + Budget::OVERHEAD)) as usize
    }

    /// The pages of a table that may be read instead.
    pub fn pages(self) -> u32 {
        /// Decoding a page's rows costs about as much as this many operators.
        const OPERATORS_PER_PAGE: f64 = 1500.0;
        (self.0 / OPERATORS_PER_PAGE).min(64.0) as u32
    }

    fn time(self) -> Duration {
        Duration::from_nanos((self.0 * Budget::NANOSECONDS_PER_OPERATOR) as u64)
            .clamp(Duration::from_millis(10), Duration::from_millis(100))
    }
}

/// What the process has used so far.
struct Usage {
    processor: Duration,
    waits: libc::c_long,
    preemptions: libc::c_long,
}

impl Usage {
    fn now() -> Usage {
        // SAFETY: the structure holds only numbers, and the call fills it in.
        let usage = unsafe {
            let mut usage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_SELF, &mut usage);
            usage
        };
        let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        let processor = time(usage.ru_utime) + time(usage.ru_stime);
        Usage { processor, waits: usage.ru_nvcsw, preemptions: usage.ru_nivcsw }
    }
}

/// Notices a function that is far slower than it declares, without blaming it for a busy machine.
struct Stopwatch {
    limit: Duration,
    before: Usage,
    started: Instant,
}

impl Stopwatch {
    /// A function that takes this long per call without using the processor is waiting for something.
    const WAITING: Duration = Duration::from_millis(1);

    /// The first call compiles the function and fills caches, and may take this long beside the limit.
    const FIRST_CALL: Duration = Duration::from_millis(100);

    fn start(limit: Duration) -> Stopwatch {
        Stopwatch { limit, before: Usage::now(), started: Instant::now() }
    }

    /// Asked before a call, with its number.
    fn has_run_out(&mut self, calls: usize) -> bool {
        let elapsed = self.started.elapsed();
        if calls == 2 && elapsed < Stopwatch::FIRST_CALL {
            *self = Stopwatch::start(self.limit);
            return false;
        }
        if elapsed <= self.limit {
            return false;
        }
        let now = Usage::now();
        let was_only_preempted = now.preemptions > self.before.preemptions && now.waits == self.before.waits;
        if now.processor.saturating_sub(self.before.processor) > self.limit {
            return true;
        }
        let is_waiting = elapsed > Stopwatch::WAITING * calls as u32 && !was_only_preempted;
        if is_waiting {
            // It would wait again on each further table and partition.
            allowance::spend_all();
        }
        is_waiting
    }
}

/// A compiled expression. It must be made, used and dropped inside one [`sandbox::run`](crate::pg::sandbox::run).
pub struct Evaluator {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    slot: *mut pg_sys::TupleTableSlot,
    inputs: usize,
    calls: usize,
    allowed: usize,
    watch: Stopwatch,
}

impl Evaluator {
    /// `inputs` must be the expression's [`Node::pure_inputs`]. They are then known by their places in that list.
    pub fn new(expression: Node, inputs: &[Ptr<pg_sys::Var>], budget: Budget) -> Evaluator {
        sandbox::assert_inside();
        // SAFETY: only the copy is changed. Its columns are renumbered to the slot's, whose types are theirs.
        unsafe {
            let copy = Node::of(pg_sys::copyObjectImpl(expression.raw().cast()).cast());
            copy.any(|node| {
                if let Some(var) = node.downcast::<pg_sys::Var>() {
                    let place =
                        inputs.iter().position(|input| (input.varno, input.varattno) == (var.varno, var.varattno));
                    ((*var.raw()).varno, (*var.raw()).varattno) =
                        (1, place.expect("every column is an input") as i16 + 1);
                }
                false
            });
            pg_sys::fix_opfuncids(copy.raw());
            let description = pg_sys::CreateTemplateTupleDesc(inputs.len() as i32);
            for (input, number) in inputs.iter().zip(1..) {
                pg_sys::TupleDescInitEntry(description, number, std::ptr::null(), input.vartype, input.vartypmod, 0);
            }
            let slot = pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsVirtual);
            std::slice::from_raw_parts_mut((*slot).tts_isnull, inputs.len()).fill(true);
            pg_sys::ExecStoreVirtualTuple(slot);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = slot;
            let mut cost = pg_sys::QualCost::default();
            pg_sys::cost_qual_eval_node(&mut cost, copy.raw(), std::ptr::null_mut());
            let allowed = budget.calls(cost.per_tuple / pg_sys::cpu_operator_cost.max(1e-9));
            let state = pg_sys::ExecInitExpr(copy.raw().cast(), std::ptr::null_mut());
            EVALUATING.set(EVALUATING.get() + 1);
            Evaluator {
                state,
                context,
                slot,
                inputs: inputs.len(),
                calls: 0,
                allowed,
                watch: Stopwatch::start(budget.time()),
            }
        }
    }

    /// Whether the budget covers that many more calls.
    pub fn can_afford(&self, calls: usize) -> bool {
        self.calls + calls <= self.allowed
    }

    pub fn calls_left(&self) -> usize {
        self.allowed.saturating_sub(self.calls)
    }

    /// # Safety
    /// `value` is of the input's type, and stays valid until it is replaced or the evaluator is dropped.
    #[inline]
    pub unsafe fn set(&mut self, input: usize, value: Option<Datum>) {
        assert!(input < self.inputs);
        // SAFETY: the slot has that many columns.
        unsafe {
            (*(*self.slot).tts_values.add(input), *(*self.slot).tts_isnull.add(input)) =
                (value.unwrap_or(Datum::null()), value.is_none())
        }
    }

    /// Passes the expression's value to `consume`, which may allocate. `None` once the budget is spent.
    #[inline]
    pub fn evaluate<T>(&mut self, consume: impl FnOnce(Option<Datum>) -> T) -> Option<T> {
        if !self.can_afford(1) {
            return None;
        }
        self.calls += 1;
        if self.calls < 32 || self.calls.is_multiple_of(32) {
            if allowance::is_spent() || self.watch.has_run_out(self.calls) {
                self.allowed = 0;
            }
            // SAFETY: nothing from earlier calls is still in use.
            unsafe { pg_sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory) };
        }
        // SAFETY: this is ExecEvalExprSwitchContext. After an error the rollback restores the memory context.
        unsafe {
            let (state, context, mut is_null) = (self.state, self.context, false);
            let function = (*state).evalfunc.expect("a compiled expression has a function");
            let previous = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, (*context).ecxt_per_tuple_memory);
            let value = pg_sys::ffi::pg_guard_ffi_boundary(|| function(state, context, &mut is_null));
            let result = consume((!is_null).then_some(value));
            pg_sys::CurrentMemoryContext = previous;
            Some(result)
        }
    }

    /// Whether a condition holds.
    #[inline]
    pub fn holds(&mut self) -> Option<bool> {
        self.evaluate(|value| value.is_some_and(|value| value.value() as u8 != 0))
    }
}

impl Drop for Evaluator {
    fn drop(&mut self) {
        EVALUATING.set(EVALUATING.get() - 1);
        if !std::thread::panicking() {
            // SAFETY: the context is ours and is not used again. After an error it goes with the planner's memory.
            unsafe { pg_sys::FreeExprContext(self.context, true) }
        }
    }
}
