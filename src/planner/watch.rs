//! Follows a plan through its executions, for feedback and plan trials. The plan's ticket leads back to its watch.

use crate::feedback::{self, RowCounts};
use crate::guard::trial::TimedPlan;
use crate::pg::errors;
use crate::pg::execution::Execution;
use crate::pg::plan_ticket::Ticket;
use crate::pg::plans::Planned;
use crate::settings::{self, Fault};
use crate::trace::activity;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// A plan is no longer watched once this many others, or up to twice as many, have been made or run since it was.
const GENERATION: usize = 256;

struct Watch {
    counts: RowCounts,
    timing: Option<TimedPlan>,
}

#[derive(Default)]
struct Watches {
    last_ticket: Option<Ticket>,
    young: FxHashMap<Ticket, Rc<Watch>>,
    old: FxHashMap<Ticket, Rc<Watch>>,
}

thread_local!(static WATCHES: RefCell<Watches> = RefCell::default());

impl Watches {
    fn add(&mut self, watch: Watch) -> Ticket {
        let ticket = self.last_ticket.and_then(|last| last.checked_add(1)).unwrap_or(Ticket::MIN);
        self.last_ticket = Some(ticket);
        self.keep(ticket, Rc::new(watch));
        ticket
    }

    fn keep(&mut self, ticket: Ticket, watch: Rc<Watch>) {
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(ticket, watch);
    }

    fn find(&mut self, ticket: Ticket) -> Option<Rc<Watch>> {
        if let Some(watch) = self.old.remove(&ticket) {
            self.keep(ticket, watch);
        }
        self.young.get(&ticket).cloned()
    }
}

pub(super) fn attach(planned: Planned, counts: RowCounts, timing: Option<TimedPlan>) {
    if timing.is_some() || !counts.is_empty() {
        planned.set_ticket(WATCHES.with_borrow_mut(|watches| watches.add(Watch { counts, timing })));
    }
}

/// Does `work` if the plan is watched for the current role. A panic in it does not fail the statement.
fn if_watched(execution: Execution, work: impl FnOnce(&Watch)) {
    let Some(ticket) = execution.planned().ticket() else { return };
    let watch = WATCHES.with_borrow_mut(|watches| watches.find(ticket));
    let Some(watch) = watch.filter(|watch| watch.counts.owner == feedback::owner()) else { return };
    if let Err(fault) = errors::contain(|| work(&watch)) {
        activity::count_recording_fault(&fault);
    }
}

pub fn before_start(execution: Execution) {
    if_watched(execution, |watch| watch.counts.prepare(execution));
}

pub fn after_start(execution: Execution) {
    if_watched(execution, |watch| {
        watch.counts.start(execution);
        if let Some(timing) = &watch.timing {
            timing.start(execution);
        }
    });
}

pub fn before_end(execution: Execution) {
    if_watched(execution, |watch| {
        settings::provoke_fault(Fault::Recording);
        watch.counts.finish(execution);
        if let Some(timing) = &watch.timing {
            timing.finish(execution);
        }
    });
}
