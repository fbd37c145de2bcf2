//! A small table of ours that the planner reads: loaded whole, without the executor, and kept until it changes.

use super::encoding::from_server;
use super::locks::{Locks, Wait};
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::prelude::*;
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::rc::Rc;

thread_local! {
    /// Counts the changes to any of the tables in `WATCHED`.
    static CHANGES: Cell<u64> = const { Cell::new(1) };
    static WATCHED: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

pub fn install() {
    // SAFETY: the callback lives as long as the process.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(on_change), 0.into()) }
}

#[pg_guard]
extern "C-unwind" fn on_change(_argument: Datum, table: Oid) {
    if table == Oid::INVALID || WATCHED.with_borrow(|watched| watched.contains(&table)) {
        CHANGES.set(CHANGES.get() + 1);
    }
}

/// The trigger on each such table. It makes every connection read the table, and plan its statements, again.
#[pg_trigger]
fn announce_change<'a>(
    _trigger: &'a PgTrigger<'a>,
) -> Result<Option<PgHeapTuple<'a, AllocatedByRust>>, std::convert::Infallible> {
    // SAFETY: it queues an invalidation, which is sent when the transaction commits.
    unsafe { pg_sys::CacheInvalidateRelcacheAll() };
    Ok(None)
}

pub struct OwnTable<T> {
    name: &'static CStr,
    /// The types of its first columns, none of which may be NULL.
    types: &'static [Oid],
    loaded: RefCell<(u64, Option<Rc<T>>)>,
}

impl<T: Default> OwnTable<T> {
    pub const fn new(name: &'static CStr, types: &'static [Oid]) -> OwnTable<T> {
        OwnTable { name, types, loaded: RefCell::new((0, None)) }
    }

    /// The contents, as `add` has gathered them from each row. A table that is missing, altered or locked
    /// counts as empty.
    pub fn get(&self, add: impl Fn(&mut T, &OwnRow)) -> Rc<T> {
        let changes = CHANGES.get();
        if let (true, Some(contents)) = (self.loaded.borrow().0 == changes, self.loaded.borrow().1.clone()) {
            return contents;
        }
        let mut contents = T::default();
        let was_read = self.scan(|row| add(&mut contents, row));
        let contents = Rc::new(contents);
        self.loaded.replace((if was_read { changes } else { 0 }, Some(contents.clone())));
        contents
    }

    fn scan(&self, mut visit: impl FnMut(&OwnRow)) -> bool {
        let mut locks = Locks::to_read(Wait::Never);
        // SAFETY: the table is locked before it is opened and its columns' types are checked. A row's values are used
        // while the scan has it pinned. SnapshotSelf sees what is committed now, and takes no predicate lock.
        unsafe {
            let oid =
                pg_sys::get_relname_relid(self.name.as_ptr(), pg_sys::get_namespace_oid(c"cardinal".as_ptr(), true));
            if oid == Oid::INVALID || !locks.add_without_indexes(oid) {
                return false;
            }
            WATCHED.with_borrow_mut(|watched| watched.extend((!watched.contains(&oid)).then_some(oid)));
            let is_ours = pg_sys::get_rel_relkind(oid) as u8 == pg_sys::RELKIND_RELATION
                && self.types.iter().zip(1..).all(|(&wanted, column)| pg_sys::get_atttype(oid, column) == wanted);
            if is_ours {
                let table = pg_sys::table_open(oid, pg_sys::NoLock as _);
                let columns = (*(*table).rd_att).natts as usize;
                let (mut values, mut nulls) = (vec![Datum::null(); columns], vec![true; columns]);
                let scan = pg_sys::systable_beginscan(
                    table,
                    Oid::INVALID,
                    false,
                    &raw mut pg_sys::SnapshotSelfData,
                    0,
                    null_mut(),
                );
                while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
                    pg_sys::heap_deform_tuple(row, (*table).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
                    if !nulls[..self.types.len()].contains(&true) {
                        visit(&OwnRow { types: self.types, values: &values[..self.types.len()] });
                    }
                }
                pg_sys::systable_endscan(scan);
                pg_sys::table_close(table, pg_sys::NoLock as _);
            }
            true
        }
    }
}

/// The first columns of one row, counted from 0. A getter panics if the column is of another type.
pub struct OwnRow<'a> {
    types: &'a [Oid],
    values: &'a [Datum],
}

impl OwnRow<'_> {
    fn value(&self, column: usize, of_type: Oid) -> Datum {
        assert!(self.types[column] == of_type, "a column is read as the type that it has");
        self.values[column]
    }

    pub fn int8(&self, column: usize) -> i64 {
        self.value(column, pg_sys::INT8OID).value() as i64
    }

    pub fn float8(&self, column: usize) -> f64 {
        f64::from_bits(self.value(column, pg_sys::FLOAT8OID).value() as u64)
    }

    pub fn text(&self, column: usize) -> String {
        let value = self.value(column, pg_sys::TEXTOID);
        // SAFETY: the value is a text of a row that the scan has pinned, and the result is a new C string.
        from_server(unsafe { CStr::from_ptr(pg_sys::text_to_cstring(value.cast_mut_ptr())) }.to_bytes())
    }
}
