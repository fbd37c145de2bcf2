//! Fits the calibrated model's constants to measured times.
//!
//! A measurement's time is linear in the constants. The fit minimises the relative errors, with a weak pull towards
//! the shipped constants scaled to the machine, which settles those that no measurement tells apart.

use super::Constants;
use std::fmt;

/// How much a constant at twice its expected value weighs, against one measurement that is off by 100%.
const PULL: f64 = 0.1;

/// A fit is refused if its typical error is larger than this: the machine was busy, or the model does not suit it.
const MAX_MEDIAN_ERROR: f64 = 0.25;

/// No machine that runs PostgreSQL is this many times faster or slower than the one behind the shipped constants.
const MAX_SCALE: f64 = 30.0;

/// A constant stays within this factor of its scaled shipped value, so that no step becomes free.
const MAX_DRIFT: f64 = 8.0;
/// Passes over all the constants. The problem is tiny, so this many are quick.
const SWEEPS: usize = 2000;

#[derive(Clone, Debug)]
pub struct Measurement {
    /// How often each step ran, in the order of [`Constants::NAMES`].
    pub counts: Vec<f64>,
    pub nanoseconds: f64,
}

impl Measurement {
    /// The predicted time over the measured one.
    pub fn ratio(&self, constants: &[f64]) -> f64 {
        self.counts.iter().zip(constants).map(|(count, value)| count * value).sum::<f64>() / self.nanoseconds
    }
}

#[derive(Clone, Debug)]
pub struct Fit {
    pub constants: Constants,
    pub median_error: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Implausible {
    Speed(f64),
    Error(f64),
}

impl fmt::Display for Implausible {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Implausible::Speed(scale) => write!(out, "the measurements took {scale:.3} times as long as expected"),
            Implausible::Error(error) => {
                write!(out, "the best fit misses the typical measurement by {:.0}%", error * 100.0)
            }
        }
    }
}

/// The middle value, or the greater of the two in the middle: always one that was measured.
fn upper_median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

pub fn fit(measurements: &[Measurement]) -> Result<Fit, Implausible> {
    let shipped = Constants::SHIPPED.values();
    let scale = 1.0 / upper_median(measurements.iter().map(|measurement| measurement.ratio(&shipped)));
    if !(1.0 / MAX_SCALE..=MAX_SCALE).contains(&scale) {
        return Err(Implausible::Speed(scale));
    }
    let expected: Vec<f64> = shipped.iter().map(|value| value * scale).collect();
    let mut values = expected.clone();
    let mut errors: Vec<f64> = measurements.iter().map(|measurement| measurement.ratio(&values) - 1.0).collect();
    // Coordinate descent: the problem is convex and tiny, and bounds are a clamp.
    for _ in 0..SWEEPS {
        for (at, value) in values.iter_mut().enumerate() {
            let slopes = measurements.iter().map(|measurement| measurement.counts[at] / measurement.nanoseconds);
            let pull = PULL / expected[at].powi(2);
            let gradient = slopes.clone().zip(&errors).map(|(slope, error)| slope * error).sum::<f64>()
                + pull * (*value - expected[at]);
            let curvature = slopes.clone().map(|slope| slope * slope).sum::<f64>() + pull;
            let next = (*value - gradient / curvature).clamp(expected[at] / MAX_DRIFT, expected[at] * MAX_DRIFT);
            for (error, slope) in errors.iter_mut().zip(slopes) {
                *error += slope * (next - *value);
            }
            *value = next;
        }
    }
    let median_error = upper_median(errors.iter().map(|error| error.abs()));
    if median_error.is_nan() || median_error > MAX_MEDIAN_ERROR {
        return Err(Implausible::Error(median_error));
    }
    let mut values = values.into_iter();
    Ok(Fit { constants: Constants::from_names(|_| values.next().unwrap_or_default()), median_error })
}
