//! The tables and indexes that the core's index walk runs on.

use super::expression::column_comparison;
use super::filter::value_of;
use super::index_reader::{IndexReader, KeyTest, RowTest, is_readable, is_testable, spread};
use super::{Budget, IndexDive, SampledTable};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Class, Index, stock_selectivity};
use crate::stats::synopsis::KeyHasher;
use cardinal_core::Selectivity;
use cardinal_core::estimate::Sample;
use cardinal_core::estimate::wander_join::{self, DataSource, LookupResult, Tuple, WeightedRows};
use cardinal_core::graph::JoinKind;
use cardinal_core::relset::RelSet;
use cardinal_core::synopsis::KeyValue;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// Counting this many index entries takes a few milliseconds.
const MAX_NEW_ENTRIES: f64 = 400_000.0;

type Var = Ptr<pg_sys::Var>;

/// A table as the walk needs it.
pub struct SourceTable<'a> {
    pub table: &'a SampledTable,
    pub sample: Option<Rc<Sample>>,
    pub dive: Option<&'a IndexDive>,
}

/// A condition between tables.
pub enum JoinCondition {
    /// Columns that are all equal, each with its relation and the type that it is compared as.
    Class(Class, Vec<(usize, Var, Oid)>),
    /// A pure expression over these relations, with the columns that it reads.
    Clause(Node, RelSet, Vec<(usize, Var)>),
    /// Anything else. The walk stops short of it.
    Opaque(RelSet),
}

/// A column that is carried along, and the values that it has had. Number 0 is NULL.
struct Carried {
    rel: usize,
    var: Var,
    hasher: Option<KeyHasher>,
    values: Vec<(Datum, KeyValue)>,
    numbers: FxHashMap<KeyValue, u32>,
}

impl Carried {
    /// # Safety
    /// `value` is of the column's type.
    unsafe fn number(&mut self, value: Option<Datum>) -> u32 {
        let Some(value) = value else { return 0 };
        // SAFETY: the caller's promise.
        let key = self.hasher.map_or(self.values.len() as u64, |hasher| unsafe { hasher.value(value) });
        *self.numbers.entry(key).or_insert_with(|| {
            let (mut length, mut by_value) = (0, false);
            // SAFETY: the copy has the type's own layout, and lives in the planner's memory.
            let copy = unsafe {
                pg_sys::get_typlenbyval(self.var.vartype, &mut length, &mut by_value);
                pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(value, by_value, length.into()))
            };
            self.values.push((copy, key));
            self.values.len() as u32
        })
    }

    fn value(&self, number: u32) -> Option<(Datum, KeyValue)> {
        Some(self.values[number.checked_sub(1)? as usize])
    }
}

unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
}

/// The test on one column of an index, the condition that it answers, and the carried column that has its value.
type SearchKey = (KeyTest, usize, usize);

/// The look-ups in one table.
struct LookupStep {
    reader: IndexReader,
    rel: usize,
    /// The carried columns that are searched for.
    keys: Vec<usize>,
    /// Pairs of a carried column and one of this table that must be equal, beyond those.
    equal: Vec<(usize, usize)>,
    test: Option<RowTest>,
    /// This table's columns that are carried on.
    gained: Vec<usize>,
    searched: FxHashMap<Tuple, Vec<ItemPointerData>>,
}

/// It must live inside one [`sandbox::run`](crate::pg::sandbox::run).
pub struct IndexSource<'a> {
    tables: &'a [Option<SourceTable<'a>>],
    joins: &'a [JoinCondition],
    budget: Budget,
    carried: Vec<Carried>,
    /// The tables walked so far whose columns are in the result, in order.
    carrying: Vec<usize>,
    needed: Vec<bool>,
    step: Option<LookupStep>,
}

impl<'a> IndexSource<'a> {
    pub fn new(tables: &'a [Option<SourceTable<'a>>], joins: &'a [JoinCondition], budget: Budget) -> IndexSource<'a> {
        let mut source = IndexSource {
            tables,
            joins,
            budget,
            carried: Vec::new(),
            carrying: Vec::new(),
            needed: Vec::new(),
            step: None,
        };
        for condition in joins {
            let columns: Vec<(usize, Var)> = match condition {
                JoinCondition::Class(_, members) => members.iter().map(|&(rel, var, _)| (rel, var)).collect(),
                JoinCondition::Clause(.., columns) => columns.clone(),
                JoinCondition::Opaque(_) => Vec::new(),
            };
            for (rel, var) in columns {
                if source.place(var).is_none() {
                    source.carried.push(Carried {
                        rel,
                        var,
                        hasher: KeyHasher::new(var.vartype, var.varcollid),
                        values: Vec::new(),
                        numbers: FxHashMap::default(),
                    });
                }
            }
        }
        source
    }

    fn place(&self, var: Var) -> Option<usize> {
        self.carried.iter().position(|column| (column.var.varno, column.var.varattno) == (var.varno, var.varattno))
    }

    /// The member that a class is carried by: that of the earliest table walked, or before the walk any of `done`.
    fn carrier(&self, members: &[(usize, Var, Oid)], done: RelSet) -> Option<(usize, Oid)> {
        let mut tables = self.carrying.iter().copied().chain(done.iter().filter(|_| self.carrying.is_empty()));
        let member = tables.find_map(|rel| members.iter().find(|member| member.0 == rel))?;
        Some((self.place(member.1)?, member.2))
    }

    /// Notes which columns the tables outside `done` will need.
    fn plan_columns(&mut self, done: RelSet) {
        let mut needed = vec![false; self.carried.len()];
        for condition in self.joins {
            match condition {
                JoinCondition::Class(_, members) if members.iter().any(|member| !done.contains(member.0)) => {
                    self.carrier(members, done).into_iter().for_each(|(place, _)| needed[place] = true)
                }
                JoinCondition::Clause(_, rels, columns) if !rels.is_subset(done) => {
                    columns.iter().filter_map(|column| self.place(column.1)).for_each(|place| needed[place] = true)
                }
                _ => {}
            }
        }
        self.needed = needed;
    }

    fn gained(&self, rel: usize) -> Vec<usize> {
        (0..self.carried.len()).filter(|&place| self.needed[place] && self.carried[place].rel == rel).collect()
    }

    /// The equality that a condition puts on a column of `rel`: the carried column, the operator and the collation.
    fn equality(&self, condition: &JoinCondition, done: RelSet, rel: usize, column: i16) -> Option<(usize, Oid, Oid)> {
        match condition {
            JoinCondition::Class(class, members) => {
                let (ours, (place, their_type)) = (
                    members.iter().find(|member| (member.0, member.1.varattno) == (rel, column))?,
                    self.carrier(members, done)?,
                );
                Some((place, class.equality(ours.2, their_type)?, class.ec_collation))
            }
            JoinCondition::Clause(clause, rels, _) if rels.contains(rel) && rels.is_subset(done.with(rel)) => {
                let table = self.tables[rel].as_ref()?.table;
                let (_, comparison) =
                    column_comparison(table.rel, *clause).filter(|(var, _)| var.varattno == column)?;
                let place =
                    self.place(comparison.right.column()?).filter(|&place| done.contains(self.carried[place].rel))?;
                Some((place, comparison.operator, comparison.collation))
            }
            _ => None,
        }
    }

    /// The index with the most leading columns that `done` supplies.
    fn best_index(&self, done: RelSet, rel: usize) -> Option<(Index, Vec<SearchKey>)> {
        let keys = |index: Index| {
            let key = |at: usize| {
                let column = index.key_column(at)?.column;
                self.joins.iter().enumerate().find_map(|(number, condition)| {
                    let (place, operator, collation) = self.equality(condition, done, rel, column)?;
                    Some((KeyTest::new(index, at, operator, collation).filter(KeyTest::is_equality)?, number, place))
                })
            };
            (index, (0..).map_while(key).collect::<Vec<_>>())
        };
        let indexes = self.tables[rel].as_ref()?.table.rel.indexes().into_iter().filter(|&index| is_readable(index));
        indexes.map(keys).filter(|(_, keys)| !keys.is_empty()).max_by_key(|(index, keys)| (keys.len(), index.unique))
    }
}

impl DataSource for IndexSource<'_> {
    fn start(&mut self, rel: usize, limit: usize) -> Option<Vec<(Tuple, WeightedRows)>> {
        let (source_table, budget) = (self.tables[rel].as_ref()?, self.budget);
        self.carrying.push(rel);
        self.plan_columns(RelSet::single(rel));
        let (gained, blank) = (self.gained(rel), Tuple::from_elem(0, self.carried.len()));
        let whole = WeightedRows { weight: 1.0, relative_variance: 0.0 };
        if let Some(dive) = source_table.dive.filter(|dive| dive.untested.is_empty()) {
            let mut tuples = Vec::new();
            let counted = dive.read(source_table.table, limit, budget, |value| {
                let mut tuple = blank.clone();
                gained.iter().for_each(|&place| {
                    tuple[place] = {
                        let column = &mut self.carried[place];
                        // SAFETY: the value is that column's, of a row of its table.
                        unsafe { column.number(value(column.var)) }
                    }
                });
                tuples.push(tuple);
            })?;
            let bundle = whole.picked(counted.fetched as f64 / counted.entries.max(1) as f64);
            return (!counted.is_cut).then(|| tuples.into_iter().map(|tuple| (tuple, bundle)).collect());
        }
        let sample = source_table.sample.as_ref()?;
        let columns: Vec<_> =
            gained.iter().map(|&place| source_table.table.column_of(self.carried[place].var)).collect::<Option<_>>()?;
        let stride = sample.rows.len().div_ceil(limit.max(1));
        let row = |(&row, &pass): (&u32, &f32)| {
            let mut tuple = blank.clone();
            for (&place, column) in gained.iter().zip(&columns) {
                // SAFETY: the synopsis has checked that the column still has the type that it was stored with.
                tuple[place] = unsafe { self.carried[place].number(value_of(column, column.codes.get(row as usize))?) };
            }
            let chance = 1.0 / (f64::from(sample.weights.weights[row as usize]) * stride as f64);
            let is_sure = pass == 1.0 && sample.growth == 1.0;
            Some((
                tuple,
                WeightedRows {
                    weight: f64::from(pass) * sample.growth,
                    relative_variance: if is_sure { 0.0 } else { 0.5 },
                }
                .picked(chance),
            ))
        };
        sample.rows.iter().zip(&sample.pass).step_by(stride).map(row).collect()
    }

    fn unsampled_per_row(&self, rel: usize) -> f64 {
        self.tables[rel]
            .as_ref()
            .map_or(0.0, |source_table| source_table.table.rows() / source_table.table.sample_rows() as f64 - 1.0)
    }

    fn can_add(&self, done: RelSet, rel: usize) -> bool {
        let blocks = |condition: &JoinCondition| matches!(condition, JoinCondition::Opaque(rels) if rels.contains(rel) && rels.overlaps(done));
        !self.joins.iter().any(blocks) && self.best_index(done, rel).is_some()
    }

    fn begin(&mut self, done: RelSet, rel: usize, kind: JoinKind) -> Option<Selectivity> {
        self.step = None;
        let (table, (index, keys)) = (self.tables[rel].as_ref()?.table, self.best_index(done, rel)?);
        let (mut conditions, mut untested, mut equal) = (Vec::new(), Vec::new(), Vec::new());
        for filter in table.rel.filters().into_iter().filter(|filter| !filter.pseudoconstant) {
            let folded = filter.expression().folded(table.root);
            if is_testable(table.rel, folded) { conditions.push(folded) } else { untested.push(filter) }
        }
        for (_, condition) in
            self.joins.iter().enumerate().filter(|(number, _)| keys.iter().all(|key| key.1 != *number))
        {
            match condition {
                JoinCondition::Class(_, members) => {
                    let ours = members.iter().find(|member| member.0 == rel).and_then(|member| self.place(member.1));
                    equal.extend(self.carrier(members, done).map(|carrier| carrier.0).zip(ours));
                }
                JoinCondition::Clause(clause, rels, _) if rels.contains(rel) && rels.is_subset(done.with(rel)) => {
                    conditions.push(*clause)
                }
                _ => {}
            }
        }
        let family = |place: usize| self.carried[place].hasher.map(|hasher| hasher.family());
        (equal.iter().all(|&(a, b)| family(a).is_some() && family(a) == family(b))
            && (untested.is_empty() || kind == JoinKind::Inner))
            .then_some(())?;
        self.carrying.extend(matches!(kind, JoinKind::Inner | JoinKind::Left).then_some(rel));
        self.plan_columns(done.with(rel));
        let reader = IndexReader::open(table.root, table.rel, index, &keys.iter().map(|key| key.0).collect::<Vec<_>>());
        let (test, keys) = (RowTest::new(&conditions, self.budget), keys.iter().map(|key| key.2).collect());
        self.step = Some(LookupStep {
            reader,
            rel,
            keys,
            equal,
            test,
            gained: self.gained(rel),
            searched: FxHashMap::default(),
        });
        Some(Selectivity::new(if untested.is_empty() {
            1.0
        } else {
            stock_selectivity(table.root, table.rel, &untested)
        }))
    }

    fn look_up(&mut self, tuple: &Tuple, limit: usize, budget: f64, out: &mut Vec<Tuple>) -> Option<LookupResult> {
        let LookupStep { reader, rel, keys, equal, test, gained, searched } = self.step.as_mut()?;
        let (carried, key) = (&mut self.carried, keys.iter().map(|&place| tuple[place]).collect::<Tuple>());
        let mut work = 100.0;
        if !key.contains(&0) && !searched.contains_key(&key) {
            // Without a filter the query must read each entry too, so counting a new key's rows always pays.
            let new_rows = self.tables[*rel].as_ref().filter(|_| test.is_none()).map_or(0.0, |it| it.table.new_rows());
            let most = (budget / wander_join::ENTRY).max((1.1 * new_rows).min(MAX_NEW_ENTRIES)).max(1.0) as usize;
            // SAFETY: each test was made for its carried column's type, and none of these values is NULL.
            let places = unsafe {
                reader.search(keys.iter().filter_map(|&place| Some(carried[place].value(tuple[place])?.0)), most)
            };
            work += wander_join::DESCENT + wander_join::ENTRY * places.len() as f64;
            searched.insert(key.clone(), Some(places).filter(|places| places.len() < most)?);
        }
        let places = searched.get(&key).map_or(&[][..], |places| places);
        // With nothing to test and nothing to carry, rows are fetched only to see whether they are alive.
        let limit = if test.is_none() && equal.is_empty() && gained.is_empty() { 4 } else { limit };
        for place in spread(places, limit) {
            if !reader.fetch(place) {
                continue;
            }
            let value = |var: Var| match carried.iter().position(|column| {
                column.rel != *rel && (column.var.varno, column.var.varattno) == (var.varno, var.varattno)
            }) {
                Some(place) => carried[place].value(tuple[place]).map(|value| value.0),
                None => reader.column(var),
            };
            // SAFETY: a column is a carried one of an earlier table, or one of the row that the reader is on.
            let passes = unsafe {
                let agrees = |&(theirs, ours): &(usize, usize)| {
                    let own = carried[ours]
                        .hasher
                        .zip(reader.column(carried[ours].var))
                        .map(|(hasher, value)| hasher.value(value));
                    own.is_some() && own == carried[theirs].value(tuple[theirs]).map(|value| value.1)
                };
                equal.iter().all(agrees) && test.as_mut().map_or(Some(true), |test| test.holds(value))?
            };
            if passes {
                let mut joined = tuple.clone();
                for &place in gained.iter() {
                    let value = reader.column(carried[place].var);
                    // SAFETY: the value is that column's.
                    joined[place] = unsafe { carried[place].number(value) };
                }
                out.push(joined);
            }
        }
        let fetched = limit.min(places.len());
        Some(LookupResult { entries: places.len(), fetched, work: work + wander_join::FETCH * fetched as f64 })
    }

    fn narrow(&self, tuple: &mut Tuple) {
        tuple.iter_mut().zip(&self.needed).for_each(|(value, &needed)| *value *= u32::from(needed));
    }
}
