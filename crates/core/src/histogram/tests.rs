//! Each kind against worked examples and brute force, and the counter against exact counts.

use super::*;
use crate::synopsis::format::{decode, encode};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::collections::BTreeMap;

const KINDS: [Kind; 4] = [Kind::EquiWidth, Kind::EquiDepth, Kind::Compressed, Kind::VOptimal];

fn counted(rows: &[u32]) -> Vec<Frequency> {
    rows.iter().zip(0..).map(|(&rows, value)| Frequency { value, rows: rows as f32, distinct: 1.0 }).collect()
}

fn tallied(values: impl Iterator<Item = i64>, memory: usize, scale: f64) -> Vec<Frequency> {
    let mut counter = ValueCounter::new(memory);
    for value in values {
        counter.add(value);
    }
    counter.finish(scale)
}

fn totals(values: &[Frequency]) -> (f64, f64) {
    values.iter().fold((0.0, 0.0), |sum, it| (sum.0 + f64::from(it.rows), sum.1 + f64::from(it.distinct)))
}

fn bounds(buckets: &[Bucket]) -> Vec<RangeInclusive<i64>> {
    buckets.iter().map(|bucket| bucket.values.clone()).collect()
}

#[test]
fn each_kind_cuts_where_its_rule_says() {
    let values = counted(&[1, 1, 1, 1, 1, 1, 6, 6, 6]);
    assert_eq!(bounds(&Kind::EquiWidth.build(&values, 3).spans), [0..=2, 3..=5, 6..=8]);
    assert_eq!(bounds(&Kind::EquiDepth.build(&values, 2).spans), [0..=6, 7..=8]);
    assert_eq!(bounds(&Kind::VOptimal.build(&values, 2).spans), [0..=5, 6..=8]);
    let compressed = Kind::Compressed.build(&counted(&[2, 2, 90, 2, 2, 2, 2]), 3);
    assert_eq!(bounds(&compressed.spans), [0..=3, 4..=6]);
    assert_eq!([2, 3, 7].map(|value| compressed.equal(value).rows), [90.0, 2.0, 0.0]);
    assert_eq!(compressed.between(0..=3), HistogramEstimate { rows: 96.0, variance: 0.0 });
}

#[test]
fn every_kind_keeps_all_rows_and_values_within_its_limit() {
    let mut random = SmallRng::seed_from_u64(1);
    for round in 0..300 {
        let (shift, limit) = (round % 64, random.random_range(1..40));
        let column: Vec<i64> =
            (0..round * 3).map(|_| random.random::<i64>() >> random.random_range(shift..64)).collect();
        let values = tallied(column.iter().copied().chain([i64::MIN, i64::MAX]), 0, 1.0);
        for kind in KINDS {
            let histogram = kind.build(&values, limit);
            let buckets = || histogram.singles.iter().chain(&histogram.spans);
            assert!(buckets().count() <= limit, "{kind:?}");
            let distinct: f64 = buckets().map(|bucket| bucket.distinct).sum();
            assert_eq!((histogram.between(i64::MIN..=i64::MAX).rows.round(), distinct), totals(&values), "{kind:?}");
            assert!(column.iter().all(|&value| histogram.equal(value).rows >= 1.0), "{kind:?}");
            assert_eq!(decode(&encode(&histogram, 7)), Ok((histogram, 7)));
        }
    }
}

#[test]
fn v_optimal_is_close_to_the_best_of_all_cuts() {
    let error = |rows: &[u32]| {
        let mean = f64::from(rows.iter().sum::<u32>()) / rows.len() as f64;
        rows.iter().map(|&rows| (f64::from(rows) - mean).powi(2)).sum::<f64>()
    };
    let mut random = SmallRng::seed_from_u64(2);
    let mut found = 0.0;
    let mut best = 0.0;
    for _ in 0..200 {
        let rows: Vec<u32> = (0..16).map(|_| 100 / random.random_range(1..50)).collect();
        let cuts = (1..16).flat_map(|a| (a + 1..16).map(move |b| (a, b)));
        best += cuts.map(|(a, b)| error(&rows[..a]) + error(&rows[a..b]) + error(&rows[b..])).fold(f64::MAX, f64::min);
        for bucket in Kind::VOptimal.build(&counted(&rows), 3).spans {
            found += error(&rows[*bucket.values.start() as usize..=*bucket.values.end() as usize]);
        }
    }
    assert!(found < 1.05 * best, "{found} against {best}");
}

#[test]
fn tally_is_exact_while_the_values_fit() {
    let mut random = SmallRng::seed_from_u64(3);
    let column: Vec<i64> = (0..20_000).map(|_| random.random::<i64>() >> random.random_range(40..64)).collect();
    let mut expected = BTreeMap::<i64, f32>::new();
    for &value in column.iter() {
        *expected.entry(value).or_default() += 1.0;
    }
    let found = tallied(column.into_iter(), 1 << 20, 1.0);
    assert!(found.iter().map(|it| (it.value, it.rows)).eq(expected));
}

#[test]
fn hyperloglog_counts_the_values_that_do_not_fit() {
    for distinct in [3000, 40_000, 300_000] {
        let found = tallied((0..300_000).map(|row| (1 << 40) + row % distinct), 0, 1.0);
        let (rows, values) = totals(&found);
        assert!(found.len() <= 4096 && (rows - 300_000.0).abs() < 1.0);
        assert!((values / distinct as f64 - 1.0).abs() < 0.03, "{values} for {distinct}");
    }
}

#[test]
fn page_sample_scales_the_values_that_it_saw_once() {
    assert_eq!(totals(&tallied(0..1000, 0, 8.0)), (8000.0, 8000.0));
    assert_eq!(totals(&tallied((0..1000).map(|row| row % 10), 0, 8.0)), (8000.0, 10.0));
}

#[test]
fn sample_has_a_say_only_where_the_histogram_is_in_doubt() {
    assert_eq!(HistogramEstimate::new(10.0, 1.0).blended(1.0, 31.0, 31.0).rows, 15.25);
    assert_eq!(HistogramEstimate::new(10.0, 0.0).blended(1.0, 31.0, 31.0).rows, 10.0);
    assert_eq!(HistogramEstimate::new(10.0, 1.0).blended(3.0, 3.0, 1.0).rows, 3.0);
}

#[test]
fn floats_keep_their_order() {
    assert!([f64::NEG_INFINITY, -2.5, -1e-300, 0.0, 1.0, f64::INFINITY, -f64::NAN].map(from_float).is_sorted());
    assert_eq!(from_float(-0.0), from_float(0.0));
}
