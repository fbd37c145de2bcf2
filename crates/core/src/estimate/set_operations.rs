//! Set operations on sampled results.
//!
//! A union's rows are the groups among both samples. The other two follow from that: if A has 900 distinct rows, B has
//! 300 and their union 1,000, then 200 are in both and 700 only in A.

use super::group_sizes::GroupMember;
use super::groups::GroupTally;

/// The counts of groups are off by about this fraction, and so a difference of them is not trusted below it.
const COUNT_NOISE: f64 = 0.01;

/// A result whose sampled rows are grouped by a hash of all their values.
#[derive(Default)]
pub struct SetOperand {
    pub rows: f64,
    members: Vec<GroupMember>,
    /// The rows that no sample speaks for. They are taken to differ from all others.
    unknown: f64,
}

/// The distinct rows of two operands.
struct Overlap {
    ours: f64,
    theirs: f64,
    both: f64,
    /// How far off the counts may be, as a fraction of them.
    noise: f64,
}

impl SetOperand {
    pub fn sampled(members: Vec<GroupMember>, rows: f64) -> SetOperand {
        SetOperand { rows, members, unknown: 0.0 }
    }

    pub fn unknown(rows: f64) -> SetOperand {
        SetOperand { rows, members: Vec::new(), unknown: rows }
    }

    pub fn is_measured(&self) -> bool {
        !self.members.is_empty()
    }

    fn count(operands: &[&SetOperand]) -> f64 {
        let tally: GroupTally = operands.iter().flat_map(|operand| operand.members.iter().copied()).collect();
        let (rows, unknown) =
            operands.iter().fold((0.0, 0.0), |sums, operand| (sums.0 + operand.rows, sums.1 + operand.unknown));
        (tally.count().total() + unknown).min(rows)
    }

    /// `UNION ALL`.
    pub fn union_all(mut self, other: SetOperand) -> SetOperand {
        self.members.extend(other.members);
        SetOperand { rows: self.rows + other.rows, unknown: self.unknown + other.unknown, ..self }
    }

    pub fn distinct(self) -> SetOperand {
        SetOperand { rows: SetOperand::count(&[&self]), ..self }
    }

    /// `None` unless samples speak for all the rows of both.
    fn overlap(&self, other: &SetOperand) -> Option<Overlap> {
        if self.unknown + other.unknown != 0.0 {
            return None;
        }
        let (ours, theirs) = (SetOperand::count(&[self]), SetOperand::count(&[other]));
        let both = (ours + theirs - SetOperand::count(&[self, other])).max(0.0).min(ours.min(theirs));
        let is_exact = self.members.iter().chain(&other.members).all(|member| member.weight <= 1.0);
        Some(Overlap { ours, theirs, both, noise: if is_exact { 0.0 } else { COUNT_NOISE } })
    }

    /// `rows` of this operand's `distinct` rows.
    fn thinned(mut self, rows: f64, distinct: f64) -> SetOperand {
        for member in self.members.iter_mut() {
            member.count *= (rows / distinct.max(1.0)) as f32;
        }
        SetOperand { rows, ..self }
    }

    pub fn intersect(self, other: SetOperand) -> Option<SetOperand> {
        let Overlap { ours, theirs, both, noise } = self.overlap(&other)?;
        let smaller = ours.min(theirs);
        // The larger count's error may hide the whole of a small input.
        let rows = both.max((noise * ours.max(theirs)).min(smaller / 2.0));
        Some(if ours <= theirs { self } else { other }.thinned(rows, smaller))
    }

    pub fn except(self, other: SetOperand) -> Option<SetOperand> {
        let Overlap { ours, both, noise, .. } = self.overlap(&other)?;
        Some(self.thinned((ours - both).max(noise * ours), ours))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn whole(values: std::ops::Range<u64>) -> SetOperand {
        let members: Vec<_> =
            values.flat_map(|group| [GroupMember { group, row: 0, weight: 1.0, count: 1.0 }; 2]).collect();
        SetOperand::sampled(members.clone(), members.len() as f64)
    }

    #[test]
    fn whole_samples_give_exact_results() {
        assert_eq!(whole(0..900).union_all(whole(700..1000)).distinct().rows, 1000.0);
        assert_eq!(whole(0..900).intersect(whole(700..1000)).unwrap().rows, 200.0);
        assert_eq!(whole(0..900).except(whole(700..1000)).unwrap().rows, 700.0);
    }

    #[test]
    fn rows_without_a_sample_add_to_a_union_and_leave_the_others_open() {
        assert_eq!(whole(0..900).union_all(SetOperand::unknown(50.0)).distinct().rows, 950.0);
        assert!(whole(0..900).except(SetOperand::unknown(50.0)).is_none());
    }
}
