//! Searches an index for each value of its leading columns, and returns the first rows of each, or all.
//!
//! It may return more rows than are wanted. The step that removes those stays above it.

use super::callbacks::{Explanation, Host, Node};
use super::index_scan::{Column, IndexScan, Key};
use super::input::{Input, Slot};
use super::plan::{Skipping, Tail};
use super::prefixes::{Prefixes, SearchedScan};

pub(super) struct SkipScan {
    host: Host,
    skipping: Skipping,
    /// For `min` beside `max` there are two, in opposite directions.
    scans: Vec<SearchedScan>,
    /// `None` if the plan is only explained.
    prefixes: Option<Prefixes>,
    /// The column after the prefix, if it matters.
    tail: Option<Column>,
    has_started: bool,
    /// The scan that has rows for the present prefix, and how many of them have counted.
    reading: Option<usize>,
    taken: u32,
    /// It admits the rows that tie with the last one.
    tie: Option<Key>,
    /// The prefixes since the last start, and in all.
    keys: u32,
    all_keys: u64,
}

impl SkipScan {
    pub fn new(host: Host, skipping: Skipping) -> SkipScan {
        let inputs: [Option<Input>; 2] = [0, 1].map(|at| (at < host.input_count()).then(|| host.start_input(at)));
        let scans: Vec<_> = inputs.into_iter().flatten().map(IndexScan::of).map(SearchedScan::new).collect();
        let runs = !host.only_explains();
        SkipScan {
            host,
            skipping,
            prefixes: runs.then(|| Prefixes::new(&scans[0], skipping.columns)),
            tail: (runs && skipping.tail != Tail::Nothing).then(|| scans[0].scan.column(skipping.columns)),
            scans,
            has_started: false,
            reading: None,
            taken: 0,
            tie: None,
            keys: 0,
            all_keys: 0,
        }
    }

    /// Turns to the next scan of the prefix, or to the next prefix.
    fn search(&mut self) -> Option<usize> {
        let prefixes = self.prefixes.as_mut()?;
        if !std::mem::replace(&mut self.has_started, true) {
            for searched in &self.scans {
                searched.scan.compute_keys();
            }
            prefixes.restart(&self.scans[0]);
        }
        let next = self.reading.take().map(|at| at + 1).filter(|&at| at < self.scans.len() && !prefixes.is_range);
        if next.is_none() {
            // The estimate was far too low, and jumping costs more than it saves.
            let gives_up = self.keys >= self.skipping.most_keys;
            prefixes.advance(&self.scans[0], gives_up).then_some(())?;
            (self.keys, self.all_keys) = (self.keys.saturating_add(1), self.all_keys + 1);
        }
        let at = *self.reading.insert(next.unwrap_or(0));
        self.scans[at].search(prefixes, &prefixes.current);
        self.taken = 0;
        Some(at)
    }

    /// The next row that is wanted of the present search.
    fn read(&mut self, at: usize) -> Option<Slot> {
        let (scan, Skipping { rows, tail, .. }) = (self.scans[at].scan, self.skipping);
        if rows == 0 || self.prefixes.as_ref()?.is_range {
            return scan.input.next();
        }
        let is_full = self.taken == rows;
        let row = (!is_full || tail == Tail::Ties).then(|| scan.input.next())??;
        let value = self.tail.as_ref().and_then(|column| scan.value(column));
        if is_full {
            let tie = self.tie.as_mut()?;
            return self.host.in_row_memory(|| tie.admits(value)).then_some(row);
        }
        self.taken += u32::from(tail != Tail::Nulls || value.is_some());
        if tail == Tail::Ties && self.taken == rows {
            self.tie = self.tail.as_ref().map(|column| column.equal_to(value));
        }
        Some(row)
    }
}

impl Node for SkipScan {
    fn next(&mut self) -> Option<Slot> {
        let mut row = self.reading.and_then(|at| self.read(at));
        while row.is_none() {
            let at = self.search()?;
            row = self.read(at);
        }
        row
    }

    fn rescan(&mut self) {
        (self.has_started, self.reading, self.keys) = (false, None, 0);
    }

    fn end(&mut self) {
        if let Some(prefixes) = self.prefixes.take() {
            prefixes.end();
        }
    }

    fn explain(&self, output: Explanation) {
        output.number(c"Leading Columns", self.skipping.columns as u64);
        if self.skipping.rows > 0 {
            output.number(c"Rows per Key", self.skipping.rows.into());
        }
        if output.has_run() {
            output.number(c"Keys", self.all_keys);
        }
    }
}
