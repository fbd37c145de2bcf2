//! The builders against exact answers.

use super::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::collections::BTreeMap;

/// `rows` values in which value `n` is about `1/n` as frequent as value 1.
fn skewed(rows: usize, values: u64, seed: u64) -> Vec<KeyValue> {
    let mut random = SmallRng::seed_from_u64(seed);
    (0..rows).map(|_| (values as f64).powf(random.random()) as u64).collect()
}

fn counts(values: &[KeyValue]) -> BTreeMap<KeyValue, u32> {
    let mut counts = BTreeMap::new();
    for &value in values.iter() {
        *counts.entry(value).or_default() += 1;
    }
    counts
}

pub(super) fn profile(values: &[KeyValue], memory: usize) -> Profile {
    let mut counter = Counter::new(false, memory);
    for (row, &value) in values.iter().enumerate() {
        counter.add(value, row as u32 / 100);
    }
    counter.finish(1 << 15, 1.0)
}

/// The key of a table that is alone in its domain, with its first rows as the sample.
pub(super) fn key(values: &[KeyValue], sampled: usize) -> Key {
    let (profile, mut frequencies) = (profile(values, 1 << 24), FrequenciesBuilder::default());
    frequencies.add(0, &profile, values.len() as f64);
    let frequencies = frequencies.finish();
    let mut builder = KeyBuilder::new(&profile, &frequencies);
    let importance: f64 = values.iter().map(|&value| builder.add(value)).sum();
    assert!(values.is_empty() || (importance - 1.0).abs() < 1e-3, "{importance}");
    builder.finish(&values[..sampled].iter().copied().map(Some).collect::<Vec<_>>(), 1.0)
}

fn near(estimate: f64, actual: f64, tolerance: f64) {
    assert!((estimate / actual - 1.0).abs() <= tolerance, "{estimate} is not near {actual}");
}

#[test]
fn integers_keep_their_order_and_composite_keys_their_column_order() {
    assert!([i64::MIN, -1, 0, 1, i64::MAX].map(from_integer).is_sorted());
    let pairs = (0..200).flat_map(|a| (0..200).map(move |b| combine(from_integer(a), from_integer(b))));
    assert_eq!(counts(&pairs.collect::<Vec<_>>()).len(), 40_000);
}

#[test]
fn counts_are_exact_while_they_fit() {
    let values = skewed(50_000, 10_000, 1);
    let (found, exact) = (profile(&values, 1 << 24), counts(&values));
    assert_eq!((found.distinct, found.max_degree), (exact.len() as f64, f64::from(exact[&1])));
    assert_eq!(found.frequent, Vec::from_iter(exact));
}

#[test]
fn frequent_values_survive_a_full_counter() {
    let values = skewed(300_000, 1_000_000, 2);
    let (found, exact) = (profile(&values, 0), counts(&values));
    assert!(found.frequent.len() <= 1024 && exact.len() > 50_000);
    let listed = BTreeMap::from_iter(found.frequent);
    for value in 1..=20 {
        near(listed[&value].into(), exact[&value].into(), 0.05);
    }
    near(found.distinct, exact.len() as f64, 0.07);
}

#[test]
fn scatter_tells_clustered_keys_from_spread_ones() {
    assert_eq!(profile(&Vec::from_iter((0..10_000).map(|row| row / 10)), 1 << 24).scatter, 0.0);
    assert_eq!(profile(&Vec::from_iter((0..10_000).map(|row| row % 1000)), 1 << 24).scatter, 1.0);
}

#[test]
fn sketches_measure_size_and_overlap() {
    let (large, half_inside) = (Sketch::from_iter(0..100_000), Sketch::from_iter(75_000..125_000));
    near(large.distinct(), 100_000.0, 0.07);
    near(half_inside.fraction_within(&large).unwrap(), 0.5, 0.1);
    assert_eq!(Sketch::from_iter(0..500).distinct(), 500.0);
}

#[test]
fn heavy_counts_and_the_tail_add_up_to_the_table() {
    let values = skewed(100_000, 100_000, 3);
    let (key, exact) = (key(&values, 500), counts(&values));
    assert_eq!(key.heavy.len(), 4096);
    for (slot, rows) in key.heavy.iter() {
        assert_eq!(rows, exact[&key.values[slot as usize]] as f32);
    }
    assert_eq!(key.tail_rows + key.heavy.iter().map(|entry| f64::from(entry.1)).sum::<f64>(), 100_000.0);
    assert_eq!(key.tail_values, (exact.len() - 4096) as f64);
    for (row, &value) in values[..500].iter().enumerate() {
        assert_eq!(key.values[key.slots.get(row)], value);
    }
}

#[test]
fn weighted_sums_are_unbiased_and_important_rows_are_certain() {
    let mut total = 0.0;
    for seed in 0..200 {
        let mut sampler = Sampler::new(100, seed);
        for row in 1..=2000 {
            sampler.offer(row, 1.0 / f64::from(row));
        }
        let Drawn { rows, weights, .. } = sampler.finish(1.0);
        assert_eq!((rows.len(), weights[rows.iter().position(|&row| row == 1).unwrap()]), (100, 1.0));
        total += rows.iter().zip(weights).filter(|(row, _)| *row % 2 == 0).map(|it| f64::from(it.1)).sum::<f64>();
    }
    near(total / 200.0, 1000.0, 0.05);
}

#[test]
fn pages_are_all_read_or_evenly_sampled() {
    assert!(spread_pages(7, 100, 0).eq(0..7));
    assert_eq!(spread_pages(0, 100, 0).count(), 0);
    assert!(spread_pages(1000, 100, 0).map(|page| page / 10).eq(0..100));
}

#[test]
fn rows_past_the_budget_are_unknown_but_nulls_stay_null() {
    let mut builder = ColumnBuilder::new(false, 24);
    for value in [Value::Blob(b"b"), Value::Blob(b"b"), Value::Blob(b"a"), Value::Blob(b"b"), Value::Null] {
        builder.push(value);
    }
    let column = builder.finish(Some(&|it, a, b| format!("{:?}", it.get(a)).cmp(&format!("{:?}", it.get(b)))));
    assert_eq!(column.codes, Codes::U8(vec![1, 1, 0, 3, 2].into()));
    assert!(column.has_unknown && column.sorted);
}

/// Infers domains for keys given as (table, column, unique, values), and returns each key's first fellow.
fn infer(keys: &[(&str, &str, bool, std::ops::Range<u64>)]) -> (Vec<usize>, usize) {
    let outline = |(table, (name, column, unique, values)): (u32, &(&str, &str, bool, std::ops::Range<u64>))| Outline {
        table,
        schema: 1,
        name: name.to_string(),
        rows: 1e5,
        keys: vec![KeyOutline {
            name: KeyName { root: table, columns: vec![column.to_string()] },
            columns: vec![1],
            families: vec![1],
            unique: *unique,
            references: Vec::new(),
            distinct: (values.end - values.start) as f64,
        }],
    };
    let (outlines, mut loads): (Vec<_>, _) = ((0..).zip(keys).map(outline).collect(), 0);
    let domains = Domains::infer(
        &outlines,
        |_| true,
        |member| {
            loads += 1;
            Some(keys[member.outline].3.clone().collect())
        },
    );
    (
        (0..keys.len())
            .map(|outline| domains.members(domains.of(DomainMember { outline, key: 0 }))[0].outline)
            .collect(),
        loads,
    )
}

#[test]
fn keys_join_by_name_then_by_table_name_then_by_overlap() {
    let (firsts, _) = infer(&[
        ("companies", "id", true, 0..50_000),
        ("sites", "id", true, 0..1000),
        ("staff", "company_id", false, 0..900),
        ("visits", "company_id", false, 0..10),
        ("visits", "place", false, 0..900),
        ("visits", "token", false, 900_000..901_000),
    ]);
    assert_eq!(firsts, [0, 1, 0, 0, 1, 5]);
}

#[test]
fn inference_reads_a_bounded_number_of_sketches_per_key() {
    let names: Vec<_> = (0..2000).map(|n| (format!("t{n}x"), format!("t{}x_id", n / 2 * 2))).collect();
    let keys = names.iter().enumerate().map(|(n, (table, column))| match n % 2 {
        0 => (table.as_str(), "id", true, 0..20),
        _ => (table.as_str(), column.as_str(), false, 0..15),
    });
    let (firsts, loads) = infer(&keys.collect::<Vec<_>>());
    assert!(firsts.into_iter().eq((0..2000).map(|n| n / 2 * 2)));
    assert!(loads < 2 * 2000, "{loads}");
}

#[test]
fn merged_children_keep_their_rows_values_and_counts() {
    let children = [Vec::from_iter((0..9000).map(|row| row % 30)), Vec::from_iter((0..1000).map(|row| row % 30))];
    let merge = Merge::new(&[(9000.0, 3000), (1000.0, 1000)], 1000);
    let even = |child: usize| Some(Weights { weights: [vec![3.0; 3000], vec![1.0; 1000]][child].clone().into() });
    let weights = merge.weights(even).unwrap().weights;
    assert!((1000..=1002).contains(&weights.len()));
    let column = merge.column(true, |child| {
        let mut builder = ColumnBuilder::new(true, 0);
        for _ in 0..[3000, 1000][child] {
            builder.push(Value::Word(child as u64));
        }
        Some(builder.finish(None))
    });
    let column = column.unwrap().finish(None);
    for (child, rows) in [(0, 9000.0), (1, 1000.0)] {
        let ours = (0..weights.len()).filter(|&row| column.dictionary.get(column.codes.get(row)) == Value::Word(child));
        near(ours.map(|row| f64::from(weights[row])).sum(), rows, 1e-4);
    }
    let key = merge.key(false, |child| Some(key(&children[child], [3000, 1000][child]))).unwrap();
    let heavy = key.heavy.iter().map(|(slot, rows)| (key.values[slot as usize], rows as u32));
    assert_eq!((BTreeMap::from_iter(heavy), key.tail_rows), (counts(&children.concat()), 0.0));
}

#[test]
fn a_merged_column_of_wide_values_keeps_its_first_rows_from_every_child() {
    let merge = Merge::new(&[(500.0, 500); 20], 10_000);
    let column = merge.column(false, |child| {
        let mut builder = ColumnBuilder::new(false, usize::MAX);
        let wide = |row: u16| [[child as u8; 2], row.to_le_bytes()].concat().repeat(400);
        for row in 0..500 {
            builder.push(Value::Blob(&wide(row)));
        }
        Some(builder.finish(None))
    });
    let column = column.unwrap().finish(None);
    assert!(column.dictionary.bytes() < 2_000_000, "{}", column.dictionary.bytes());
    let child_of = |row: usize| match column.dictionary.get(column.codes.get(row)) {
        Value::Blob(bytes) => u64::from(bytes[0]),
        _ => unreachable!(),
    };
    assert!((0..500).all(|row| column.codes.get(row) != column.unknown_code()));
    assert_eq!(counts(&Vec::from_iter((0..500).map(child_of))).len(), 20);
}

#[test]
fn a_few_of_many_children_stand_for_all() {
    let children: Vec<_> = (1..=1000).map(|child| (if child == 500 { 1e6 } else { f64::from(child) }, 1)).collect();
    let merge = Merge::new(&children, 1000);
    assert!(merge.samples.len() <= 65 && merge.samples.iter().any(|it| (it.child, it.stands_for) == (499, 1.0)));
    let weights = merge.weights(|child| Some(Weights { weights: vec![children[child].0 as f32].into() })).unwrap();
    near(weights.weights.iter().copied().map(f64::from).sum(), 1.5e6, 0.01);
}

#[test]
fn even_sample_is_the_same_whichever_rows_are_important() {
    let even = |important: u32| {
        let mut sampler = Sampler::new(1000, 1);
        for row in 0..20_000 {
            sampler.offer(row, if row % 100 == important { 80.0 } else { 1.0 });
        }
        let Drawn { rows, even, .. } = sampler.finish(1.0);
        assert!(rows.iter().filter(|&row| row % 100 == important).count() == 200 && even.rows.len() > 600);
        even.rows.iter().map(|&place| rows[place as usize]).collect::<Vec<u32>>()
    };
    assert_eq!(even(3), even(50));
}
