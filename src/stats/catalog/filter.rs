//! The share of a table's rows that its filters keep.
//!
//! The parts of an AND are used up in order of what is known about them: a unique key, common combinations,
//! dependencies, then independence. PostgreSQL estimates what our formulas do not cover.

use super::column::Column;
use super::extended::{Kind, Statistics};
use super::predicate::{self, Check, Predicate, Test};
use super::{keys, range};
use crate::pg::nodes::{Node, Ptr, list_of};
use cardinal_core::Selectivity;
use cardinal_core::catalog::{correlated, logic};
use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo, RestrictInfo};

/// The selectivity of the AND of `clauses`, which are any of the restrictions of `rel`.
pub fn filter_selectivity(root: Ptr<PlannerInfo>, rel: Ptr<RelOptInfo>, clauses: &[Ptr<RestrictInfo>]) -> f64 {
    // SAFETY: a RestrictInfo is a node.
    let clauses = clauses.iter().filter_map(|clause| unsafe { Node::new(clause.raw().cast()) });
    Selectivity::clamped(Table { root, rel }.all_of(predicate::read_all(root, clauses)).get()).get()
}

#[derive(Clone, Copy)]
struct Table {
    root: Ptr<PlannerInfo>,
    rel: Ptr<RelOptInfo>,
}

impl Table {
    fn all_of(self, mut parts: Vec<Predicate>) -> Selectivity {
        crate::pg::memory::check_stack_depth();
        let ceiling = Selectivity::new(self.unique_key_ceiling(&parts));
        let mut kept = Selectivity::ALL;
        while let Some(covered) = self.take_combinations(&mut parts) {
            kept *= covered;
        }
        kept *= self.take_dependent(&mut parts);
        (kept * self.independent(parts)).min(ceiling)
    }

    /// Constants for all columns of a unique key leave one row at most.
    fn unique_key_ceiling(self, parts: &[Predicate]) -> f64 {
        let fixed: Vec<&Column> = parts
            .iter()
            .filter_map(equality)
            .filter(|(_, constants)| *constants == 1)
            .map(|(test, _)| &test.column)
            .collect();
        if fixed.len() < 2 || keys::unique_keys(self.rel, &fixed).is_empty() {
            1.0
        } else {
            1.0 / self.rel.tuples.max(1.0)
        }
    }

    /// Removes and estimates the parts covered by the list of combinations that covers the most columns.
    fn take_combinations(self, parts: &mut Vec<Predicate>) -> Option<Selectivity> {
        let columns =
            |list: Statistics| parts.iter().filter_map(|part| list.places(part)).fold(0, |a, b| a | b).count_ones();
        let lists = Statistics::of(self.root, self.rel, Kind::Combinations);
        let list = lists.max_by_key(|&list| columns(list)).filter(|&list| columns(list) >= 2)?;
        let covered: Vec<Predicate> = parts.extract_if(.., |part| list.places(part).is_some()).collect();
        let combinations = list.combinations(&covered);
        let independent = covered.iter().map(|part| self.without_extended(part)).fold(Selectivity::ALL, logic::and);
        Some(correlated::with_combinations(independent, combinations))
    }

    /// Removes and estimates the equalities, if dependencies link any of them.
    fn take_dependent(self, parts: &mut Vec<Predicate>) -> Selectivity {
        let columns: Vec<&Column> = parts.iter().filter_map(equality).map(|(test, _)| &test.column).collect();
        let objects = Statistics::of(self.root, self.rel, Kind::Dependencies).filter(|_| columns.len() >= 2);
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

    fn independent(self, parts: Vec<Predicate>) -> Selectivity {
        let (mut kept, mut others) = (Selectivity::ALL, Vec::new());
        for part in parts {
            match part {
                Predicate::Other(clause) => others.push(clause),
                Predicate::Or(arms) => {
                    kept *= arms.into_iter().map(|arm| self.arm(arm)).fold(Selectivity::NONE, logic::or)
                }
                part => kept *= self.without_extended(&part),
            }
        }
        logic::and(kept, self.by_postgres(&others))
    }

    /// One arm of an OR, where extended statistics may cover what they do not for the whole.
    fn arm(self, arm: Predicate) -> Selectivity {
        self.all_of(if let Predicate::And(parts) = arm { parts } else { vec![arm] })
    }

    fn without_extended(self, predicate: &Predicate) -> Selectivity {
        crate::pg::memory::check_stack_depth();
        match predicate {
            Predicate::Test(test) => selectivity(test).unwrap_or_else(|| self.by_postgres(&test.clauses)),
            Predicate::And(parts) => {
                parts.iter().map(|part| self.without_extended(part)).fold(Selectivity::ALL, logic::and)
            }
            Predicate::Or(parts) => {
                parts.iter().map(|part| self.without_extended(part)).fold(Selectivity::NONE, logic::or)
            }
            Predicate::Not(inner) => logic::not(self.without_extended(inner)),
            Predicate::Other(clause) => self.by_postgres(&[*clause]),
        }
    }

    /// The clauses go together, so that PostgreSQL pairs the two ends of a range.
    fn by_postgres(self, clauses: &[Node]) -> Selectivity {
        if clauses.is_empty() {
            return Selectivity::ALL;
        }
        let (list, inner) = (list_of(clauses.iter().copied()), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: these are the arguments with which the planner itself sizes a table.
        Selectivity::clamped(unsafe {
            pg_sys::clauselist_selectivity(self.root.raw(), list, 0, inner, std::ptr::null_mut())
        })
    }
}

/// The test of an `=` or `IN`, and its number of constants.
fn equality(predicate: &Predicate) -> Option<(&Test, usize)> {
    match predicate {
        Predicate::Test(test @ Test { check: Check::OneOf { constants, negated: false, .. }, .. }) => {
            Some((test, constants.len()))
        }
        _ => None,
    }
}

/// None if the statistics turn out not to fit the test.
fn selectivity(Test { column, check, .. }: &Test) -> Option<Selectivity> {
    let matching = |of_others| {
        // SAFETY: these are values of the tested column.
        let keeps = |at: usize| unsafe { check.answer(Some(column.common_values()[at])) } == Some(true);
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
