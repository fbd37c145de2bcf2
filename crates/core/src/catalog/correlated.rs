//! AND on columns that are not independent: lists of common combinations, and functional dependencies.
//!
//! Of 100 people 20 are under 18 and 40 have no licence. Independence finds 8 who are both. As nobody under 18 has a
//! licence there are 20, and either kind of statistics says so.

use super::clamp_fraction;
use crate::Selectivity;

/// One entry of a multi-column list of most common values.
#[derive(Clone, Copy, Debug)]
pub struct Combination {
    pub frequency: f64,
    /// What its frequency would be if the columns were independent.
    pub independent_frequency: f64,
    /// Whether the predicates hold for it.
    pub matches: bool,
}

/// Corrects the `independent` estimate: the listed combinations count as they are, and it stands only for the rest.
pub fn with_combinations(independent: Selectivity, combinations: impl IntoIterator<Item = Combination>) -> Selectivity {
    let mut matched = 0.0;
    let mut unlisted = 1.0;
    let mut unexplained = independent.get();
    for combination in combinations {
        unlisted -= combination.frequency;
        if combination.matches {
            matched += combination.frequency;
            unexplained -= combination.independent_frequency;
        }
    }
    Selectivity::clamped(matched + clamp_fraction(unexplained).min(clamp_fraction(unlisted)))
}

/// In `degree` of the rows, the columns `from` determine the column `to`. Columns are positions in a list.
#[derive(Clone, Debug)]
pub struct Dependency {
    pub from: Vec<usize>,
    pub to: usize,
    pub degree: f64,
}

/// The AND of one equality per column, given the selectivity of each alone.
pub fn with_dependencies(alone: &[Selectivity], mut dependencies: Vec<Dependency>) -> Selectivity {
    dependencies.sort_by(|a, b| b.degree.total_cmp(&a.degree).then(a.from.len().cmp(&b.from.len())));
    // A column is explained once, by columns not yet explained themselves, so that no cycle forms.
    let (mut explained, mut applied) = (vec![false; alone.len()], Vec::new());
    for dependency in &dependencies {
        if !explained[dependency.to] && dependency.from.iter().all(|&column| !explained[column]) {
            explained[dependency.to] = true;
            applied.push(dependency);
        }
    }
    let mut factors: Vec<f64> = alone.iter().map(|selectivity| selectivity.get()).collect();
    for dependency in applied.into_iter().rev() {
        let given: f64 = dependency.from.iter().map(|&column| factors[column]).product();
        let (own, degree) = (alone[dependency.to].get(), clamp_fraction(dependency.degree));
        let if_determined = if own < given { own / given } else { 1.0 };
        factors[dependency.to] = degree * if_determined + (1.0 - degree) * own;
    }
    Selectivity::clamped(factors.iter().product())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::{assert_near, logic};

    #[test]
    fn common_combinations_find_the_twenty_unlicensed_minors() {
        assert_near(logic::and(Selectivity::new(0.2), Selectivity::new(0.4)).get() * 100.0, 8.0, 1e-9);
        let people = [(0.2, 0.08, true), (0.2, 0.32, false), (0.6, 0.48, false)].map(
            |(frequency, independent_frequency, matches)| Combination { frequency, independent_frequency, matches },
        );
        assert_near(with_combinations(Selectivity::new(0.08), people).get() * 100.0, 20.0, 1e-9);
    }

    #[test]
    fn an_unlisted_combination_fits_in_what_the_list_leaves() {
        let listed = [Combination { frequency: 0.99, independent_frequency: 0.5, matches: false }];
        assert_near(with_combinations(Selectivity::new(0.2), listed).get(), 0.01, 1e-9);
    }

    fn dependency(from: usize, to: usize, degree: f64) -> Dependency {
        Dependency { from: vec![from], to, degree }
    }

    #[test]
    fn a_dependency_finds_the_twenty_unlicensed_minors() {
        assert_near(
            with_dependencies(&[0.2, 0.4].map(Selectivity::new), vec![dependency(0, 1, 1.0)]).get() * 100.0,
            20.0,
            1e-9,
        );
        assert_near(
            with_dependencies(&[0.2, 0.4].map(Selectivity::new), vec![dependency(0, 1, 0.5)]).get() * 100.0,
            14.0,
            1e-9,
        );
        assert_near(with_dependencies(&[0.2, 0.4].map(Selectivity::new), vec![]).get() * 100.0, 8.0, 1e-9);
    }

    #[test]
    fn columns_that_determine_each_other_count_once() {
        let both_ways = vec![dependency(0, 1, 1.0), dependency(1, 0, 1.0)];
        assert_near(with_dependencies(&[0.4, 0.1].map(Selectivity::new), both_ways).get(), 0.1, 1e-9);
    }
}
