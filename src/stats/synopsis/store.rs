//! The tables that hold synopses, read and written as the server does its catalogs: without the executor.
//!
//! `cardinal.synopsis_parts` has those of permanent tables. `cardinal.unlogged_synopsis_parts` has those of temporary
//! and unlogged ones, whose rows stay out of the WAL. Version 0.1.0 has only the first, and put all of them there.
//!
//! Reads see what is committed now, whatever the isolation level, and take no predicate locks. Whoever writes a
//! table's parts holds at least SHARE UPDATE EXCLUSIVE on that table, so no two write the same rows.

use super::catalog::Class;
use super::compat;
use crate::pg::locks::{Locks, Wait};
use cardinal_core::synopsis::format::{self, Damage, Part};
use pgrx::pg_sys::{self, Datum, Oid};
use std::cell::Cell;
use std::ffi::CStr;
use std::ops::RangeInclusive;
use std::ptr::null_mut;

/// The numbers of the parts. These are stored, so they never change.
pub mod part {
    use std::ops::RangeInclusive;

    pub const HEADER: i32 = 0;
    pub const WEIGHTS: i32 = 1;
    pub const OUTLINE: i32 = 30_000;
    /// What the planner reads.
    pub const SYNOPSIS: RangeInclusive<i32> = HEADER..=OUTLINE - 1;
    /// What builds of other tables read.
    pub const PROFILES: RangeInclusive<i32> = OUTLINE..=i32::MAX;
    pub const ALL: RangeInclusive<i32> = i32::MIN..=i32::MAX;

    pub fn column(attnum: i16) -> i32 {
        10_000 + i32::from(attnum)
    }

    pub fn histogram(attnum: i16) -> i32 {
        15_000 + i32::from(attnum)
    }

    pub fn key(index: usize) -> i32 {
        20_000 + index as i32
    }

    pub fn profile(index: usize) -> i32 {
        OUTLINE + 1 + index as i32
    }
}

/// `pg_depend`.
const DEPENDENCY_CATALOG: Oid = Oid::from_u32(2608);

#[derive(Clone, Copy, PartialEq)]
struct Place {
    schema: Oid,
    table: Oid,
    index: Oid,
}

impl Place {
    fn named(table: &CStr, index: &CStr) -> Option<Place> {
        // SAFETY: these only read the catalog, given C strings.
        let place = unsafe {
            let schema = pg_sys::get_namespace_oid(c"cardinal".as_ptr(), true);
            let [table, index] = [table, index].map(|name| pg_sys::get_relname_relid(name.as_ptr(), schema));
            Place { schema, table, index }
        };
        (place.table != Oid::INVALID && place.index != Oid::INVALID).then_some(place)
    }
}

#[derive(Clone, Copy)]
enum Known {
    Nothing,
    /// A look-up is under way; an invalidation that arrives meanwhile makes its result unfit to keep.
    Asking,
    Answer(Option<Place>),
}

thread_local! {
    static KNOWN: Cell<Known> = const { Cell::new(Known::Nothing) };
    static REFUSALS: Cell<u64> = const { Cell::new(0) };
}

/// Counts the times that a lock has kept us out. What was found missing meanwhile may well be there.
pub fn refusals() -> u64 {
    REFUSALS.get()
}

fn refused<T>() -> Option<T> {
    REFUSALS.set(REFUSALS.get() + 1);
    None
}

fn place() -> Option<Place> {
    if let Known::Answer(place) = KNOWN.get() {
        return place;
    }
    KNOWN.set(Known::Asking);
    let mut place = Place::named(c"synopsis_parts", c"synopsis_parts_index");
    if let Some(Place { table, .. }) = place {
        // The server's planner reads neither catalog.
        let mut locks = Locks::to_read(Wait::Never);
        if !locks.add_with_indexes(pg_sys::ExtensionRelationId) || !locks.add_with_indexes(DEPENDENCY_CATALOG) {
            return refused();
        }
        // If our schema has been renamed, these names are anyone's to take.
        // SAFETY: these only read the catalog, given a C string.
        place = place.filter(|_| unsafe {
            let extension = pg_sys::get_extension_oid(c"pg_cardinal".as_ptr(), true);
            extension != Oid::INVALID && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table) == extension
        });
    }
    if let Known::Asking = KNOWN.get() {
        KNOWN.set(Known::Answer(place));
    }
    place
}

/// `None` before the update from 0.1.0, and on a standby, which cannot read it.
fn unlogged_place() -> Option<Place> {
    let place = Place::named(c"unlogged_synopsis_parts", c"unlogged_synopsis_parts_index")?;
    let owner = Class::of(place.table)?.0.relowner;
    // SAFETY: these only read the catalog and the server's state.
    unsafe { pg_sys::superuser_arg(owner) && !pg_sys::RecoveryInProgress() }.then_some(place)
}

pub fn has_unlogged_table() -> bool {
    unlogged_place().is_some()
}

fn is_permanent(relid: Oid) -> bool {
    Class::of(relid).is_some_and(|class| class.0.relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT)
}

/// Whether this database has the extension.
pub fn installed() -> bool {
    place().is_some()
}

pub fn schema() -> Option<Oid> {
    place().map(|place| place.schema)
}

/// Takes note that a relation, or with no OID any, has changed. Returns whether the store itself may have.
pub fn invalidate(relid: Oid) -> bool {
    let other = |place: Place| ![Oid::INVALID, place.table, place.index].contains(&relid);
    if matches!(KNOWN.get(), Known::Answer(Some(place)) if other(place)) {
        return false;
    }
    KNOWN.set(Known::Nothing);
    true
}

/// The open tables. After an error, the rollback closes them.
pub struct Store {
    logged: PartsTable,
    unlogged: Option<PartsTable>,
}

struct PartsTable {
    relation: pg_sys::Relation,
    index: Oid,
}

/// A stored part, during a scan.
pub struct Row {
    pub relid: Oid,
    pub part: i32,
    /// Whether this cluster wrote it, rather than one that it was upgraded or copied from.
    pub is_ours: bool,
    data: Datum,
    place: pg_sys::ItemPointerData,
}

impl Row {
    pub fn bytes(&self) -> usize {
        // SAFETY: `data` is a bytea of a tuple that the scan has pinned.
        unsafe { pg_sys::toast_datum_size(self.data) }
    }

    /// The part and the number of its build.
    pub fn decode<T: Part>(&self) -> Result<(T, u64), Damage> {
        let stored = self.data.cast_mut_ptr();
        // SAFETY: as above; the scan holds a snapshot, which keeps the value's chunks from being vacuumed.
        unsafe {
            let whole = pg_sys::pg_detoast_datum_packed(stored);
            let part = format::decode(pgrx::varlena_to_byte_slice(whole));
            if whole != stored {
                pg_sys::pfree(whole.cast());
            }
            part
        }
    }
}

/// Locks one of the tables, and finds its place again: it may have changed while we waited.
fn lock(locks: &mut Locks, find: fn() -> Option<Place>) -> Option<Place> {
    let table = find()?.table;
    if !locks.add_with_indexes(table) {
        return refused();
    }
    find().filter(|place| place.table == table)
}

impl Store {
    /// Reads the parts of one table. `None` without the extension, or if that would mean waiting.
    pub fn read_for_planning<T>(relid: Oid, body: impl FnOnce(&Store) -> T) -> Option<T> {
        Store::open(Locks::to_read(Wait::Never), !is_permanent(relid), body)
    }

    /// `None` without the extension, or if the wait was in vain.
    pub fn read<T>(wait: Wait, body: impl FnOnce(&Store) -> T) -> Option<T> {
        Store::open(Locks::to_read(wait), true, body)
    }

    /// `None` without the extension, or if the wait was in vain.
    pub fn write<T>(wait: Wait, body: impl FnOnce(&Store) -> T) -> Option<T> {
        Store::open(Locks::to_write(wait), true, body)
    }

    /// Locks the store until the transaction ends, so that no later write has to wait. False if the wait was in vain.
    pub fn hold(wait: Wait) -> bool {
        let mut locks = Locks::to_write(wait);
        let is_held = [place(), unlogged_place()].into_iter().flatten().all(|it| locks.add_with_indexes(it.table));
        if is_held {
            locks.keep();
        }
        is_held
    }

    /// The locks are released afterwards. Uncommitted rows need them longer, so `insert` and `delete` take them again.
    fn open<T>(mut locks: Locks, with_unlogged: bool, body: impl FnOnce(&Store) -> T) -> Option<T> {
        let logged = lock(&mut locks, place)?;
        let unlogged =
            if with_unlogged && has_unlogged_table() { Some(lock(&mut locks, unlogged_place)?) } else { None };
        // SAFETY: the relations are locked, and are closed once. Their rows are read only if they have our columns.
        unsafe {
            let open = |place: Place| PartsTable {
                relation: pg_sys::table_open(place.table, pg_sys::NoLock as _),
                index: place.index,
            };
            let store = Store { logged: open(logged), unlogged: unlogged.map(open) };
            let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(logged.table));
            let result = store.tables().all(|table| has_our_columns(table.relation)).then(|| body(&store));
            pg_sys::UnregisterSnapshot(snapshot);
            for table in store.tables() {
                pg_sys::table_close(table.relation, pg_sys::NoLock as _);
            }
            result
        }
    }

    fn tables(&self) -> impl Iterator<Item = &PartsTable> {
        std::iter::once(&self.logged).chain(&self.unlogged)
    }

    /// Visits some parts of one table, or of all.
    pub fn scan(&self, relid: Option<Oid>, parts: RangeInclusive<i32>, mut visit: impl FnMut(&Row)) {
        for table in self.tables() {
            table.scan(relid, parts.clone(), &mut visit);
        }
    }

    /// A part and the number of its build.
    pub fn get<T: Part>(&self, relid: Oid, part: i32) -> Option<Result<(T, u64), Damage>> {
        let mut found = None;
        self.scan(Some(relid), part..=part, |row| {
            if row.is_ours {
                found = Some(row.decode());
            }
        });
        found
    }

    pub fn insert(&self, relid: Oid, part: i32, build: u64, content: &impl Part) {
        let table = self.unlogged.as_ref().filter(|_| !is_permanent(relid)).unwrap_or(&self.logged);
        table.insert(relid, part, build, content);
    }

    /// Deletes parts. Rows inserted since the last `CommandCounterIncrement` must not be among them.
    pub fn delete(&self, relid: Oid, parts: RangeInclusive<i32>) {
        self.delete_if(relid, parts, |_| true);
    }

    pub fn delete_if(&self, relid: Oid, parts: RangeInclusive<i32>, doomed: impl Fn(&Row) -> bool) {
        for table in self.tables() {
            table.delete_if(relid, parts.clone(), &doomed);
        }
    }
}

impl PartsTable {
    fn scan(&self, relid: Option<Oid>, parts: RangeInclusive<i32>, mut visit: impl FnMut(&Row)) {
        let conditions = [
            relid.map(|relid| (1, pg_sys::BTEqualStrategyNumber, pg_sys::F_OIDEQ, Datum::from(relid))),
            Some((2, pg_sys::BTGreaterEqualStrategyNumber, pg_sys::F_INT4GE, Datum::from(*parts.start()))),
            Some((2, pg_sys::BTLessEqualStrategyNumber, pg_sys::F_INT4LE, Datum::from(*parts.end()))),
        ];
        let (mut keys, mut count) = ([pg_sys::ScanKeyData::default(); 3], 0);
        // SAFETY: the relation has the four columns that are read, and each tuple is valid until the next.
        unsafe {
            for (column, strategy, function, value) in conditions.into_iter().flatten() {
                pg_sys::ScanKeyInit(&mut keys[count], column, strategy as u16, function.into(), value);
                count += 1;
            }
            let (now, cluster) = (&raw mut pg_sys::SnapshotSelfData, pg_sys::GetSystemIdentifier());
            let scan = pg_sys::systable_beginscan(self.relation, self.index, true, now, count as i32, &mut keys[0]);
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                let (mut values, mut nulls) = ([Datum::null(); 4], [false; 4]);
                pg_sys::heap_deform_tuple(tuple, (*self.relation).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
                if !nulls.contains(&true) {
                    let (relid, is_ours) = (Oid::from(values[0].value() as u32), values[2].value() as u64 == cluster);
                    visit(&Row {
                        relid,
                        part: values[1].value() as i32,
                        is_ours,
                        data: values[3],
                        place: tuple.t_self,
                    });
                }
            }
            pg_sys::systable_endscan(scan);
        }
    }

    fn insert(&self, relid: Oid, part: i32, build: u64, content: &impl Part) {
        let data = pgrx::rust_byte_slice_to_bytea(&format::encode(content, build)).into_pg();
        // SAFETY: the values match the table's columns, and the tuple is in the heap when it is indexed.
        unsafe {
            pg_sys::LockRelationOid((*self.relation).rd_id, pg_sys::RowExclusiveLock as _);
            let mut values = [relid.into(), part.into(), pg_sys::GetSystemIdentifier().into(), Datum::from(data)];
            let tuple = pg_sys::heap_form_tuple((*self.relation).rd_att, values.as_mut_ptr(), [false; 4].as_mut_ptr());
            // Samples must not reach the subscribers of a publication of all tables.
            let options = pg_sys::HEAP_INSERT_NO_LOGICAL as _;
            pg_sys::heap_insert(self.relation, tuple, pg_sys::GetCurrentCommandId(true), options, null_mut());
            self.index_row(&values, (*tuple).t_self);
            pg_sys::heap_freetuple(tuple);
            pg_sys::pfree(data.cast());
        }
    }

    /// Enters a new row in every index on plain columns. During REINDEX CONCURRENTLY ours has a twin.
    ///
    /// # Safety
    /// `values` are those of the row at `place`, and none is NULL.
    unsafe fn index_row(&self, values: &[Datum], mut place: pg_sys::ItemPointerData) {
        // SAFETY: the list is of OIDs, and our lock on the table keeps its indexes from being dropped. Each index gets
        // a value for each of its columns.
        unsafe {
            for index in compat::oids(pg_sys::RelationGetIndexList(self.relation)) {
                let index = pg_sys::index_open(index, pg_sys::RowExclusiveLock as _);
                let about = pg_sys::BuildIndexInfo(index);
                if (*about).ii_ReadyForInserts && (*about).ii_Expressions.is_null() && (*about).ii_Predicate.is_null() {
                    let columns = (*about).ii_IndexAttrNumbers.into_iter().take((*about).ii_NumIndexAttrs as usize);
                    let mut keys: Vec<Datum> = columns.map(|column| values[column as usize - 1]).collect();
                    let (mut nulls, check) = (vec![false; keys.len()], pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO);
                    let (keys, nulls) = (keys.as_mut_ptr(), nulls.as_mut_ptr());
                    pg_sys::index_insert(index, keys, nulls, &mut place, self.relation, check, false, about);
                }
                pg_sys::index_close(index, pg_sys::NoLock as _);
            }
        }
    }

    fn delete_if(&self, relid: Oid, parts: RangeInclusive<i32>, doomed: impl Fn(&Row) -> bool) {
        self.scan(Some(relid), parts, |row| {
            if doomed(row) {
                // SAFETY: the place is that of a live tuple, which no one else may delete.
                unsafe {
                    pg_sys::LockRelationOid((*self.relation).rd_id, pg_sys::RowExclusiveLock as _);
                    pg_sys::simple_heap_delete(self.relation, &mut { row.place });
                }
            }
        });
    }
}

/// The tables that have any part in the store.
pub fn tables() -> Vec<Oid> {
    let mut tables = Vec::new();
    Store::read(Wait::AsUsual, |store| store.scan(None, part::ALL, |row| tables.push(row.relid)));
    tables.sort_unstable_by_key(|relid| relid.to_u32());
    tables.dedup();
    tables
}

/// Makes every connection drop its copy of a table's synopsis, and the plans that it made with it.
pub fn announce(relid: Oid) {
    // SAFETY: the caller has the table locked, so it exists.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(relid);
        pg_sys::CommandCounterIncrement();
    }
}

/// A superuser can alter any table, and ours would then be misread.
///
/// # Safety
/// The relation is open.
unsafe fn has_our_columns(relation: pg_sys::Relation) -> bool {
    // SAFETY: an open relation has a descriptor.
    let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*relation).rd_att) };
    let types = [pg_sys::OIDOID, pg_sys::INT4OID, pg_sys::INT8OID, pg_sys::BYTEAOID];
    columns.iter().map(|column| column.atttypid).eq(types)
}
