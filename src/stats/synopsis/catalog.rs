//! What the catalog says about a table or a column.

use super::{compat, store};
pub use crate::pg::catalog_rows::{cached, rows, text};
use cardinal_core::synopsis::ColumnInfo;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};
use std::ffi::{CStr, c_char};

/// Who provides the security label that keeps a table out of samples.
pub const LABEL_PROVIDER: &CStr = c"cardinal";

/// A row of `pg_class`.
#[derive(Clone, Copy)]
pub struct Class(pub pg_sys::FormData_pg_class);

impl Class {
    pub fn of(relid: Oid) -> Option<Class> {
        // SAFETY: RELOID caches pg_class.
        unsafe { cached(SysCacheIdentifier::RELOID, (relid, 0), |row, _| Class(*row)) }
    }

    /// Every relation of the database.
    pub fn all() -> Vec<Class> {
        // SAFETY: these are pg_class's rows.
        unsafe { rows(pg_sys::RelationRelationId, |row| Class(*row)) }
    }

    pub fn is(&self, kind: u8) -> bool {
        self.0.relkind == kind as c_char
    }

    pub fn identity(&self) -> (u32, u32) {
        (self.0.reltype.to_u32(), self.0.relfilenode.to_u32())
    }

    pub fn has_rows(&self) -> bool {
        [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW, pg_sys::RELKIND_FOREIGN_TABLE]
            .iter()
            .any(|&kind| self.is(kind))
    }

    /// Whether this is a user's table with rows of its own that this connection can read.
    pub fn can_be_sampled(&self) -> bool {
        self.has_rows()
            && self.0.oid.to_u32() >= pg_sys::FirstNormalObjectId
            && Some(self.0.relnamespace) != store::schema()
            // SAFETY: this only reads the catalog.
            && !unsafe { pg_sys::isOtherTempNamespace(self.0.relnamespace) }
    }

    /// Reads something off the open relation. `None` if it is gone, or someone else has it to themselves.
    pub fn peek<T>(&self, read: impl FnOnce(pg_sys::Relation) -> T) -> Option<T> {
        let (relid, lock) = (self.0.oid, pg_sys::AccessShareLock as _);
        // SAFETY: the relation is opened under a lock. After an error, the rollback closes it.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(relid, lock) {
                return None;
            }
            let relation = pg_sys::try_relation_open(relid, pg_sys::NoLock as _);
            let result = (!relation.is_null()).then(|| {
                let result = read(relation);
                pg_sys::relation_close(relation, pg_sys::NoLock as _);
                result
            });
            pg_sys::UnlockRelationOid(relid, lock);
            result
        }
    }

    /// `None` for a table that is foreign, locked or another connection's.
    pub fn pages_now(&self) -> Option<u32> {
        let is_local = self.can_be_sampled() && !self.is(pg_sys::RELKIND_FOREIGN_TABLE);
        // SAFETY: the relation is open, and has storage.
        let pages = |it| unsafe { pg_sys::RelationGetNumberOfBlocksInFork(it, pg_sys::ForkNumber::MAIN_FORKNUM) };
        is_local.then(|| self.peek(pages))?
    }

    pub fn ancestors(&self) -> Vec<Oid> {
        if self.0.relispartition { compat::ancestors(self.0.oid) } else { Vec::new() }
    }

    /// The root of the table's partition tree, or else the table.
    pub fn root(&self) -> Class {
        self.ancestors().last().and_then(|&root| Class::of(root)).unwrap_or(*self)
    }

    /// Whether a label on the table, or on a partitioned table above it, keeps it out of samples.
    pub fn is_excluded(&self) -> bool {
        self.ancestors().into_iter().chain([self.0.oid]).any(|relid| {
            let table = pg_sys::ObjectAddress { classId: pg_sys::RelationRelationId, objectId: relid, objectSubId: 0 };
            // SAFETY: this only reads the catalog.
            !unsafe { pg_sys::GetSecurityLabel(&table, LABEL_PROVIDER.as_ptr()) }.is_null()
        })
    }

    /// Whether `role` may read every row and column.
    pub fn is_readable_by(&self, role: Oid) -> bool {
        crate::pg::privileges::may_read_table(self.0.oid, role)
    }
}

/// A column that may be sampled.
#[derive(Clone, Copy)]
pub struct Attribute {
    pub info: ColumnInfo,
    pub name: pg_sys::NameData,
    pub by_value: bool,
    /// In bytes; -1 if it varies.
    pub length: i16,
}

impl Attribute {
    /// `None` if the column is dropped, is computed when read, or has a statistics target of 0.
    pub fn of(relid: Oid, attnum: i16) -> Option<Attribute> {
        let cache = SysCacheIdentifier::ATTNUM;
        let read = |row: &pg_sys::FormData_pg_attribute, tuple| {
            let (field, mut is_null) = (pg_sys::Anum_pg_attribute_attstattarget as i16, false);
            // SAFETY: the tuple is of this cache.
            let target = unsafe { pg_sys::SysCacheGetAttr(cache as _, tuple, field, &mut is_null) };
            let excluded = !is_null && target.value() as i16 == 0;
            let stored = attnum > 0 && !row.attisdropped && row.attgenerated != b'v' as c_char && row.attlen >= -1;
            let (type_id, collation) = (row.atttypid.to_u32(), row.attcollation.to_u32());
            (stored && !excluded).then_some(Attribute {
                info: ColumnInfo { attnum, type_id, typmod: row.atttypmod, collation },
                name: row.attname,
                by_value: row.attbyval,
                length: row.attlen,
            })
        };
        // SAFETY: ATTNUM caches pg_attribute.
        unsafe { cached(cache, (relid, attnum), read) }.flatten()
    }

    /// The column, if it still is what `info` says.
    pub fn matching(relid: Oid, info: &ColumnInfo) -> Option<Attribute> {
        Attribute::of(relid, info.attnum).filter(|attribute| attribute.info == *info)
    }

    pub fn type_id(&self) -> Oid {
        self.info.type_id.into()
    }

    pub fn collation(&self) -> Oid {
        self.info.collation.into()
    }
}
