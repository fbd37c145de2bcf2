//! A synopsis whose parts come from the store. Each is checked against the catalog and the header as it loads.

use super::eligibility::{can_be_sampled, identity};
use super::loaded::{PartSource, Synopsis};
use super::store::{Store, part};
use super::values;
use crate::pg::attribute::Attribute;
use crate::pg::class::PgClass;
use crate::pg::table_message::TableMessage;
use cardinal_core::histogram::Histogram;
use cardinal_core::synopsis::format::{Damage, Part};
use cardinal_core::synopsis::{Column, Header, Key, Weights};
use pgrx::{PgSqlErrorCode, pg_sys::Oid};
use std::cell::Cell;

pub fn open(relid: Oid) -> Option<Synopsis> {
    let class = PgClass::of(relid).filter(can_be_sampled)?;
    let mut source = StoredBuild { relid, build: 0, warned: Cell::new(false) };
    let (header, build): (Header, u64) = source.fetch(part::HEADER)?;
    source.build = build;
    (header.identity == identity(&class)).then(|| Synopsis::new(header, build, source))
}

/// The parts of one build in the store.
struct StoredBuild {
    relid: Oid,
    build: u64,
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

    fn key(&self, header: &Header, index: usize) -> Option<Key> {
        for attnum in &header.keys[index].columns {
            Attribute::matching(self.relid, header.columns.iter().find(|column| column.attnum == *attnum)?)?;
        }
        self.load(part::key(index), |key: &Key| key.slots.len() == header.sample_rows as usize)
    }
}
