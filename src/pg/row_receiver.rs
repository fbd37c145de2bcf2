//! Keeps the first column of the rows that the executor sends.

use super::lookup;
use super::parameters::TypedValue;
use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, DestReceiver, Oid};
use std::cell::{Cell, RefCell};
use std::ffi::c_int;

/// Values that are longer than this together are given up.
const MAX_BYTES: usize = 1 << 20;

#[repr(C)]
pub struct FirstColumn {
    /// It comes first, so that the server's pointer to it is one to the whole. The server only reads it.
    methods: DestReceiver,
    /// Where the values are copied to.
    memory: pg_sys::MemoryContext,
    /// `None` if the rows are only counted.
    of_type: Option<Oid>,
    max_rows: usize,
    values: RefCell<Vec<TypedValue>>,
    bytes: Cell<usize>,
}

unsafe extern "C-unwind" fn start(_: *mut DestReceiver, _: c_int, _: pg_sys::TupleDesc) {}

unsafe extern "C-unwind" fn end(_: *mut DestReceiver) {}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, receiver: *mut DestReceiver) -> bool {
    // SAFETY: the receiver is ours and outlives the run. The slot holds a row, whose first column is of the type that
    // `new` was promised.
    unsafe {
        let rows = &*receiver.cast::<FirstColumn>();
        let value = match rows.of_type {
            None => TypedValue::null(pg_sys::VOIDOID),
            Some(of_type) => {
                if (*slot).tts_nvalid < 1 {
                    pg_sys::slot_getsomeattrs_int(slot, 1);
                }
                let value = (!*(*slot).tts_isnull).then(|| *(*slot).tts_values);
                let Some(copy) = value.map_or(Some(TypedValue::null(of_type)), |value| rows.copy(of_type, value))
                else {
                    return false;
                };
                copy
            }
        };
        rows.values.borrow_mut().push(value);
        rows.values.borrow().len() < rows.max_rows
    }
}

impl FirstColumn {
    /// It stops the run after `max_rows`. The values will be in the current memory context.
    ///
    /// # Safety
    /// It gets only rows whose first column is of that type, and the context outlives it.
    pub unsafe fn new(of_type: Option<Oid>, max_rows: usize) -> FirstColumn {
        let methods = DestReceiver {
            receiveSlot: Some(receive),
            rStartup: Some(start),
            rShutdown: Some(end),
            rDestroy: Some(end),
            mydest: pg_sys::CommandDest::DestNone,
        };
        // SAFETY: a pointer, read on the server's only thread.
        let memory = unsafe { pg_sys::CurrentMemoryContext };
        FirstColumn { methods, memory, of_type, max_rows, values: RefCell::default(), bytes: Cell::new(0) }
    }

    /// A copy that points to no table. `None` if it is too long.
    ///
    /// # Safety
    /// `value` is a live value of that type.
    unsafe fn copy(&self, of_type: Oid, mut value: pg_sys::Datum) -> Option<TypedValue> {
        // SAFETY: the caller's promise. Only a value of varying length is measured and fetched.
        unsafe {
            if lookup::layout(of_type).length == -1 {
                self.bytes.set(self.bytes.get() + pg_sys::toast_raw_datum_size(value));
                if self.bytes.get() > MAX_BYTES {
                    return None;
                }
                value = pg_sys::pg_detoast_datum(value.cast_mut_ptr()).into();
            }
            Some(PgMemoryContexts::For(self.memory).switch_to(|_| TypedValue::copy_of(of_type, value)))
        }
    }

    pub fn receiver(&self) -> *mut DestReceiver {
        std::ptr::from_ref(self).cast_mut().cast()
    }

    /// `None` if they were too long.
    pub fn into_values(self) -> Option<Vec<TypedValue>> {
        (self.bytes.get() <= MAX_BYTES).then(|| self.values.into_inner())
    }
}
