//! Counts a plan node's rows, and sees whether it was read to its end.
//!
//! The server's instrumentation cannot tell the latter, and costs three calls per row on every node. So we put one
//! small function in front of the nodes that matter. Its state sits behind the node's `Instrumentation`, whose loops
//! the server goes on counting.

use super::nodes::Ptr;
use pgrx::pg_sys::{self, Instrumentation, NodeTag, PlanState, TupleTableSlot};
use rustc_hash::FxHashMap;
use std::ffi::c_void;

pub type NodeState = Ptr<PlanState>;
type Next = unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot;

unsafe extern "C-unwind" {
    /// Without pgrx's guard, as nothing above would catch its panic.
    fn check_stack_depth();
}

#[repr(C)]
struct Counter {
    instrumentation: Instrumentation,
    next: Next,
    /// Whether the server counts the rows, because someone has asked it to.
    is_counted: bool,
    /// The loops that this process has read to their end, their rows, and the number of the last of them.
    ends: f64,
    rows: f64,
    last_ended: f64,
}

unsafe extern "C-unwind" fn count(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: only `NodeState::count` puts this function in, along with a counter. An error may jump over this frame.
    unsafe {
        let counter = (*node).instrument.cast::<Counter>();
        // The server checks the stack on a node's first call, in the function that this one replaces.
        if !(*counter).instrumentation.running {
            check_stack_depth();
        }
        let slot = ((*counter).next)(node);
        let counter = &mut *counter;
        let has_row = slot.as_ref().is_some_and(|slot| u32::from(slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0);
        if !counter.is_counted {
            counter.instrumentation.running = true;
            counter.instrumentation.tuplecount += f64::from(u8::from(has_row));
        }
        if !has_row && counter.last_ended <= counter.instrumentation.nloops {
            counter.last_ended = counter.instrumentation.nloops + 1.0;
            counter.ends += 1.0;
            counter.rows += counter.instrumentation.tuplecount;
        }
        slot
    }
}

/// By their plans' numbers.
pub type NodeStates = FxHashMap<i32, NodeState>;

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn collect(node: *mut PlanState, states: *mut c_void) -> bool {
    // SAFETY: the walker passes a node, and the context that `all_states` gave it.
    unsafe {
        let is_new = (*states.cast::<NodeStates>()).insert((*(*node).plan).plan_node_id, Ptr::of(node)).is_none();
        is_new && pg_sys::planstate_tree_walker(node, Some(collect), states)
    }
}

pub fn all_states(top: NodeState) -> NodeStates {
    let mut states = NodeStates::default();
    // SAFETY: the context outlives the walk, and the boundary turns an error back into a panic.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| collect(top.raw(), (&raw mut states).cast())) };
    states
}

impl NodeState {
    fn counter(self) -> Option<Ptr<Counter>> {
        let is_ours = self.ExecProcNodeReal.is_some_and(|function| std::ptr::fn_addr_eq(function, count as Next));
        // SAFETY: see `count`.
        is_ours.then(|| unsafe { Ptr::of(self.instrument.cast()) })
    }

    /// Starts counting, before the node has run.
    pub fn count(self) {
        let Some(next) = self.ExecProcNodeReal.filter(|_| self.counter().is_none()) else { return };
        // SAFETY: the counter lives as long as the node, and starts with a copy of the instrumentation, to which
        // nothing else points.
        unsafe {
            let (node, before) = (self.raw(), self.instrument.as_ref().copied());
            let counter =
                pg_sys::MemoryContextAlloc((*self.state).es_query_cxt, size_of::<Counter>()).cast::<Counter>();
            let (instrumentation, is_counted) = (before.unwrap_or_default(), before.is_some());
            counter.write(Counter { instrumentation, next, is_counted, ends: 0.0, rows: 0.0, last_ended: 0.0 });
            ((*node).instrument, (*node).ExecProcNodeReal) = (counter.cast(), Some(count as Next));
            if !is_counted {
                (*node).ExecProcNode = Some(count);
            }
        }
    }

    /// The loops that were read to their end, if all were. `alone` is false if workers have added their own loops.
    pub fn whole_loops(self, alone: bool) -> Option<f64> {
        let Some(counter) = self.counter() else {
            // A parallel hash join replaces our function when it starts. It ends when its outer input has.
            // SAFETY: the field is null or a node.
            let outer = unsafe { Ptr::new(self.lefttree) }.filter(|_| self.type_ == NodeTag::T_HashJoinState && !alone);
            return outer?.whole_loops(false);
        };
        let started = counter.instrumentation.nloops + f64::from(u8::from(counter.instrumentation.running));
        (counter.ends > 0.0 && counter.ends == if alone { started } else { counter.last_ended }).then_some(counter.ends)
    }

    /// The rows of this process's whole loops.
    pub fn own_rows(self) -> Option<f64> {
        self.counter().map(|counter| counter.rows)
    }

    /// The rows of all loops in all processes.
    pub fn all_rows(self) -> Option<f64> {
        // SAFETY: the field is null or the node's instrumentation.
        unsafe { self.instrument.as_ref() }.map(|counted| counted.ntuples + counted.tuplecount)
    }
}
