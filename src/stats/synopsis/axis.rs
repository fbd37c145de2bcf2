//! From a datum to its place in a histogram. Stored histograms depend on all of this.

use super::KeyHasher;
use super::hasher::{integer, spare_bits};
use cardinal_core::histogram::from_float;
use pgrx::pg_sys::{self, Datum, Oid};

#[derive(Clone, Copy)]
enum Method {
    /// The type is an integer of 64 less this many bits.
    Integer(u32),
    Float4,
    Float8,
    Hash,
}

/// Gives equal values equal places, across all types of one [`Axis::family`].
#[derive(Clone, Copy)]
pub struct Axis {
    method: Method,
    hasher: KeyHasher,
}

impl Axis {
    /// `None` for a type that cannot be hashed, has no rare values, or is a container: those are dear to hash, and
    /// seldom compared whole.
    pub fn new(type_id: Oid, collation: Oid) -> Option<Axis> {
        // SAFETY: these only read the catalog.
        let (base, is_scalar) = unsafe {
            let base = pg_sys::getBaseType(type_id);
            let is_plain = [pg_sys::TYPTYPE_BASE, pg_sys::TYPTYPE_ENUM].contains(&(pg_sys::get_typtype(base) as u8));
            (base, is_plain && pg_sys::get_element_type(base) == Oid::INVALID)
        };
        let method = match base {
            _ if !is_scalar => return None,
            pg_sys::BOOLOID | pg_sys::JSONBOID => return None,
            pg_sys::FLOAT4OID => Method::Float4,
            pg_sys::FLOAT8OID => Method::Float8,
            _ => spare_bits(base).map_or(Method::Hash, Method::Integer),
        };
        Some(Axis { method, hasher: KeyHasher::new(type_id, collation)? })
    }

    pub fn family(&self) -> Oid {
        self.hasher.family()
    }

    /// Whether places ascend as the values do.
    pub fn is_ordered(&self) -> bool {
        !matches!(self.method, Method::Hash)
    }

    /// May allocate in the current memory context.
    ///
    /// # Safety
    /// `datum` is a value of the axis's type, and not NULL.
    #[inline]
    pub unsafe fn place(&self, datum: Datum) -> i64 {
        let word = datum.value() as u64;
        match self.method {
            Method::Integer(bits) => integer(word, bits),
            Method::Float4 => from_float(f32::from_bits(word as u32).into()),
            Method::Float8 => from_float(f64::from_bits(word)),
            // SAFETY: the caller's promise.
            Method::Hash => unsafe { self.hasher.value(datum) as i64 },
        }
    }
}
