//! The textbook histogram on integers, whose buckets each count their own rows and distinct values.
//!
//! If 0-4 holds 100 rows and 5-9 holds 300, `BETWEEN 2 AND 7` takes three fifths of each: 240 rows.
//! `pg_statistic` keeps no such counts; [`crate::catalog::histogram`] is the same arithmetic for its equal buckets.

use std::ops::RangeInclusive;

#[derive(Clone, Debug, PartialEq)]
pub struct Bucket {
    pub values: RangeInclusive<i64>,
    pub rows: f64,
    pub distinct: f64,
}

pub fn rows_between(buckets: &[Bucket], range: RangeInclusive<i64>) -> f64 {
    let integers = |low: i64, high: i64| (i128::from(high) - i128::from(low) + 1).max(0) as f64;
    let rows_inside = |bucket: &Bucket| {
        let (low, high) = (*bucket.values.start(), *bucket.values.end());
        bucket.rows * integers(low.max(*range.start()), high.min(*range.end())) / integers(low, high).max(1.0)
    };
    buckets.iter().map(rows_inside).sum()
}

pub fn rows_equal(buckets: &[Bucket], value: i64) -> f64 {
    let bucket = buckets.iter().find(|bucket| bucket.values.contains(&value));
    bucket.map_or(0.0, |bucket| bucket.rows / bucket.distinct.max(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_takes_its_fraction_of_each_buckets_integers() {
        let buckets = [(0..=4, 100.0), (5..=9, 300.0)].map(|(values, rows)| Bucket { values, rows, distinct: 5.0 });
        assert_eq!(rows_between(&buckets, 2..=7), 240.0);
        assert_eq!(rows_between(&buckets, i64::MIN..=i64::MAX), 400.0);
    }

    #[test]
    fn a_value_has_its_buckets_rows_over_its_distinct_values() {
        let buckets = [Bucket { values: 10..=19, rows: 12_000.0, distinct: 6.0 }];
        assert_eq!([rows_equal(&buckets, 12), rows_equal(&buckets, 20)], [2000.0, 0.0]);
    }
}
