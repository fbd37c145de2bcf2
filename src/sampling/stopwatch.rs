//! Stops an expression that takes far longer than its declared cost.

use crate::pg::allowance;
use std::time::{Duration, Instant};

/// What the process has used so far.
struct Usage {
    processor: Duration,
    waits: libc::c_long,
    preemptions: libc::c_long,
}

impl Usage {
    fn now() -> Usage {
        // SAFETY: the structure holds only numbers, and the call fills it in.
        let usage = unsafe {
            let mut usage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_SELF, &mut usage);
            usage
        };
        let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        let processor = time(usage.ru_utime) + time(usage.ru_stime);
        Usage { processor, waits: usage.ru_nvcsw, preemptions: usage.ru_nivcsw }
    }
}

/// Notices a function that is far slower than it declares, without blaming it for a busy machine.
pub struct Stopwatch {
    limit: Duration,
    before: Usage,
    started: Instant,
}

impl Stopwatch {
    /// A function that takes this long per call without using the processor is waiting for something.
    const WAITING: Duration = Duration::from_millis(1);

    /// The first call compiles the function and fills caches, and may take this long beside the limit.
    const FIRST_CALL: Duration = Duration::from_millis(100);

    pub fn start(limit: Duration) -> Stopwatch {
        Stopwatch { limit, before: Usage::now(), started: Instant::now() }
    }

    /// Asked before a call, with its number.
    pub fn has_run_out(&mut self, calls: usize) -> bool {
        let elapsed = self.started.elapsed();
        if calls == 2 && elapsed < Stopwatch::FIRST_CALL {
            *self = Stopwatch::start(self.limit);
            return false;
        }
        if elapsed <= self.limit {
            return false;
        }
        let now = Usage::now();
        let was_only_preempted = now.preemptions > self.before.preemptions && now.waits == self.before.waits;
        if now.processor.saturating_sub(self.before.processor) > self.limit {
            return true;
        }
        let is_waiting = elapsed > Stopwatch::WAITING * calls as u32 && !was_only_preempted;
        if is_waiting {
            // It would wait again on each further table and partition.
            allowance::spend_all();
        }
        is_waiting
    }
}
