//! The search among the forms of a query. What a form is, and what it costs, is the caller's to say.
//!
//! From the cheapest form so far, each rule is tried at all its sites together and then at each alone. A form that is
//! cheaper becomes the new start. The search ends when none is, or when planning another would take too large a part of
//! what the best one takes to run.

use strum::{EnumIter, EnumString, IntoEnumIterator, IntoStaticStr};

/// In the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
pub enum Rule {
    KeysetBound,
    DropForeignKeyJoin,
    DropLeftJoin,
    NotInToAntiJoin,
    SubqueryToJoin,
    OrToUnion,
    JoinToSemiJoin,
    RangeThroughJoin,
    GroupBeforeJoin,
    SemiJoinReduction,
    DropGrouping,
    CountDistinctAlone,
    GroupOnShards,
    PushJoinKeys,
    InlineCte,
    MergeScans,
    LimitBeforeLookup,
    LimitBeforeJoin,
    InListToJoin,
    DropGroupKeys,
    EvaluateOnce,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rules(pub u32);

impl Rules {
    pub fn with(self, rule: Rule) -> Rules {
        Rules(self.0 | 1 << rule as u32)
    }

    pub fn contains(self, rule: Rule) -> bool {
        self.with(rule) == self
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn names(self) -> Vec<&'static str> {
        Rule::iter().filter(|&rule| self.contains(rule)).map(Into::into).collect()
    }

    /// Reads names that are separated by commas. The error is the first that no rule has.
    pub fn parse(list: &str) -> Result<Rules, &str> {
        let mut names = list.split(',').map(str::trim).filter(|name| !name.is_empty());
        names.try_fold(Rules::default(), |rules, name| name.parse().map(|rule| rules.with(rule)).map_err(|_| name))
    }
}

/// Two plans whose costs are within this ratio finish in either order, so a form must win by more.
const WINNING_RATIO: f64 = 1.4;

/// A grouping changes only the rows that the same joins get, so most errors of the two costs cancel.
const GROUPING_WINNING_RATIO: f64 = 1.1;

/// A grouping has won its own search before it is planned. It is so many times likelier to pay than another form.
const GROUPING_ODDS: f64 = 4.0;

/// One step on the way there must save this fraction.
const LEAST_STEP: f64 = 0.05;

/// Planning other forms may take this fraction of what the best one so far takes to run.
const FRACTION_OF_QUERY: f64 = 0.05;

const MAX_FORMS: usize = 16;

/// Where a rule is applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sites {
    All,
    Nth(usize),
}

pub trait Forms {
    type Form: Copy;

    /// At how many places the rule applies.
    fn count_sites(&mut self, form: Self::Form, rule: Rule) -> usize;
    fn apply(&mut self, form: Self::Form, rule: Rule, sites: Sites) -> Self::Form;
    fn is_same(&self, a: Self::Form, b: Self::Form) -> bool;
    /// `None` if the form cannot be used.
    fn cost(&mut self, form: Self::Form) -> Option<f64>;
}

/// Whether a query of that cost is worth planning once more, after `forms` other times.
pub fn can_afford(cost: f64, planning_cost: f64, forms: usize) -> bool {
    forms < MAX_FORMS && (forms + 1) as f64 * planning_cost <= FRACTION_OF_QUERY * cost
}

/// The form to run. Planning one takes `planning_cost`.
pub fn best<F: Forms>(forms: &mut F, rules: &[Rule], original: F::Form, cost: f64, planning_cost: f64) -> F::Form {
    let (mut best, mut best_cost) = (original, cost);
    let mut memo: Vec<F::Form> = Vec::new();
    let mut is_only_grouped = true;
    'search: loop {
        for &rule in rules {
            let is_grouping = rule == Rule::GroupBeforeJoin;
            let planning_cost = if is_grouping { planning_cost / GROUPING_ODDS } else { planning_cost };
            if !can_afford(best_cost, planning_cost, memo.len()) {
                continue;
            }
            let count = forms.count_sites(best, rule);
            for sites in (count > 1).then_some(Sites::All).into_iter().chain((0..count).map(Sites::Nth)) {
                if !can_afford(best_cost, planning_cost, memo.len()) {
                    break;
                }
                let form = forms.apply(best, rule, sites);
                if memo.iter().any(|&known| forms.is_same(known, form)) {
                    continue;
                }
                memo.push(form);
                if let Some(cost) = forms.cost(form).filter(|&cost| cost < (1.0 - LEAST_STEP) * best_cost) {
                    (best, best_cost) = (form, cost);
                    is_only_grouped &= is_grouping;
                    continue 'search;
                }
            }
        }
        break;
    }
    let ratio = if is_only_grouped { GROUPING_WINNING_RATIO } else { WINNING_RATIO };
    if best_cost * ratio < cost { best } else { original }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A form is the set of the sites that have been rewritten, and each multiplies the cost by its factor.
    struct Factors {
        factors: Vec<f64>,
        costed: Vec<u32>,
    }

    impl Factors {
        fn open_sites(&self, form: u32) -> Vec<u32> {
            (0..self.factors.len()).map(|at| 1 << at).filter(|site| form & site == 0).collect()
        }
    }

    impl Forms for Factors {
        type Form = u32;

        fn count_sites(&mut self, form: u32, _: Rule) -> usize {
            self.open_sites(form).len()
        }

        fn apply(&mut self, form: u32, _: Rule, sites: Sites) -> u32 {
            match sites {
                Sites::All => form | self.open_sites(form).iter().sum::<u32>(),
                Sites::Nth(at) => form | self.open_sites(form)[at],
            }
        }

        fn is_same(&self, a: u32, b: u32) -> bool {
            a == b
        }

        fn cost(&mut self, form: u32) -> Option<f64> {
            self.costed.push(form);
            let factors = self.factors.iter().enumerate().filter(|(at, _)| form >> at & 1 == 1);
            Some(factors.fold(1e6, |cost, (_, factor)| cost * factor))
        }
    }

    fn search(factors: &[f64], planning_cost: f64) -> (u32, Vec<u32>) {
        search_by(Rule::OrToUnion, factors, planning_cost)
    }

    fn search_by(rule: Rule, factors: &[f64], planning_cost: f64) -> (u32, Vec<u32>) {
        let mut forms = Factors { factors: factors.into(), costed: Vec::new() };
        (best(&mut forms, &[rule], 0, 1e6, planning_cost), forms.costed)
    }

    #[test]
    fn sites_that_gain_are_combined_and_no_form_is_costed_twice() {
        assert_eq!(search(&[0.6, 9.0, 0.6], 1.0), (0b101, vec![0b111, 0b001, 0b011, 0b101]));
    }

    #[test]
    fn a_narrow_win_leaves_the_original() {
        assert_eq!(search(&[0.8], 1.0), (0, vec![1]));
    }

    #[test]
    fn a_grouping_needs_a_narrower_win_and_a_smaller_budget() {
        assert_eq!(search_by(Rule::GroupBeforeJoin, &[0.8], 60_000.0), (1, vec![1]));
        assert_eq!(search_by(Rule::GroupBeforeJoin, &[0.93], 1.0), (0, vec![1]));
    }

    #[test]
    fn the_budget_follows_the_best_cost_so_far() {
        assert_eq!(search(&[0.01], 60_000.0), (0, vec![]));
        assert_eq!(search(&[0.01, 1000.0, 0.5], 20_000.0), (0b001, vec![0b111, 0b001]));
    }

    #[test]
    fn a_list_of_rules_is_read_in_any_case_and_an_unknown_name_is_returned() {
        assert_eq!(Rules::parse(" Or_To_Union,,keyset_bound ").unwrap().names(), ["keyset_bound", "or_to_union"]);
        assert_eq!(Rules::parse("or_to_union, nope"), Err("nope"));
    }
}
