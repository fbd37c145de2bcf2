//! From a datum to its place in a histogram. Stored histograms depend on all of this.

use super::KeyHasher;
use super::hasher::{integer, spare_bits};
use crate::pg::lookup;
use cardinal_core::histogram::from_float;
use pgrx::pg_sys::{self, Datum, Oid};

#[derive(Clone, Copy)]
enum Placement {
    /// The type is an integer of 64 less this many bits.
    Integer(u32),
    Float4,
    Float8,
    Boolean,
    /// To a float's precision.
    Numeric,
    Hash,
}

/// Gives equal values equal places, across all types of one [`Axis::family`].
#[derive(Clone, Copy)]
pub struct Axis {
    placement: Placement,
    hasher: KeyHasher,
}

impl Axis {
    /// `None` for a type that cannot be hashed, has no rare values, or is a container: those are expensive to
    /// hash, and seldom compared whole.
    pub fn new(type_id: Oid, collation: Oid) -> Option<Axis> {
        let base = lookup::base_type(type_id);
        if !lookup::is_base_or_enum(base) || lookup::get_element_type(base) != Oid::INVALID {
            return None;
        }
        let placement = match base {
            pg_sys::BOOLOID | pg_sys::JSONBOID => return None,
            pg_sys::FLOAT4OID => Placement::Float4,
            pg_sys::FLOAT8OID => Placement::Float8,
            _ => spare_bits(base).map_or(Placement::Hash, Placement::Integer),
        };
        Some(Axis { placement, hasher: KeyHasher::new(type_id, collation)? })
    }

    /// A model's buckets are wide, so it has a use for Booleans, and for the rough order of a `numeric`.
    pub fn for_model(type_id: Oid, collation: Oid) -> Option<Axis> {
        let placement = match lookup::base_type(type_id) {
            pg_sys::BOOLOID => Placement::Boolean,
            pg_sys::NUMERICOID => Placement::Numeric,
            _ => return Axis::new(type_id, collation),
        };
        Some(Axis { placement, hasher: KeyHasher::new(type_id, collation)? })
    }

    pub fn family(&self) -> Oid {
        self.hasher.family()
    }

    /// Whether places ascend as the values do.
    pub fn is_ordered(&self) -> bool {
        !matches!(self.placement, Placement::Hash)
    }

    /// May allocate in the current memory context.
    ///
    /// # Safety
    /// `datum` is a value of the axis's type, and not NULL.
    #[inline]
    pub unsafe fn place(&self, datum: Datum) -> i64 {
        let word = datum.value() as u64;
        match self.placement {
            Placement::Integer(bits) => integer(word, bits),
            Placement::Float4 => from_float(f32::from_bits(word as u32).into()),
            Placement::Float8 => from_float(f64::from_bits(word)),
            Placement::Boolean => (word as u8 != 0).into(),
            // SAFETY: the function takes a `numeric`, and returns a `float8`.
            Placement::Numeric => unsafe {
                from_float(
                    pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(datum)]).unwrap_or(0.0),
                )
            },
            // SAFETY: the caller's promise.
            Placement::Hash => unsafe { self.hasher.value(datum) as i64 },
        }
    }
}
