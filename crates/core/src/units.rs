//! Row counts and selectivities, as types that cannot be mixed up.
//!
//! Only the arithmetic that means something is defined: 1,000 rows times a selectivity of 0.2 are 200 rows, and 200
//! rows over 1,000 rows are the plain number 0.2. Numeric kernels and cost formulas take the number out with `get`.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, MulAssign, Sub};

/// A number of rows. It is an expected value, so it need not be whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rows(f64);

/// The fraction of rows, or of row pairs, that a predicate keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Selectivity(f64);

impl Rows {
    pub const ZERO: Rows = Rows(0.0);
    pub const ONE: Rows = Rows(1.0);
    /// PostgreSQL's own ceiling on row estimates, which keeps costs finite.
    pub const MAX: Rows = Rows(1e100);
    /// As an upper bound: nothing is known.
    pub const UNBOUNDED: Rows = Rows(f64::MAX);

    #[inline]
    pub const fn new(rows: f64) -> Rows {
        Rows(rows)
    }

    #[inline]
    pub const fn get(self) -> f64 {
        self.0
    }

    #[inline]
    pub fn min(self, other: Rows) -> Rows {
        Rows(self.0.min(other.0))
    }

    #[inline]
    pub fn max(self, other: Rows) -> Rows {
        Rows(self.0.max(other.0))
    }

    /// The rows of the cross product.
    #[inline]
    pub fn cross(self, other: Rows) -> Rows {
        Rows(self.0 * other.0)
    }
}

impl Selectivity {
    pub const NONE: Selectivity = Selectivity(0.0);
    pub const ALL: Selectivity = Selectivity(1.0);

    /// Takes the value as it is. One that was measured on weighted rows may exceed 1.
    #[inline]
    pub const fn new(fraction: f64) -> Selectivity {
        Selectivity(fraction)
    }

    /// Brings the value between 0 and 1. NaN, which damaged statistics can cause, becomes 0.
    #[inline]
    pub fn clamped(fraction: f64) -> Selectivity {
        Selectivity(if fraction > 0.0 { fraction.min(1.0) } else { 0.0 })
    }

    #[inline]
    pub const fn get(self) -> f64 {
        self.0
    }

    #[inline]
    pub fn min(self, other: Selectivity) -> Selectivity {
        Selectivity(self.0.min(other.0))
    }

    #[inline]
    pub fn max(self, other: Selectivity) -> Selectivity {
        Selectivity(self.0.max(other.0))
    }

    /// The fraction that is not kept.
    #[inline]
    pub fn complement(self) -> Selectivity {
        Selectivity(1.0 - self.0)
    }
}

macro_rules! operator {
    ($trait:ident::$method:ident, $left:ident $sign:tt $right:ident = $output:ident) => {
        impl $trait<$right> for $left {
            type Output = $output;

            #[inline]
            fn $method(self, other: $right) -> $output {
                $output(self.0 $sign other.0)
            }
        }
    };
}

operator!(Add::add, Rows + Rows = Rows);
operator!(Sub::sub, Rows - Rows = Rows);
operator!(Mul::mul, Rows * Selectivity = Rows);
operator!(Mul::mul, Selectivity * Selectivity = Selectivity);

/// Scales by a factor that is no selectivity, such as a table's growth or a key's degree.
impl Mul<f64> for Rows {
    type Output = Rows;

    #[inline]
    fn mul(self, factor: f64) -> Rows {
        Rows(self.0 * factor)
    }
}

impl Div for Rows {
    type Output = f64;

    #[inline]
    fn div(self, other: Rows) -> f64 {
        self.0 / other.0
    }
}

impl AddAssign for Rows {
    #[inline]
    fn add_assign(&mut self, other: Rows) {
        *self = *self + other;
    }
}

impl MulAssign<Selectivity> for Rows {
    #[inline]
    fn mul_assign(&mut self, selectivity: Selectivity) {
        *self = *self * selectivity;
    }
}

impl MulAssign for Selectivity {
    #[inline]
    fn mul_assign(&mut self, other: Selectivity) {
        *self = *self * other;
    }
}

impl Sum for Rows {
    fn sum<I: Iterator<Item = Rows>>(rows: I) -> Rows {
        Rows(rows.map(Rows::get).sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_join_is_a_cross_product_times_a_selectivity() {
        let pairs = Rows::new(1000.0).cross(Rows::new(8.0));
        assert_eq!(pairs * (Selectivity::new(0.5) * Selectivity::new(0.75).complement()), Rows::new(1000.0));
    }

    #[test]
    fn damaged_statistics_still_give_a_selectivity() {
        let clamped = [-1.0, f64::NAN, 0.25, f64::INFINITY].map(|value| Selectivity::clamped(value).get());
        assert_eq!(clamped, [0.0, 0.0, 0.25, 1.0]);
    }
}
