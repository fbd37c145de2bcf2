//! Set operations on sampled results.
//!
//! A union's rows are the groups among both samples. The other two follow from that: if A has 900 distinct rows, B has
//! 300 and their union 1,000, then 200 are in both and 700 only in A.

use super::groups::Tally;
use super::imagined::Member;

/// The counts of groups are off by about this share, and so a difference of them is not trusted below it.
const COUNT_NOISE: f64 = 0.01;

/// A result whose sampled rows are grouped by a hash of all their values.
#[derive(Default)]
pub struct Bag {
    pub rows: f64,
    members: Vec<Member>,
    /// The rows that no sample speaks for. They are taken to differ from all others.
    unknown: f64,
}

impl Bag {
    pub fn sampled(members: Vec<Member>, rows: f64) -> Bag {
        Bag { rows, members, unknown: 0.0 }
    }

    pub fn unknown(rows: f64) -> Bag {
        Bag { rows, members: Vec::new(), unknown: rows }
    }

    pub fn is_measured(&self) -> bool {
        !self.members.is_empty()
    }

    fn count(bags: &[&Bag]) -> f64 {
        let tally: Tally = bags.iter().flat_map(|bag| bag.members.iter().copied()).collect();
        let (rows, unknown) = bags.iter().fold((0.0, 0.0), |sums, bag| (sums.0 + bag.rows, sums.1 + bag.unknown));
        (tally.count().total() + unknown).min(rows)
    }

    /// `UNION ALL`.
    pub fn and(mut self, other: Bag) -> Bag {
        self.members.extend(other.members);
        Bag { rows: self.rows + other.rows, unknown: self.unknown + other.unknown, ..self }
    }

    pub fn distinct(self) -> Bag {
        Bag { rows: Bag::count(&[&self]), ..self }
    }

    /// The distinct rows of this bag and of the other, those in both, and how far off that may be.
    fn overlap(&self, other: &Bag) -> Option<[f64; 4]> {
        (self.unknown + other.unknown == 0.0).then_some(())?;
        let (ours, theirs) = (Bag::count(&[self]), Bag::count(&[other]));
        let both = (ours + theirs - Bag::count(&[self, other])).max(0.0).min(ours.min(theirs));
        let is_exact = self.members.iter().chain(&other.members).all(|member| member.weight <= 1.0);
        Some([ours, theirs, both, if is_exact { 0.0 } else { COUNT_NOISE }])
    }

    /// `rows` of this bag's `distinct` rows.
    fn thinned(mut self, rows: f64, distinct: f64) -> Bag {
        self.members.iter_mut().for_each(|member| member.count *= (rows / distinct.max(1.0)) as f32);
        Bag { rows, ..self }
    }

    pub fn intersect(self, other: Bag) -> Option<Bag> {
        let [ours, theirs, both, noise] = self.overlap(&other)?;
        let smaller = ours.min(theirs);
        // The larger count's error may hide the whole of a small input.
        let rows = both.max((noise * ours.max(theirs)).min(smaller / 2.0));
        Some(if ours <= theirs { self } else { other }.thinned(rows, smaller))
    }

    pub fn except(self, other: Bag) -> Option<Bag> {
        let [ours, _, both, noise] = self.overlap(&other)?;
        Some(self.thinned((ours - both).max(noise * ours), ours))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn whole(values: std::ops::Range<u64>) -> Bag {
        let members: Vec<_> = values.flat_map(|group| [Member { group, row: 0, weight: 1.0, count: 1.0 }; 2]).collect();
        Bag::sampled(members.clone(), members.len() as f64)
    }

    #[test]
    fn whole_samples_give_exact_results() {
        assert_eq!(whole(0..900).and(whole(700..1000)).distinct().rows, 1000.0);
        assert_eq!(whole(0..900).intersect(whole(700..1000)).unwrap().rows, 200.0);
        assert_eq!(whole(0..900).except(whole(700..1000)).unwrap().rows, 700.0);
    }

    #[test]
    fn rows_without_a_sample_add_to_a_union_and_leave_the_others_open() {
        assert_eq!(whole(0..900).and(Bag::unknown(50.0)).distinct().rows, 950.0);
        assert!(whole(0..900).except(Bag::unknown(50.0)).is_none());
    }
}
