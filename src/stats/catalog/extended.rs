//! Reading what `CREATE STATISTICS` keeps: common combinations, functional dependencies and distinct counts.

use super::column::ColumnStatistics;
use super::predicate::{FilterTree, Truth};
use crate::pg::extended_statistics::{self, CommonItem};
use crate::pg::memory::check_stack_depth;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Rel, Root};
use cardinal_core::catalog::correlated::{Combination, Dependency};
use pgrx::pg_sys::{Datum, StatisticExtInfo};

/// With its letter in `pg_statistic_ext.stxkind`.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum ExtendedKind {
    Combinations = b'm',
    Dependencies = b'f',
    DistinctCounts = b'd',
}

/// One kind of data of one statistics object. The planner lists only kinds that have been built.
#[derive(Clone, Copy)]
pub struct StatisticsObject(Ptr<StatisticExtInfo>);

impl StatisticsObject {
    pub fn of(root: Root, rel: Rel, kind: ExtendedKind) -> impl Iterator<Item = StatisticsObject> {
        extended_statistics::objects(root, rel)
            .filter(move |object| object.kind as u8 == kind as u8)
            .map(StatisticsObject)
    }

    /// A column's place in a combination, and the number that dependencies and distinct counts know it by.
    /// Columns come first, with their own numbers; then expressions, counted from -1 downwards.
    fn locate(self, column: &ColumnStatistics) -> Option<(usize, i16)> {
        // The filters of an arm of a lateral UNION ALL may read other relations, whose columns have the same numbers.
        column.relation().filter(|rel| rel.raw() == self.0.rel)?;
        let mut keys = extended_statistics::columns(self.0);
        let mut expressions = extended_statistics::expressions(self.0);
        match column.attribute() {
            Some(number) => Some((keys.position(|key| key == number as usize)?, number)),
            None => {
                expressions.position(|expression| column.is(expression)).map(|at| (keys.count() + at, -1 - at as i16))
            }
        }
    }

    fn positions(self, numbers: &[i16], columns: &[&ColumnStatistics]) -> Option<Vec<usize>> {
        let position = |&number| columns.iter().position(|column| self.locate(column).is_some_and(|at| at.1 == number));
        numbers.iter().map(position).collect()
    }

    /// The places that a predicate reads, one bit each; none unless a combination is enough to decide it.
    pub fn places(self, predicate: &FilterTree) -> Option<u32> {
        check_stack_depth();
        match predicate {
            // Privileges were checked only where the column has statistics of its own.
            FilterTree::Test(test) => {
                self.locate(&test.column).filter(|_| test.column.has_statistics()).map(|at| 1 << at.0)
            }
            FilterTree::And(parts) | FilterTree::Or(parts) => {
                parts.iter().try_fold(0, |places, part| Some(places | self.places(part)?))
            }
            FilterTree::Not(inner) => self.places(inner),
            FilterTree::Other(_) => None,
        }
    }

    /// The common combinations, each tried on predicates that have [`Self::places`].
    pub fn combinations(self, predicates: &[FilterTree]) -> Vec<Combination> {
        let combination = |item: &CommonItem| {
            // SAFETY: an item has a value and a NULL flag at each of this object's places.
            let matches = unsafe {
                let value = |place: usize| item.value(place);
                predicates.iter().all(|predicate| self.answer(predicate, &value) == Truth::True)
            };
            Combination { frequency: item.frequency, independent_frequency: item.independent_frequency, matches }
        };
        extended_statistics::common_items(&self.0).iter().map(combination).collect()
    }

    /// SQL's answer for one combination.
    ///
    /// # Safety
    /// `value` gives the combination's value at each of this object's places.
    unsafe fn answer(self, predicate: &FilterTree, value: &impl Fn(usize) -> Option<Datum>) -> Truth {
        check_stack_depth();
        // SAFETY: the caller's promise.
        let answer = |part| unsafe { self.answer(part, value) };
        match predicate {
            // SAFETY: the value at the column's place is one of that column.
            FilterTree::Test(test) => unsafe {
                self.locate(&test.column).map_or(Truth::Unknown, |(place, _)| test.check.answer(value(place)))
            },
            FilterTree::And(parts) | FilterTree::Or(parts) => {
                let decisive = Truth::from(matches!(predicate, FilterTree::Or(_)));
                let mut otherwise = !decisive;
                for part in parts {
                    match answer(part) {
                        Truth::Unknown => otherwise = Truth::Unknown,
                        found if found == decisive => return decisive,
                        _ => {}
                    }
                }
                otherwise
            }
            FilterTree::Not(inner) => !answer(inner),
            FilterTree::Other(_) => Truth::Unknown,
        }
    }

    /// The dependencies among `columns`, by position in that list.
    pub fn dependencies(self, columns: &[&ColumnStatistics]) -> Vec<Dependency> {
        let read = |(numbers, degree)| {
            let mut from = self.positions(numbers, columns)?;
            Some(Dependency { to: from.pop()?, from, degree })
        };
        extended_statistics::dependencies(&self.0).filter_map(read).collect()
    }

    /// The counted groups among `columns`: their positions in that list, and their number of distinct combinations.
    pub fn distinct_counts(self, columns: &[&ColumnStatistics]) -> Vec<(Vec<usize>, f64)> {
        let read = |(numbers, count)| Some((self.positions(numbers, columns)?, count));
        extended_statistics::distinct_counts(&self.0).filter_map(read).collect()
    }
}
