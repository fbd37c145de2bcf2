use super::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// What the server expects of any function.
const GUESS: f64 = 1000.0;

fn call(function: u64, arguments: &[f64]) -> SubPlan {
    SubPlan::of_part(function, &arguments.iter().map(|&number| Constant::Number(number)).collect::<Vec<_>>())
}

fn history(mut run: impl FnMut(&mut SmallRng) -> (SubPlan, f64)) -> History {
    let (mut history, mut random) = (History::default(), SmallRng::seed_from_u64(1));
    for _ in 0..120 {
        let (sub_plan, rows) = run(&mut random);
        history.add(&sub_plan, Execution { rows, estimate: GUESS, corrected: None });
    }
    history
}

fn series() -> History {
    history(|random| {
        let length = random.random_range(1.0..12.0_f64).exp().round();
        (call(1, &[length]), length)
    })
}

#[test]
fn one_network_learns_several_shapes_and_refuses_noise() {
    let by_kind = |kind: u64, depth: f64| SubPlan::of_part(3, &[Constant::Category(kind), Constant::Number(depth)]);
    let trees = history(|random| {
        let (kind, depth) = (random.random_range(2..4), random.random_range(1.0..9.0));
        (by_kind(kind, depth), (kind as f64).powf(depth))
    });
    let noise = history(|random| (call(2, &[random.random()]), GUESS * random.random_range(-4.0..4.0_f64).exp()));
    let Trained { network, approvals } = train(&[series(), trees, noise], 1, || {});
    let assert_near = |shape: usize, sub_plan: SubPlan, rows: f64| {
        let corrected = approvals[shape].unwrap().correct(&network, &sub_plan, GUESS).unwrap();
        assert!((corrected / rows).ln().abs() < 0.25, "{corrected} for {rows}");
    };
    for length in [7.5, 333.0, 41_000.0] {
        assert_near(0, call(1, &[length]), length);
    }
    assert_near(1, by_kind(2, 5.0), 32.0);
    assert_near(1, by_kind(3, 7.0), 2187.0);
    assert!(approvals[2].is_none());
}

#[test]
fn nothing_is_predicted_far_from_what_was_seen_nor_by_another_network() {
    let Trained { network, approvals } = train(&[series()], 1, || {});
    let approval = approvals[0].unwrap();
    assert!(approval.correct(&network, &call(1, &[50.0]), GUESS).is_some());
    assert_eq!(approval.correct(&network, &call(1, &[1e7]), GUESS), None);
    assert_eq!(approval.correct(&network, &call(1, &[50.0]), 10.0), None);
    assert_eq!(approval.correct(&Network { number: 2, ..*network }, &call(1, &[50.0]), GUESS), None);
}

#[test]
fn correction_that_keeps_losing_is_forgotten() {
    let mut history = series();
    history.approval = train(&[history], 1, || {}).approvals[0];
    let mut losses = 0;
    while history.approval.is_some() {
        history.add(&call(1, &[10.0]), Execution { rows: GUESS, estimate: GUESS, corrected: Some(10.0) });
        losses += 1;
    }
    assert_eq!((losses, history.executions), (2, 1));
}

#[test]
fn order_of_parts_does_not_change_a_sub_plan() {
    let (a, b) = (call(1, &[5.0, 6.0]), call(2, &[7.0]));
    let (one, other) = (a.and(&b), b.and(&a));
    assert_eq!(
        (one.shape.hash, one.shape.slots(), one.constants),
        (other.shape.hash, other.shape.slots(), other.constants)
    );
}

#[test]
fn training_is_due_ever_more_rarely_and_never_for_good_estimates() {
    let due = |rows: f64| {
        let (mut history, mut due) = (History::default(), Vec::new());
        for execution in 1..=100 {
            history.add(&call(1, &[execution.into()]), Execution { rows, estimate: GUESS, corrected: None });
            if history.is_due() {
                history.note_training();
                due.push(execution);
            }
        }
        due
    };
    assert_eq!(due(10.0), [32, 40, 50, 62, 77, 96]);
    assert_eq!(due(1100.0), [0; 0]);
}
