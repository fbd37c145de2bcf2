//! What the catalog promises about a table that a query reads. A change to any of it makes the query's plan stale.

use super::catalog_rows::cached;
use super::class::PgClass;
use super::query::Entry;
use super::table_handle::TableHandle;
use super::{compat, inheritance, lookup};
use pgrx::pg_sys::{self, Oid, RTEKind, SysCacheIdentifier};

/// One column of a foreign key.
pub struct KeyColumn {
    pub child: i16,
    pub parent: i16,
    /// It takes the parent's value on its left.
    pub equality: Oid,
}

/// One that is `NOT ENFORCED` is not validated either. One with a parent may only stand for a partition's part of it.
fn is_always_enforced(constraint: Oid) -> bool {
    const DEFERRABLE: i16 = 5;
    const VALIDATED: i16 = compat::CONSTRAINT_INDEX_FIELD - 3;
    const PARENT: i16 = compat::CONSTRAINT_INDEX_FIELD + 1;
    let cache = SysCacheIdentifier::CONSTROID;
    // SAFETY: the tuple is of this cache, and these fields are passed by value and never NULL.
    let read = |_: &(), tuple| unsafe {
        let is_set = |field| pg_sys::SysCacheGetAttr(cache as _, tuple, field, &mut false).value() != 0;
        is_set(VALIDATED) && !is_set(DEFERRABLE) && !is_set(PARENT)
    };
    // SAFETY: no field is read through the structure.
    unsafe { cached(cache, (constraint, 0), read) }.unwrap_or(false)
}

/// The columns of an index that keeps all rows of its table apart at all times, by each column's usual equality.
fn unique_columns(index: Oid) -> Option<Vec<i16>> {
    let cache = SysCacheIdentifier::INDEXRELID;
    // SAFETY: the tuple is of this cache. Its three vectors are never NULL or toasted, and have a member for each key.
    let read = |row: &pg_sys::FormData_pg_index, tuple| unsafe {
        let count = row.indnkeyatts as usize;
        let oids = |field: u32| {
            let vector = pg_sys::SysCacheGetAttr(cache as _, tuple, field as i16, &mut false);
            (*vector.cast_mut_ptr::<pg_sys::oidvector>()).values.as_slice(count)
        };
        let (classes, collations) = (oids(pg_sys::Anum_pg_index_indclass), oids(pg_sys::Anum_pg_index_indcollation));
        let is_usual = |(at, &column): (usize, &i16)| {
            let (mut of_type, mut collation) = (Oid::INVALID, Oid::INVALID);
            pg_sys::get_atttypetypmodcoll(row.indrelid, column, &mut of_type, &mut 0, &mut collation);
            lookup::get_opclass_family(classes[at]) == lookup::order_family(of_type) && collations[at] == collation
        };
        let columns = row.indkey.values.as_slice(count);
        let is_whole = pg_sys::heap_attisnull(tuple, pg_sys::Anum_pg_index_indpred as i32, std::ptr::null_mut());
        // With `indcheckxmin`, an old snapshot may see rows that the index has not.
        let always_holds = row.indisunique && row.indisvalid && row.indimmediate && !row.indcheckxmin && is_whole;
        (always_holds && !columns.contains(&0) && columns.iter().enumerate().all(is_usual)).then(|| columns.to_vec())
    };
    // SAFETY: INDEXRELID caches pg_index.
    unsafe { cached(cache, (index, 0), read) }?
}

impl Entry {
    /// Whether it reads all the rows that the table's constraints are about, and no others. Unlike partitions, children
    /// by inheritance are not bound by them.
    pub fn is_plain_table(self) -> bool {
        let is_plain = |class: PgClass| match class.relkind as u8 {
            pg_sys::RELKIND_RELATION => !(self.inh && class.relhassubclass),
            pg_sys::RELKIND_PARTITIONED_TABLE => self.inh,
            _ => false,
        };
        self.rtekind == RTEKind::RTE_RELATION
            && self.tablesample.is_null()
            && PgClass::of(self.relid).is_some_and(is_plain)
    }

    fn if_plain<T>(self, read: impl FnOnce(&TableHandle) -> T) -> Option<T> {
        // SAFETY: the parser or the plan cache has locked each table of a query that is being planned.
        self.is_plain_table().then(|| unsafe { TableHandle::with_locked(self.relid, read) })
    }

    pub fn is_not_null(self, column: i16) -> bool {
        self.if_plain(|table| compat::is_not_null(table, column)).unwrap_or(false)
    }

    /// Two rows that have equal values in all columns of one are the same row. NULLs equal nothing.
    pub fn unique_keys(self) -> Vec<Vec<i16>> {
        self.if_plain(TableHandle::indexes).unwrap_or_default().into_iter().filter_map(unique_columns).collect()
    }

    /// Whether it is a foreign table, or has one among its partitions or children.
    pub fn has_foreign_table(self) -> bool {
        let is_foreign = |table: Oid| lookup::get_rel_relkind(table) as u8 == pg_sys::RELKIND_FOREIGN_TABLE;
        self.rtekind == RTEKind::RTE_RELATION && inheritance::with_descendants(self.relid).into_iter().any(is_foreign)
    }

    /// Whether the column is computed each time that it is read.
    pub fn is_virtual(self, column: i16) -> bool {
        let read = |row: &pg_sys::FormData_pg_attribute, _| row.attgenerated as u8 == b'v';
        // SAFETY: ATTNUM caches pg_attribute.
        unsafe { cached(SysCacheIdentifier::ATTNUM, (self.relid, column), read) }.unwrap_or(false)
    }

    pub fn is_partitioned_by(self, column: i16) -> bool {
        const KEY_COLUMNS: i16 = 5;
        let cache = SysCacheIdentifier::PARTRELID;
        // SAFETY: the tuple is of this cache, and the field is a vector that is never NULL or toasted.
        let read = |_: &(), tuple| unsafe {
            let key = &*pg_sys::SysCacheGetAttr(cache as _, tuple, KEY_COLUMNS, &mut false)
                .cast_mut_ptr::<pg_sys::int2vector>();
            key.values.as_slice(key.dim1 as usize).contains(&column)
        };
        // SAFETY: no field is read through the structure.
        unsafe { cached(cache, (self.relid, 0), read) }.unwrap_or(false)
    }

    /// Its foreign keys to another table that were validated, and hold after each statement.
    pub fn foreign_keys_to(self, parent: Entry) -> Vec<Vec<KeyColumn>> {
        let keys = self.if_plain(TableHandle::foreign_keys).unwrap_or_default().into_iter();
        let holds = |key: &pg_sys::ForeignKeyCacheInfo| key.confrelid == parent.relid && is_always_enforced(key.conoid);
        let columns = |key: pg_sys::ForeignKeyCacheInfo| {
            let column = |at| KeyColumn { child: key.conkey[at], parent: key.confkey[at], equality: key.conpfeqop[at] };
            (0..key.nkeys as usize).map(column).collect()
        };
        keys.filter(holds).map(columns).collect()
    }
}
