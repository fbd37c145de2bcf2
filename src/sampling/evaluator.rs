//! Evaluates an expression on values that we supply, within a budget.

use super::Budget;
use super::stopwatch::Stopwatch;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::{allowance, sandbox, server_settings};
use cardinal_core::Verdict;
use pgrx::pg_sys::{self, Datum};
use std::cell::Cell;

/// The clock is read, and memory freed, on each of the first so many calls and then once in so many.
const CALLS_PER_CHECK: usize = 32;

/// Stands in for a `cpu_operator_cost` of zero, as a divisor.
const MIN_OPERATOR_COST: f64 = 1e-9;

thread_local!(static EVALUATING: Cell<u32> = const { Cell::new(0) });

/// Whether a user's function is running on a sample. Queries that it plans must not sample in turn.
pub fn is_evaluating() -> bool {
    EVALUATING.get() > 0
}

/// A compiled expression. It must be made, used and dropped inside one [`sandbox::run`].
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
                    (*var.raw()).varattno = place.expect("every column is an input") as i16 + 1;
                    (*var.raw()).varno = 1;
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
            let allowed = budget.calls(cost.per_tuple / server_settings::cpu_operator_cost().max(MIN_OPERATOR_COST));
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
            *(*self.slot).tts_values.add(input) = value.unwrap_or(Datum::null());
            *(*self.slot).tts_isnull.add(input) = value.is_none();
        }
    }

    /// Passes the expression's value to `consume`, which may allocate. `None` once the budget is spent.
    #[inline]
    pub fn evaluate<T>(&mut self, consume: impl FnOnce(Option<Datum>) -> T) -> Option<T> {
        if !self.can_afford(1) {
            return None;
        }
        self.calls += 1;
        if self.calls < CALLS_PER_CHECK || self.calls.is_multiple_of(CALLS_PER_CHECK) {
            if allowance::is_spent() || self.watch.has_run_out(self.calls) {
                self.allowed = 0;
            }
            // SAFETY: nothing from earlier calls is still in use.
            unsafe { pg_sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory) };
        }
        // SAFETY: this is ExecEvalExprSwitchContext. After an error the rollback restores the memory context.
        unsafe {
            let Evaluator { state, context, .. } = *self;
            let mut is_null = false;
            let function = (*state).evalfunc.expect("a compiled expression has a function");
            let previous = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, (*context).ecxt_per_tuple_memory);
            let value = pg_sys::ffi::pg_guard_ffi_boundary(|| function(state, context, &mut is_null));
            let result = consume((!is_null).then_some(value));
            pg_sys::CurrentMemoryContext = previous;
            Some(result)
        }
    }

    /// Tests a condition. It is unknown once the budget is spent.
    #[inline]
    pub fn test(&mut self) -> Verdict {
        let passes = self.evaluate(|value| value.is_some_and(|value| value.value() as u8 != 0));
        passes.map_or(Verdict::Unknown, Verdict::from)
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
