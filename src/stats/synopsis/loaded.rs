//! A synopsis in memory. Its parts load when they are first asked for.

use super::store::{self, part};
use crate::pg::allowance::Charge;
use crate::pg::attribute::Attribute;
use crate::pg::{session, shared_cache};
use cardinal_core::estimate::KeyIndex;
use cardinal_core::histogram::Histogram;
use cardinal_core::image::{Address, Image, ImageName};
use cardinal_core::model::{Model, Tree};
use cardinal_core::synopsis::{Column, EvenSample, Header, Key, KeyInfo, KeyValue, Weights};
use pgrx::pg_sys::Oid;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

/// About what a column and a key take before they are loaded: their entries in the header, and their empty cells.
const BYTES_PER_COLUMN: usize = 64;
const BYTES_PER_KEY: usize = 80;

thread_local!(static BYTES_IN_USE: Cell<usize> = const { Cell::new(0) });

/// The memory of all synopses that are alive, shared or not.
pub fn bytes_in_use() -> usize {
    BYTES_IN_USE.get()
}

/// A part, by its place in the header.
#[derive(Clone, Copy)]
pub enum PartId {
    Weights,
    Column(usize),
    Histogram(usize),
    Key(usize),
}

impl PartId {
    /// Its number in the store.
    pub fn number(self, header: &Header) -> i32 {
        match self {
            PartId::Weights => part::WEIGHTS,
            PartId::Column(index) => part::column(header.columns[index].attnum),
            PartId::Histogram(index) => part::histogram(header.columns[index].attnum),
            PartId::Key(index) => part::key(index),
        }
    }
}

/// What a part of a build would be loaded from now. Connections that get the same one would load the same part.
pub struct PartVersion {
    pub table: Oid,
    pub hash: u64,
}

/// Where a synopsis gets its parts. Each is asked for once.
pub trait PartSource {
    fn weights(&self, header: &Header) -> Option<Weights>;
    fn column(&self, header: &Header, index: usize) -> Option<Column>;
    fn key(&self, header: &Header, index: usize) -> Option<Key>;

    fn histogram(&self, _header: &Header, _index: usize) -> Option<Histogram> {
        None
    }

    fn even_sample(&self, _header: &Header) -> Option<EvenSample> {
        None
    }

    fn model(&self, _header: &Header) -> Option<Model> {
        None
    }

    /// `None` if the part is not to be shared, or if this connection could not load it. It makes every check of the
    /// catalog that loading does.
    fn version(&self, _header: &Header, _part: PartId) -> Option<PartVersion> {
        None
    }

    /// Each sampled row's page, if that was kept.
    fn page_of_rows(&self) -> Option<&[u32]> {
        None
    }

    /// The memory that it holds before any part is asked for.
    fn bytes(&self) -> usize {
        0
    }
}

/// A part that loads on first use.
struct Lazy<T> {
    part: OnceCell<Option<Rc<T>>>,
    charge: Charge,
}

impl<T> Lazy<T> {
    fn new() -> Lazy<T> {
        Lazy { part: OnceCell::new(), charge: Charge::default() }
    }

    fn many(count: usize) -> Vec<Lazy<T>> {
        std::iter::repeat_with(Lazy::new).take(count).collect()
    }
}

/// The estimator's index on columns that a query has joined on.
struct Indexed {
    columns: Vec<i16>,
    index: Rc<KeyIndex>,
    charge: Charge,
}

pub struct Synopsis {
    pub header: Header,
    pub(super) source: Box<dyn PartSource>,
    /// Differs between any two builds.
    pub(super) build: u64,
    weights: Lazy<Weights>,
    columns: Vec<Lazy<Column>>,
    histograms: Vec<Lazy<Histogram>>,
    keys: Vec<Lazy<Key>>,
    model: Lazy<Tree>,
    key_indexes: RefCell<Vec<Indexed>>,
    bytes: Cell<usize>,
}

impl Synopsis {
    pub(super) fn new(header: Header, build: u64, source: impl PartSource + 'static) -> Synopsis {
        let (columns, keys) = (header.columns.len(), header.keys.len());
        let synopsis = Synopsis {
            header,
            source: Box::new(source),
            build,
            weights: Lazy::new(),
            columns: Lazy::many(columns),
            histograms: Lazy::many(columns),
            keys: Lazy::many(keys),
            model: Lazy::new(),
            key_indexes: RefCell::default(),
            bytes: Cell::new(0),
        };
        synopsis.charge(
            size_of::<Synopsis>() + synopsis.source.bytes() + columns * BYTES_PER_COLUMN + keys * BYTES_PER_KEY,
        );
        synopsis
    }

    /// The table's rows at the build.
    pub fn rows(&self) -> f64 {
        self.header.rows
    }

    /// The table's pages at the build.
    pub fn pages(&self) -> u32 {
        self.header.pages
    }

    pub fn pages_read(&self) -> u32 {
        self.header.pages_read
    }

    pub fn page_of_rows(&self) -> Option<&[u32]> {
        self.source.page_of_rows()
    }

    pub fn sample_rows(&self) -> usize {
        self.header.sample_rows as usize
    }

    pub fn weights(&self) -> Option<Rc<Weights>> {
        let bytes = |weights: &Weights| size_of_val(&weights.weights[..]);
        self.part(&self.weights, PartId::Weights, || self.source.weights(&self.header), bytes)
    }

    /// `None` if the column was dropped, is kept out of samples, or has changed its type or collation.
    pub fn column(&self, attnum: i16) -> Option<Rc<Column>> {
        let index = self.column_index(attnum)?;
        let bytes = |column: &Column| column.codes.bytes() + column.dictionary.bytes();
        self.part(&self.columns[index], PartId::Column(index), || self.source.column(&self.header, index), bytes)
    }

    /// A column's distinct values at the build, NULL aside, if the full pass over table `relid` counted them.
    pub fn distinct(&self, relid: Oid, attnum: i16) -> Option<f64> {
        let count = self.counted(attnum)?;
        Attribute::matching(relid, &self.header.columns[self.column_index(attnum)?]).map(|_| count)
    }

    fn counted(&self, attnum: i16) -> Option<f64> {
        self.header.distinct.iter().find(|column| column.0 == attnum).map(|column| column.1)
    }

    /// `None` if the column has no distinct count, or if [`Synopsis::column`] is.
    pub fn histogram(&self, attnum: i16) -> Option<Rc<Histogram>> {
        let index = self.counted(attnum).and(self.column_index(attnum))?;
        let load = || self.source.histogram(&self.header, index);
        self.part(&self.histograms[index], PartId::Histogram(index), load, Histogram::bytes)
    }

    pub fn keys(&self) -> &[KeyInfo] {
        &self.header.keys
    }

    /// `None` if [`Synopsis::column`] is for one of the key's columns.
    pub fn key(&self, index: usize) -> Option<Rc<Key>> {
        let bytes = |key: &Key| key.slots.bytes() + (key.values.len() + key.heavy.len()) * size_of::<KeyValue>();
        self.part(self.keys.get(index)?, PartId::Key(index), || self.source.key(&self.header, index), bytes)
    }

    /// It is small and changes as it is used, so each connection has its own.
    pub fn model(&self) -> Option<Rc<Tree>> {
        self.loaded(&self.model, || self.source.model(&self.header).map(Tree::new), Tree::bytes)
    }

    /// The estimator's index on some columns, made once. It grows with use, so each look charges what has been added.
    pub fn key_index(&self, columns: &[i16], make: impl FnOnce() -> Option<KeyIndex>) -> Option<Rc<KeyIndex>> {
        if !self.key_indexes.borrow().iter().any(|known| known.columns == columns) {
            let charge = Charge::default();
            if !charge.is_affordable() {
                return None;
            }
            let index = Rc::new(make()?);
            self.key_indexes.borrow_mut().push(Indexed { columns: columns.to_vec(), index, charge });
        }
        let indexes = self.key_indexes.borrow();
        let Indexed { index, charge, .. } = indexes.iter().find(|known| known.columns == columns)?;
        self.charge(index.bytes().saturating_sub(charge.bytes.get()));
        charge.bytes.set(index.bytes().max(charge.bytes.get()));
        charge.pay().then(|| index.clone())
    }

    /// The type that a column had at the build.
    pub fn column_type(&self, attnum: i16) -> Option<Oid> {
        Some(self.header.columns[self.column_index(attnum)?].type_id.into())
    }

    pub(super) fn column_index(&self, attnum: i16) -> Option<usize> {
        self.header.columns.iter().position(|column| column.attnum == attnum)
    }

    fn part<T: Image>(
        &self,
        lazy: &Lazy<T>,
        id: PartId,
        load: impl FnOnce() -> Option<T>,
        bytes: impl Fn(&T) -> usize,
    ) -> Option<Rc<T>> {
        let find = || match self.address(id) {
            Some(address) => address.find().or_else(|| Some(address.keep(load()?))),
            None => load(),
        };
        self.loaded(lazy, find, bytes)
    }

    /// `None` also if the statement's allowance does not cover it, or the store is locked. It is then not remembered.
    fn loaded<T>(
        &self,
        lazy: &Lazy<T>,
        load: impl FnOnce() -> Option<T>,
        bytes: impl Fn(&T) -> usize,
    ) -> Option<Rc<T>> {
        if let Some(part) = lazy.part.get() {
            return part.clone().filter(|_| lazy.charge.pay());
        }
        let refusals = store::refusals();
        if !lazy.charge.is_affordable() {
            return None;
        }
        let part = load();
        lazy.charge.bytes.set(part.as_ref().map_or(0, bytes));
        if store::refusals() != refusals || !lazy.charge.pay() {
            return None;
        }
        self.charge(lazy.charge.bytes.get());
        lazy.part.get_or_init(|| part.map(Rc::new)).clone()
    }

    /// Where a part belongs in the shared cache.
    fn address(&self, id: PartId) -> Option<Address> {
        let cache = shared_cache::get()?;
        let PartVersion { table, hash } = self.source.version(&self.header, id)?;
        let (database, table, part) = (session::database().to_u32(), table.to_u32(), id.number(&self.header));
        Some(Address { cache, name: ImageName::Part { database, table, build: self.build, part, version: hash } })
    }

    fn charge(&self, bytes: usize) {
        self.bytes.set(self.bytes.get() + bytes);
        BYTES_IN_USE.set(BYTES_IN_USE.get() + bytes);
    }
}

impl Drop for Synopsis {
    fn drop(&mut self) {
        BYTES_IN_USE.set(BYTES_IN_USE.get() - self.bytes.get());
    }
}
