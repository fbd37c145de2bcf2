//! Finding the store's tables, and remembering where they are.

use crate::pg::class::{self, PgClass};
use crate::pg::locks::{Locks, Wait};
use crate::pg::{privileges, transaction};
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;
use std::ffi::CStr;

/// `pg_depend`.
const DEPENDENCY_CATALOG: Oid = Oid::from_u32(2608);

#[derive(Clone, Copy, PartialEq)]
pub struct Location {
    schema: Oid,
    pub table: Oid,
    pub index: Oid,
}

impl Location {
    fn named(table: &CStr, index: &CStr) -> Option<Location> {
        let schema = class::schema_named(c"cardinal");
        Some(Location { schema, table: class::named(schema, table)?, index: class::named(schema, index)? })
    }
}

#[derive(Clone, Copy)]
enum KnownLocation {
    Nothing,
    /// A look-up is under way; an invalidation that arrives meanwhile makes its result unfit to keep.
    Asking,
    Answer(Option<Location>),
}

thread_local! {
    static KNOWN: Cell<KnownLocation> = const { Cell::new(KnownLocation::Nothing) };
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

#[inline]
pub fn logged() -> Option<Location> {
    if let KnownLocation::Answer(location) = KNOWN.get() { location } else { find_logged() }
}

#[cold]
fn find_logged() -> Option<Location> {
    KNOWN.set(KnownLocation::Asking);
    let mut location = Location::named(c"synopsis_parts", c"synopsis_parts_index");
    if let Some(Location { table, .. }) = location {
        // The server's planner reads neither catalog.
        let mut locks = Locks::to_read(Wait::Never);
        if !locks.add_with_indexes(pg_sys::ExtensionRelationId) || !locks.add_with_indexes(DEPENDENCY_CATALOG) {
            return refused();
        }
        // If our schema has been renamed, these names are anyone's to take.
        location = location.filter(|_| class::belongs_to_extension(table, c"pg_cardinal"));
    }
    if let KnownLocation::Asking = KNOWN.get() {
        KNOWN.set(KnownLocation::Answer(location));
    }
    location
}

/// `None` before the update from 0.1.0, and on a standby, which cannot read it.
pub fn unlogged() -> Option<Location> {
    let location = Location::named(c"unlogged_synopsis_parts", c"unlogged_synopsis_parts_index")?;
    let owner = PgClass::of(location.table)?.relowner;
    (privileges::is_superuser(owner) && !transaction::is_on_standby()).then_some(location)
}

pub fn has_unlogged_table() -> bool {
    unlogged().is_some()
}

/// Whether this database has the extension.
#[inline]
pub fn installed() -> bool {
    logged().is_some()
}

pub fn schema() -> Option<Oid> {
    logged().map(|location| location.schema)
}

/// Takes note that a relation, or with no OID any, has changed. Returns whether the store itself may have.
pub fn invalidate(relid: Oid) -> bool {
    let other = |location: Location| ![Oid::INVALID, location.table, location.index].contains(&relid);
    if matches!(KNOWN.get(), KnownLocation::Answer(Some(location)) if other(location)) {
        return false;
    }
    KNOWN.set(KnownLocation::Nothing);
    true
}

/// Locks one of the tables, and finds its location again: it may have changed while we waited.
pub fn lock(locks: &mut Locks, find: fn() -> Option<Location>) -> Option<Location> {
    let table = find()?.table;
    if !locks.add_with_indexes(table) {
        return refused();
    }
    find().filter(|location| location.table == table)
}
