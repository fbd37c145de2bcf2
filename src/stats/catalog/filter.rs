//! The fraction of a table's rows that its filters keep.
//!
//! The parts of an AND are used up in order of what is known about them: a unique key, common combinations,
//! dependencies, then independence. PostgreSQL estimates what our formulas do not cover.

use super::column::ColumnStatistics;
use super::extended::{ExtendedKind, StatisticsObject};
use super::predicate::{self, Check, ColumnTest, FilterTree, Truth};
use super::{keys, range};
use crate::pg::memory::check_stack_depth;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Clause, Rel, Root};
use crate::pg::statistics;
use cardinal_core::Selectivity;
use cardinal_core::catalog::{correlated, logic};

/// The selectivity of the AND of `clauses`, which are any of the restrictions of `rel`.
pub fn filter_selectivity(root: Root, rel: Rel, clauses: &[Clause]) -> Selectivity {
    let clauses = clauses.iter().map(|clause| clause.as_node());
    Selectivity::clamped(FilterEstimator { root, rel }.all_of(predicate::read_all(root, clauses)).get())
}

#[derive(Clone, Copy)]
struct FilterEstimator {
    root: Root,
    rel: Rel,
}

impl FilterEstimator {
    fn all_of(self, mut parts: Vec<FilterTree>) -> Selectivity {
        check_stack_depth();
        let ceiling = self.unique_key_ceiling(&parts);
        let mut kept = Selectivity::ALL;
        while let Some(covered) = self.take_combinations(&mut parts) {
            kept *= covered;
        }
        kept *= self.take_dependent(&mut parts);
        (kept * self.independent(parts)).min(ceiling)
    }

    /// Constants for all columns of a unique key leave one row at most.
    fn unique_key_ceiling(self, parts: &[FilterTree]) -> Selectivity {
        let fixed: Vec<&ColumnStatistics> = parts
            .iter()
            .filter_map(equality)
            .filter(|(_, constants)| *constants == 1)
            .map(|(test, _)| &test.column)
            .collect();
        if fixed.len() < 2 || keys::unique_keys(self.rel, &fixed).is_empty() {
            Selectivity::ALL
        } else {
            Selectivity::new(1.0 / self.rel.tuples.max(1.0))
        }
    }

    /// Removes and estimates the parts covered by the list of combinations that covers the most columns.
    fn take_combinations(self, parts: &mut Vec<FilterTree>) -> Option<Selectivity> {
        let columns = |list: StatisticsObject| {
            parts.iter().filter_map(|part| list.places(part)).fold(0, |a, b| a | b).count_ones()
        };
        let lists = StatisticsObject::of(self.root, self.rel, ExtendedKind::Combinations);
        let list = lists.max_by_key(|&list| columns(list)).filter(|&list| columns(list) >= 2)?;
        let covered: Vec<FilterTree> = parts.extract_if(.., |part| list.places(part).is_some()).collect();
        let combinations = list.combinations(&covered);
        let independent = covered.iter().map(|part| self.without_extended(part)).fold(Selectivity::ALL, logic::and);
        Some(correlated::with_combinations(independent, combinations))
    }

    /// Removes and estimates the equalities, if dependencies link any of them.
    fn take_dependent(self, parts: &mut Vec<FilterTree>) -> Selectivity {
        let columns: Vec<&ColumnStatistics> = parts.iter().filter_map(equality).map(|(test, _)| &test.column).collect();
        let objects =
            StatisticsObject::of(self.root, self.rel, ExtendedKind::Dependencies).filter(|_| columns.len() >= 2);
        let dependencies: Vec<_> = objects.flat_map(|object| object.dependencies(&columns)).collect();
        if dependencies.is_empty() {
            return Selectivity::ALL;
        }
        let equalities = parts.extract_if(.., |part| equality(part).is_some());
        correlated::with_dependencies(
            &equalities.map(|part| self.without_extended(&part)).collect::<Vec<_>>(),
            dependencies,
        )
    }

    fn independent(self, parts: Vec<FilterTree>) -> Selectivity {
        let mut kept = Selectivity::ALL;
        let mut others = Vec::new();
        for part in parts {
            match part {
                FilterTree::Other(clause) => others.push(clause),
                FilterTree::Or(arms) => {
                    kept *= arms.into_iter().map(|arm| self.arm(arm)).fold(Selectivity::NONE, logic::or)
                }
                part => kept *= self.without_extended(&part),
            }
        }
        logic::and(kept, self.by_postgres(&others))
    }

    /// One arm of an OR, where extended statistics may cover what they do not for the whole.
    fn arm(self, arm: FilterTree) -> Selectivity {
        self.all_of(if let FilterTree::And(parts) = arm { parts } else { vec![arm] })
    }

    fn without_extended(self, predicate: &FilterTree) -> Selectivity {
        check_stack_depth();
        match predicate {
            FilterTree::Test(test) => selectivity(test).unwrap_or_else(|| self.by_postgres(&test.clauses)),
            FilterTree::And(parts) => {
                parts.iter().map(|part| self.without_extended(part)).fold(Selectivity::ALL, logic::and)
            }
            FilterTree::Or(parts) => {
                parts.iter().map(|part| self.without_extended(part)).fold(Selectivity::NONE, logic::or)
            }
            FilterTree::Not(inner) => logic::not(self.without_extended(inner)),
            FilterTree::Other(clause) => self.by_postgres(&[*clause]),
        }
    }

    /// The clauses go together, so that PostgreSQL pairs the two ends of a range.
    fn by_postgres(self, clauses: &[Node]) -> Selectivity {
        if clauses.is_empty() {
            return Selectivity::ALL;
        }
        Selectivity::clamped(statistics::stock_filter_selectivity(self.root, clauses))
    }
}

/// The test of an `=` or `IN`, and its number of constants.
fn equality(predicate: &FilterTree) -> Option<(&ColumnTest, usize)> {
    match predicate {
        FilterTree::Test(test @ ColumnTest { check: Check::OneOf { constants, negated: false, .. }, .. }) => {
            Some((test, constants.len()))
        }
        _ => None,
    }
}

/// None if the statistics turn out not to fit the test.
fn selectivity(ColumnTest { column, check, .. }: &ColumnTest) -> Option<Selectivity> {
    let matching = |of_others| {
        // SAFETY: these are values of the tested column.
        let keeps = |at: usize| unsafe { check.answer(Some(column.common_values()[at])) } == Truth::True;
        column.distribution().matching(keeps, of_others)
    };
    Some(match check {
        Check::Null { negated: false } => Selectivity::new(column.nulls()),
        Check::Null { negated: true } => logic::not(Selectivity::new(column.nulls())),
        Check::Range(limits) => matching(range::within_limits(column, limits)?),
        Check::Prefix { prefix, .. } => matching(range::with_prefix(column, prefix)?),
        Check::OneOf { equals, constants, negated } => {
            let position = |&constant| {
                pgrx::check_for_interrupts!();
                // SAFETY: these are values of the tested column, and the constant stood opposite it.
                column.common_values().iter().position(|&value| unsafe { equals.holds(value, constant) })
            };
            let kept = if column.has_statistics() || column.is_unique() {
                column.distribution().one_of(constants.iter().map(position))
            } else {
                logic::default_in_list(constants.len())
            };
            if *negated { column.outline().complement(kept) } else { kept }
        }
    })
}
