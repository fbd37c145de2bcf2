//! The server's scan of a B-tree, plain or index-only, with the parts of its state that our nodes exchange.

use super::input::{Input, Slot};
use crate::pg::{compat, lookup, optimizer};
use pgrx::pg_sys::{self, Datum, ExprContext, IndexScanDesc, NodeTag, Oid, ScanDirection, ScanKeyData};
use std::ffi::c_int;
use std::ptr::null_mut;
use std::rc::Rc;

#[derive(Clone, Copy)]
pub(super) struct IndexScan {
    pub input: Input,
    index: pg_sys::Relation,
    is_backward: bool,
    is_index_only: bool,
    keys: *mut *mut ScanKeyData,
    key_count: *mut c_int,
    position: *mut IndexScanDesc,
    key_memory: *mut *mut ExprContext,
}

/// A place in the index, with the memory of the keys that have led there.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    position: IndexScanDesc,
    key_memory: *mut ExprContext,
}

impl Cursor {
    pub fn end(self) {
        if !self.position.is_null() {
            // SAFETY: it is not in the scan, which ends only its own, and it is not used again.
            unsafe { pg_sys::index_endscan(self.position) };
        }
    }
}

/// A condition on one column, which owns its value if that has come from a row.
#[derive(Clone)]
pub(super) struct Key {
    pub data: ScanKeyData,
    value: Option<Rc<[u64]>>,
}

impl Key {
    pub fn borrowing(data: ScanKeyData) -> Key {
        Key { data, value: None }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Key>() + self.value.as_deref().map_or(0, size_of_val)
    }

    /// The same value under the operator of another key.
    pub fn compared_by(&self, other: ScanKeyData) -> Key {
        Key { data: ScanKeyData { sk_argument: self.data.sk_argument, ..other }, value: self.value.clone() }
    }

    /// Whether a value of the key's column passes.
    pub fn admits(&mut self, value: Option<Datum>) -> bool {
        let ScanKeyData { sk_func, sk_collation, sk_argument, sk_flags, .. } = &mut self.data;
        match (value, *sk_flags & pg_sys::SK_SEARCHNULL as c_int != 0) {
            (Some(value), false) => {
                // SAFETY: the function compares two values of the column's type.
                unsafe { pg_sys::FunctionCall2Coll(sk_func, *sk_collation, value, *sk_argument) }.value() != 0
            }
            (value, wants_null) => value.is_none() && wants_null,
        }
    }
}

/// A key column of the index.
pub(super) struct Column {
    number: i16,
    layout: lookup::Layout,
    pub family: Oid,
    pub input_type: Oid,
    /// Both are of the order in which the scan meets its values.
    pub ascends: bool,
    pub nulls_first: bool,
    equal: ScanKeyData,
    /// It admits the values that come later in the scan.
    pub after: ScanKeyData,
}

impl Column {
    pub fn null_test(&self, wants_null: bool) -> Key {
        let kind = if wants_null { pg_sys::SK_SEARCHNULL } else { pg_sys::SK_SEARCHNOTNULL };
        let sk_flags = (pg_sys::SK_ISNULL | kind) as c_int;
        Key::borrowing(ScanKeyData { sk_flags, sk_attno: self.number, ..ScanKeyData::default() })
    }

    /// The value is one of this column, and is copied.
    pub fn equal_to(&self, value: Option<Datum>) -> Key {
        let Some(value) = value else { return self.null_test(true) };
        if self.layout.by_value {
            return Key::borrowing(ScanKeyData { sk_argument: value, ..self.equal });
        }
        // SAFETY: the value has the column's layout, and the copy has room for it at the strictest alignment.
        unsafe {
            let is_packed = self.layout.length == -1;
            let plain = if is_packed { pg_sys::pg_detoast_datum(value.cast_mut_ptr()).into() } else { value };
            let bytes = if is_packed { pgrx::varsize_any(plain.cast_mut_ptr()) } else { self.layout.length as usize };
            let mut words = vec![0_u64; bytes.div_ceil(size_of::<u64>())];
            std::ptr::copy_nonoverlapping(plain.cast_mut_ptr::<u8>(), words.as_mut_ptr().cast(), bytes);
            if plain != value {
                pg_sys::pfree(plain.cast_mut_ptr());
            }
            let words: Rc<[u64]> = words.into();
            Key { data: ScanKeyData { sk_argument: words.as_ptr().into(), ..self.equal }, value: Some(words) }
        }
    }
}

impl IndexScan {
    pub fn of(input: Input) -> IndexScan {
        let is_backward = |direction| direction == ScanDirection::BackwardScanDirection;
        // SAFETY: each cast follows the plan's tag, and the fields live as long as the node.
        unsafe {
            match input.plan().type_ {
                NodeTag::T_IndexScan => {
                    let scan = input.raw().cast::<pg_sys::IndexScanState>();
                    IndexScan {
                        input,
                        index: (*scan).iss_RelationDesc,
                        is_backward: is_backward((*input.plan().raw().cast::<pg_sys::IndexScan>()).indexorderdir),
                        is_index_only: false,
                        keys: &raw mut (*scan).iss_ScanKeys,
                        key_count: &raw mut (*scan).iss_NumScanKeys,
                        position: &raw mut (*scan).iss_ScanDesc,
                        key_memory: &raw mut (*scan).iss_RuntimeContext,
                    }
                }
                NodeTag::T_IndexOnlyScan => {
                    let scan = input.raw().cast::<pg_sys::IndexOnlyScanState>();
                    IndexScan {
                        input,
                        index: (*scan).ioss_RelationDesc,
                        is_backward: is_backward((*input.plan().raw().cast::<pg_sys::IndexOnlyScan>()).indexorderdir),
                        is_index_only: true,
                        keys: &raw mut (*scan).ioss_ScanKeys,
                        key_count: &raw mut (*scan).ioss_NumScanKeys,
                        position: &raw mut (*scan).ioss_ScanDesc,
                        key_memory: &raw mut (*scan).ioss_RuntimeContext,
                    }
                }
                other => panic!("{other:?} is no index scan"),
            }
        }
    }

    fn state(self) -> *mut pg_sys::ScanState {
        self.input.raw().cast()
    }

    /// Counted from 0. The index must be open, as it is unless the plan is only explained.
    pub fn column(self, at: usize) -> Column {
        // SAFETY: the arrays of an open index have an entry for each key column.
        unsafe {
            let index = self.index.as_ref().expect("the index is open");
            assert!(at < (*index.rd_index).indnkeyatts as usize, "the index has this key column");
            let (family, input_type) = (*index.rd_opfamily.add(at), *index.rd_opcintype.add(at));
            let has_option = |option: u32| (*index.rd_indoption.add(at) as u32 & option != 0) != self.is_backward;
            let (number, ascends) = (at as i16 + 1, !has_option(pg_sys::INDOPTION_DESC));
            let key = |strategy: u32| {
                let function =
                    lookup::get_opcode(lookup::get_opfamily_member(family, input_type, input_type, strategy as i16));
                let (mut key, collation) = (ScanKeyData::default(), *index.rd_indcollation.add(at));
                pg_sys::ScanKeyEntryInitialize(
                    &mut key,
                    0,
                    number,
                    strategy as u16,
                    input_type,
                    collation,
                    function,
                    0.into(),
                );
                key
            };
            Column {
                number,
                layout: lookup::layout(input_type),
                family,
                input_type,
                ascends,
                nulls_first: has_option(pg_sys::INDOPTION_NULLS_FIRST),
                equal: key(pg_sys::BTEqualStrategyNumber),
                after: key(if ascends { pg_sys::BTGreaterStrategyNumber } else { pg_sys::BTLessStrategyNumber }),
            }
        }
    }

    /// What the row that it has just returned holds in a key column, which must be no expression.
    pub fn value(self, column: &Column) -> Option<Datum> {
        // SAFETY: the scan's slot has the index's columns or the table's, and `indkey` an entry for each of the former.
        unsafe {
            let in_table = || *(*(*self.index).rd_index).indkey.values.as_ptr().add(column.number as usize - 1);
            Slot::of((*self.state()).ss_ScanTupleSlot).value(if self.is_index_only {
                column.number
            } else {
                in_table()
            })
        }
    }

    /// The keys that the plan has given it. The server writes their values there, whichever keys it searches for.
    pub fn own_keys(self) -> *const [ScanKeyData] {
        // SAFETY: both fields are plain values.
        unsafe {
            let first = std::ptr::NonNull::new(*self.keys).unwrap_or(std::ptr::NonNull::dangling());
            std::ptr::slice_from_raw_parts(first.as_ptr(), *self.key_count as usize)
        }
    }

    /// Computes the values of its own keys, without searching for any. An error jumps over the caller.
    pub fn compute_keys(self) {
        // SAFETY: a scan that has no position yet is as the server starts it.
        unsafe {
            let position = self.position.replace(null_mut());
            self.input.rescan();
            *self.position = position;
        }
    }

    /// Has its next row be the first that passes other keys than its own.
    ///
    /// # Safety
    /// The keys are in the order of their columns, as many as on any other call, and last until its next row. Their
    /// values last while it reads on from there.
    pub unsafe fn search(self, keys: &mut [ScanKeyData]) {
        // SAFETY: the caller's promise. The scan makes its position on its first row, from these fields.
        unsafe {
            (*self.keys, *self.key_count) = (keys.as_mut_ptr(), keys.len() as c_int);
            if !(*self.position).is_null() {
                pg_sys::index_rescan(*self.position, *self.keys, *self.key_count, null_mut(), 0);
            }
            pg_sys::ExecScanReScan(self.state());
        }
    }

    pub fn new_cursor(self) -> Cursor {
        // SAFETY: the context lasts as long as the query.
        let key_memory = unsafe {
            if (*self.key_memory).is_null() { null_mut() } else { pg_sys::CreateExprContext((*self.state()).ps.state) }
        };
        Cursor { position: null_mut(), key_memory }
    }

    /// Has it go on from one of its cursors, and returns the one that it had.
    pub fn swap(self, cursor: Cursor) -> Cursor {
        // SAFETY: the scan keeps nothing else from one row to the next, but a page of the visibility map. It would forget
        // that page's pin when it makes a position.
        unsafe {
            if self.is_index_only && cursor.position.is_null() {
                let page = std::mem::take(&mut (*self.state().cast::<pg_sys::IndexOnlyScanState>()).ioss_VMBuffer);
                if page != pg_sys::InvalidBuffer as pg_sys::Buffer {
                    pg_sys::ReleaseBuffer(page);
                }
            }
            Cursor {
                position: self.position.replace(cursor.position),
                key_memory: self.key_memory.replace(cursor.key_memory),
            }
        }
    }
}

/// Reads entries of the same index, without asking whether their rows are visible.
pub(super) struct Probe {
    position: IndexScanDesc,
    direction: ScanDirection::Type,
}

impl Probe {
    pub fn new(scan: IndexScan, key_count: usize) -> Probe {
        // SAFETY: the scan's table and index stay open until it is ended, which is after the probe.
        unsafe {
            let (table, snapshot) = ((*scan.state()).ss_currentRelation, (*(*scan.state()).ps.state).es_snapshot);
            let position = compat::begin_index_scan(table, scan.index, snapshot, key_count as c_int);
            (*position).xs_want_itup = true;
            Probe { position, direction: optimizer::direction(scan.is_backward) }
        }
    }

    /// The value in a column of the first entry that passes. The keys are in the order of their columns.
    pub fn first(&self, keys: &mut [ScanKeyData], column: &Column) -> Option<Key> {
        const COLUMNS: usize = pg_sys::INDEX_MAX_KEYS as usize;
        let (mut values, mut nulls) = ([Datum::null(); COLUMNS], [true; COLUMNS]);
        // SAFETY: the scan was begun for that many keys. An entry lasts until the next search, and the key has a copy.
        unsafe {
            assert_eq!((*self.position).numberOfKeys as usize, keys.len());
            pg_sys::index_rescan(self.position, keys.as_mut_ptr(), keys.len() as c_int, null_mut(), 0);
            pg_sys::index_getnext_tid(self.position, self.direction).as_ref()?;
            let pg_sys::IndexScanDescData { xs_itup, xs_itupdesc, .. } = *self.position;
            pg_sys::index_deform_tuple(xs_itup, xs_itupdesc, values.as_mut_ptr(), nulls.as_mut_ptr());
        }
        let at = column.number as usize - 1;
        Some(column.equal_to((!nulls[at]).then_some(values[at])))
    }

    pub fn end(self) {
        // SAFETY: it is not used again.
        unsafe { pg_sys::index_endscan(self.position) }
    }
}
