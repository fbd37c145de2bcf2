//! Predicates on one column, whose rows are NULLs, listed common values, or *others*.
//!
//! With 676 distinct values, of which 10 common ones fill 0.03033 of the rows, each other value has
//! (1 - 0.03033) / (676 - 10) = 0.0014559 of them.

use super::clamp_fraction;
use crate::{Rows, Selectivity};

/// The number of distinct values that `pg_statistic.stadistinct` stands for: a negative figure is a fraction of the
/// rows, and zero means unknown.
pub fn distinct_values(n_distinct: f64, rows: Rows) -> Option<f64> {
    let count = if n_distinct < 0.0 { -n_distinct * rows.get() } else { n_distinct };
    (count > 0.0 && count.is_finite()).then(|| count.round().max(1.0))
}

/// How a column's rows are spread over its values.
#[derive(Clone, Copy, Debug)]
pub struct Distribution<'a> {
    /// The fraction of rows that are NULL.
    pub nulls: f64,
    /// Distinct values other than NULL.
    pub distinct: f64,
    /// The fraction of rows that each most common value has.
    pub common: &'a [f32],
}

impl Distribution<'_> {
    pub fn not_null(&self) -> Selectivity {
        Selectivity::clamped(1.0 - self.nulls)
    }

    /// The fraction of rows with a common value for whose position `keeps` holds.
    pub fn common_fraction(&self, mut keeps: impl FnMut(usize) -> bool) -> f64 {
        clamp_fraction((0..self.common.len()).filter(|&at| keeps(at)).map(|at| f64::from(self.common[at])).sum())
    }

    /// The fraction of rows that are neither NULL nor common. The histogram describes these.
    pub fn other_fraction(&self) -> f64 {
        clamp_fraction(self.not_null().get() - self.common_fraction(|_| true))
    }

    /// How many values are not common; at least one, so that it can divide.
    pub fn other_values(&self) -> f64 {
        (self.distinct - self.common.len() as f64).max(1.0)
    }

    /// `x IN (...)`, or `x = c` for one constant. Each is given as its position among the common values, if it has one.
    pub fn one_of(&self, constants: impl IntoIterator<Item = Option<usize>>) -> Selectivity {
        let (mut listed, mut others) = (vec![false; self.common.len()], 0.0);
        for constant in constants {
            match constant {
                Some(at) => listed[at] = true,
                None => others += 1.0,
            }
        }
        // A value that missed the list is no more frequent than the last one that made it.
        let rarest = self.common.last().map_or(1.0, |&frequency| f64::from(frequency));
        let each = (self.other_fraction() / self.other_values()).min(rarest);
        Selectivity::clamped(self.common_fraction(|at| listed[at]) + (others * each).min(self.other_fraction()))
    }

    /// The opposite of a predicate that keeps `kept`. NULLs pass neither.
    pub fn complement(&self, kept: Selectivity) -> Selectivity {
        Selectivity::clamped(self.not_null().get() - kept.get())
    }

    /// A predicate that holds for the common values that `keeps` names, and for `of_others` of the other rows.
    pub fn matching(&self, keeps: impl FnMut(usize) -> bool, of_others: Selectivity) -> Selectivity {
        Selectivity::clamped(self.common_fraction(keeps) + clamp_fraction(of_others.get()) * self.other_fraction())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::assert_near;

    #[test]
    fn a_common_value_has_its_frequency() {
        let column = Distribution { nulls: 0.0, distinct: 5.0, common: &[0.4, 0.227979] };
        assert_near(column.one_of([Some(1)]).get(), 0.227979, 1e-7);
    }

    #[test]
    fn other_values_share_the_rest_evenly() {
        let column = Distribution { nulls: 0.0, distinct: 676.0, common: &[0.003033; 10] };
        assert_near(column.one_of([None]).get(), 0.0014559, 1e-7);
    }

    #[test]
    fn a_negative_n_distinct_is_a_fraction_of_the_rows() {
        assert_eq!(distinct_values(-0.25, Rows::new(1000.0)), Some(250.0));
        assert_eq!(distinct_values(676.0, Rows::new(1000.0)), Some(676.0));
        assert_eq!([0.0, f64::NAN, -1.0].map(|figure| distinct_values(figure, Rows::ZERO)), [None; 3]);
    }

    #[test]
    fn a_list_counts_a_common_value_once_and_never_exceeds_the_column() {
        let column = Distribution { nulls: 0.25, distinct: 3.0, common: &[0.5] };
        assert_eq!(column.one_of([Some(0), Some(0), None]).get(), 0.625);
        assert_eq!(column.one_of([None; 9]).get(), 0.25);
    }

    #[test]
    fn nulls_pass_neither_a_predicate_nor_its_opposite() {
        let column = Distribution { nulls: 0.25, distinct: 3.0, common: &[0.5] };
        assert_eq!(column.complement(Selectivity::new(0.5)).get(), 0.25);
        let all_null = Distribution { nulls: 1.0, distinct: 0.0, common: &[] };
        let kept = [
            all_null.one_of([None]),
            all_null.complement(Selectivity::NONE),
            all_null.matching(|_| true, Selectivity::ALL),
        ];
        assert_eq!(kept, [Selectivity::NONE; 3]);
    }

    #[test]
    fn a_range_adds_the_common_values_inside_to_its_part_of_the_histogram() {
        let column = Distribution { nulls: 0.125, distinct: 100.0, common: &[0.25, 0.125] };
        assert_eq!(column.matching(|at| at == 1, Selectivity::new(0.5)).get(), 0.125 + 0.5 * 0.5);
    }
}
