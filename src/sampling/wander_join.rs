//! The tables and indexes that the core's Wander Join runs on: its data source.

use super::evaluator::Evaluator;
use super::filter::value_of;
use super::index_reader::{IndexReader, Place, RowTest, is_testable, spread};
use super::numbered_values::NumberedValues;
use super::table_index::{KeyTest, TableIndex};
use super::{Budget, IndexDive, SampledTable};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Class, stock_selectivity};
use cardinal_core::Selectivity;
use cardinal_core::Verdict;
use cardinal_core::estimate::Sample;
use cardinal_core::estimate::wander_join::{self, DataSource, LookupResult, Tuple, WeightedRows};
use cardinal_core::graph::JoinKind;
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashMap;
use std::cell::OnceCell;
use std::rc::Rc;

/// Counting this many index entries takes a few milliseconds.
const MAX_NEW_ENTRIES: f64 = 400_000.0;

/// The number of new rows is an estimate, and one key may have them all.
const NEW_ROWS_MARGIN: f64 = 1.1;

/// The nanoseconds of a look-up that reads nothing.
const LOOK_UP: f64 = 100.0;

/// This many of a key's rows show roughly how many are alive.
const LIVENESS_FETCHES: usize = 4;

/// The relative variance of a sampled row that passes only by chance, or whose table has grown.
const UNSURE_VARIANCE: f64 = 0.5;

type Var = Ptr<pg_sys::Var>;

/// A table as Wander Join needs it.
pub struct SourceTable<'a> {
    pub table: &'a SampledTable,
    pub sample: Option<Rc<Sample>>,
    pub dive: Option<&'a IndexDive>,
}

/// A condition between tables.
pub enum JoinCondition {
    /// Columns that are all equal.
    Class(Class, Vec<ClassMember>),
    /// A pure expression over these relations, with the columns that it reads.
    Clause(Node, RelSet, Vec<(usize, Var)>),
    /// Anything else. Wander Join stops short of it.
    Opaque(RelSet),
}

#[derive(Clone, Copy)]
pub struct ClassMember {
    pub rel: usize,
    pub var: Var,
    pub compared_as: Oid,
}

/// A column that is carried along.
struct Carried {
    rel: usize,
    var: Var,
    values: NumberedValues,
}

/// The test on one column of an index.
struct SearchKey {
    test: KeyTest,
    /// The number of the join condition that it answers.
    condition: usize,
    /// What is searched for. It reads only carried columns.
    value: Node,
}

/// Where a look-up gets one of the values that it searches for.
enum KeySource {
    Carried(usize),
    /// With the carried column for each of its inputs.
    Computed(Box<Evaluator>, Vec<usize>, NumberedValues),
}

impl KeySource {
    /// `None` once the budget is spent.
    fn number(&mut self, tuple: &Tuple, carried: &[Carried]) -> Option<u32> {
        match self {
            KeySource::Carried(place) => Some(tuple[*place]),
            // SAFETY: each input gets its own column's value, and the result is of the type that `values` was made for.
            KeySource::Computed(evaluator, inputs, values) => unsafe {
                for (input, &place) in inputs.iter().enumerate() {
                    evaluator.set(input, carried[place].values.value(tuple[place]).map(|value| value.0));
                }
                evaluator.evaluate(|value| values.number(value))
            },
        }
    }

    fn value(&self, number: u32, carried: &[Carried]) -> Option<Datum> {
        let values = match self {
            KeySource::Carried(place) => &carried[*place].values,
            KeySource::Computed(.., values) => values,
        };
        Some(values.value(number)?.0)
    }
}

/// The look-ups in one table.
struct LookupStep {
    reader: IndexReader,
    rel: usize,
    keys: Vec<KeySource>,
    /// Pairs of a carried column and one of this table that must be equal, beyond those.
    equal: Vec<(usize, usize)>,
    test: Option<RowTest>,
    /// This table's columns that are carried on.
    gained: Vec<usize>,
    searched: FxHashMap<Tuple, Vec<Place>>,
}

/// It must live inside one [`sandbox::run`](crate::pg::sandbox::run).
pub struct IndexSource<'a> {
    tables: &'a [Option<SourceTable<'a>>],
    indexes: Vec<OnceCell<Vec<TableIndex>>>,
    joins: &'a [JoinCondition],
    budget: Budget,
    carried: Vec<Carried>,
    /// The tables joined so far whose columns are in the result, in order.
    carrying: Vec<usize>,
    needed: Vec<bool>,
    step: Option<LookupStep>,
}

impl<'a> IndexSource<'a> {
    pub fn new(tables: &'a [Option<SourceTable<'a>>], joins: &'a [JoinCondition], budget: Budget) -> IndexSource<'a> {
        let mut source = IndexSource {
            tables,
            indexes: vec![OnceCell::new(); tables.len()],
            joins,
            budget,
            carried: Vec::new(),
            carrying: Vec::new(),
            needed: Vec::new(),
            step: None,
        };
        for condition in joins {
            let columns: Vec<(usize, Var)> = match condition {
                JoinCondition::Class(_, members) => members.iter().map(|member| (member.rel, member.var)).collect(),
                JoinCondition::Clause(.., columns) => columns.clone(),
                JoinCondition::Opaque(_) => Vec::new(),
            };
            for (rel, var) in columns {
                if source.place(var).is_none() {
                    source.carried.push(Carried { rel, var, values: NumberedValues::of(var.as_node()) });
                }
            }
        }
        source
    }

    fn place(&self, var: Var) -> Option<usize> {
        self.carried.iter().position(|column| (column.var.varno, column.var.varattno) == (var.varno, var.varattno))
    }

    /// The member that a class is carried by: that of the earliest table joined, or before the first any of `done`.
    fn carrier(&self, members: &[ClassMember], done: RelSet) -> Option<(usize, Oid)> {
        let mut tables = self.carrying.iter().copied().chain(done.iter().filter(|_| self.carrying.is_empty()));
        let member = tables.find_map(|rel| members.iter().find(|member| member.rel == rel))?;
        Some((self.place(member.var)?, member.compared_as))
    }

    /// Notes which columns the tables outside `done` will need.
    fn plan_columns(&mut self, done: RelSet) {
        let mut needed = vec![false; self.carried.len()];
        for condition in self.joins {
            match condition {
                JoinCondition::Class(_, members) if members.iter().any(|member| !done.contains(member.rel)) => {
                    if let Some((place, _)) = self.carrier(members, done) {
                        needed[place] = true;
                    }
                }
                JoinCondition::Clause(_, rels, columns) if !rels.is_subset(done) => {
                    for place in columns.iter().filter_map(|&(_, var)| self.place(var)) {
                        needed[place] = true;
                    }
                }
                _ => {}
            }
        }
        self.needed = needed;
    }

    fn gained(&self, rel: usize) -> Vec<usize> {
        (0..self.carried.len()).filter(|&place| self.needed[place] && self.carried[place].rel == rel).collect()
    }

    /// The equality that a condition puts on a column of an index of `rel`, and what that must equal.
    fn equality(
        &self,
        condition: &JoinCondition,
        done: RelSet,
        rel: usize,
        index: &TableIndex,
        at: usize,
    ) -> Option<(KeyTest, Node)> {
        let (test, value) = match condition {
            JoinCondition::Class(class, members) => {
                let ours = members.iter().find(|member| member.rel == rel && index.holds(at, member.var.as_node()))?;
                let (place, their_type) = self.carrier(members, done)?;
                let operator = class.equality(ours.compared_as, their_type)?;
                (index.test(at, operator, class.ec_collation)?, self.carried[place].var.as_node())
            }
            JoinCondition::Clause(clause, rels, _) if rels.contains(rel) && rels.is_subset(done.with(rel)) => {
                index.comparison(at, clause.comparison()?)?
            }
            _ => return None,
        };
        let is_carried = |var: Var| self.place(var).is_some_and(|place| done.contains(self.carried[place].rel));
        (test.is_equality && value.columns().into_iter().all(is_carried)).then_some((test, value))
    }

    /// The index with the most leading columns that `done` supplies.
    fn best_index(&self, done: RelSet, rel: usize) -> Option<(TableIndex, Vec<SearchKey>)> {
        let keys = |index: &TableIndex| {
            let key = |at: usize| {
                self.joins.iter().enumerate().find_map(|(number, condition)| {
                    let (test, value) = self.equality(condition, done, rel, index, at)?;
                    Some(SearchKey { test, condition: number, value })
                })
            };
            (0..index.key_count()).map_while(key).collect::<Vec<_>>()
        };
        let table = self.tables[rel].as_ref()?.table;
        let indexes = self.indexes[rel].get_or_init(|| TableIndex::all_of(table.root, table.rel));
        let usable = indexes.iter().map(|index| (index, keys(index))).filter(|(_, keys)| !keys.is_empty());
        usable.max_by_key(|(index, keys)| (keys.len(), index.is_unique())).map(|(index, keys)| (index.clone(), keys))
    }

    fn key_source(&self, value: Node) -> Option<KeySource> {
        if let Some(var) = value.column() {
            return self.place(var).map(KeySource::Carried);
        }
        let inputs = value.pure_inputs()?;
        let places = inputs.iter().map(|&var| self.place(var)).collect::<Option<_>>()?;
        Some(KeySource::Computed(Evaluator::new(value, &inputs, self.budget).into(), places, NumberedValues::of(value)))
    }
}

impl DataSource for IndexSource<'_> {
    fn start(&mut self, rel: usize, limit: usize) -> Option<Vec<(Tuple, WeightedRows)>> {
        let source_table = self.tables[rel].as_ref()?;
        self.carrying.push(rel);
        self.plan_columns(RelSet::single(rel));
        let gained = self.gained(rel);
        let blank = Tuple::from_elem(0, self.carried.len());
        let whole = WeightedRows { weight: 1.0, relative_variance: 0.0 };
        if let Some(dive) = source_table.dive.filter(|dive| dive.untested.is_empty()) {
            let mut tuples = Vec::new();
            let counted = dive.read(source_table.table, limit, self.budget, |value| {
                let mut tuple = blank.clone();
                for &place in &gained {
                    let column = &mut self.carried[place];
                    // SAFETY: the value is that column's, of a row of its table.
                    tuple[place] = unsafe { column.values.number(value(column.var)) };
                }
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
                tuple[place] =
                    unsafe { self.carried[place].values.number(value_of(column, column.codes.get(row as usize))?) };
            }
            let chance = 1.0 / (f64::from(sample.weights.weights[row as usize]) * stride as f64);
            let is_sure = pass == 1.0 && sample.growth == 1.0;
            Some((
                tuple,
                WeightedRows {
                    weight: f64::from(pass) * sample.growth,
                    relative_variance: if is_sure { 0.0 } else { UNSURE_VARIANCE },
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
        let table = self.tables[rel].as_ref()?.table;
        let (index, keys) = self.best_index(done, rel)?;
        let mut conditions = Vec::new();
        let mut untested = Vec::new();
        let mut equal = Vec::new();
        for filter in table.rel.filters().into_iter().filter(|filter| !filter.pseudoconstant) {
            let folded = filter.expression().folded(table.root);
            if is_testable(table.rel, folded) { conditions.push(folded) } else { untested.push(filter) }
        }
        for (_, condition) in
            self.joins.iter().enumerate().filter(|(number, _)| keys.iter().all(|key| key.condition != *number))
        {
            match condition {
                JoinCondition::Class(_, members) => {
                    let ours =
                        members.iter().find(|member| member.rel == rel).and_then(|member| self.place(member.var));
                    equal.extend(self.carrier(members, done).map(|carrier| carrier.0).zip(ours));
                }
                JoinCondition::Clause(clause, rels, _) if rels.contains(rel) && rels.is_subset(done.with(rel)) => {
                    conditions.push(*clause)
                }
                _ => {}
            }
        }
        let family = |place: usize| self.carried[place].values.hasher.map(|hasher| hasher.family());
        let are_comparable = equal.iter().all(|&(a, b)| family(a).is_some() && family(a) == family(b));
        if !are_comparable || (!untested.is_empty() && kind != JoinKind::Inner) {
            return None;
        }
        if matches!(kind, JoinKind::Inner | JoinKind::Left) {
            self.carrying.push(rel);
        }
        self.plan_columns(done.with(rel));
        let reader = IndexReader::open(&index, &keys.iter().map(|key| key.test).collect::<Vec<_>>());
        let test = RowTest::new(&conditions, self.budget);
        let keys = keys.iter().map(|key| self.key_source(key.value)).collect::<Option<_>>()?;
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
        let carried = &mut self.carried;
        let key: Tuple = keys.iter_mut().map(|source| source.number(tuple, carried)).collect::<Option<_>>()?;
        let mut work = LOOK_UP;
        if !key.contains(&0) && !searched.contains_key(&key) {
            // Without a filter the query must read each entry too, so counting a new key's rows always pays.
            let new_rows = self.tables[*rel].as_ref().filter(|_| test.is_none()).map_or(0.0, |it| it.table.new_rows());
            let most =
                (budget / wander_join::ENTRY).max((NEW_ROWS_MARGIN * new_rows).min(MAX_NEW_ENTRIES)).max(1.0) as usize;
            // SAFETY: each test was made for its value's type, and none of these values is NULL.
            let places = unsafe {
                reader.search(keys.iter().zip(&key).filter_map(|(source, &number)| source.value(number, carried)), most)
            }?;
            work += wander_join::DESCENT * reader.part_count() as f64 + wander_join::ENTRY * places.len() as f64;
            searched.insert(key.clone(), Some(places).filter(|places| places.len() < most)?);
        }
        let places = searched.get(&key).map_or(&[][..], |places| places);
        // With nothing to test and nothing to carry, rows are fetched only to see whether they are alive.
        let limit = if test.is_none() && equal.is_empty() && gained.is_empty() { LIVENESS_FETCHES } else { limit };
        for place in spread(places, limit) {
            if !reader.fetch(place) {
                continue;
            }
            let value = |var: Var| match carried.iter().position(|column| {
                column.rel != *rel && (column.var.varno, column.var.varattno) == (var.varno, var.varattno)
            }) {
                Some(place) => carried[place].values.value(tuple[place]).map(|value| value.0),
                None => reader.column(var),
            };
            // SAFETY: a column is a carried one of an earlier table, or one of the row that the reader is on.
            let verdict = unsafe {
                let agrees = |&(theirs, ours): &(usize, usize)| {
                    let own = carried[ours]
                        .values
                        .hasher
                        .zip(reader.column(carried[ours].var))
                        .map(|(hasher, value)| hasher.value(value));
                    own.is_some() && own == carried[theirs].values.value(tuple[theirs]).map(|value| value.1)
                };
                if !equal.iter().all(agrees) {
                    continue;
                }
                test.as_mut().map_or(Verdict::Passes, |test| test.test(value))
            };
            if verdict == Verdict::Unknown {
                return None;
            }
            if verdict == Verdict::Passes {
                let mut joined = tuple.clone();
                for &place in gained.iter() {
                    let value = reader.column(carried[place].var);
                    // SAFETY: the value is that column's.
                    joined[place] = unsafe { carried[place].values.number(value) };
                }
                out.push(joined);
            }
        }
        let fetched = limit.min(places.len());
        Some(LookupResult { entries: places.len(), fetched, work: work + wander_join::FETCH * fetched as f64 })
    }

    fn narrow(&self, tuple: &mut Tuple) {
        for (value, &needed) in tuple.iter_mut().zip(&self.needed) {
            *value *= u32::from(needed);
        }
    }
}
