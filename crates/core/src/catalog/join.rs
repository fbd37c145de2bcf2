//! The fraction of a cross product that an equi-join keeps.
//!
//! The base is `1 / max(ndv)`: a quarter of 1e7 users joined with their 5e8 orders gives 1.25e8 rows. Values that are
//! common on both sides are multiplied out exactly.

use super::clamp_fraction;
use super::column::Distribution;
use crate::{Rows, Selectivity};

/// Pairs up the positions of equal values in two lists. Equal values must have equal hashes.
pub fn pair_up(left: &[u32], right: &[u32], mut equal: impl FnMut(usize, usize) -> bool) -> Vec<(usize, usize)> {
    let mut by_hash: Vec<(u32, usize)> = right.iter().copied().zip(0..).collect();
    by_hash.sort_unstable();
    let mut taken = vec![false; right.len()];
    let partner = |(at, &hash): (usize, &u32)| {
        let first = by_hash.partition_point(|entry| entry.0 < hash);
        let mut candidates = by_hash[first..].iter().take_while(|entry| entry.0 == hash).map(|entry| entry.1);
        let other = candidates.find(|&other| !taken[other] && equal(at, other))?;
        taken[other] = true;
        Some((at, other))
    };
    left.iter().enumerate().filter_map(partner).collect()
}

/// `left = right`, where `pairs` holds the positions of the values that are common on both sides.
pub fn equality(left: &Distribution, right: &Distribution, pairs: &[(usize, usize)]) -> Selectivity {
    if left.common.is_empty() || right.common.is_empty() {
        return evenly(left, right);
    }
    let mut exact = 0.0;
    let mut left_paired = 0.0;
    let mut right_paired = 0.0;
    for &(a, b) in pairs {
        let (a, b) = (f64::from(left.common[a]), f64::from(right.common[b]));
        exact += a * b;
        left_paired += a;
        right_paired += b;
    }
    // Suppose that every remaining value of one side occurs on the other. That is nearer the truth for the side with
    // fewer values, which is the one that gives the smaller answer.
    let contained = |side: &Distribution, paired: f64, other: &Distribution, other_paired: f64| {
        let common_here_only = clamp_fraction(side.common_fraction(|_| true) - paired);
        let unpaired_values = (other.distinct - pairs.len() as f64).max(1.0);
        common_here_only * other.other_fraction() / other.other_values()
            + side.other_fraction() * other.complement(Selectivity::new(other_paired)).get() / unpaired_values
    };
    let rest = contained(left, left_paired, right, right_paired).min(contained(right, right_paired, left, left_paired));
    Selectivity::clamped(exact + rest)
}

/// `left = right` from the numbers of NULLs and of distinct values alone.
pub fn evenly(left: &Distribution, right: &Distribution) -> Selectivity {
    Selectivity::clamped((left.not_null() * right.not_null()).get() / left.distinct.max(right.distinct).max(1.0))
}

/// Several equalities between two relations, each of which keeps one of `parts`. They are taken to be independent, except
/// that a relation has no more combinations of values than rows.
pub fn combined(parts: &[f64], larger_side: Rows) -> Selectivity {
    let floor = parts.iter().copied().fold(1.0 / larger_side.get().max(1.0), f64::min);
    Selectivity::clamped(floor.max(parts.iter().product()))
}

/// A join along a foreign key: each referencing row without a NULL meets exactly one row.
pub fn foreign_key(referencing_nulls: f64, referenced_rows: Rows) -> Selectivity {
    Selectivity::clamped((1.0 - referencing_nulls) / referenced_rows.get().max(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::assert_near;

    #[test]
    fn a_quarter_of_the_users_have_a_quarter_of_the_orders() {
        let users = Distribution { nulls: 0.0, distinct: 1e7, common: &[] };
        let orders = Distribution { nulls: 0.0, distinct: 8e6, common: &[0.001] };
        assert_near(2.5e6 * 5e8 * equality(&users, &orders, &[]).get(), 1.25e8, 1e-3);
        assert_near(2.5e6 * 5e8 * foreign_key(0.0, Rows::new(1e7)).get(), 1.25e8, 1e-3);
    }

    #[test]
    fn values_common_on_both_sides_multiply_out() {
        // Half the rows hold one value, and ten others a twentieth each: 0.5^2 + 10 * 0.05^2.
        let skewed = Distribution { nulls: 0.0, distinct: 11.0, common: &[0.5] };
        assert_near(equality(&skewed, &skewed, &[(0, 0)]).get(), 0.275, 1e-9);
    }

    #[test]
    fn complete_lists_without_a_shared_value_join_nothing() {
        let flags = Distribution { nulls: 0.0, distinct: 2.0, common: &[0.5, 0.5] };
        assert_eq!(equality(&flags, &flags, &[]).get(), 0.0);
    }

    #[test]
    fn nulls_join_nothing() {
        let half = Distribution { nulls: 0.5, distinct: 10.0, common: &[] };
        let all = Distribution { nulls: 1.0, distinct: 0.0, common: &[] };
        assert_eq!(
            [evenly(&half, &half), evenly(&all, &all), foreign_key(0.5, Rows::new(10.0))].map(Selectivity::get),
            [0.025, 0.0, 0.05]
        );
    }

    #[test]
    fn combinations_are_no_more_than_rows() {
        let of = |parts: &[f64]| combined(parts, Rows::new(1000.0)).get();
        assert_eq!(
            [of(&[0.5, 0.25]), of(&[0.01, 0.01]), of(&[0.0001, 0.5]), of(&[0.0, 0.5])],
            [0.125, 0.001, 0.0001, 0.0]
        );
    }

    #[test]
    fn colliding_hashes_pair_only_equal_values() {
        let (left, right) = ([10, 21, 30], [30, 11, 20, 10]);
        let pairs = pair_up(&left.map(|v| v % 10), &right.map(|v| v % 10), |a, b| left[a] == right[b]);
        assert_eq!(pairs, [(0, 3), (2, 0)]);
    }
}
