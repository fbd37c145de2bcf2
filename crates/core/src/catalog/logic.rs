//! AND, OR and NOT of independent predicates, and System R's guesses for a column without statistics.
//!
//! Predicates that keep 0.5 and 0.2 of the rows keep 0.1 together, and either of them 0.5 + 0.2 - 0.1 = 0.6.

use crate::Selectivity;

/// `x = c`.
pub const DEFAULT_EQUALITY: Selectivity = Selectivity::new(1.0 / 10.0);
/// `x < c` or `x > c`.
pub const DEFAULT_OPEN_RANGE: Selectivity = Selectivity::new(1.0 / 3.0);
/// `x BETWEEN a AND b`.
pub const DEFAULT_BETWEEN: Selectivity = Selectivity::new(1.0 / 4.0);
/// However long an `IN` list is, System R lets it keep half the rows at most.
const MAX_IN_LIST: Selectivity = Selectivity::new(0.5);

/// `x IN (...)` with this many values.
pub fn default_in_list(values: usize) -> Selectivity {
    Selectivity::new(values as f64 * DEFAULT_EQUALITY.get()).min(MAX_IN_LIST)
}

pub fn default_range(both_ends: bool) -> Selectivity {
    if both_ends { DEFAULT_BETWEEN } else { DEFAULT_OPEN_RANGE }
}

pub fn and(a: Selectivity, b: Selectivity) -> Selectivity {
    a * b
}

pub fn or(a: Selectivity, b: Selectivity) -> Selectivity {
    Selectivity::new(a.get() + b.get() - (a * b).get())
}

pub fn not(a: Selectivity) -> Selectivity {
    a.complement()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::assert_near;

    #[test]
    fn without_statistics_system_r_guesses() {
        assert_eq!(
            [default_in_list(1), default_range(false), default_range(true)].map(Selectivity::get),
            [0.1, 1.0 / 3.0, 0.25]
        );
        assert_eq!([default_in_list(2), default_in_list(50)].map(Selectivity::get), [0.2, 0.5]);
    }

    #[test]
    fn independent_predicates_combine_as_probabilities() {
        assert_eq!((and(Selectivity::new(0.100697), Selectivity::new(0.0014559)).get() * 10_000.0).round(), 1.0);
        assert_near(or(Selectivity::new(0.5), Selectivity::new(0.2)).get(), 0.6, 1e-12);
        assert_near(not(Selectivity::new(0.2)).get(), 0.8, 1e-12);
    }
}
