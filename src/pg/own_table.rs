//! A small table of ours that the planner reads: loaded whole, without the executor, and kept until it changes.

use super::class::{self, PgClass};
use super::encoding::from_server;
use super::locks::{Locks, Wait};
use super::lookup;
use super::table_handle::TableHandle;
use pgrx::pg_sys::{self, Datum, Oid};
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::rc::Rc;

thread_local! {
    /// Counts the changes to any of the tables in `WATCHED`.
    static CHANGES: Cell<u64> = const { Cell::new(1) };
    static WATCHED: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

/// Takes note that a relation, or with no OID any, has changed.
pub fn invalidate(table: Oid) {
    if table == Oid::INVALID || WATCHED.with_borrow(|watched| watched.contains(&table)) {
        CHANGES.set(CHANGES.get() + 1);
    }
}

pub struct OwnTable<T> {
    name: &'static CStr,
    /// The types of its first columns, none of which may be NULL.
    types: &'static [Oid],
    /// With the count of changes at which it was read.
    loaded: RefCell<Option<(u64, Rc<T>)>>,
}

impl<T: Default> OwnTable<T> {
    pub const fn new(name: &'static CStr, types: &'static [Oid]) -> OwnTable<T> {
        OwnTable { name, types, loaded: RefCell::new(None) }
    }

    /// The contents, as `add` has gathered them from each row. A table that is missing, altered or locked
    /// counts as empty.
    pub fn get(&self, add: impl Fn(&mut T, &OwnRow)) -> Rc<T> {
        let changes = CHANGES.get();
        if let Some((read_at, contents)) = &*self.loaded.borrow()
            && *read_at == changes
        {
            return contents.clone();
        }
        let mut contents = T::default();
        let was_read = self.scan(|row| add(&mut contents, row));
        let contents = Rc::new(contents);
        self.loaded.replace(was_read.then(|| (changes, contents.clone())));
        contents
    }

    /// False if the table is missing or locked.
    fn scan(&self, visit: impl FnMut(&OwnRow)) -> bool {
        let mut locks = Locks::to_read(Wait::Never);
        let Some(oid) = class::named(class::schema_named(c"cardinal"), self.name) else { return false };
        if !locks.add_without_indexes(oid) {
            return false;
        }
        WATCHED.with_borrow_mut(|watched| {
            if !watched.contains(&oid) {
                watched.push(oid);
            }
        });
        let is_table = PgClass::of(oid).is_some_and(|class| class.relkind as u8 == pg_sys::RELKIND_RELATION);
        if is_table && self.types.iter().zip(1..).all(|(&wanted, column)| lookup::get_atttype(oid, column) == wanted) {
            // SAFETY: the table is locked, and its columns' types have been checked.
            unsafe { TableHandle::with_locked(oid, |table| read_rows(table, self.types, visit)) };
        }
        true
    }
}

/// # Safety
/// The table's first columns have these types.
unsafe fn read_rows(table: &TableHandle, types: &[Oid], mut visit: impl FnMut(&OwnRow)) {
    // SAFETY: there is room for every column, and a row's values are used while the scan has it pinned. SnapshotSelf
    // sees what is committed now, and takes no predicate lock.
    unsafe {
        let columns = (*(*table.raw()).rd_att).natts as usize;
        let (mut values, mut nulls) = (vec![Datum::null(); columns], vec![true; columns]);
        let now = &raw mut pg_sys::SnapshotSelfData;
        let scan = pg_sys::systable_beginscan(table.raw(), Oid::INVALID, false, now, 0, null_mut());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            pg_sys::heap_deform_tuple(row, (*table.raw()).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            if !nulls[..types.len()].contains(&true) {
                visit(&OwnRow { types, values: &values[..types.len()] });
            }
        }
        pg_sys::systable_endscan(scan);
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
