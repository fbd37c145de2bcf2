//! Numbers, times and text as points on a line, to interpolate inside a histogram's bucket.

use crate::pg::lookup;
use cardinal_core::catalog::{histogram, text};
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, direct_function_call};

/// Dates count days and timestamps microseconds, from the same moment, and a query may compare the two.
const MICROSECONDS_PER_DAY: f64 = 86_400e6;

pub enum Point<'a> {
    Number(f64),
    Text(&'a [u8]),
    /// A value of a type that has an order but no distance that we know.
    Opaque,
}

impl Point<'_> {
    /// # Safety
    /// `value` is a value of the type, and outlives the result.
    pub unsafe fn of(value: Datum, of_type: Oid) -> Self {
        let bits = value.value();
        // SAFETY: each arm reads the value as the type that it has.
        unsafe {
            Point::Number(match of_type {
                pg_sys::INT2OID => f64::from(bits as i16),
                pg_sys::INT4OID => f64::from(bits as i32),
                pg_sys::OIDOID => f64::from(bits as u32),
                pg_sys::INT8OID | pg_sys::MONEYOID | pg_sys::TIMEOID => bits as i64 as f64,
                pg_sys::FLOAT4OID => f32::from_bits(bits as u32).into(),
                pg_sys::FLOAT8OID => f64::from_bits(bits as u64),
                pg_sys::NUMERICOID => {
                    direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(value)]).unwrap_or(f64::NAN)
                }
                pg_sys::DATEOID => match bits as i32 {
                    i32::MIN => f64::NEG_INFINITY,
                    i32::MAX => f64::INFINITY,
                    days => f64::from(days) * MICROSECONDS_PER_DAY,
                },
                pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => match bits as i64 {
                    i64::MIN => f64::NEG_INFINITY,
                    i64::MAX => f64::INFINITY,
                    microseconds => microseconds as f64,
                },
                pg_sys::INTERVALOID => {
                    let interval = &*value.cast_mut_ptr::<pg_sys::Interval>();
                    let days = f64::from(interval.month) * f64::from(pg_sys::DAYS_PER_MONTH) + f64::from(interval.day);
                    days * MICROSECONDS_PER_DAY + interval.time as f64
                }
                pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID | pg_sys::BYTEAOID => {
                    return <&[u8]>::from_datum(value, false).map_or(Point::Opaque, Point::Text);
                }
                _ => {
                    let base = lookup::base_type(of_type);
                    return if base == of_type { Point::Opaque } else { Point::of(value, base) };
                }
            })
        }
    }

    /// How far this lies from `low` towards `high`; halfway if there is no telling.
    pub fn position(&self, low: &Point, high: &Point) -> f64 {
        match (low, self, high) {
            (Point::Number(low), Point::Number(value), Point::Number(high)) => histogram::position(*low, *value, *high),
            (Point::Text(low), Point::Text(value), Point::Text(high)) => text::position(low, value, high),
            _ => 0.5,
        }
    }
}
