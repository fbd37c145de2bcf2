//! Calling a query's operators on the values that statistics hold.

use crate::pg::lookup;
use pgrx::pg_sys::{self, Datum, NullableDatum, Oid};
use std::cell::UnsafeCell;

/// A function that is ready to be called.
pub struct Function {
    /// Boxed, as a function may keep a pointer to it between calls.
    info: Box<UnsafeCell<pg_sys::FmgrInfo>>,
    collation: Oid,
}

impl Function {
    fn new(function: Oid, collation: Oid) -> Function {
        let info = Box::new(UnsafeCell::new(pg_sys::FmgrInfo::default()));
        // SAFETY: the server fills the structure, or raises an error for an unknown function.
        unsafe { pg_sys::fmgr_info(function, info.get()) };
        Function { info, collation }
    }

    /// The result; none for NULL.
    ///
    /// # Safety
    /// The arguments are live values of the types that the function takes.
    pub unsafe fn call<const N: usize>(&self, arguments: [Datum; N]) -> Option<Datum> {
        #[repr(C)]
        struct CallFrame<const N: usize>(pg_sys::FunctionCallInfoBaseData, [NullableDatum; N]);
        let header = pg_sys::FunctionCallInfoBaseData {
            flinfo: self.info.get(),
            fncollation: self.collation,
            nargs: N as i16,
            ..Default::default()
        };
        let mut call = CallFrame(header, arguments.map(|value| NullableDatum { value, isnull: false }));
        let frame = (&raw mut call).cast();
        // SAFETY: `CallFrame` has the layout of a call frame with N arguments, and the boundary turns an error into a panic.
        let result = unsafe {
            let address = (*self.info.get()).fn_addr?;
            pg_sys::ffi::pg_guard_ffi_boundary(|| address(frame))
        };
        (!call.0.isnull).then_some(result)
    }
}

/// A boolean operator between a column and something else.
pub struct ColumnOperator {
    pub oid: Oid,
    function: Function,
    column_is_left: bool,
}

impl ColumnOperator {
    pub fn new(oid: Oid, collation: Oid, column_is_left: bool) -> ColumnOperator {
        ColumnOperator { oid, function: Function::new(lookup::get_opcode(oid), collation), column_is_left }
    }

    pub fn function(&self) -> Oid {
        // SAFETY: no call is under way.
        unsafe { (*self.function.info.get()).fn_oid }
    }

    pub fn collation(&self) -> Oid {
        self.function.collation
    }

    /// # Safety
    /// `value` is a live value of the column's type, and `other` one of the type on the operator's other side.
    pub unsafe fn holds(&self, value: Datum, other: Datum) -> bool {
        let arguments = if self.column_is_left { [value, other] } else { [other, value] };
        // SAFETY: the caller's promise.
        unsafe { self.function.call(arguments) }.is_some_and(|result| result.value() != 0)
    }

    /// Hash functions for the left and the right side that agree on equal values, if there are any.
    pub fn hash_functions(&self, left_type: Oid) -> Option<[Function; 2]> {
        let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: catalog look-ups.
        let found = unsafe {
            pg_sys::op_hashjoinable(self.oid, left_type)
                && pg_sys::get_op_hash_functions(self.oid, &mut left, &mut right)
        };
        found.then(|| [left, right].map(|function| Function::new(function, self.collation())))
    }
}
