//! The rows of `pg_attribute`.

use super::catalog_rows::{cached, text};
use cardinal_core::synopsis::ColumnInfo;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};
use std::ffi::{CStr, c_char};

/// A column that ANALYZE looks at.
#[derive(Clone, Copy)]
pub struct Attribute {
    pub info: ColumnInfo,
    name: pg_sys::NameData,
    pub by_value: bool,
    /// In bytes; -1 if it varies.
    pub length: i16,
}

impl Attribute {
    /// `None` if the column is dropped, is computed when read, or has a statistics target of 0.
    pub fn of(relid: Oid, attnum: i16) -> Option<Attribute> {
        let cache = SysCacheIdentifier::ATTNUM;
        let read = |row: &pg_sys::FormData_pg_attribute, tuple| {
            let field = pg_sys::Anum_pg_attribute_attstattarget as i16;
            let mut is_null = false;
            // SAFETY: the tuple is of this cache.
            let target = unsafe { pg_sys::SysCacheGetAttr(cache as _, tuple, field, &mut is_null) };
            let is_skipped = !is_null && target.value() as i16 == 0;
            let is_stored = attnum > 0 && !row.attisdropped && row.attgenerated != b'v' as c_char && row.attlen >= -1;
            let (type_id, collation) = (row.atttypid.to_u32(), row.attcollation.to_u32());
            (is_stored && !is_skipped).then_some(Attribute {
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

    /// The column of another table that has this one's name.
    pub fn namesake(&self, other: Oid) -> Option<Attribute> {
        // SAFETY: a name is a C string.
        Attribute::of(other, unsafe { pg_sys::get_attnum(other, self.name.data.as_ptr()) })
    }

    pub fn name(&self) -> String {
        text(&self.name)
    }

    /// The name as SQL needs it, in the database's encoding.
    pub fn quoted_name(&self) -> Vec<u8> {
        // SAFETY: a name is a C string, and so is its quoted form, which is copied while the name lives.
        unsafe { CStr::from_ptr(pg_sys::quote_identifier(self.name.data.as_ptr())) }.to_bytes().to_vec()
    }

    pub fn type_id(&self) -> Oid {
        self.info.type_id.into()
    }

    pub fn collation(&self) -> Oid {
        self.info.collation.into()
    }
}
