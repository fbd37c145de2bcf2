use super::slots::{self, MAX_AGE, Owner, Slot, WAYS};
use super::*;
use crate::relset::RelSet;

const OWNER: Owner = Owner { database: 1, role: 10 };

fn subject(name: u64) -> Subject {
    Subject { signature: hash_combine(0, name), version: 0 }
}

#[test]
fn full_store_gives_up_its_oldest_entry() {
    let mut store = [Slot::<u64>::default(); WAYS];
    for name in 0..=WAYS as u64 {
        *slots::entry(&mut store, OWNER, subject(name), 1 + name as i64) = name;
    }
    assert_eq!(slots::find(&store, OWNER, subject(0), 100), None);
    assert!((1..=WAYS as u64).all(|name| slots::find(&store, OWNER, subject(name), 100) == Some(&name)));
}

#[test]
fn entry_serves_only_its_owner_its_version_and_its_day() {
    let (mut store, newer) = ([Slot::<u64>::default(); WAYS], Subject { version: 1, ..subject(1) });
    *slots::entry(&mut store, OWNER, subject(1), 1) = 7;
    assert_eq!(slots::find(&store, OWNER, subject(1), MAX_AGE), Some(&7));
    assert_eq!(slots::find(&store, OWNER, subject(1), MAX_AGE + 1), None);
    assert_eq!(slots::find(&store, Owner { role: 11, ..OWNER }, subject(1), 2), None);
    assert_eq!(slots::find(&store, Owner { database: 2, ..OWNER }, subject(1), 2), None);
    assert_eq!(slots::find(&store, OWNER, newer, 2), None);
    assert_eq!(*slots::entry(&mut store, OWNER, newer, 2), 0);
    assert_eq!(store.iter().filter(|slot| slot.is_live(2)).count(), 1);
}

#[test]
fn join_is_recognised_inside_a_larger_query_in_another_order() {
    let subject = |name: u64| Described { subject: subject(name), ..Described::default() };
    let block = |names: &[u64]| {
        let mut block = Signatures::new(&names.iter().map(|&name| Some(subject(name))).collect::<Vec<_>>());
        let terms = names.iter().enumerate().map(|(at, name)| (RelSet::single(at), Some(subject(100 + name))));
        block.predicates.push(Predicate::Equal(terms.collect()));
        block
    };
    let (small, mut large) = (block(&[1, 2]), block(&[2, 3, 1]));
    let pair = RelSet::single(0).with(2);
    assert_eq!(small.of(RelSet::below(2)), large.of(pair));
    assert_ne!(large.of(RelSet::below(2)), large.of(pair));
    large.predicates.push(Predicate::Condition(pair, Some(subject(200).into())));
    assert_ne!(small.of(RelSet::below(2)), large.of(pair));
    large.relations[1] = None;
    assert_eq!(large.of(RelSet::below(3)), None);
}

#[test]
fn table_drifts_after_a_tenth_has_changed() {
    let then = TableState { file: 1, pages: 100.0, rows: 10_000.0, writes: Some(10_000.0) };
    assert!(!TableState { writes: Some(10_900.0), pages: 109.0, ..then }.has_drifted_from(&then));
    assert!(!TableState { writes: Some(0.0), ..then }.has_drifted_from(&then));
    assert!(TableState { writes: Some(11_100.0), ..then }.has_drifted_from(&then));
    assert!(TableState { pages: 111.0, ..then }.has_drifted_from(&then));
    assert!(TableState { rows: 8_000.0, ..then }.has_drifted_from(&then));
    assert!(TableState { file: 2, ..then }.has_drifted_from(&then));
}

/// Who plans each of eight runs. A time of `None` is a run that never finishes.
fn sides(our_ms: Option<f64>, stock_ms: Option<f64>, stock_shape: u64) -> String {
    let mut trial = PlanTrial::default();
    let run = |_| {
        let planner = if trial.wants_trial() { Planner::Stock } else { trial.winner() };
        let (ms, shape, letter) =
            if planner == Planner::Ours { (our_ms, 1, 'o') } else { (stock_ms, stock_shape, 's') };
        trial.start(planner, shape);
        if let Some(ms) = ms {
            trial.finish(planner, ms);
        }
        letter
    };
    (0..8).map(run).collect()
}

#[test]
fn statement_goes_to_stock_only_if_another_plan_is_plainly_faster() {
    assert_eq!(sides(Some(50.0), Some(10.0), 2), "ooosssss");
    assert_eq!(sides(None, Some(10.0), 2), "ooosssss");
    assert_eq!(sides(Some(50.0), Some(45.0), 2), "ooosoooo");
    assert_eq!(sides(Some(50.0), None, 2), "ooosoooo");
    assert_eq!(sides(Some(50.0), Some(10.0), 1), "ooosoooo");
    assert_eq!(sides(Some(0.5), Some(0.1), 2), "oooooooo");
}
