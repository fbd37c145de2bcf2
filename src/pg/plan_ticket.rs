//! A number that a plan keeps when it is copied and cached.
//!
//! A plan lists the catalog entries whose change makes it stale. We add one that stands for no real entry and holds the
//! ticket. It also lets us have just that plan made anew.

use super::nodes::items;
use super::plans::Planned;
use pgrx::pg_sys::{self, PlanInvalItem};
use std::num::NonZeroU32;

/// A hash of 0 would stand for every function.
pub type Ticket = NonZeroU32;

/// No catalog cache has a negative number.
const TICKETS: i32 = -0xCA2D;
const FUNCTIONS: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;

impl Planned {
    pub fn set_ticket(self, ticket: Ticket) {
        for cache in [TICKETS, FUNCTIONS] {
            let item =
                PlanInvalItem { type_: pg_sys::NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: ticket.get() };
            // SAFETY: a new node in the plan's own memory, added to a list of its kind.
            unsafe {
                let node = pg_sys::palloc(size_of::<PlanInvalItem>()).cast::<PlanInvalItem>();
                node.write(item);
                (*self.raw()).invalItems = pg_sys::lappend(self.invalItems, node.cast());
            }
        }
    }

    pub fn ticket(self) -> Option<Ticket> {
        // SAFETY: the field is a list of this type.
        let mut all = unsafe { items::<PlanInvalItem>(self.invalItems) };
        Ticket::new(all.find(|item| item.cacheId == TICKETS)?.hashValue)
    }

    /// If it has a ticket and this connection has cached it, its statement is planned again before it next runs.
    pub fn invalidate(self) {
        if let Some(ticket) = self.ticket() {
            // SAFETY: the server runs these callbacks whenever it takes a lock, so they are safe at any time.
            unsafe { pg_sys::CallSyscacheCallbacks(FUNCTIONS, ticket.get()) }
        }
    }
}
