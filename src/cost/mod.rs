//! The cost model in use.

#![forbid(unsafe_code)]

pub mod calibration;
pub mod model;
