//! Buffers the outer side of a join up to a threshold. If it ends by then a nested loop joins it, and else a hash join.

use super::callbacks::{Explanation, Host, Node};
use super::fed_rows::Feed;
use super::input::{Input, Slot};
use crate::pg::plans::Plan;
use pgrx::pg_sys::{self, Tuplestorestate};
use std::ptr::null_mut;
use std::rc::Rc;

const NESTED_LOOP: usize = 0;
const HASH_JOIN: usize = 1;

#[derive(Clone, Copy)]
struct Way {
    join: Input,
    /// Its input that has the outer side's rows.
    fed: Input,
    runs: u64,
}

pub(super) struct AdaptiveJoin {
    host: Host,
    threshold: u32,
    outer: Input,
    slot: Slot,
    buffer: *mut Tuplestorestate,
    feed: Rc<Feed>,
    ways: [Option<Way>; 2],
    taken: Option<Input>,
}

fn reads_index(plan: Plan) -> bool {
    plan.index().is_some() || plan.inputs().into_iter().any(reads_index)
}

impl AdaptiveJoin {
    pub fn new(host: Host, threshold: u32) -> AdaptiveJoin {
        let outer = host.start_input(0);
        // A short statement need not pay for starting the hash join. But all tables and indexes must be open from the
        // start, or the transaction could drop one under its own cursor.
        let is_due = |way: usize| way == NESTED_LOOP || host.is_explained() || reads_index(host.input_plan(1 + way));
        let joins = [NESTED_LOOP, HASH_JOIN].map(|way| is_due(way).then(|| host.start_input(1 + way)));
        let feed = Rc::new(Feed::default());
        let ways = joins.map(|join| join.map(|join| Way { join, fed: feed.connect(join), runs: 0 }));
        let slot = outer.slot_for_copies();
        AdaptiveJoin { host, threshold, outer, slot, buffer: null_mut(), feed, ways, taken: None }
    }

    /// Whether rows are left.
    fn fill_buffer(&mut self) -> bool {
        // SAFETY: the store lives in the query's memory until `end`, and takes rows of one type.
        unsafe {
            if self.buffer.is_null() {
                self.buffer = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
            } else {
                self.slot.clear();
                pg_sys::tuplestore_clear(self.buffer);
                self.outer.rescan();
            }
            for _ in 0..=self.threshold {
                let Some(row) = self.outer.next() else { return false };
                pg_sys::tuplestore_puttupleslot(self.buffer, row.raw());
            }
        }
        true
    }

    fn choose(&mut self) -> Input {
        let has_more = self.fill_buffer();
        self.feed.stored.set(Some((self.buffer, self.slot)));
        self.feed.rest.set(has_more.then_some(self.outer));
        let at = if has_more { HASH_JOIN } else { NESTED_LOOP };
        let way = self.ways[at].get_or_insert_with(|| {
            let join = self.host.start_input(1 + at);
            Way { join, fed: self.feed.connect(join), runs: 0 }
        });
        if way.runs > 0 {
            // A hash join would keep its table of the earlier rows.
            way.fed.invalidate();
            way.join.rescan();
        }
        way.runs += 1;
        *self.taken.insert(way.join)
    }
}

impl Node for AdaptiveJoin {
    fn next(&mut self) -> Option<Slot> {
        self.taken.unwrap_or_else(|| self.choose()).next()
    }

    fn rescan(&mut self) {
        self.taken = None;
    }

    fn end(&mut self) {
        if !self.buffer.is_null() {
            self.slot.clear();
            // SAFETY: nothing reads it any more.
            unsafe { pg_sys::tuplestore_end(std::mem::take(&mut self.buffer)) };
        }
    }

    fn explain(&self, output: Explanation) {
        if output.shows_costs() || output.has_run() {
            output.number(c"Threshold", self.threshold.into());
        }
        match self.ways.map(|way| way.is_some_and(|way| way.runs > 0)) {
            [true, true] => output.text(c"Way Taken", c"both"),
            [true, false] => output.text(c"Way Taken", c"Nested Loop"),
            [false, true] => output.text(c"Way Taken", c"Hash Join"),
            [false, false] => {}
        }
    }
}
