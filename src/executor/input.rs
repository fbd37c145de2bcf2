//! A node of the server that one of ours runs, and the slots that hold rows.

use crate::pg::nodes::Ptr;
use crate::pg::plans::Plan;
use pgrx::pg_sys::{self, Datum, MinimalTuple, PlanState, TupleTableSlot};

/// The server's functions that run users' code or run for each row, without pgrx's guard.
pub(super) mod unguarded {
    use pgrx::pg_sys::{self, EState, Plan, PlanState, ScanState, TupleTableSlot};
    use std::ffi::c_int;

    unsafe extern "C-unwind" {
        pub fn ExecInitNode(plan: *mut Plan, executor: *mut EState, flags: c_int) -> *mut PlanState;
        pub fn ExecReScan(node: *mut PlanState);
        pub fn ExecScan(
            node: *mut ScanState,
            fetch: pg_sys::ExecScanAccessMtd,
            recheck: pg_sys::ExecScanRecheckMtd,
        ) -> *mut TupleTableSlot;
        pub fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, count: c_int);
    }
}

#[derive(Clone, Copy)]
pub(super) struct Input(Ptr<PlanState>);

impl Input {
    /// # Safety
    /// The node has been started, and lives as long as the query.
    pub unsafe fn of(node: *mut PlanState) -> Input {
        // SAFETY: the caller's promise.
        Input(unsafe { Ptr::of(node) })
    }

    pub fn raw(self) -> *mut PlanState {
        self.0.raw()
    }

    pub fn plan(self) -> Plan {
        // SAFETY: every node has its plan.
        unsafe { Ptr::of(self.0.plan) }
    }

    /// Its outer and its inner input.
    pub fn inputs(self) -> [Option<Input>; 2] {
        // SAFETY: each is null or a started node.
        [self.0.lefttree, self.0.righttree].map(|input| unsafe { Ptr::new(input) }.map(Input))
    }

    /// An error jumps over the caller.
    #[inline]
    pub fn next(self) -> Option<Slot> {
        if !self.0.chgParam.is_null() {
            self.rescan();
        }
        // SAFETY: a started node has this function, which returns null or a slot.
        unsafe { Ptr::new(self.0.ExecProcNode?(self.raw())) }.map(Slot).filter(|row| !row.is_empty())
    }

    /// An error jumps over the caller.
    pub fn rescan(self) {
        // SAFETY: a started node can always be run again.
        unsafe { unguarded::ExecReScan(self.raw()) }
    }

    /// Has a node that keeps its rows compute them anew, as it does when a parameter has changed.
    pub fn invalidate(self) {
        // SAFETY: the field is a set. No parameter has this number, so no other node is affected.
        unsafe {
            let unused = crate::pg::nodes::cells((*(*self.0.state).es_plannedstmt).paramExecTypes).len();
            (*self.raw()).chgParam = pg_sys::bms_add_member(self.0.chgParam, unused as i32);
        }
    }

    pub fn row_type(self) -> pg_sys::TupleDesc {
        self.0.ps_ResultTupleDesc
    }

    /// A new slot for copies of its rows. It lasts as long as the query.
    pub fn slot_for_copies(self) -> Slot {
        // SAFETY: the descriptor is the node's own.
        unsafe {
            Slot::of(pg_sys::ExecInitExtraTupleSlot(
                self.0.state,
                self.row_type(),
                &raw const pg_sys::TTSOpsMinimalTuple,
            ))
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Slot(Ptr<TupleTableSlot>);

impl Slot {
    /// # Safety
    /// The slot lives as long as the query.
    pub unsafe fn of(slot: *mut TupleTableSlot) -> Slot {
        // SAFETY: the caller's promise.
        Slot(unsafe { Ptr::of(slot) })
    }

    pub fn raw(self) -> *mut TupleTableSlot {
        self.0.raw()
    }

    pub fn is_empty(self) -> bool {
        u32::from(self.0.tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0
    }

    fn columns(self) -> usize {
        // SAFETY: the slot of a node has a descriptor.
        unsafe { (*self.0.tts_tupleDescriptor).natts as usize }
    }

    #[inline]
    pub fn clear(self) {
        // SAFETY: every kind of slot has this function, and it raises no error.
        unsafe { (*self.0.tts_ops).clear.inspect(|clear| clear(self.raw())) };
    }

    #[inline]
    fn unpack(self, columns: usize) {
        assert!(columns <= self.columns() && !self.is_empty(), "the slot has a row with these columns");
        if (self.0.tts_nvalid as usize) < columns {
            // SAFETY: just checked.
            unsafe { unguarded::slot_getsomeattrs_int(self.raw(), columns as i32) };
        }
    }

    /// A column, counted from 1. It lasts as long as the row.
    pub fn value(self, number: i16) -> Option<Datum> {
        let at = usize::try_from(number - 1).expect("it is no system column");
        self.unpack(at + 1);
        // SAFETY: the arrays are filled that far.
        unsafe { (!*self.0.tts_isnull.add(at)).then(|| *self.0.tts_values.add(at)) }
    }

    /// Has an empty virtual slot point to the first values of another's row, which have the same types.
    #[inline]
    pub fn show(self, row: Slot) {
        let columns = self.columns();
        row.unpack(columns);
        // SAFETY: all four arrays have that many entries.
        unsafe {
            for at in 0..columns {
                *self.0.tts_values.add(at) = *row.0.tts_values.add(at);
                *self.0.tts_isnull.add(at) = *row.0.tts_isnull.add(at);
            }
            (*self.raw()).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
            (*self.raw()).tts_nvalid = columns as i16;
        }
    }

    /// A copy of its row, in the query's memory.
    pub fn copy(self) -> Row {
        let mut is_copy = false;
        // SAFETY: the slot has a row. One that it keeps for itself is flat, and begins with its length.
        unsafe {
            let row = Row(pg_sys::ExecFetchSlotMinimalTuple(self.raw(), &mut is_copy));
            if is_copy {
                return row;
            }
            let copy = pg_sys::palloc(row.bytes()).cast::<u8>();
            copy.copy_from_nonoverlapping(row.0.cast(), row.bytes());
            Row(copy.cast())
        }
    }

    /// Has a slot for copies point to one of its type.
    pub fn holding(self, row: &Row) -> Slot {
        // SAFETY: it checks the slot's kind, and the slot does not free the row.
        unsafe { Slot::of(pg_sys::ExecStoreMinimalTuple(row.0, self.raw(), false)) }
    }
}

/// It has no destructor: what is not freed goes with the query's memory.
pub(super) struct Row(MinimalTuple);

impl Row {
    pub fn bytes(&self) -> usize {
        // SAFETY: the row has not been freed.
        unsafe { (*self.0).t_len as usize }
    }

    /// No slot may be read any more that points to it.
    pub fn free(self) {
        // SAFETY: it is freed once.
        unsafe { pg_sys::heap_free_minimal_tuple(self.0) }
    }
}
