//! Making the numbers that stand for join keys' values. Stored synopses depend on every function here.

use super::KeyValue;

/// An integer's key value. The order of the integers is kept.
#[inline]
pub fn from_integer(value: i64) -> KeyValue {
    value as u64 ^ (1 << 63)
}

/// Spreads the bits of a number evenly, one to one (the finalizer of SplitMix64).
#[inline]
pub fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// Folds the next column into a composite key's value, which starts as its first column's.
#[inline]
pub fn combine(so_far: KeyValue, next: KeyValue) -> KeyValue {
    mix(so_far).wrapping_add(next)
}
