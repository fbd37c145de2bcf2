//! From a datum to the number that stands for it in a join key.

use cardinal_core::synopsis::{KeyValue, from_integer};
use pgrx::pg_sys::{self, Datum, Oid};

#[derive(Clone, Copy)]
enum KeyEncoding {
    /// The type is an integer of 64 less this many bits.
    Integer(u32),
    /// The type's extended hash function. It lives in the type cache, whose entries are never freed.
    Hash(*mut pg_sys::FmgrInfo, Oid),
}

/// Gives equal values equal numbers, across all types of one [`KeyHasher::family`].
#[derive(Clone, Copy)]
pub struct KeyHasher {
    encoding: KeyEncoding,
    family: Oid,
}

/// For a type that is a signed integer and sorts as one: the bits of a datum that it leaves unused.
pub fn spare_bits(base_type: Oid) -> Option<u32> {
    match base_type {
        pg_sys::INT2OID => Some(48),
        pg_sys::INT4OID | pg_sys::DATEOID => Some(32),
        pg_sys::INT8OID | pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(0),
        _ => None,
    }
}

#[inline]
pub fn integer(word: u64, spare_bits: u32) -> i64 {
    (word << spare_bits) as i64 >> spare_bits
}

impl KeyHasher {
    /// `None` if the type cannot be hashed.
    pub fn new(type_id: Oid, collation: Oid) -> Option<KeyHasher> {
        // SAFETY: the type cache returns a permanent entry or raises an error.
        unsafe {
            let base = pg_sys::getBaseType(type_id);
            let spare = spare_bits(base);
            let function = if spare.is_some() { 0 } else { pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO };
            let entry = pg_sys::lookup_type_cache(base, (pg_sys::TYPECACHE_HASH_OPFAMILY | function) as i32);
            let collation = if collation == Oid::INVALID { (*entry).typcollation } else { collation };
            let encoding = match spare {
                Some(bits) => KeyEncoding::Integer(bits),
                None if (*entry).hash_extended_proc == Oid::INVALID => return None,
                None => KeyEncoding::Hash(&raw mut (*entry).hash_extended_proc_finfo, collation),
            };
            Some(KeyHasher { encoding, family: (*entry).hash_opf })
        }
    }

    /// The type's default hash operator family.
    pub fn family(&self) -> Oid {
        self.family
    }

    /// May allocate in the current memory context.
    ///
    /// # Safety
    /// `datum` is a value of the hasher's type, and not NULL.
    #[inline(always)]
    pub unsafe fn value(&self, datum: Datum) -> KeyValue {
        match self.encoding {
            KeyEncoding::Integer(bits) => from_integer(integer(datum.value() as u64, bits)),
            // SAFETY: the function takes a value of this type and a seed.
            KeyEncoding::Hash(function, collation) => unsafe {
                pg_sys::FunctionCall2Coll(function, collation, datum, Datum::from(0)).value() as u64
            },
        }
    }
}
