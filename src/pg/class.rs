//! The rows of `pg_class`.

use super::catalog_rows::{cached, rows};
use super::inheritance;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};
use std::ffi::{CStr, CString};
use std::ops::Deref;

/// A copy of a relation's row.
#[derive(Clone, Copy)]
pub struct PgClass(pg_sys::FormData_pg_class);

impl Deref for PgClass {
    type Target = pg_sys::FormData_pg_class;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl PgClass {
    pub fn of(relid: Oid) -> Option<PgClass> {
        // SAFETY: RELOID caches pg_class.
        unsafe { cached(SysCacheIdentifier::RELOID, (relid, 0), |row, _| PgClass(*row)) }
    }

    /// Every relation of the database.
    pub fn all() -> Vec<PgClass> {
        // SAFETY: these are pg_class's rows.
        unsafe { rows(pg_sys::RelationRelationId, |row| PgClass(*row)) }
    }

    pub fn is_foreign(&self) -> bool {
        self.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE
    }

    pub fn is_partitioned(&self) -> bool {
        self.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    /// Whether it is a table, a materialized view or a foreign table.
    pub fn has_rows(&self) -> bool {
        matches!(self.relkind as u8, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW | pg_sys::RELKIND_FOREIGN_TABLE)
    }

    pub fn is_permanent(&self) -> bool {
        self.relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT
    }

    pub fn is_temporary(&self) -> bool {
        self.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
    }

    /// Whether it is another connection's temporary relation.
    pub fn is_other_connections(&self) -> bool {
        // SAFETY: this only reads the catalog.
        unsafe { pg_sys::isOtherTempNamespace(self.relnamespace) }
    }

    /// The partitioned tables above it, the root last.
    pub fn ancestors(&self) -> Vec<Oid> {
        if self.relispartition { inheritance::ancestors(self.oid) } else { Vec::new() }
    }

    /// The root of the table's partition tree, or else the table.
    pub fn root(&self) -> PgClass {
        self.ancestors().last().and_then(|&root| PgClass::of(root)).unwrap_or(*self)
    }
}

/// The relation with this name in that schema.
pub fn named(schema: Oid, name: &CStr) -> Option<Oid> {
    // SAFETY: this only reads the catalog, given a C string.
    Some(unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) }).filter(|&relid| relid != Oid::INVALID)
}

/// Invalid if there is no such schema.
pub fn schema_named(name: &CStr) -> Oid {
    // SAFETY: this only reads the catalog, given a C string.
    unsafe { pg_sys::get_namespace_oid(name.as_ptr(), true) }
}

/// It reads `pg_extension` and `pg_depend`.
pub fn belongs_to_extension(relid: Oid, name: &CStr) -> bool {
    // SAFETY: these only read the catalog, given a C string.
    unsafe {
        let extension = pg_sys::get_extension_oid(name.as_ptr(), true);
        extension != Oid::INVALID && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relid) == extension
    }
}

pub fn security_label(relid: Oid, provider: &CStr) -> Option<CString> {
    let table = pg_sys::ObjectAddress { classId: pg_sys::RelationRelationId, objectId: relid, objectSubId: 0 };
    // SAFETY: this only reads the catalog, given a C string, and returns null or another.
    unsafe { pg_sys::GetSecurityLabel(&table, provider.as_ptr()).as_ref().map(|label| CStr::from_ptr(label).into()) }
}
