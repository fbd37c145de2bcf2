//! A small sample drawn while planning, for a table that has no synopsis. It is never stored.

use super::build::sample;
use super::cache::{self, Kind};
use super::catalog::Class;
use super::loaded::{Source, Synopsis};
use super::scan::{Scan, ScanOptions};
use super::table::Table;
use crate::pg::sandbox;
use cardinal_core::synopsis::{Column, ColumnBuilder, Header, Key, Sampler, Weights};
use pgrx::pg_sys::{self, Oid};
use std::cell::RefCell;
use std::rc::Rc;

/// Values to copy at most, which keeps the work near a millisecond however narrow or wide the rows are.
const MAX_VALUES: usize = 20_000;

/// An even sample of up to `max_pages` from `first_page` on, as the active snapshot sees them. The caller has the
/// table locked.
///
/// It has no keys, and its columns are not sorted. It is reused for as long as the snapshot sees the same rows.
pub fn transient(relid: Oid, first_page: u32, max_pages: u32) -> Option<Rc<Synopsis>> {
    // SAFETY: these only read the transaction's state, and an active snapshot is alive.
    let (snapshot, view) = unsafe {
        let snapshot = pg_sys::ActiveSnapshotSet().then(|| pg_sys::GetActiveSnapshot())?;
        if (*snapshot).snapshot_type != pg_sys::SnapshotType::SNAPSHOT_MVCC {
            return None;
        }
        let statement = pg_sys::GetCurrentStatementStartTimestamp() as u64;
        let subtransaction = pg_sys::GetCurrentSubTransactionId();
        let marks = [
            (*snapshot).xmax.into_inner(),
            (*snapshot).xcnt,
            (*snapshot).curcid,
            subtransaction,
            first_page,
            max_pages,
        ];
        (snapshot, marks.into_iter().map(u64::from).fold(statement, cardinal_core::synopsis::combine))
    };
    let draw = || {
        Class::of(relid).filter(|class| !class.is(pg_sys::RELKIND_FOREIGN_TABLE) && max_pages > 0)?;
        let options = ScanOptions { first_page, max_pages, foreign_rows: 0, yields: false, shows_progress: false };
        // SAFETY: the snapshot is an MVCC one.
        let read = |table: &Table| unsafe { Scan::with(table, snapshot, options, |scan| draw(table, scan, view)) };
        sandbox::run(|| Table::with(relid, read))?
    };
    cache::remembered(relid, Kind::Transient, |kept| kept.is_some_and(|kept| kept.build == view), draw)
}

fn draw(table: &Table, scan: &Scan, build: u64) -> Synopsis {
    let limit = MAX_VALUES / table.attributes.len().max(1);
    let (mut sampler, mut rows) = (Sampler::new(limit, 0), 0.0);
    scan.each(0, |row| {
        sampler.offer(row.id, 1.0);
        rows += scan.scale;
    });
    let (ids, _) = sampler.finish(scan.scale);
    let (mut builders, weight) = (Vec::new(), (rows / ids.len() as f64) as f32);
    sample::columns(
        table,
        scan,
        &ids,
        limit,
        |_, _| {},
        |attribute, builder| builders.push((attribute.info.attnum, builder)),
    );
    builders.sort_by_key(|(attnum, _)| *attnum);
    let builders = builders.into_iter().map(|(_, builder)| Some(builder)).collect();
    let source = Drawn { weight, pages: ids.iter().map(|id| id.page).collect(), builders: RefCell::new(builders) };
    Synopsis::new(sample::header(table, scan, rows, ids.len(), limit), build, source)
}

struct Drawn {
    weight: f32,
    pages: Vec<u32>,
    builders: RefCell<Vec<Option<ColumnBuilder>>>,
}

impl Source for Drawn {
    fn weights(&self, header: &Header) -> Option<Weights> {
        Some(Weights { weights: vec![self.weight; header.sample_rows as usize] })
    }

    fn column(&self, _: &Header, index: usize) -> Option<Column> {
        self.builders.borrow_mut()[index].take().map(|builder| builder.finish(None))
    }

    fn key(&self, _: &Header, _: usize) -> Option<Key> {
        None
    }

    fn page_of_rows(&self) -> Option<&[u32]> {
        Some(&self.pages)
    }

    fn bytes(&self) -> usize {
        4 * self.pages.len() + self.builders.borrow().iter().flatten().map(ColumnBuilder::bytes).sum::<usize>()
    }
}
