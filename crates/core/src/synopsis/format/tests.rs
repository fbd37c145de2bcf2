//! Every part comes back as it went in, and no bytes upset the decoder.

use super::*;
use crate::synopsis::tests::{key, profile};
use crate::synopsis::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

fn column(values: impl Iterator<Item = Value<'static>>, by_value: bool) -> Column {
    let mut builder = ColumnBuilder::new(by_value, 1 << 20);
    for value in values.chain([Value::Null, Value::Unknown]) {
        builder.push(value);
    }
    builder.finish(None)
}

/// Checks a part's round trip, then alters its bytes under a checksum that fits. `read` uses what still decodes.
fn fuzz<T: Part + PartialEq + fmt::Debug>(part: T, read: impl Fn(&T)) {
    let (bytes, mut random) = (encode(&part, 7), SmallRng::seed_from_u64(1));
    assert_eq!(decode(&bytes), Ok((part, 7)));
    for at in 0..bytes.len() {
        assert!(decode::<T>(&bytes[..at]).is_err());
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(decode::<T>(&flipped).is_err(), "at {at}");
    }
    for _ in 0..20_000 {
        let mut altered = bytes.clone();
        for _ in 0..random.random_range(1..4) {
            // Lengths and widths are dense at the start.
            let end = if random.random() { altered.len() } else { altered.len().min(48) };
            let at = random.random_range(15..end);
            match random.random_range(0..8) {
                0 => altered.truncate(at + 1),
                1 => altered.insert(at, random.random()),
                2 => {
                    for byte in altered[at..].iter_mut().take(8) {
                        *byte = 0xff;
                    }
                }
                3 => altered[at] = 0,
                _ => altered[at] = random.random(),
            }
        }
        let checksum = crc32fast::hash(&altered[8..]);
        altered[4..8].copy_from_slice(&checksum.to_le_bytes());
        for (part, _) in decode(&altered).iter() {
            read(part);
        }
    }
}

fn read_column(column: &Column) {
    assert!(column.dictionary.bytes() < 1 << 20);
    for code in (0..column.codes.len()).map(|row| column.codes.get(row)) {
        assert!(code <= column.unknown_code());
        assert!(code >= column.null_code() || column.dictionary.get(code) != Value::Blob(&[]));
    }
}

#[test]
fn columns_of_any_bytes_are_refused_or_safe_to_read() {
    for step in [1, 300, 1 << 20, u64::MAX / 7] {
        fuzz(column((0..40u64).map(|n| Value::Word(n.wrapping_mul(step).wrapping_sub(9))), true), read_column);
    }
    let text = b"the quick brown fox jumps over the lazy dog";
    fuzz(column((1..text.len()).map(|end| Value::Blob(&text[..end])), false), read_column);
    fuzz(column(std::iter::empty(), false), read_column);
}

#[test]
fn keys_and_weights_of_any_bytes_are_refused_or_safe_to_read() {
    let values: Vec<_> = (0..60).map(|row| mix(row % 17)).collect();
    fuzz(key(&values, 30), |key| {
        assert!((0..key.slots.len()).all(|row| key.slots.get(row) <= key.values.len()));
        assert!(key.heavy.iter().all(|(slot, rows)| (slot as usize) < key.values.len() && rows.is_finite()));
    });
    fuzz(profile(&values, 0), |profile| {
        let mut frequencies = FrequenciesBuilder::default();
        frequencies.add(0, profile, 60.0);
        assert!(frequencies.finish().heavy.len() <= profile.frequent.len());
    });
    for weights in [vec![], vec![1.0; 50], vec![1.0, 2.5, 40.0]] {
        fuzz(Weights { weights: weights.into() }, |it| {
            assert!(it.weights.len() <= MAX_SAMPLE_ROWS && it.weights.iter().take(99).all(|&weight| weight >= 1.0));
        });
    }
}

#[test]
fn histograms_of_any_bytes_are_refused_or_safe_to_read() {
    let mut counter = crate::histogram::ValueCounter::new(0);
    for row in 0..200 {
        counter.add(900 / (row + 1) - 20);
    }
    fuzz(crate::histogram::Kind::Compressed.build(&counter.finish(1.0), 8), |histogram| {
        assert!(
            [histogram.equal(3), histogram.between(-9..=70)].iter().all(|it| it.rows >= 0.0 && it.high().is_finite())
        );
    });
}

#[test]
fn headers_and_outlines_of_any_bytes_are_refused_or_safe_to_read() {
    let header = Header {
        identity: (1, 2),
        built_at: 3,
        rows: 4.0,
        pages: 5,
        pages_read: 5,
        sample_rows: 4,
        sample_limit: 100,
        columns: vec![ColumnInfo { attnum: 1, type_id: 23, typmod: -1, collation: 0 }],
        keys: vec![KeyInfo { columns: vec![1], unique: true, sources: 6 }],
        distinct: vec![(1, 4.0)],
    };
    fuzz(header, |header| assert!(header.rows >= 0.0 && header.rows.is_finite()));
    let name = KeyName { root: 1, columns: vec!["größe".into()] };
    let references = vec![KeyName { root: 2, ..name.clone() }];
    let key = KeyOutline { name, columns: vec![1], families: vec![2], unique: false, references, distinct: 3.0 };
    fuzz(Outline { table: 1, schema: 2, name: "t".into(), rows: 9.0, keys: vec![key] }, |outline| {
        let domains = Domains::infer(std::slice::from_ref(outline), |_| true, |_| None);
        let mut members = (0..outline.keys.len()).map(|key| DomainMember { outline: 0, key });
        assert!(members.all(|member| domains.members(domains.of(member)).contains(&member)));
    });
}

#[test]
fn models_and_even_samples_of_any_bytes_are_refused_or_safe_to_read() {
    use crate::model::{Evidence, JoinedModel, ModelJoins, Passing, Tree};
    fuzz(crate::model::tests::example(), |model| {
        let (tree, mut filters) = (std::rc::Rc::new(Tree::new(model.clone())), Evidence::default());
        tree.observe(&mut filters, 1, Passing::Within(i64::MIN..=1));
        tree.observe(&mut filters, 2, Passing::NoneOf(&[7]));
        assert!(tree.lift(&filters).is_none_or(|lift| lift >= 0.0));
        let table = || Some(JoinedModel { tree: tree.clone(), filters: filters.clone(), keys: vec![(0, 0)] });
        let sides = [0, 1].map(|rel| (rel, crate::relset::RelSet::single(rel)));
        assert!(ModelJoins::new(vec![table(), table()]).selectivity(0, sides).is_none_or(|it| it.get() <= 1.0));
    });
    fuzz(EvenSample { rows: vec![4, 0, 300] }, |sample| assert!(sample.rows.len() < 20));
}

#[test]
fn another_format_version_is_named() {
    let mut bytes = encode(&Weights { weights: vec![1.0].into() }, 0);
    bytes[0] += 1;
    assert_eq!(decode::<Weights>(&bytes), Err(Damage::Version(VERSION + 1)));
}
