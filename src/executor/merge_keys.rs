//! The keys of an ordered merge, and how its input is made to return the rows of one.

use super::fed_rows::Feed;
use super::index_scan::{IndexScan, Key};
use super::input::{Input, Row, Slot};
use super::prefixes::{Prefixes, SearchedScan};
use crate::pg::nodes::items;
use pgrx::pg_sys;
use std::rc::Rc;

/// Keys are numbered from 0, in the order in which they were added.
pub(super) trait Keys {
    /// Forgets all keys, and goes back to before the first.
    fn restart(&mut self);

    /// Adds the next key, and returns its bytes. If the order of its rows does not matter, it may stand for many.
    fn add(&mut self, needs_order: bool) -> Option<usize>;

    fn remove_last(&mut self);

    /// Has the input start on a key, with the scan's present cursor.
    fn open(&mut self, key: usize);

    /// Has it go on with a key, now that the scan has that key's cursor again.
    fn resume(&mut self, _key: usize) {}

    fn end(self: Box<Self>) {}
}

/// The values of the index's leading columns.
pub(super) struct PrefixKeys {
    searched: SearchedScan,
    prefixes: Prefixes,
    keys: Vec<Vec<Key>>,
}

impl PrefixKeys {
    pub fn new(scan: IndexScan, columns: usize) -> PrefixKeys {
        let searched = SearchedScan::new(scan);
        PrefixKeys { prefixes: Prefixes::new(&searched, columns), searched, keys: Vec::new() }
    }
}

impl Keys for PrefixKeys {
    fn restart(&mut self) {
        self.keys.clear();
        self.searched.scan.compute_keys();
        self.prefixes.restart(&self.searched);
    }

    fn add(&mut self, needs_order: bool) -> Option<usize> {
        self.prefixes.advance(&self.searched, !needs_order).then(|| {
            self.keys.push(self.prefixes.current.clone());
            self.prefixes.current.iter().map(Key::bytes).sum()
        })
    }

    fn remove_last(&mut self) {
        self.keys.pop();
    }

    fn open(&mut self, key: usize) {
        self.searched.search(&self.prefixes, &self.keys[key]);
    }

    fn end(self: Box<Self>) {
        self.prefixes.end();
    }
}

/// The outer rows of a nested loop, which is an inner join. It is fed one, and so ends with that one's last partner.
pub(super) struct JoinKeys {
    outer: Input,
    join: Input,
    fed: Input,
    feed: Rc<Feed>,
    slot: Slot,
    rows: Vec<Row>,
    has_run: bool,
}

impl JoinKeys {
    pub fn new(outer: Input, join: Input) -> JoinKeys {
        assert!(join.plan().type_ == pg_sys::NodeTag::T_NestLoop, "a merge reads a nested loop");
        let (feed, slot) = (Rc::new(Feed::default()), outer.slot_for_copies());
        JoinKeys { outer, join, fed: feed.connect(join), feed, slot, rows: Vec::new(), has_run: false }
    }

    fn state(&self) -> *mut pg_sys::NestLoopState {
        self.join.raw().cast()
    }
}

impl Keys for JoinKeys {
    fn restart(&mut self) {
        while !self.rows.is_empty() {
            self.remove_last();
        }
        if std::mem::replace(&mut self.has_run, true) {
            self.outer.rescan();
            self.join.rescan();
        }
    }

    fn add(&mut self, _needs_order: bool) -> Option<usize> {
        let row = self.outer.next()?.copy();
        self.rows.push(row);
        self.rows.last().map(Row::bytes)
    }

    fn remove_last(&mut self) {
        if let Some(row) = self.rows.pop() {
            row.free();
        }
    }

    fn open(&mut self, key: usize) {
        self.feed.row.set(Some(self.slot.holding(&self.rows[key])));
        // SAFETY: the node is a nested loop, which can take a new outer row at any time.
        unsafe { (*self.state()).nl_NeedNewOuter = true };
    }

    fn resume(&mut self, key: usize) {
        self.open(key);
        let row = self.fed.next().expect("it has just been fed");
        // SAFETY: what the loop does with a new outer row, short of starting its inner scan again. Each of its parameters
        // is a column of that row, and has a place among the query's.
        unsafe {
            let context = (*self.state()).js.ps.ps_ExprContext;
            ((*context).ecxt_outertuple, (*self.state()).nl_NeedNewOuter) = (row.raw(), false);
            for parameter in
                items::<pg_sys::NestLoopParam>((*self.join.plan().raw().cast::<pg_sys::NestLoop>()).nestParams)
            {
                let value = row.value((*parameter.paramval).varattno);
                let place = (*context).ecxt_param_exec_vals.add(parameter.paramno as usize);
                ((*place).value, (*place).isnull) = (value.unwrap_or(pg_sys::Datum::null()), value.is_none());
            }
        }
    }
}
