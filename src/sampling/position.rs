//! Places values on a line, so that those of two columns can be told to lie close. A rough place will do.

use crate::pg::lookup;
use pgrx::pg_sys::{self, Datum, Oid};

const MICROSECONDS_PER_DAY: f64 = 86_400e6;

/// How the values of one type are placed.
pub enum Scale {
    Plain(unsafe fn(Datum) -> f64),
    /// A range lies at its lower bound.
    Range(*mut pg_sys::TypeCacheEntry, Box<Scale>),
}

impl Scale {
    pub fn of(of_type: Oid) -> Option<Scale> {
        let base = lookup::base_type(of_type);
        Some(Scale::Plain(match base {
            pg_sys::INT2OID => |value| f64::from(value.value() as i16),
            pg_sys::INT4OID => |value| f64::from(value.value() as i32),
            pg_sys::DATEOID => |value| f64::from(value.value() as i32) * MICROSECONDS_PER_DAY,
            pg_sys::INT8OID | pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => {
                |value| value.value() as i64 as f64
            }
            pg_sys::FLOAT4OID => |value| f32::from_bits(value.value() as u32).into(),
            pg_sys::FLOAT8OID => |value| f64::from_bits(value.value() as u64),
            pg_sys::NUMERICOID => numeric,
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID => text,
            pg_sys::INETOID | pg_sys::CIDROID => address,
            _ if !lookup::type_is_range(base) => return None,
            // SAFETY: a range type's entry is permanent, and names its element type.
            _ => unsafe {
                let entry = pg_sys::lookup_type_cache(base, pg_sys::TYPECACHE_RANGE_INFO as i32);
                return Some(Scale::Range(entry, Box::new(Scale::of((*(*entry).rngelemtype).type_id)?)));
            },
        }))
    }

    /// # Safety
    /// `value` is of the scale's type, and not NULL.
    pub unsafe fn place(&self, value: Datum) -> f64 {
        // SAFETY: the caller's promise. A bound that is neither missing nor infinite has the element type.
        unsafe {
            match self {
                Scale::Plain(place) => place(value),
                Scale::Range(entry, element) => {
                    let (mut lower, mut upper, mut is_empty) = (Default::default(), Default::default(), false);
                    let range = pg_sys::pg_detoast_datum(value.cast_mut_ptr()).cast();
                    pg_sys::range_deserialize(*entry, range, &mut lower, &mut upper, &mut is_empty);
                    if is_empty || lower.infinite { f64::MIN } else { element.place(lower.val) }
                }
            }
        }
    }
}

/// # Safety
/// `value` is a `numeric`.
unsafe fn numeric(value: Datum) -> f64 {
    // SAFETY: the function takes one `numeric`, and returns a `float8`.
    unsafe { pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(value)]) }.unwrap_or(0.0)
}

/// The first bytes after `skipped`, as the digits of a fraction.
///
/// # Safety
/// `value` is of a type of variable length.
unsafe fn leading_bytes(value: Datum, skipped: usize) -> f64 {
    // SAFETY: the caller's promise.
    let bytes = unsafe { pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum(value.cast_mut_ptr())) };
    bytes.iter().skip(skipped).take(7).rev().fold(0.0, |rest, &byte| (f64::from(byte) + rest) / 256.0)
}

/// # Safety
/// As for [`leading_bytes`].
unsafe fn text(value: Datum) -> f64 {
    // SAFETY: the caller's promise.
    unsafe { leading_bytes(value, 0) }
}

/// An address follows its family and the length of its mask.
///
/// # Safety
/// As for [`leading_bytes`].
unsafe fn address(value: Datum) -> f64 {
    // SAFETY: the caller's promise.
    unsafe { leading_bytes(value, 2) }
}
