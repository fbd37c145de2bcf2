//! Ties what is to be recorded to a plan, in a way that survives the plan's being copied and cached.
//!
//! A plan lists the catalog entries whose change makes it stale. We add one that stands for no real entry and holds a
//! ticket. It finds the watch again, and lets us have just that plan made anew.

use super::notes::Note;
use super::store::Label;
use crate::pg::nodes::{Ptr, items};
use crate::pg::plans::Planned;
use cardinal_core::feedback::slots::Owner;
use cardinal_core::feedback::{Planner, Subject};
use pgrx::pg_sys::{self, PlanInvalItem};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// A plan is no longer watched once this many others, or up to twice as many, have been made or run since it was.
const GENERATION: usize = 256;

/// No catalog cache has a negative number.
const TICKET: i32 = -0xCA2D;
const FUNCTIONS: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;

pub struct Watch {
    pub owner: Owner,
    pub notes: Vec<Note>,
    pub entrant: Option<Entrant>,
    /// It counts towards the first execution's time.
    pub planning_ms: Cell<f64>,
}

/// A plan's part in its statement's race.
#[derive(Clone, Copy)]
pub struct Entrant {
    pub subject: Subject,
    pub side: Planner,
    pub is_trial: bool,
    pub shape: u64,
    pub label: Label,
}

#[derive(Default)]
struct Watches {
    last_ticket: u32,
    young: FxHashMap<u32, Rc<Watch>>,
    old: FxHashMap<u32, Rc<Watch>>,
}

impl Watches {
    fn keep(&mut self, ticket: u32, watch: Rc<Watch>) {
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(ticket, watch);
    }
}

thread_local! {
    static WATCHES: RefCell<Watches> = RefCell::default();
}

pub fn attach(planned: Planned, watch: Watch) {
    let ticket = WATCHES.with_borrow_mut(|watches| {
        // A hash of 0 would stand for every function.
        watches.last_ticket = watches.last_ticket.wrapping_add(1).max(1);
        watches.keep(watches.last_ticket, Rc::new(watch));
        watches.last_ticket
    });
    for cache in [TICKET, FUNCTIONS] {
        // SAFETY: a new node in the plan's own memory, added to a list of its kind.
        unsafe {
            let item = pg_sys::palloc(size_of::<PlanInvalItem>()).cast::<PlanInvalItem>();
            item.write(PlanInvalItem { type_: pg_sys::NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: ticket });
            (*planned.raw()).invalItems = pg_sys::lappend(planned.invalItems, item.cast());
        }
    }
}

fn ticket(planned: Planned) -> Option<u32> {
    // SAFETY: the field is a list of this type.
    unsafe { items::<PlanInvalItem>(planned.invalItems) }.find(|item| item.cacheId == TICKET).map(|item| item.hashValue)
}

pub fn find(planned: Planned) -> Option<Rc<Watch>> {
    let ticket = ticket(planned)?;
    WATCHES.with_borrow_mut(|watches| {
        if let Some(watch) = watches.old.remove(&ticket) {
            watches.keep(ticket, watch);
        }
        watches.young.get(&ticket).cloned()
    })
}

/// If this connection has cached the plan, it will plan the statement again before it next runs it.
pub fn retire(planned: Planned) {
    if let Some(ticket) = ticket(planned) {
        // SAFETY: the server runs these callbacks whenever it takes a lock, so they are safe at any time.
        unsafe { pg_sys::CallSyscacheCallbacks(FUNCTIONS, ticket) }
    }
}

/// Whether the client's statement is an EXPLAIN. It should show the usual plan, and its times are not the usual.
pub fn is_explaining() -> bool {
    // SAFETY: the variable is null or the running portal.
    unsafe { Ptr::new(pg_sys::ActivePortal) }
        .is_some_and(|portal| portal.commandTag == pg_sys::CommandTag::CMDTAG_EXPLAIN)
}
