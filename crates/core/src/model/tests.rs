//! Models of generated tables, against counts of their rows.

use super::*;
use crate::relset::RelSet;
use crate::synopsis::format::encode;
use crate::synopsis::{ColumnBuilder, Dictionary, Value};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use std::rc::Rc;

fn builder(columns: &[Vec<Option<i64>>], keys: usize) -> ModelBuilder {
    let ones = vec![1.0; columns[0].len()];
    let mut model = ModelBuilder::new(&ones, &ones, columns.len(), keys).unwrap();
    for (values, number) in columns.iter().zip(1..) {
        let mut column = ColumnBuilder::new(true, 0);
        for value in values {
            column.push(value.map_or(Value::Null, |value| Value::Word(value as u64)));
        }
        let column = column.finish(None);
        let Dictionary::Words(words) = &column.dictionary else { unreachable!() };
        model.add_column(number, &column, Some(words.iter().map(|&word| word as i64).collect()));
    }
    model
}

fn column(rows: i64, value: impl FnMut(i64) -> i64) -> Vec<Option<i64>> {
    (0..rows).map(value).map(Some).collect()
}

/// A small one, for the tests of the stored format.
pub fn example() -> Model {
    let mut model = builder(&[column(90, |row| row % 3), column(90, |row| row % 3 * 7)], 1);
    let levels = vec![Level { level: 0, values: 9.0, rows: 60.0 }, Level { level: 70, values: 1.0, rows: 30.0 }];
    model.add_key(Degrees { domain: 1, levels, null_rows: 0.0 }, (0..90).map(|row| Some(70 * u8::from(row % 3 == 0))));
    model.finish()
}

fn lift(tree: &Tree, filters: Vec<(i16, Passing)>) -> f64 {
    let mut evidence = Evidence::default();
    for (column, passing) in filters {
        assert!(tree.observe(&mut evidence, column, passing));
    }
    tree.lift(&evidence).unwrap()
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!((found / expected).ln().abs() < 0.15, "{found} for {expected}");
}

#[test]
fn dependence_is_followed_through_a_third_column_and_none_is_made_up() {
    let mut random = SmallRng::seed_from_u64(1);
    let day = column(20_000, |row| row % 40);
    let (week, parity) = (column(20_000, |row| row % 40 / 8), column(20_000, |row| row % 2));
    let closed = (0..20_000).map(|row| (row % 40 < 10).then_some(row)).collect();
    let noise = column(20_000, |_| random.random_range(0..1000));
    let tree = Tree::new(builder(&[day, week, parity, closed, noise], 0).finish());
    assert_near(lift(&tree, vec![(1, Passing::OneOf(&[3])), (2, Passing::OneOf(&[0]))]), 5.0);
    assert!(lift(&tree, vec![(1, Passing::OneOf(&[3])), (2, Passing::OneOf(&[1]))]) < 0.01);
    assert_near(lift(&tree, vec![(2, Passing::Within(2..=4)), (4, Passing::Null)]), 4.0 / 3.0);
    assert_near(lift(&tree, vec![(1, Passing::NoneOf(&[0, 2, 4, 6])), (3, Passing::OneOf(&[1]))]), 40.0 / 36.0);
    assert_near(lift(&tree, vec![(1, Passing::OneOf(&[3])), (5, Passing::Within(0..=20))]), 1.0);
}

#[test]
fn one_row_that_breaks_a_dependence_does_not_show() {
    let model = |odd: i64| {
        builder(&[column(6000, |row| row % 20), column(6000, |row| if row == 5005 { odd } else { row % 20 })], 0)
    };
    assert_eq!(model(7).finish(), model(11).finish());
}

#[test]
fn widest_table_stays_within_200_kb() {
    let mut random = SmallRng::seed_from_u64(2);
    for columns in [30, 100] {
        let spread = i64::MAX / 4000;
        let all: Vec<_> =
            (0..columns).map(|_| column(3000, |row| (row + random.random_range(0..99)) * spread)).collect();
        let mut model = builder(&all, 16);
        for _ in 0..16 {
            let levels = (0..LEVELS as u8).map(|level| Level { level, values: 1.0, rows: 30.0 }).collect();
            model.add_key(
                Degrees { domain: u64::MAX, levels, null_rows: 0.0 },
                (0..3000).map(|row| Some((row / 30) as u8)),
            );
        }
        let model = model.finish();
        assert!(model.is_consistent() && (100_000..200_000).contains(&encode(&model, 0).len()));
    }
}

/// A table whose one column and one key are given for each row, where user `n` has the frequency `1 / n`.
fn table_of_users(users: &[i64], value: impl Fn(i64) -> i64) -> Rc<Tree> {
    let level = |user: i64| level_of(1.0 / user as f32);
    let on =
        |users: &mut dyn Iterator<Item = i64>, wanted: u8| users.filter(|&user| level(user) == wanted).count() as f32;
    let levels = (0..LEVELS as u8).map(|level| Level {
        level,
        values: on(&mut (1..=2000), level),
        rows: on(&mut users.iter().copied(), level),
    });
    let mut model = builder(&[users.iter().map(|&user| Some(value(user))).collect()], 1);
    model.add_key(
        Degrees { domain: 1, levels: levels.collect(), null_rows: 0.0 },
        users.iter().map(|&user| Some(level(user))),
    );
    Rc::new(Tree::new(model.finish()))
}

#[test]
fn joins_follow_skew_and_its_tie_to_a_filter() {
    let posts_of = |user: i64| 2000 / user;
    let mut posts: Vec<i64> = (1..=2000).flat_map(|user| vec![user; posts_of(user) as usize]).collect();
    let mut users: Vec<i64> = (1..=2000).collect();
    for rows in [&mut posts, &mut users] {
        rand::seq::SliceRandom::shuffle(&mut rows[..], &mut SmallRng::seed_from_u64(3));
    }
    let joined = |tree: &Rc<Tree>, filters| Some(JoinedModel { tree: tree.clone(), filters, keys: vec![(0, 0)] });
    let (users, all_posts, posts) =
        (table_of_users(&users, posts_of), posts.len() as f64, table_of_users(&posts, |_| 0));
    let mut quiet = Evidence::default();
    users.observe(&mut quiet, 1, Passing::Within(1..=3));
    let mut joins = ModelJoins::new(vec![
        joined(&users, quiet),
        joined(&posts, Evidence::default()),
        joined(&posts, Evidence::default()),
    ]);
    let mut selectivity = |left: &[usize], right: usize| {
        let sides = [(left[0], left.iter().copied().collect()), (right, RelSet::single(right))];
        joins.selectivity(0, sides).unwrap().get()
    };
    let sum = |users: std::ops::RangeInclusive<i64>, power: u32| {
        users.map(|user| posts_of(user).pow(power)).sum::<i64>() as f64
    };
    assert_near(selectivity(&[1], 2) * all_posts * all_posts, sum(1..=2000, 2));
    assert_near(selectivity(&[0], 1) * 1500.0 * all_posts, sum(501..=2000, 1));
}
