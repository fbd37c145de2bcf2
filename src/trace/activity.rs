//! Counts what became of the statements of the whole server.

use super::Declined;
use crate::pg::session;
use crate::pg::shared::Shared;
use pgrx::log;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use strum::{EnumCount, IntoEnumIterator};

/// Connections spread over this many copies of the counters, so that they seldom contend for a cache line.
const STRIPES: usize = 64;

#[derive(Default)]
struct Counter {
    statements: AtomicU64,
    nanoseconds: AtomicU64,
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    planned: Counter,
    declined: [Counter; Declined::COUNT],
}

impl Stripe {
    fn counter(&self, declined: Option<Declined>) -> &Counter {
        declined.map_or(&self.planned, |reason| &self.declined[reason as usize])
    }
}

static COUNTERS: Shared<Stripe> = Shared::new(c"pg_cardinal activity", STRIPES);

pub fn install() {
    COUNTERS.reserve();
}

#[inline]
pub fn count(declined: Option<Declined>, time: Duration) {
    let counter = COUNTERS.get()[session::process_id() % STRIPES].counter(declined);
    counter.statements.fetch_add(1, Relaxed);
    counter.nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
}

pub fn count_recording_fault(message: &str) {
    log!("pg_cardinal did not record an execution after an internal error: {message}");
    count(Some(Declined::Fault), Duration::ZERO);
}

fn outcomes() -> impl Iterator<Item = Option<Declined>> {
    std::iter::once(None).chain(Declined::iter().map(Some))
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
        let counters = || COUNTERS.get().iter().map(|stripe| stripe.counter(declined));
        let statements = counters().map(|counter| counter.statements.load(Relaxed)).sum();
        let nanoseconds = counters().map(|counter| counter.nanoseconds.load(Relaxed)).sum();
        Total { declined, statements, planning: Duration::from_nanos(nanoseconds) }
    })
}

pub fn reset() {
    for counter in COUNTERS.get().iter().flat_map(|stripe| outcomes().map(|declined| stripe.counter(declined))) {
        counter.statements.store(0, Relaxed);
        counter.nanoseconds.store(0, Relaxed);
    }
}
