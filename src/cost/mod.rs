//! The cost model in use.

pub mod calibration;
pub mod model;
