//! Reading what `CREATE STATISTICS` keeps: common combinations, functional dependencies and distinct counts.

use super::column::Column;
use super::compat::{self, CommonItem};
use super::predicate::Predicate;
use crate::pg::nodes::{Ptr, items, members};
use cardinal_core::catalog::correlated::{Combination, Dependency};
use pgrx::pg_sys::{Datum, PlannerInfo, RelOptInfo, StatisticExtInfo};

/// With its letter in `pg_statistic_ext.stxkind`.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Kind {
    Combinations = b'm',
    Dependencies = b'f',
    DistinctCounts = b'd',
}

/// One kind of data of one statistics object. The planner lists only kinds that have been built.
#[derive(Clone, Copy)]
pub struct Statistics(Ptr<StatisticExtInfo>);

impl Statistics {
    pub fn of(root: Ptr<PlannerInfo>, rel: Ptr<RelOptInfo>, kind: Kind) -> impl Iterator<Item = Statistics> {
        // SAFETY: the list holds the relation's statistics, and a relation that has any has a range table entry.
        unsafe {
            let inherits = move || (**root.simple_rte_array.add(rel.relid as usize)).inh;
            let objects = items::<StatisticExtInfo>(rel.statlist);
            objects.filter(move |info| info.kind as u8 == kind as u8 && info.inherit == inherits()).map(Statistics)
        }
    }

    /// A column's place in a combination, and the number that dependencies and distinct counts know it by.
    /// Columns come first, with their own numbers; then expressions, counted from -1 downwards.
    fn locate(self, column: &Column) -> Option<(usize, i16)> {
        // The filters of an arm of a lateral UNION ALL may read other relations, whose columns have the same numbers.
        column.relation().filter(|rel| rel.raw() == self.0.rel)?;
        // SAFETY: the object's set of columns and list of expressions do not change.
        let (mut keys, mut expressions) = unsafe { (members(self.0.keys), items(self.0.exprs)) };
        match column.attribute() {
            Some(number) => Some((keys.position(|key| key == number as usize)?, number)),
            None => {
                expressions.position(|expression| column.is(expression)).map(|at| (keys.count() + at, -1 - at as i16))
            }
        }
    }

    fn positions(self, numbers: &[i16], columns: &[&Column]) -> Option<Vec<usize>> {
        let position = |&number| columns.iter().position(|column| self.locate(column).is_some_and(|at| at.1 == number));
        numbers.iter().map(position).collect()
    }

    /// The places that a predicate reads, one bit each; none unless a combination is enough to decide it.
    pub fn places(self, predicate: &Predicate) -> Option<u32> {
        crate::pg::memory::check_stack_depth();
        match predicate {
            // Privileges were checked only where the column has statistics of its own.
            Predicate::Test(test) => {
                self.locate(&test.column).filter(|_| test.column.has_statistics()).map(|at| 1 << at.0)
            }
            Predicate::And(parts) | Predicate::Or(parts) => {
                parts.iter().try_fold(0, |places, part| Some(places | self.places(part)?))
            }
            Predicate::Not(inner) => self.places(inner),
            Predicate::Other(_) => None,
        }
    }

    /// The common combinations, each tried on predicates that have [`Self::places`].
    pub fn combinations(self, predicates: &[Predicate]) -> Vec<Combination> {
        let combination = |item: &CommonItem| {
            // SAFETY: an item has a value and a NULL flag at each of this object's places.
            let matches = unsafe {
                let value = |place: usize| (!*item.nulls.add(place)).then(|| *item.values.add(place));
                predicates.iter().all(|predicate| self.answer(predicate, &value) == Some(true))
            };
            Combination { frequency: item.frequency, independent_frequency: item.independent_frequency, matches }
        };
        compat::common_items(&self.0).iter().map(combination).collect()
    }

    /// SQL's answer for one combination: true, false or unknown.
    ///
    /// # Safety
    /// `value` gives the combination's value at each of this object's places.
    unsafe fn answer(self, predicate: &Predicate, value: &impl Fn(usize) -> Option<Datum>) -> Option<bool> {
        crate::pg::memory::check_stack_depth();
        // SAFETY: the caller's promise.
        let answer = |part| unsafe { self.answer(part, value) };
        match predicate {
            // SAFETY: the value at the column's place is one of that column.
            Predicate::Test(test) => unsafe { test.check.answer(value(self.locate(&test.column)?.0)) },
            Predicate::And(parts) | Predicate::Or(parts) => {
                let decisive = matches!(predicate, Predicate::Or(_));
                let mut otherwise = Some(!decisive);
                for part in parts {
                    match answer(part) {
                        Some(found) if found == decisive => return Some(decisive),
                        Some(_) => {}
                        None => otherwise = None,
                    }
                }
                otherwise
            }
            Predicate::Not(inner) => answer(inner).map(|found| !found),
            Predicate::Other(_) => None,
        }
    }

    /// The dependencies among `columns`, by position in that list.
    pub fn dependencies(self, columns: &[&Column]) -> Vec<Dependency> {
        let read = |(numbers, degree)| {
            let mut from = self.positions(numbers, columns)?;
            Some(Dependency { to: from.pop()?, from, degree })
        };
        compat::dependencies(&self.0).filter_map(read).collect()
    }

    /// The counted groups among `columns`: their positions in that list, and their number of distinct combinations.
    pub fn distinct_counts(self, columns: &[&Column]) -> Vec<(Vec<usize>, f64)> {
        let read = |(numbers, count)| Some((self.positions(numbers, columns)?, count));
        compat::distinct_counts(&self.0).filter_map(read).collect()
    }
}
