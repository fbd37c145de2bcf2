//! An open table: its columns and its keys.

use super::catalog::{self, Attribute, Class};
use super::scan::Row;
use super::{KeyHasher, compat};
use crate::pg::nodes::items;
use cardinal_core::synopsis::{KeyName, KeyOutline, KeyValue, combine};
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

/// Each key costs a count of the whole table and up to 350 kB. The unique, the declared and the short go first.
const MAX_KEYS: usize = 16;

pub struct Table {
    pub relation: pg_sys::Relation,
    pub class: Class,
    pub attributes: Vec<Attribute>,
}

/// A key of a table, and how to get a row's value for it.
pub struct TableKey {
    pub outline: KeyOutline,
    hashers: Vec<KeyHasher>,
}

impl TableKey {
    /// `None` if any of the key's columns is NULL. The row must be of the key's table.
    #[inline(always)]
    pub fn value(&self, row: &Row) -> Option<KeyValue> {
        let mut so_far = None;
        for (&attnum, hasher) in self.outline.columns.iter().zip(&self.hashers) {
            // SAFETY: the hasher was made for this column's type.
            let next = unsafe { hasher.value(row.get(attnum)?) };
            so_far = Some(so_far.map_or(next, |so_far| combine(so_far, next)));
        }
        so_far
    }
}

impl Table {
    /// Runs `body` on a table that the caller has locked, if it exists and may be sampled.
    pub fn with<T>(relid: Oid, body: impl FnOnce(&Table) -> Option<T>) -> Option<T> {
        let class = Class::of(relid).filter(|class| class.can_be_sampled() && class.0.relispopulated)?;
        if class.is_excluded() {
            return None;
        }
        let is_foreign = class.is(pg_sys::RELKIND_FOREIGN_TABLE);
        let attributes = (1..=class.0.relnatts).filter_map(|attnum| Attribute::of(relid, attnum));
        // A composite type can change under a foreign table with no rewrite to tell us.
        let attributes = attributes.filter(|attribute| !is_foreign || !may_hold_rows(attribute.type_id())).collect();
        // SAFETY: the table exists and is locked. After an error, the rollback closes it.
        unsafe {
            let relation = pg_sys::table_open(relid, pg_sys::NoLock as _);
            let is_heap = (*relation).rd_tableam == pg_sys::GetHeapamTableAmRoutine();
            let result = if is_heap || is_foreign { body(&Table { relation, class, attributes }) } else { None };
            pg_sys::table_close(relation, pg_sys::NoLock as _);
            result
        }
    }

    pub fn relid(&self) -> Oid {
        self.class.0.oid
    }

    /// The foreign keys and the prefixes of the indexes, as far as their columns are sampled and can be hashed.
    pub fn keys(&self) -> Vec<TableKey> {
        let root = self.class.root().0.oid.to_u32();
        // SAFETY: the relation is open, and the function returns a list of OIDs.
        let indexes = unsafe { compat::oids(pg_sys::RelationGetIndexList(self.relation)) };
        let prefixes = indexes.into_iter().filter_map(index_columns).flat_map(|(columns, unique)| {
            (1..=columns.len()).map(move |count| (columns[..count].to_vec(), unique && count == columns.len(), None))
        });
        let declared = self.foreign_keys().into_iter().map(|(columns, parent)| (columns, false, Some(parent)));
        let mut found: Vec<_> = declared.chain(prefixes).collect();
        found.sort_by_key(|(columns, unique, parent)| (!unique && parent.is_none(), columns.len()));

        let mut keys: Vec<TableKey> = Vec::new();
        for (columns, unique, parent) in found {
            let reordered = |key: &TableKey| {
                key.outline.columns.len() == columns.len() && key.outline.columns.iter().all(|c| columns.contains(c))
            };
            if let Some(same) = keys.iter_mut().find(|key| key.outline.columns == columns) {
                same.outline.unique |= unique;
                let parent = parent.filter(|parent| !same.outline.references.contains(parent));
                same.outline.references.extend(parent);
            } else if keys.len() < MAX_KEYS && (unique || parent.is_some() || !keys.iter().any(reordered)) {
                keys.extend(self.key(root, columns, unique, parent));
            }
        }
        keys
    }

    fn key(&self, root: u32, columns: Vec<i16>, unique: bool, parent: Option<KeyName>) -> Option<TableKey> {
        let (mut names, mut hashers) = (Vec::new(), Vec::new());
        for &attnum in &columns {
            let attribute = self.attributes.iter().find(|attribute| attribute.info.attnum == attnum)?;
            names.push(catalog::text(&attribute.name));
            hashers.push(KeyHasher::new(attribute.type_id(), attribute.collation())?);
        }
        let families = hashers.iter().map(|hasher| hasher.family().to_u32()).collect();
        let (name, references) = (KeyName { root, columns: names }, parent.into_iter().collect());
        Some(TableKey { outline: KeyOutline { name, columns, families, unique, references, distinct: 0.0 }, hashers })
    }

    /// Each foreign key's columns, in the order of the index that it refers to, and that index's key.
    fn foreign_keys(&self) -> Vec<(Vec<i16>, KeyName)> {
        // SAFETY: the list is of this type, and is copied before any catalog access can free it.
        let constraints: Vec<pg_sys::ForeignKeyCacheInfo> =
            unsafe { items(pg_sys::RelationGetFKeyList(self.relation)).map(|constraint| *constraint).collect() };
        let describe = |constraint: &pg_sys::ForeignKeyCacheInfo| {
            let (cache, field) = (SysCacheIdentifier::CONSTROID, compat::CONSTRAINT_INDEX_FIELD);
            // SAFETY: the tuple is of this cache, and only a field of type OID that is never NULL is read.
            let index = unsafe {
                let read = |_: &(), tuple| pg_sys::SysCacheGetAttr(cache as _, tuple, field, &mut false).value() as u32;
                Oid::from(catalog::cached(cache, (constraint.conoid, 0), read)?)
            };
            let (mut ours, mut theirs) = (Vec::new(), Vec::new());
            for attnum in index_columns(index)?.0 {
                ours.push(constraint.conkey[constraint.confkey.iter().position(|&other| other == attnum)?]);
                theirs.push(catalog::text(&Attribute::of(constraint.confrelid, attnum)?.name));
            }
            Some((ours, KeyName { root: Class::of(constraint.confrelid)?.root().0.oid.to_u32(), columns: theirs }))
        };
        constraints.iter().filter_map(describe).collect()
    }
}

/// An index's key columns, with 0 for an expression, and whether they are unique over the whole table.
fn index_columns(index: Oid) -> Option<(Vec<i16>, bool)> {
    // SAFETY: INDEXRELID caches pg_index, whose `indkey` has at least `indnkeyatts` members.
    unsafe {
        catalog::cached(SysCacheIdentifier::INDEXRELID, (index, 0), |row: &pg_sys::FormData_pg_index, tuple| {
            let total = pg_sys::heap_attisnull(tuple, pg_sys::Anum_pg_index_indpred as i32, std::ptr::null_mut());
            (row.indkey.values.as_slice(row.indnkeyatts as usize).to_vec(), row.indisunique && row.indisvalid && total)
        })
    }
}

/// Whether a type is composite, or an array or a range that could be of one.
fn may_hold_rows(type_id: Oid) -> bool {
    // SAFETY: these only read the catalog.
    unsafe {
        let base = pg_sys::getBaseType(type_id);
        let element = pg_sys::get_element_type(base);
        let is_plain = [pg_sys::TYPTYPE_BASE, pg_sys::TYPTYPE_ENUM].contains(&(pg_sys::get_typtype(base) as u8));
        base.to_u32() >= pg_sys::FirstNormalObjectId && (!is_plain || element != Oid::INVALID && may_hold_rows(element))
    }
}
