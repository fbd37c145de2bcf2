//! Counts what became of the statements of the whole server, and lets a superuser provoke a fault.

use crate::pg::shared::Shared;
use crate::planner::Declined;
use pgrx::prelude::*;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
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

/// The places where a fault can be provoked.
#[derive(PostgresGucEnum, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    #[name = c"none"]
    Nowhere,
    #[name = c"admission"]
    Admission,
    #[name = c"scan"]
    Scan,
    #[name = c"join"]
    Join,
    #[name = c"finish"]
    Finish,
    #[name = c"recording"]
    Recording,
}

static FAULT: GucSetting<Fault> = GucSetting::<Fault>::new(Fault::Nowhere);

pub fn install() {
    GucRegistry::define_enum_guc(
        c"cardinal.debug_fault",
        c"Provokes an internal error, to test that statements survive one.",
        c"",
        &FAULT,
        GucContext::Suset,
        GucFlags::NO_SHOW_ALL,
    );
    COUNTERS.reserve();
}

/// Fails if the setting names this place: in a scan with an error of the server's, elsewhere with a panic.
pub fn inject(place: Fault) {
    if FAULT.get() == place {
        if place == Fault::Scan {
            // SAFETY: a catalog look-up, which raises an internal error because no function has this OID.
            unsafe { pg_sys::get_func_rettype(pg_sys::Oid::INVALID) };
        }
        panic!("cardinal.debug_fault is set");
    }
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

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn activity_counts() -> TableIterator<
    'static,
    (name!(outcome, &'static str), name!(statements, i64), name!(planning_ms, f64), name!(reason, Option<String>)),
> {
    let row = |declined: Option<Declined>| {
        let sum = |field: fn(&Tally) -> &AtomicU64| -> u64 {
            COUNTERS.get().iter().map(|stripe| field(stripe.tally(declined)).load(Relaxed)).sum()
        };
        let (statements, microseconds) = (sum(|tally| &tally.statements), sum(|tally| &tally.nanoseconds) / 1000);
        let name = declined.map_or("planned", Declined::name);
        (name, statements as i64, microseconds as f64 / 1e3, declined.map(|reason| reason.to_string()))
    };
    TableIterator::new(outcomes().filter(|declined| declined.is_none_or(Declined::is_counted)).map(row))
}

#[pg_extern]
fn reset_activity() {
    for tally in COUNTERS.get().iter().flat_map(|stripe| outcomes().map(|declined| stripe.tally(declined))) {
        tally.statements.store(0, Relaxed);
        tally.nanoseconds.store(0, Relaxed);
    }
}
