//! Merges the rows of several keys, each of which an index has in order.
//!
//! It reads the first row of every key, and opens a cursor for a key only when that row's turn has come. So a `LIMIT` of
//! 20 takes 20 cursors at most. If the first rows or the cursors outgrow their memory, it sorts all rows that are left.

use super::callbacks::{Explanation, Host, Node};
use super::index_scan::{Cursor, IndexScan};
use super::input::{Input, Row, Slot};
use super::merge_keys::{JoinKeys, Keys, PrefixKeys};
use super::row_order::{RowOrder, Sort, SortColumn};
use crate::pg::server_settings;
use cardinal_core::heap;
use pgrx::pg_sys::Datum;

/// What a cursor on a B-tree takes, and what a key takes besides its values and its row.
const CURSOR_BYTES: f64 = 56.0 * 1024.0;
const KEY_BYTES: usize = 160;

/// Each cursor pins two buffers, and all connections together must not pin them all.
pub fn max_cursors() -> usize {
    let by_memory = server_settings::work_mem_bytes() * server_settings::hash_mem_multiplier() / CURSOR_BYTES;
    (by_memory as usize).min(server_settings::pins_per_connection() / 2).max(2)
}

/// A key that has rows.
#[derive(Default)]
struct Head {
    /// Its next row. Without a cursor, that only holds its place.
    row: Option<Row>,
    cursor: Option<Cursor>,
}

pub(super) struct OrderedMerge {
    input: Input,
    scan: IndexScan,
    /// `None` if the plan is only explained.
    keys: Option<Box<dyn Keys>>,
    order: RowOrder,
    slot: Slot,
    /// By key. `values` has the sorted columns of each head's row.
    heads: Vec<Head>,
    values: Vec<Option<Datum>>,
    /// The keys that have rows left.
    heap: Vec<usize>,
    idle_cursors: Vec<Cursor>,
    cursors: usize,
    sort: Option<Sort>,
    has_started: bool,
    /// For `EXPLAIN`.
    all_keys: u64,
    has_sorted: bool,
}

impl OrderedMerge {
    pub fn new(host: Host, first: Input, join: Option<Input>, columns: usize, order: Vec<SortColumn>) -> OrderedMerge {
        let scan = IndexScan::of(join.and_then(|join| join.inputs()[1]).unwrap_or(first));
        let keys = || -> Box<dyn Keys> {
            match join {
                Some(join) => Box::new(JoinKeys::new(first, join)),
                None => Box::new(PrefixKeys::new(scan, columns)),
            }
        };
        let input = join.unwrap_or(first);
        OrderedMerge {
            input,
            scan,
            keys: (!host.only_explains()).then(keys),
            order: RowOrder::new(order),
            slot: input.slot_for_copies(),
            heads: Vec::new(),
            values: Vec::new(),
            heap: Vec::new(),
            idle_cursors: Vec::new(),
            cursors: 0,
            sort: None,
            has_started: false,
            all_keys: 0,
            has_sorted: false,
        }
    }

    fn keys(&mut self) -> &mut dyn Keys {
        self.keys.as_deref_mut().expect("a plan that is only explained does not run")
    }

    /// Puts a copy of a row in place of a key's earlier one.
    fn set_head(&mut self, key: usize, row: Option<Slot>) {
        if let Some(earlier) = std::mem::replace(&mut self.heads[key].row, row.map(Slot::copy)) {
            earlier.free();
        }
        let Some(copy) = self.heads[key].row.as_ref().map(|row| self.slot.holding(row)) else { return };
        let width = self.order.columns.len();
        self.values.resize(self.heads.len() * width, None);
        for (value, column) in self.values[key * width..].iter_mut().zip(&self.order.columns) {
            *value = copy.value(column.number);
        }
    }

    fn sift_down(&mut self, from: usize) {
        let width = self.order.columns.len();
        let values = |key: usize| &self.values[key * width..];
        heap::sift_down(&mut self.heap, from, |a, b| self.order.compare(values(a), values(b)).is_lt());
    }

    fn start(&mut self) {
        self.keys().restart();
        let mut room = server_settings::work_mem_bytes() as usize;
        while let Some(bytes) = self.keys().add(true) {
            self.all_keys += 1;
            let key = self.heads.len();
            self.keys().open(key);
            let Some(row) = self.input.next() else {
                self.keys().remove_last();
                continue;
            };
            self.heads.push(Head::default());
            self.heap.push(key);
            self.set_head(key, Some(row));
            match room.checked_sub(KEY_BYTES + bytes + self.heads[key].row.as_ref().map_or(0, Row::bytes)) {
                Some(left) => room = left,
                None => return self.sort_rest(true),
            }
        }
        for at in (0..self.heap.len() / 2).rev() {
            self.sift_down(at);
        }
    }

    /// Reads the next row of the first key, or its first row if it has no cursor yet.
    fn advance_first(&mut self) {
        let key = self.heap[0];
        let open = self.heads[key].cursor.take();
        let cursor = open.or_else(|| self.idle_cursors.pop()).unwrap_or_else(|| {
            self.cursors += 1;
            self.scan.new_cursor()
        });
        let own = self.scan.swap(cursor);
        if open.is_some() {
            self.keys().resume(key)
        } else {
            self.keys().open(key)
        }
        let row = self.input.next();
        self.set_head(key, row);
        let cursor = self.scan.swap(own);
        if row.is_some() {
            self.heads[key].cursor = Some(cursor);
        } else {
            self.idle_cursors.push(cursor);
            self.heap.swap_remove(0);
        }
        self.sift_down(0);
    }

    fn sort_rest(&mut self, has_more_keys: bool) {
        let sort = self.order.sort(self.input);
        while let Some(key) = self.heap.pop() {
            let own = self.heads[key].cursor.take().map(|cursor| self.scan.swap(cursor));
            match &self.heads[key].row {
                Some(row) if own.is_some() => {
                    sort.add(self.slot.holding(row));
                    self.keys().resume(key);
                }
                _ => self.keys().open(key),
            }
            self.read_all_into(&sort);
            self.idle_cursors.extend(own.map(|own| self.scan.swap(own)));
        }
        while has_more_keys && self.keys().add(false).is_some() {
            let key = self.heads.len();
            self.keys().open(key);
            self.read_all_into(&sort);
            self.keys().remove_last();
        }
        sort.perform();
        (self.sort, self.has_sorted) = (Some(sort), true);
    }

    fn read_all_into(&self, sort: &Sort) {
        while let Some(row) = self.input.next() {
            sort.add(row);
        }
    }
}

impl Node for OrderedMerge {
    fn next(&mut self) -> Option<Slot> {
        if !std::mem::replace(&mut self.has_started, true) {
            self.start();
        } else if !self.heap.is_empty() {
            self.advance_first();
        }
        while let Some(&key) = self.heap.first() {
            match &self.heads[key] {
                Head { row: Some(row), cursor: Some(_) } => return Some(self.slot.holding(row)),
                _ if self.idle_cursors.is_empty() && self.cursors >= max_cursors() => self.sort_rest(false),
                _ => self.advance_first(),
            }
        }
        self.sort.as_ref()?.next(self.slot)
    }

    fn rescan(&mut self) {
        self.slot.clear();
        while let Some(Head { row, cursor }) = self.heads.pop() {
            self.idle_cursors.extend(cursor);
            if let Some(row) = row {
                row.free();
            }
        }
        if let Some(sort) = self.sort.take() {
            sort.end();
        }
        self.heap.clear();
        self.has_started = false;
    }

    fn end(&mut self) {
        self.rescan();
        self.idle_cursors.drain(..).for_each(Cursor::end);
        if let Some(keys) = self.keys.take() {
            keys.end();
        }
    }

    fn explain(&self, output: Explanation) {
        if output.has_run() {
            output.number(c"Keys", self.all_keys);
            output.number(c"Cursors", self.cursors as u64);
        }
        if self.has_sorted {
            output.text(c"Overflow", c"sorted");
        }
    }
}
