//! The cost model in use.

#![forbid(unsafe_code)]

pub mod calibration;
pub mod jit;
pub mod model;
