//! Predicates on one column, whose rows are NULLs, listed common values, or *others*.
//!
//! With 676 distinct values, of which 10 common ones fill 0.03033 of the rows, each other value has
//! (1 - 0.03033) / (676 - 10) = 0.0014559 of them.

use super::share;

/// The number of distinct values that `pg_statistic.stadistinct` stands for: a negative figure is a share of the rows,
/// and zero means unknown.
pub fn distinct_values(n_distinct: f64, rows: f64) -> Option<f64> {
    let count = if n_distinct < 0.0 { -n_distinct * rows } else { n_distinct };
    (count > 0.0 && count.is_finite()).then(|| count.round().max(1.0))
}

/// How a column's rows are spread over its values.
#[derive(Clone, Copy, Debug)]
pub struct Distribution<'a> {
    /// The share of rows that are NULL.
    pub nulls: f64,
    /// Distinct values other than NULL.
    pub distinct: f64,
    /// The share of rows that each most common value has.
    pub common: &'a [f32],
}

impl Distribution<'_> {
    pub fn not_null(&self) -> f64 {
        share(1.0 - self.nulls)
    }

    /// The share of rows with a common value for whose position `keeps` holds.
    pub fn common_share(&self, mut keeps: impl FnMut(usize) -> bool) -> f64 {
        share((0..self.common.len()).filter(|&at| keeps(at)).map(|at| f64::from(self.common[at])).sum())
    }

    /// The share of rows that are neither NULL nor common. The histogram describes these.
    pub fn other_share(&self) -> f64 {
        share(self.not_null() - self.common_share(|_| true))
    }

    /// How many values are not common; at least one, so that it can divide.
    pub fn other_values(&self) -> f64 {
        (self.distinct - self.common.len() as f64).max(1.0)
    }

    /// `x IN (...)`, or `x = c` for one constant. Each is given as its position among the common values, if it has one.
    pub fn one_of(&self, constants: impl IntoIterator<Item = Option<usize>>) -> f64 {
        let (mut listed, mut others) = (vec![false; self.common.len()], 0.0);
        for constant in constants {
            match constant {
                Some(at) => listed[at] = true,
                None => others += 1.0,
            }
        }
        // A value that missed the list is no more frequent than the last one that made it.
        let rarest = self.common.last().map_or(1.0, |&frequency| f64::from(frequency));
        let each = (self.other_share() / self.other_values()).min(rarest);
        share(self.common_share(|at| listed[at]) + (others * each).min(self.other_share()))
    }

    /// The opposite of a predicate that keeps `kept`. NULLs pass neither.
    pub fn complement(&self, kept: f64) -> f64 {
        share(self.not_null() - kept)
    }

    /// A predicate that holds for the common values that `keeps` names, and for `of_others` of the other rows.
    pub fn matching(&self, keeps: impl FnMut(usize) -> bool, of_others: f64) -> f64 {
        share(self.common_share(keeps) + share(of_others) * self.other_share())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::assert_near;

    #[test]
    fn a_common_value_has_its_frequency() {
        let column = Distribution { nulls: 0.0, distinct: 5.0, common: &[0.4, 0.227979] };
        assert_near(column.one_of([Some(1)]), 0.227979, 1e-7);
    }

    #[test]
    fn other_values_share_the_rest_evenly() {
        let column = Distribution { nulls: 0.0, distinct: 676.0, common: &[0.003033; 10] };
        assert_near(column.one_of([None]), 0.0014559, 1e-7);
    }

    #[test]
    fn a_negative_n_distinct_is_a_share_of_the_rows() {
        assert_eq!(distinct_values(-0.25, 1000.0), Some(250.0));
        assert_eq!(distinct_values(676.0, 1000.0), Some(676.0));
        assert_eq!([0.0, f64::NAN, -1.0].map(|figure| distinct_values(figure, 0.0)), [None; 3]);
    }

    #[test]
    fn a_list_counts_a_common_value_once_and_never_exceeds_the_column() {
        let column = Distribution { nulls: 0.25, distinct: 3.0, common: &[0.5] };
        assert_eq!(column.one_of([Some(0), Some(0), None]), 0.625);
        assert_eq!(column.one_of([None; 9]), 0.25);
    }

    #[test]
    fn nulls_pass_neither_a_predicate_nor_its_opposite() {
        let column = Distribution { nulls: 0.25, distinct: 3.0, common: &[0.5] };
        assert_eq!(column.complement(0.5), 0.25);
        let all_null = Distribution { nulls: 1.0, distinct: 0.0, common: &[] };
        assert_eq!([all_null.one_of([None]), all_null.complement(0.0), all_null.matching(|_| true, 1.0)], [0.0; 3]);
    }

    #[test]
    fn a_range_adds_the_common_values_inside_to_its_part_of_the_histogram() {
        let column = Distribution { nulls: 0.125, distinct: 100.0, common: &[0.25, 0.125] };
        assert_eq!(column.matching(|at| at == 1, 0.5), 0.125 + 0.5 * 0.5);
    }
}
