//! AND, OR and NOT of independent predicates, and System R's guesses for a column without statistics.

/// `x = c`.
pub const DEFAULT_EQUALITY: f64 = 1.0 / 10.0;
/// `x < c` or `x > c`.
pub const DEFAULT_OPEN_RANGE: f64 = 1.0 / 3.0;
/// `x BETWEEN a AND b`.
pub const DEFAULT_BETWEEN: f64 = 1.0 / 4.0;

/// `x IN (...)` with this many values. However long the list, System R lets it keep half the rows at most.
pub fn default_in_list(values: usize) -> f64 {
    (values as f64 * DEFAULT_EQUALITY).min(0.5)
}

pub fn default_range(both_ends: bool) -> f64 {
    if both_ends { DEFAULT_BETWEEN } else { DEFAULT_OPEN_RANGE }
}

pub fn and(a: f64, b: f64) -> f64 {
    a * b
}

pub fn or(a: f64, b: f64) -> f64 {
    a + b - a * b
}

pub fn not(a: f64) -> f64 {
    1.0 - a
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::assert_near;

    #[test]
    fn without_statistics_system_r_guesses() {
        assert_eq!([default_in_list(1), default_range(false), default_range(true)], [0.1, 1.0 / 3.0, 0.25]);
        assert_eq!([default_in_list(2), default_in_list(50)], [0.2, 0.5]);
    }

    #[test]
    fn independent_predicates_combine_as_probabilities() {
        assert_eq!((and(0.100697, 0.0014559) * 10_000.0).round(), 1.0);
        assert_near(or(0.5, 0.2), 0.6, 1e-12);
        assert_near(not(0.2), 0.8, 1e-12);
    }
}
