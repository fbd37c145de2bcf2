//! Numbers that a plan keeps when it is copied and cached.
//!
//! A plan lists the catalog entries whose change makes it stale. We add entries that stand for no real one and hold our
//! numbers, and one more that lets us have just that plan made anew.

use super::nodes::{Ptr, items};
use super::plans::Planned;
use cardinal_core::rewrite::Rules;
use pgrx::pg_sys::{self, List, PlanInvalItem};
use std::ffi::c_void;
use std::num::NonZeroU32;

/// A hash of 0 would stand for every function.
pub type Ticket = NonZeroU32;

/// What the guard writes on a plan.
pub type Mark = [u32; 6];

/// No catalog cache has a negative number.
const TICKETS: i32 = -0xCA2D;
const MARKS: i32 = TICKETS - 1;
const RULES: i32 = TICKETS - 2;
const FUNCTIONS: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;

// They share one guard.
unsafe extern "C-unwind" {
    fn palloc(bytes: usize) -> *mut c_void;
    fn lappend(list: *mut List, member: *mut c_void) -> *mut List;
}

impl Planned {
    /// Adds an entry for each of `words`, and the one that [`invalidate`] looks for.
    fn add_entries(self, cache: i32, words: &[u32], ticket: Option<Ticket>) {
        let entry =
            |cache, word| PlanInvalItem { type_: pg_sys::NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: word };
        let entries =
            words.iter().map(|&word| entry(cache, word)).chain(ticket.map(|ticket| entry(FUNCTIONS, ticket.get())));
        // SAFETY: new nodes in the plan's own memory, added to a list of their kind. The server frees none by itself,
        // and the closure holds nothing with a destructor.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                let nodes = palloc((words.len() + 1) * size_of::<PlanInvalItem>()).cast::<PlanInvalItem>();
                for (at, entry) in entries.enumerate() {
                    nodes.add(at).write(entry);
                    (*self.raw()).invalItems = lappend(self.invalItems, nodes.add(at).cast());
                }
            });
        }
    }

    fn entries(self, cache: i32) -> impl Iterator<Item = Ptr<PlanInvalItem>> {
        // SAFETY: the field is a list of this type.
        unsafe { items::<PlanInvalItem>(self.invalItems) }.filter(move |entry| entry.cacheId == cache)
    }

    pub fn set_ticket(self, ticket: Ticket) {
        self.add_entries(TICKETS, &[ticket.get()], Some(ticket));
    }

    pub fn ticket(self) -> Option<Ticket> {
        Ticket::new(self.entries(TICKETS).next()?.hashValue)
    }

    /// If it has a ticket and this connection has cached it, its statement is planned again before it next runs.
    pub fn invalidate(self) {
        if let Some(ticket) = self.ticket() {
            invalidate(ticket);
        }
    }

    /// Notes the rules that its query was rewritten by.
    pub fn set_rules(self, rules: Rules) {
        self.add_entries(RULES, &[rules.0], None);
    }

    pub fn rules(self) -> Rules {
        Rules(self.entries(RULES).next().map_or(0, |entry| entry.hashValue))
    }

    pub fn set_mark(self, mark: Mark, ticket: Ticket) {
        self.add_entries(MARKS, &mark, Some(ticket));
    }

    #[inline]
    pub fn has_mark(self) -> bool {
        self.entries(MARKS).next().is_some()
    }

    pub fn mark(self) -> Option<Mark> {
        let (mut mark, mut entries) = (Mark::default(), self.entries(MARKS));
        for word in &mut mark {
            *word = entries.next()?.hashValue;
        }
        Some(mark)
    }

    /// Sets the last word of its mark to 0.
    pub fn clear_last_word(self) {
        if let Some(last) = self.entries(MARKS).last() {
            // SAFETY: a plain number in an entry of our own, in this connection's memory.
            unsafe { (*last.raw()).hashValue = 0 };
        }
    }

    /// Whether it calls a function that did not come with the server. Ask before adding to it.
    pub fn uses_own_functions(self) -> bool {
        !self.invalItems.is_null()
    }
}

/// This connection's cached plans with that ticket are made again before they next run.
pub fn invalidate(ticket: Ticket) {
    // SAFETY: the server runs these callbacks whenever it takes a lock, so they are safe at any time.
    unsafe { pg_sys::CallSyscacheCallbacks(FUNCTIONS, ticket.get()) }
}
