//! A synopsis whose parts come from the store. Each is checked against the catalog and the header as it loads.

use super::eligibility::{can_be_sampled, identity};
use super::loaded::{PartId, PartSource, PartVersion, Synopsis};
use super::store::{Store, part};
use super::values;
use crate::pg::attribute::Attribute;
use crate::pg::class::PgClass;
use crate::pg::table_message::TableMessage;
use cardinal_core::histogram::Histogram;
use cardinal_core::model::Model;
use cardinal_core::synopsis::format::{Damage, Part};
use cardinal_core::synopsis::{Column, EvenSample, Header, Key, Weights, combine};
use pgrx::{PgSqlErrorCode, pg_sys::Oid};
use std::cell::Cell;

pub fn open(relid: Oid) -> Option<Synopsis> {
    let class = PgClass::of(relid).filter(can_be_sampled)?;
    let mut source = StoredBuild { relid, build: 0, is_temporary: class.is_temporary(), warned: Cell::new(false) };
    let (header, build): (Header, u64) = source.fetch(part::HEADER)?;
    source.build = build;
    (header.identity == identity(&class)).then(|| Synopsis::new(header, build, source))
}

/// The parts of one build in the store.
struct StoredBuild {
    relid: Oid,
    build: u64,
    is_temporary: bool,
    warned: Cell<bool>,
}

impl StoredBuild {
    fn fetch<T: Part>(&self, part: i32) -> Option<(T, u64)> {
        pgrx::check_for_interrupts!();
        let found = Store::read_for_planning(self.relid, |store| store.get(self.relid, part))?;
        found?.inspect_err(|&damage| self.warn(damage)).ok()
    }

    /// A part of another build is no damage: its invalidation is on the way.
    fn load<T: Part>(&self, part: i32, fits: impl FnOnce(&T) -> bool) -> Option<T> {
        let (content, _) = self.fetch(part).filter(|(_, build)| *build == self.build)?;
        if !fits(&content) {
            self.warn(Damage::Inconsistent);
            return None;
        }
        Some(content)
    }

    /// Whether a key's columns still are what they were.
    fn has_key(&self, header: &Header, index: usize) -> bool {
        header.keys[index].columns.iter().all(|&attnum| {
            let column = header.columns.iter().find(|column| column.attnum == attnum);
            column.is_some_and(|column| Attribute::matching(self.relid, column).is_some())
        })
    }

    fn warn(&self, damage: Damage) {
        if !self.warned.replace(true) {
            let report = TableMessage {
                code: PgSqlErrorCode::ERRCODE_WARNING,
                message: c"ignoring unreadable synopsis of table \"%s\"",
                detail: &damage.to_string(),
                hint: c"Run ANALYZE on the table.",
            };
            report.warn(self.relid);
        }
    }
}

impl PartSource for StoredBuild {
    /// The part's row must be there for this connection to see, so one that is deleted or not committed is not found in
    /// the shared cache either. The hash also has what a loaded part is checked against.
    fn version(&self, header: &Header, part: PartId) -> Option<PartVersion> {
        if self.is_temporary {
            return None;
        }
        let type_id = match part {
            PartId::Column(index) | PartId::Histogram(index) => {
                Attribute::matching(self.relid, &header.columns[index])?.info.type_id
            }
            PartId::Key(index) if !self.has_key(header, index) => return None,
            PartId::Key(_) | PartId::Weights => 0,
        };
        let row = Store::read_for_planning(self.relid, |store| store.row_version(self.relid, part.number(header)))??;
        let hash = [header.sample_rows, type_id].map(u64::from).into_iter().fold(row, combine);
        Some(PartVersion { table: self.relid, hash })
    }

    fn weights(&self, header: &Header) -> Option<Weights> {
        self.load(part::WEIGHTS, |weights: &Weights| weights.weights.len() == header.sample_rows as usize)
    }

    fn column(&self, header: &Header, index: usize) -> Option<Column> {
        let attribute = Attribute::matching(self.relid, &header.columns[index])?;
        self.load(part::column(attribute.info.attnum), |column: &Column| {
            column.codes.len() == header.sample_rows as usize && values::fit(&column.dictionary, &attribute)
        })
    }

    fn histogram(&self, header: &Header, index: usize) -> Option<Histogram> {
        let attribute = Attribute::matching(self.relid, &header.columns[index])?;
        self.load(part::histogram(attribute.info.attnum), |_| true)
    }

    fn even_sample(&self, header: &Header) -> Option<EvenSample> {
        self.load(part::EVEN_SAMPLE, |even: &EvenSample| even.rows.iter().all(|&row| row < header.sample_rows))
    }

    /// Any column may lie on the way between two others, so all must still be what they were.
    fn model(&self, header: &Header) -> Option<Model> {
        let is_current = header.columns.iter().all(|column| Attribute::matching(self.relid, column).is_some());
        is_current.then(|| self.load(part::MODEL, |_| true))?
    }

    fn key(&self, header: &Header, index: usize) -> Option<Key> {
        if !self.has_key(header, index) {
            return None;
        }
        self.load(part::key(index), |key: &Key| key.slots.len() == header.sample_rows as usize)
    }
}
