//! Keeps each role's executions by shape, has a background worker train its network on them, and asks that network.

use super::plan_nodes::CountedNode;
use super::store::Label;
use crate::pg::background;
use crate::pg::session;
use crate::pg::shared::{Locked, Shared};
use cardinal_core::estimate::Sources;
use cardinal_core::feedback::correction::{self, Execution, History, Network};
use cardinal_core::feedback::slots::{self, Owner, Slot};
use cardinal_core::feedback::{Described, Subject};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// About 2.5 MB each. A role has one network.
pub static HISTORIES: Locked<Slot<Shape>> = Locked::new(c"pg_cardinal histories", 256);
pub static NETWORKS: Locked<Slot<Network>> = Locked::new(c"pg_cardinal networks", 16);

/// When a trainer was last asked for, or last began a training. It is 0 once that has ended.
static TRAINER: Shared<AtomicI64> = Shared::new(c"pg_cardinal trainer", 1);

/// After so many microseconds without a sign, the trainer is taken to have died, or not to have got a worker slot.
const PATIENCE: i64 = 10_000_000;

#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub history: History,
    pub label: Label,
}

pub(super) fn reserve() {
    HISTORIES.reserve();
    NETWORKS.reserve();
    TRAINER.reserve();
}

/// The rows that the role's network expects, if it has been approved for this shape on the present data.
pub(super) fn predict(owner: Owner, described: &Described, estimate: f64, now: i64) -> Option<f64> {
    if !background::can_start() {
        return None;
    }
    let approval = HISTORIES.read(|all| slots::find(all, owner, described.shape(), now)?.history.approval)?;
    NETWORKS
        .read(|all| approval.correct(slots::find(all, owner, Subject::default(), now)?, &described.sub_plan, estimate))
}

/// Takes note of a node's first run with these constants.
pub(super) fn record(owner: Owner, node: &CountedNode, rows: f64, now: i64) {
    let (described, shape) = (&node.estimate.described, node.estimate.described.shape());
    let corrected = node.estimate.better.filter(|(_, source)| *source == Sources::LEARNED).map(|(rows, _)| rows);
    let execution = Execution { rows, estimate: node.estimate.rows, corrected };
    let is_kept = || HISTORIES.read(|all| slots::find(all, owner, shape, now).is_some());
    if !background::can_start() || !(execution.is_notable() || is_kept()) {
        return;
    }
    let has_network = NETWORKS.read(|all| slots::find(all, owner, Subject::default(), now).is_some());
    let is_due = HISTORIES.write(|all| {
        let shape = slots::entry(all, owner, shape, now);
        shape.label = node.label;
        if shape.history.approval.is_some() && !has_network {
            shape.history.forget_training();
        }
        shape.history.add(&described.sub_plan, execution);
        shape.history.is_due()
    });
    if is_due {
        ask_for_trainer(now);
    }
}

fn ask_for_trainer(now: i64) {
    let is_idle = |last: i64| (now - last > PATIENCE).then_some(now);
    if TRAINER.get()[0].fetch_update(Relaxed, Relaxed, is_idle).is_ok() {
        background::start_unconnected("pg_cardinal trainer", "cardinal_trainer_main");
    }
}

/// The trainer's work. It needs no database, and ends when no role has enough new executions.
pub fn run_trainer() {
    let next_due = || {
        let now = session::now();
        HISTORIES
            .read(|all| all.iter().find(|slot| slot.is_live(now) && slot.value.history.is_due()).map(|slot| slot.owner))
    };
    while let Some(owner) = next_due() {
        let started = Instant::now();
        TRAINER.get()[0].store(session::now(), Relaxed);
        train(owner);
        // Under a stream of new constants it takes at most a fifth of a core.
        if next_due().is_some() {
            background::nap((4 * started.elapsed()).min(Duration::from_micros(PATIENCE as u64 / 2)));
        }
    }
    TRAINER.get()[0].store(0, Relaxed);
    // A shape may have become due just before that, when nobody could ask.
    if next_due().is_some() {
        ask_for_trainer(session::now());
    }
}

fn train(owner: Owner) {
    let now = session::now();
    let (mut shapes, mut histories) = (Vec::new(), Vec::new());
    HISTORIES.write(|all| {
        for slot in all.iter_mut().filter(|slot| slot.is_live(now) && slot.owner == owner) {
            slot.value.history.note_training();
            shapes.push(slot.subject);
            histories.push(slot.value.history);
        }
    });
    let trained = correction::train(&histories, now as u64, || {
        pgrx::check_for_interrupts!();
    });
    NETWORKS.write(|all| *slots::entry(all, owner, Subject::default(), now) = *trained.network);
    HISTORIES.write(|all| {
        for (shape, approval) in shapes.into_iter().zip(trained.approvals) {
            if let Some(shape) = slots::find_mut(all, owner, shape, now) {
                shape.history.approve(approval);
            }
        }
    });
}
