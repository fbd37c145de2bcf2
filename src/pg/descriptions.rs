//! What the catalog says of an operator, a function or an index, where the answer comes through a pointer or a code.

use super::{catalog_rows, lookup};
use pgrx::pg_sys::{self, Oid};
use std::ffi::{CStr, CString};

/// `BTORDER_PROC`: the number of a B-tree family's three-way comparison.
const COMPARISON_FUNCTION: i16 = 1;

/// An operator's place in a B-tree family.
pub struct FamilyMember {
    pub strategy: u32,
    pub left: Oid,
    pub right: Oid,
    /// The family's three-way comparison of those two types; invalid if it has none.
    pub comparison: Oid,
}

/// It is an error if the operator is not in the family.
pub fn family_member(operator: Oid, family: Oid) -> FamilyMember {
    let (mut strategy, mut left, mut right) = (0, Oid::INVALID, Oid::INVALID);
    // SAFETY: it reads the catalog, and fills in all three.
    unsafe { pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut right) };
    let comparison = lookup::get_opfamily_proc(family, left, right, COMPARISON_FUNCTION);
    FamilyMember { strategy: strategy as u32, left, right, comparison }
}

pub fn operator_name(operator: Oid) -> Option<CString> {
    // SAFETY: a catalog look-up, which gives null or a C string.
    unsafe {
        let name = pg_sys::get_opname(operator);
        (!name.is_null()).then(|| CStr::from_ptr(name).to_owned())
    }
}

pub fn is_immutable(function: Oid) -> bool {
    // SAFETY: it only reads the catalog.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_IMMUTABLE }
}

/// Whether a function's language is `internal` or `c`.
pub fn is_compiled(function: Oid) -> bool {
    const COMPILED: [u32; 2] = [12, 13];
    let language = |row: &pg_sys::FormData_pg_proc, _| row.prolang.to_u32();
    // SAFETY: PROCOID caches pg_proc.
    let language = unsafe { catalog_rows::cached(pg_sys::SysCacheIdentifier::PROCOID, (function, 0), language) };
    language.is_some_and(|language| COMPILED.contains(&language))
}

pub fn is_being_rebuilt(index: Oid) -> bool {
    // SAFETY: it only reads the process's state.
    unsafe { pg_sys::ReindexIsProcessingIndex(index) }
}
