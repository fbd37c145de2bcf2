//! Follows a plan to its executions, and tells the store how each went. All that it needs is written on the plan, so
//! it works however long the plan is cached.

use super::identity::Identity;
use super::statements::{Judged, Key};
use crate::pg::execution::{Ending, Execution};
use crate::pg::plan_ticket::{self, Mark, Ticket};
use crate::pg::plans::Planned;
use crate::pg::{lookup, session};
use crate::trace::Declined;
use cardinal_core::guard::{Run, Times, Turn};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// A statement whose runs are counted.
#[derive(Clone, Copy)]
pub struct Followed {
    identity: Identity,
    /// Whether the guard chooses its planner, and if so by the standing of these constants alone.
    is_judged: bool,
    is_exception: bool,
    has_values: bool,
}

/// What is written on a plan.
#[derive(Clone, Copy)]
struct Marked {
    followed: Followed,
    declined: Option<Declined>,
    /// For whom it was planned. A cached plan may serve other roles too.
    role: u32,
    /// It counts towards the first execution only.
    planning: Duration,
}

/// Planning time is written in this unit, so that seven minutes fit.
const TICK: Duration = Duration::from_nanos(100);

/// The ticket of the plans that the execution which has just ended would have made anew, or 0. Every execution asks.
static OUTDATED: AtomicU32 = AtomicU32::new(0);

impl Followed {
    pub(super) fn counted(identity: Identity) -> Followed {
        Followed { identity, is_judged: false, is_exception: false, has_values: false }
    }

    /// `has_values` if it is planned for the values of its parameters.
    pub(super) fn judged(judged: &Judged, has_values: bool) -> Followed {
        Followed { identity: judged.key.identity, is_judged: true, is_exception: judged.is_exception, has_values }
    }

    fn ticket(self) -> Ticket {
        Ticket::new(self.identity.query_id as u32).unwrap_or(Ticket::MAX)
    }

    pub fn mark(self, planned: Planned, declined: Option<Declined>, planning: Duration) {
        let is_judged = self.is_judged && declined.is_none_or(Declined::is_by_guard);
        let role = lookup::current_user().to_u32();
        let marked = Marked { followed: Followed { is_judged, ..self }, declined, role, planning };
        planned.set_mark(marked.encode(), self.ticket());
    }
}

impl Marked {
    fn encode(self) -> Mark {
        let Followed { identity: Identity { query_id, constants }, is_judged, is_exception, has_values } =
            self.followed;
        let reason = self.declined.map_or(u8::MAX, |reason| reason as u8);
        let flags = u32::from_le_bytes([reason, is_judged.into(), is_exception.into(), has_values.into()]);
        let ticks = (self.planning.as_nanos() as u64 / TICK.as_nanos() as u64).try_into().unwrap_or(u32::MAX);
        [query_id as u32, (query_id >> 32) as u32, constants, flags, self.role, ticks]
    }

    fn decode([low, high, constants, flags, role, ticks]: Mark) -> Marked {
        let [reason, flags @ ..] = flags.to_le_bytes();
        let [is_judged, is_exception, has_values] = flags.map(|flag| flag != 0);
        let identity = Identity { query_id: u64::from(high) << 32 | u64::from(low), constants };
        let followed = Followed { identity, is_judged, is_exception, has_values };
        Marked { followed, declined: Declined::from_repr(reason.into()), role, planning: TICK * ticks }
    }
}

#[derive(Clone, Copy)]
struct Started {
    key: Key,
    marked: Marked,
    is_generic: bool,
}

pub(super) fn query_id(planned: Planned) -> Option<u64> {
    Some(Marked::decode(planned.mark()?).followed.identity.query_id)
}

/// Under `EXPLAIN ANALYZE` the times are not the usual ones, and nothing is counted.
pub fn after_start(execution: Execution) {
    let Some(marked) = execution.planned().mark().map(Marked::decode) else { return };
    execution.planned().clear_last_word();
    if !session::is_explaining() {
        let is_generic = execution.has_parameters() && !marked.followed.has_values;
        execution.when_over(Started { key: Key::new(marked.followed.identity), marked, is_generic }, record);
    }
}

fn record(Started { key, marked: Marked { followed, declined, role, planning }, is_generic }: Started, ending: Ending) {
    let times = Times { planning: planning.as_secs_f64() * 1e3, running: ending.running.as_secs_f64() * 1e3 };
    if !followed.is_judged {
        return key.count_run(times, declined);
    }
    let is_ours = declined.is_none();
    let standing = key.add_run(Run { is_ours, times, was_stopped: ending.was_stopped }, followed.is_exception);
    // A generic plan cannot be compared, and its planning is paid for.
    let is_outdated = match standing.turn() {
        _ if is_generic => !is_ours && standing.is_brought_back(),
        Turn::Compare => true,
        turn => is_ours != (turn == Turn::Ours),
    };
    // Two roles whose standings differ would have it made anew in turn.
    if is_outdated && !followed.has_values && role == key.owner.role {
        OUTDATED.store(followed.ticket().get(), Relaxed);
    }
}

#[inline]
pub fn has_outdated_plans() -> bool {
    OUTDATED.load(Relaxed) != 0
}

/// Has the plans that a run has outdated made anew, in case they are cached. The end of the run may be no time for that.
pub fn invalidate_outdated_plans() {
    if let Some(ticket) = Ticket::new(OUTDATED.swap(0, Relaxed)) {
        plan_ticket::invalidate(ticket);
    }
}
