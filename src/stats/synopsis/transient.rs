//! A small sample drawn while planning, for a table that has no synopsis. It is never stored.

use super::build::sample;
use super::cache::{self, SynopsisKind};
use super::eligibility::Label;
use super::loaded::{PartSource, Synopsis};
use super::scan::{ScanOptions, TableScan};
use super::table::OpenTable;
use crate::pg::class::PgClass;
use crate::pg::sandbox;
use crate::pg::transaction::{self, MvccSnapshot};
use cardinal_core::synopsis::{Column, ColumnBuilder, Header, Key, Sampler, Weights, combine};
use pgrx::pg_sys::Oid;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// Values to copy at most, which keeps the work near a millisecond however narrow or wide the rows are.
const MAX_VALUES: usize = 20_000;

/// An even sample of up to `max_pages` from `first_page` on, as the active snapshot sees them. The caller has the
/// table locked.
///
/// It has no keys, and its columns are not sorted. It is reused for as long as the snapshot sees the same rows.
pub fn transient(relid: Oid, first_page: u32, max_pages: u32) -> Option<Rc<Synopsis>> {
    MvccSnapshot::with_active(|snapshot| {
        let marks = snapshot.marks().into_iter().chain([first_page, max_pages]);
        let build = marks.map(u64::from).fold(transaction::statement_start() as u64, combine);
        let load = || {
            let class = PgClass::of(relid)?;
            if class.is_foreign() || max_pages == 0 || Label::of(&class).is_some() {
                return None;
            }
            let options = ScanOptions { first_page, max_pages, foreign_rows: 0, yields: false, shows_progress: false };
            let read = |table: &OpenTable| TableScan::with(table, snapshot, options, |scan| draw(table, scan, build));
            sandbox::run(|| OpenTable::with(relid, read))?
        };
        cache::remembered(relid, SynopsisKind::Transient, |kept| kept.is_some_and(|kept| kept.build == build), load)
    })
}

fn draw(table: &OpenTable, scan: &TableScan, build: u64) -> Synopsis {
    let limit = MAX_VALUES / table.attributes.len().max(1);
    let mut sampler = Sampler::new(limit, 0);
    let mut rows = 0.0;
    scan.each(0, |row| {
        sampler.offer(row.id, 1.0);
        rows += scan.scale;
    });
    let ids = sampler.finish(scan.scale).rows;
    let weight = (rows / ids.len() as f64) as f32;
    let mut builders = Vec::new();
    sample::columns(
        table,
        scan,
        &ids,
        limit,
        |_, _| {},
        |attribute, builder| builders.push((attribute.info.attnum, builder)),
    );
    builders.sort_by_key(|(attnum, _)| *attnum);
    let columns = vec![OnceCell::new(); builders.len()];
    let builders = builders.into_iter().map(|(_, builder)| Some(builder)).collect();
    let source =
        Drawn { weight, pages: ids.iter().map(|id| id.page).collect(), builders: RefCell::new(builders), columns };
    Synopsis::new(sample::header(table, scan, rows, ids.len(), limit), build, source)
}

struct Drawn {
    weight: f32,
    pages: Vec<u32>,
    builders: RefCell<Vec<Option<ColumnBuilder>>>,
    /// A column is asked for again if one statement's allowance has refused it.
    columns: Vec<OnceCell<Option<Column>>>,
}

impl PartSource for Drawn {
    fn weights(&self, header: &Header) -> Option<Weights> {
        Some(Weights { weights: vec![self.weight; header.sample_rows as usize].into() })
    }

    fn column(&self, _: &Header, index: usize) -> Option<Column> {
        let finish = || self.builders.borrow_mut()[index].take().map(|builder| builder.finish(None));
        self.columns[index].get_or_init(finish).clone()
    }

    fn key(&self, _: &Header, _: usize) -> Option<Key> {
        None
    }

    fn page_of_rows(&self) -> Option<&[u32]> {
        Some(&self.pages)
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.pages[..]) + self.builders.borrow().iter().flatten().map(ColumnBuilder::bytes).sum::<usize>()
    }
}
