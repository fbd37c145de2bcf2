//! The input of a join that one of our nodes holds. It returns the rows that this node hands it.

use super::callbacks::{Host, Node};
use super::input::{Input, Slot};
use super::plan::Operator;
use pgrx::pg_sys::{self, Tuplestorestate};
use std::cell::Cell;
use std::rc::Rc;

/// The rows to come, in this order.
#[derive(Default)]
pub(super) struct Feed {
    pub row: Cell<Option<Slot>>,
    /// With a slot to read them into.
    pub stored: Cell<Option<(*mut Tuplestorestate, Slot)>>,
    pub rest: Cell<Option<Input>>,
}

impl Feed {
    /// Has a join read from it. Returns the join's input that has these rows.
    pub fn connect(self: &Rc<Feed>, join: Input) -> Input {
        fn find(node: Input) -> Option<Host> {
            let own = Host::of(node).filter(|host| matches!(host.operator(), Operator::FedRows));
            own.or_else(|| node.inputs().into_iter().flatten().find_map(find))
        }

        find(join).expect("the join has such an input").install(Box::new(self.clone()));
        // A condition that reads no column is tested above the join.
        let mut below = std::iter::successors(Some(join), |node| node.inputs()[0]);
        let sides = below.find(|node| node.plan().as_join().is_some()).expect("it is a join").inputs();
        sides.into_iter().flatten().find(|&side| find(side).is_some()).expect("it was found before")
    }
}

impl Node for Rc<Feed> {
    fn next(&mut self) -> Option<Slot> {
        if let Some((store, slot)) = self.stored.get() {
            // SAFETY: whoever feeds us keeps the store open, and the slot is for its rows.
            if unsafe { pg_sys::tuplestore_gettupleslot(store, true, false, slot.raw()) } {
                return Some(slot);
            }
            self.stored.set(None);
        }
        self.row.take().or_else(|| {
            let row = self.rest.get()?.next();
            self.rest.set(self.rest.get().filter(|_| row.is_some()));
            row
        })
    }

    fn rescan(&mut self) {}
}
