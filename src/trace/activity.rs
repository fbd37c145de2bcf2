//! Counts what became of the statements of the whole server.

use super::Declined;
use crate::pg::shared::Shared;
use pgrx::prelude::*;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Connections spread over this many copies of the counters, so that they seldom contend for a cache line.
const STRIPES: usize = 64;

#[derive(Default)]
struct Tally {
    statements: AtomicU64,
    nanoseconds: AtomicU64,
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    planned: Tally,
    declined: [Tally; Declined::ALL.len()],
}

impl Stripe {
    fn tally(&self, declined: Option<Declined>) -> &Tally {
        declined.map_or(&self.planned, |reason| &self.declined[reason as usize])
    }
}

static COUNTERS: Shared<Stripe> = Shared::new(c"pg_cardinal activity", STRIPES);

pub fn install() {
    COUNTERS.reserve();
}

pub fn count(declined: Option<Declined>, time: Duration) {
    // SAFETY: it is set when the process starts.
    let tally = COUNTERS.get()[unsafe { pg_sys::MyProcPid } as usize % STRIPES].tally(declined);
    tally.statements.fetch_add(1, Relaxed);
    tally.nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
}

pub fn count_recording_fault(message: &str) {
    log!("pg_cardinal did not record an execution after an internal error: {message}");
    count(Some(Declined::Fault), Duration::ZERO);
}

fn outcomes() -> impl Iterator<Item = Option<Declined>> {
    std::iter::once(None).chain(Declined::ALL.iter().copied().map(Some))
}

/// The statements of one outcome since the last reset.
pub struct Total {
    /// `None` for those that we planned.
    pub declined: Option<Declined>,
    pub statements: u64,
    pub planning: Duration,
}

pub fn totals() -> impl Iterator<Item = Total> {
    outcomes().filter(|declined| declined.is_none_or(Declined::is_counted)).map(|declined| {
        let tallies = || COUNTERS.get().iter().map(|stripe| stripe.tally(declined));
        let statements = tallies().map(|tally| tally.statements.load(Relaxed)).sum();
        let nanoseconds = tallies().map(|tally| tally.nanoseconds.load(Relaxed)).sum();
        Total { declined, statements, planning: Duration::from_nanos(nanoseconds) }
    })
}

pub fn reset() {
    for tally in COUNTERS.get().iter().flat_map(|stripe| outcomes().map(|declined| stripe.tally(declined))) {
        tally.statements.store(0, Relaxed);
        tally.nanoseconds.store(0, Relaxed);
    }
}
