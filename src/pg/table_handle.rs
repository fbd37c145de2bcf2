//! An open relation, and what is declared on it.

use super::catalog_rows::{cached, oids};
use super::compat;
use super::nodes::items;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

/// It is only lent out, while the relation is open. After an error, the rollback closes it.
pub struct TableHandle(pg_sys::Relation);

impl TableHandle {
    /// # Safety
    /// The caller has the table locked.
    pub unsafe fn with_locked<T>(relid: Oid, body: impl FnOnce(&TableHandle) -> T) -> T {
        // SAFETY: the caller's promise; the table is closed once.
        unsafe {
            let table = TableHandle(pg_sys::table_open(relid, pg_sys::NoLock as _));
            let result = body(&table);
            pg_sys::table_close(table.0, pg_sys::NoLock as _);
            result
        }
    }

    /// Locks a table only while `read` runs. `None` if it is gone, or someone else has it to themselves.
    pub fn peek<T>(relid: Oid, read: impl FnOnce(&TableHandle) -> T) -> Option<T> {
        let lock = pg_sys::AccessShareLock as _;
        // SAFETY: the relation is opened under a lock, and closed once.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(relid, lock) {
                return None;
            }
            let relation = pg_sys::try_relation_open(relid, pg_sys::NoLock as _);
            let result = (!relation.is_null()).then(|| {
                let result = read(&TableHandle(relation));
                pg_sys::relation_close(relation, pg_sys::NoLock as _);
                result
            });
            pg_sys::UnlockRelationOid(relid, lock);
            result
        }
    }

    pub fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    pub fn is_heap(&self) -> bool {
        // SAFETY: the relation is open.
        unsafe { (*self.0).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
    }

    /// 0 for a relation without table storage.
    pub fn pages(&self) -> u32 {
        // SAFETY: the relation is open, and is measured only if it has storage.
        unsafe {
            if (*self.0).rd_tableam.is_null() {
                return 0;
            }
            pg_sys::RelationGetNumberOfBlocksInFork(self.0, pg_sys::ForkNumber::MAIN_FORKNUM)
        }
    }

    /// False for anything but a heap.
    pub fn is_autovacuumed(&self) -> bool {
        // SAFETY: the relation is open, and a heap's options are null or StdRdOptions.
        let options = || unsafe { (*self.0).rd_options.cast::<pg_sys::StdRdOptions>().as_ref() };
        self.is_heap() && options().is_none_or(|options| options.autovacuum.enabled)
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: the relation is open, and the function returns a list of OIDs.
        unsafe { oids(pg_sys::RelationGetIndexList(self.0)) }
    }

    pub fn foreign_keys(&self) -> Vec<pg_sys::ForeignKeyCacheInfo> {
        // SAFETY: the list is of this type, and is copied before any catalog access can free it.
        unsafe { items(pg_sys::RelationGetFKeyList(self.0)).map(|constraint| *constraint).collect() }
    }
}

pub struct IndexKey {
    /// With 0 for an expression.
    pub columns: Vec<i16>,
    /// Over the whole table.
    pub is_unique: bool,
}

impl IndexKey {
    pub fn of(index: Oid) -> Option<IndexKey> {
        // SAFETY: INDEXRELID caches pg_index, whose `indkey` has at least `indnkeyatts` members.
        unsafe {
            cached(SysCacheIdentifier::INDEXRELID, (index, 0), |row: &pg_sys::FormData_pg_index, tuple| {
                let is_whole =
                    pg_sys::heap_attisnull(tuple, pg_sys::Anum_pg_index_indpred as i32, std::ptr::null_mut());
                let columns = row.indkey.values.as_slice(row.indnkeyatts as usize).to_vec();
                IndexKey { columns, is_unique: row.indisunique && row.indisvalid && is_whole }
            })
        }
    }

    /// Of the index that a foreign key refers to.
    pub fn referenced_by(constraint: Oid) -> Option<IndexKey> {
        let cache = SysCacheIdentifier::CONSTROID;
        // SAFETY: the tuple is of this cache, and only a field of type OID that is never NULL is read.
        let index = unsafe {
            cached(cache, (constraint, 0), |_: &(), tuple| {
                pg_sys::SysCacheGetAttr(cache as _, tuple, compat::CONSTRAINT_INDEX_FIELD, &mut false).value() as u32
            })
        };
        IndexKey::of(index?.into())
    }
}
