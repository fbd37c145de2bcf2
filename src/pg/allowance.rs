//! The time and the bytes that estimating may take for one statement, with all that is planned inside it.
//!
//! Each piece of work has its own budget, counted so that the same query gets the same plan. This bounds their sum,
//! however many tables and query blocks there are. Once it is spent, the rest is estimated from the catalog.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Over three times what the longest ordinary planning takes.
const MAX_TIME: Duration = Duration::from_millis(250);
/// Divided by the depth of nesting: 20 ms at depth 100. So deep, a sample adds little to the estimate below it.
const TIME_BY_DEPTH: Duration = Duration::from_secs(2);
/// The processor's clock costs a system call, so it starts only once this part of the time has passed on the wall's.
const UNMETERED_PART: u32 = 8;

/// Waiting ends it too, once it has lasted this many times as long.
const WALL_CLOCK_FACTOR: u32 = 4;

#[derive(Clone, Copy)]
struct Allowance {
    /// Differs between any two statements.
    id: u64,
    started: Instant,
    time: Duration,
    /// The processor time of this process at which it ends. Waiting for the disk or for a core does not count.
    processor_deadline: Option<Duration>,
    is_spent: bool,
    /// `None` once a request has been refused.
    bytes: Option<usize>,
}

thread_local! {
    static CURRENT: Cell<Option<Allowance>> = const { Cell::new(None) };
    static LAST_ID: Cell<u64> = const { Cell::new(0) };
}

/// Runs the planning of a statement whose query blocks nest `depth` deep, and which may use `bytes` of synopses.
pub fn during<T>(depth: usize, bytes: usize, plan: impl FnOnce() -> T) -> T {
    if CURRENT.get().is_some() {
        return plan();
    }
    LAST_ID.set(LAST_ID.get() + 1);
    CURRENT.set(Some(Allowance {
        id: LAST_ID.get(),
        started: Instant::now(),
        time: MAX_TIME.min(TIME_BY_DEPTH / depth.max(1) as u32),
        processor_deadline: None,
        is_spent: false,
        bytes: Some(bytes),
    }));
    scopeguard::defer!(CURRENT.set(None));
    plan()
}

fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call fills in the structure.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Serves a cancel, and tells whether the time has run out. Outside planning it never has.
pub fn is_spent() -> bool {
    pgrx::check_for_interrupts!();
    let Some(mut allowance) = CURRENT.get() else { return false };
    let (elapsed, unmetered) = (allowance.started.elapsed(), allowance.time / UNMETERED_PART);
    match allowance.processor_deadline {
        _ if allowance.is_spent || elapsed < unmetered => return allowance.is_spent,
        _ if elapsed > allowance.time * WALL_CLOCK_FACTOR => allowance.is_spent = true,
        None => allowance.processor_deadline = Some(processor_time() + (allowance.time - unmetered)),
        Some(deadline) => allowance.is_spent = elapsed > allowance.time && processor_time() > deadline,
    }
    CURRENT.set(Some(allowance));
    allowance.is_spent
}

/// The same items, with a cancel served between any two. For passes over a sample, which may have a million rows.
pub fn interruptible<T>(items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    items.inspect(|_| {
        pgrx::check_for_interrupts!();
    })
}

/// Runs a planning as if the allowance were spent, so that all is estimated from the catalog.
pub fn suspended<T>(plan: impl FnOnce() -> T) -> T {
    let _before = scopeguard::guard(CURRENT.get(), |before| CURRENT.set(before));
    spend_all();
    plan()
}

pub fn spend_all() {
    CURRENT.set(CURRENT.get().map(|allowance| Allowance { is_spent: true, ..allowance }));
}

/// The size of something that outlives statements. Each statement that uses it pays once, cached or not, so that what
/// a statement may use does not depend on what others have loaded.
#[derive(Clone, Default)]
pub struct Charge {
    /// 0 until it is known.
    pub bytes: Cell<usize>,
    paid_by: Cell<u64>,
}

impl Charge {
    /// Whether the statement may go on to load it.
    pub fn is_affordable(&self) -> bool {
        let fits = |left: usize| self.bytes.get() <= left;
        if CURRENT.get().is_some_and(|allowance| !allowance.bytes.is_some_and(fits)) {
            return self.pay();
        }
        !is_spent()
    }

    /// Whether the statement may use it. After one refusal all else is refused, so that nothing is loaded in vain.
    pub fn pay(&self) -> bool {
        let Some(mut allowance) = CURRENT.get().filter(|allowance| allowance.id != self.paid_by.get()) else {
            return true;
        };
        allowance.bytes = allowance.bytes.and_then(|left| left.checked_sub(self.bytes.get()));
        CURRENT.set(Some(allowance));
        if allowance.bytes.is_some() {
            self.paid_by.set(allowance.id);
        }
        allowance.bytes.is_some()
    }
}
