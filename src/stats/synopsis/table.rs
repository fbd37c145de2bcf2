//! An open table: its columns and its keys.

use super::KeyHasher;
use super::eligibility::{can_be_sampled, is_excluded};
use super::scan::ScannedRow;
use crate::pg::attribute::Attribute;
use crate::pg::class::PgClass;
use crate::pg::lookup;
use crate::pg::table_handle::{IndexKey, TableHandle};
use cardinal_core::synopsis::{KeyName, KeyOutline, KeyValue, combine};
use pgrx::pg_sys::{self, Oid};

/// Each key costs a count of the whole table and up to 350 kB. The unique, the declared and the short go first.
const MAX_KEYS: usize = 16;

pub struct OpenTable<'a> {
    pub handle: &'a TableHandle,
    pub class: PgClass,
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
    pub fn value(&self, row: &ScannedRow) -> Option<KeyValue> {
        let mut so_far = None;
        for (&attnum, hasher) in self.outline.columns.iter().zip(&self.hashers) {
            // SAFETY: the hasher was made for this column's type.
            let next = unsafe { hasher.value(row.get(attnum)?) };
            so_far = Some(so_far.map_or(next, |so_far| combine(so_far, next)));
        }
        so_far
    }
}

/// Columns that an index or a foreign key suggests are joined on.
struct KeyCandidate {
    columns: Vec<i16>,
    unique: bool,
    /// The key that they refer to.
    parent: Option<KeyName>,
}

impl KeyCandidate {
    fn is_declared(&self) -> bool {
        self.unique || self.parent.is_some()
    }

    fn is_reordering_of(&self, key: &TableKey) -> bool {
        let columns = &key.outline.columns;
        columns.len() == self.columns.len() && columns.iter().all(|column| self.columns.contains(column))
    }
}

impl OpenTable<'_> {
    /// Runs `body` on a table that the caller has locked, if it exists and may be sampled.
    pub fn with<T>(relid: Oid, body: impl FnOnce(&OpenTable) -> Option<T>) -> Option<T> {
        let class = PgClass::of(relid)?;
        if !can_be_sampled(&class) || !class.relispopulated || is_excluded(&class) {
            return None;
        }
        let is_foreign = class.is_foreign();
        let attributes = (1..=class.relnatts).filter_map(|attnum| Attribute::of(relid, attnum));
        // A composite type can change under a foreign table with no rewrite to tell us.
        let attributes = attributes.filter(|attribute| !is_foreign || !may_hold_rows(attribute.type_id())).collect();
        let read = |handle: &TableHandle| {
            if handle.is_heap() || is_foreign { body(&OpenTable { handle, class, attributes }) } else { None }
        };
        // SAFETY: a build locks each table for its step, and the planner has locked those of its query.
        unsafe { TableHandle::with_locked(relid, read) }
    }

    pub fn relid(&self) -> Oid {
        self.class.oid
    }

    /// The foreign keys and the prefixes of the indexes, as far as their columns are sampled and can be hashed.
    pub fn keys(&self) -> Vec<TableKey> {
        let root = self.class.root().oid.to_u32();
        let indexes = self.handle.indexes();
        let mut candidates: Vec<_> = self.handle.foreign_keys().iter().filter_map(foreign_key).collect();
        for IndexKey { columns, is_unique } in indexes.into_iter().filter_map(IndexKey::of) {
            candidates.extend((1..=columns.len()).map(|count| KeyCandidate {
                columns: columns[..count].to_vec(),
                unique: is_unique && count == columns.len(),
                parent: None,
            }));
        }
        candidates.sort_by_key(|candidate| (!candidate.is_declared(), candidate.columns.len()));

        let mut keys: Vec<TableKey> = Vec::new();
        for candidate in candidates {
            if let Some(same) = keys.iter_mut().find(|key| key.outline.columns == candidate.columns) {
                same.outline.unique |= candidate.unique;
                let parent = candidate.parent.filter(|parent| !same.outline.references.contains(parent));
                same.outline.references.extend(parent);
                continue;
            }
            let adds_something = candidate.is_declared() || !keys.iter().any(|key| candidate.is_reordering_of(key));
            if keys.len() < MAX_KEYS && adds_something {
                keys.extend(self.key(root, candidate));
            }
        }
        keys
    }

    fn key(&self, root: u32, KeyCandidate { columns, unique, parent }: KeyCandidate) -> Option<TableKey> {
        let (mut names, mut hashers) = (Vec::new(), Vec::new());
        for &attnum in &columns {
            let attribute = self.attributes.iter().find(|attribute| attribute.info.attnum == attnum)?;
            names.push(attribute.name());
            hashers.push(KeyHasher::new(attribute.type_id(), attribute.collation())?);
        }
        let families = hashers.iter().map(|hasher| hasher.family().to_u32()).collect();
        let name = KeyName { root, columns: names };
        let references = parent.into_iter().collect();
        Some(TableKey { outline: KeyOutline { name, columns, families, unique, references, distinct: 0.0 }, hashers })
    }
}

/// A foreign key's columns, in the order of the index that it refers to.
fn foreign_key(constraint: &pg_sys::ForeignKeyCacheInfo) -> Option<KeyCandidate> {
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for attnum in IndexKey::referenced_by(constraint.conoid)?.columns {
        ours.push(constraint.conkey[constraint.confkey.iter().position(|&other| other == attnum)?]);
        theirs.push(Attribute::of(constraint.confrelid, attnum)?.name());
    }
    let parent = KeyName { root: PgClass::of(constraint.confrelid)?.root().oid.to_u32(), columns: theirs };
    Some(KeyCandidate { columns: ours, unique: false, parent: Some(parent) })
}

/// Whether a type is composite, or an array or a range that could be of one.
fn may_hold_rows(type_id: Oid) -> bool {
    let base = lookup::base_type(type_id);
    let element = lookup::get_element_type(base);
    let is_plain = lookup::is_base_or_enum(base);
    base.to_u32() >= pg_sys::FirstNormalObjectId && (!is_plain || (element != Oid::INVALID && may_hold_rows(element)))
}
