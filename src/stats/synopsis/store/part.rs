//! The numbers of the parts. These are stored, so they never change.

use std::ops::RangeInclusive;

pub const HEADER: i32 = 0;
pub const WEIGHTS: i32 = 1;
pub const MODEL: i32 = 2;
pub const EVEN_SAMPLE: i32 = 3;
pub const OUTLINE: i32 = 30_000;
/// What the planner reads.
pub const SYNOPSIS: RangeInclusive<i32> = HEADER..=OUTLINE - 1;
/// What tells of single rows or values: all but the header and the model.
pub const SAMPLE: [RangeInclusive<i32>; 2] = [WEIGHTS..=WEIGHTS, EVEN_SAMPLE..=i32::MAX];
/// What builds of other tables read.
pub const PROFILES: RangeInclusive<i32> = OUTLINE..=i32::MAX;
pub const ALL: RangeInclusive<i32> = i32::MIN..=i32::MAX;

pub fn column(attnum: i16) -> i32 {
    10_000 + i32::from(attnum)
}

pub fn histogram(attnum: i16) -> i32 {
    15_000 + i32::from(attnum)
}

pub fn key(index: usize) -> i32 {
    20_000 + index as i32
}

pub fn profile(index: usize) -> i32 {
    OUTLINE + 1 + index as i32
}
