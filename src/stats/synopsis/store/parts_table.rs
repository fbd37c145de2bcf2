//! The rows of one of the store's tables: a table's OID, a part's number, the cluster that wrote it, and its bytes.

use super::location::Location;
use crate::pg::catalog_rows::oids;
use cardinal_core::synopsis::combine;
use cardinal_core::synopsis::format::{self, Damage, Part};
use pgrx::pg_sys::{self, Datum, Oid};
use std::ops::RangeInclusive;
use std::ptr::null_mut;

const COLUMN_TYPES: [Oid; 4] = [pg_sys::OIDOID, pg_sys::INT4OID, pg_sys::INT8OID, pg_sys::BYTEAOID];

/// The columns of the index.
const BY_TABLE: i16 = 1;
const BY_PART: i16 = 2;

/// After an error, the rollback closes it.
pub struct PartsTable {
    relation: pg_sys::Relation,
    index: Oid,
}

/// A stored part, during a scan.
pub struct StoredPart {
    pub relid: Oid,
    pub part: i32,
    /// Whether this cluster wrote it, rather than one that it was upgraded or copied from.
    pub is_ours: bool,
    data: Datum,
    place: pg_sys::ItemPointerData,
    inserted_by: pg_sys::TransactionId,
}

impl StoredPart {
    pub fn bytes(&self) -> usize {
        // SAFETY: `data` is a bytea of a tuple that the scan has pinned.
        unsafe { pg_sys::toast_datum_size(self.data) }
    }

    /// A hash of the row's place and of the transaction that put it there.
    pub fn version(&self) -> u64 {
        let place = [self.place.ip_blkid.bi_hi, self.place.ip_blkid.bi_lo, self.place.ip_posid];
        place.map(u64::from).into_iter().fold(self.inserted_by.into_inner().into(), combine)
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

impl PartsTable {
    /// # Safety
    /// The table is locked until it is closed, and is read or written only if it [`PartsTable::has_our_columns`].
    pub unsafe fn open(location: Location) -> PartsTable {
        // SAFETY: the caller's promise.
        let relation = unsafe { pg_sys::table_open(location.table, pg_sys::NoLock as _) };
        PartsTable { relation, index: location.index }
    }

    pub fn close(self) {
        // SAFETY: the relation is open, and this consumes it.
        unsafe { pg_sys::table_close(self.relation, pg_sys::NoLock as _) }
    }

    /// A superuser can alter any table, and ours would then be misread.
    pub fn has_our_columns(&self) -> bool {
        // SAFETY: an open relation has a descriptor.
        let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*self.relation).rd_att) };
        columns.iter().map(|column| column.atttypid).eq(COLUMN_TYPES)
    }

    pub fn scan(&self, relid: Option<Oid>, parts: RangeInclusive<i32>, mut visit: impl FnMut(&StoredPart)) {
        let mut keys = [pg_sys::ScanKeyData::default(); 3];
        let mut count = 0;
        let mut require = |column, strategy: u32, function: u32, value: Datum| {
            // SAFETY: it only fills in the key. Each function below takes its column's type.
            unsafe { pg_sys::ScanKeyInit(&mut keys[count], column, strategy as u16, function.into(), value) };
            count += 1;
        };
        if let Some(relid) = relid {
            require(BY_TABLE, pg_sys::BTEqualStrategyNumber, pg_sys::F_OIDEQ, relid.into());
        }
        require(BY_PART, pg_sys::BTGreaterEqualStrategyNumber, pg_sys::F_INT4GE, (*parts.start()).into());
        require(BY_PART, pg_sys::BTLessEqualStrategyNumber, pg_sys::F_INT4LE, (*parts.end()).into());
        // SAFETY: the relation has the four columns that are read, and each tuple is valid until the next.
        unsafe {
            let cluster = pg_sys::GetSystemIdentifier();
            let now = &raw mut pg_sys::SnapshotSelfData;
            let scan =
                pg_sys::systable_beginscan(self.relation, self.index, true, now, count as i32, keys.as_mut_ptr());
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                let (mut values, mut nulls) = ([Datum::null(); 4], [false; 4]);
                pg_sys::heap_deform_tuple(tuple, (*self.relation).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
                if !nulls.contains(&true) {
                    let [relid, part, writer, data] = values;
                    visit(&StoredPart {
                        relid: Oid::from(relid.value() as u32),
                        part: part.value() as i32,
                        is_ours: writer.value() as u64 == cluster,
                        data,
                        place: tuple.t_self,
                        inserted_by: (*tuple.t_data).t_choice.t_heap.t_xmin,
                    });
                }
            }
            pg_sys::systable_endscan(scan);
        }
    }

    pub fn insert(&self, relid: Oid, part: i32, build: u64, content: &impl Part) {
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
            for index in oids(pg_sys::RelationGetIndexList(self.relation)) {
                let index = pg_sys::index_open(index, pg_sys::RowExclusiveLock as _);
                let about = pg_sys::BuildIndexInfo(index);
                if (*about).ii_ReadyForInserts && (*about).ii_Expressions.is_null() && (*about).ii_Predicate.is_null() {
                    let columns = (*about).ii_IndexAttrNumbers.into_iter().take((*about).ii_NumIndexAttrs as usize);
                    let mut keys: Vec<Datum> = columns.map(|column| values[column as usize - 1]).collect();
                    let mut nulls = vec![false; keys.len()];
                    let check = pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO;
                    let (keys, nulls) = (keys.as_mut_ptr(), nulls.as_mut_ptr());
                    pg_sys::index_insert(index, keys, nulls, &mut place, self.relation, check, false, about);
                }
                pg_sys::index_close(index, pg_sys::NoLock as _);
            }
        }
    }

    pub fn delete_if(&self, relid: Oid, parts: RangeInclusive<i32>, is_unwanted: impl Fn(&StoredPart) -> bool) {
        self.scan(Some(relid), parts, |row| {
            if is_unwanted(row) {
                // SAFETY: the place is that of a live tuple, which no one else may delete.
                unsafe {
                    pg_sys::LockRelationOid((*self.relation).rd_id, pg_sys::RowExclusiveLock as _);
                    pg_sys::simple_heap_delete(self.relation, &mut { row.place });
                }
            }
        });
    }
}
