//! The rows of one join of any kind, with the most that it can have and its variance.
//!
//! If 100 left rows make 240 pairs and 20 of them find no match, an inner join has 240 rows, a left join 260, a semi
//! join 80 and an anti join 20.

use super::keys::KeyEffect;
use super::{Estimator, MAX_SPREAD};
use crate::estimate::matches::{Residual, any_passes};
use crate::estimate::messages::{CATALOG_VARIANCE, Pairs};
use crate::estimate::{Estimate, Estimates, JoinQuestion, Sources, TermRef, distinct_left};
use crate::graph::{EdgeId, JoinKind, Role};
use crate::relset::RelSet;

/// A table may have changed since its degrees were counted, so a bound allows this many times the greatest.
const DEGREE_HEADROOM: f64 = 2.0;
/// A join's error and its inputs' come largely from the same sampled rows, so only this part of the smaller adds.
const INDEPENDENT_VARIANCE: f64 = 0.25;
/// An anti join's few survivors are easily missed, so its pessimistic value has this much more of its left input.
const MISSED_SURVIVORS: Selectivity = Selectivity::new(0.02);
use crate::estimate::{FEWEST_MATCHES, PESSIMISM, STALE_ROWS, spread_of};
use crate::{Rows, Selectivity, Verdict};
use smallvec::SmallVec;

/// A join's conditions, by their part in it.
#[derive(Default)]
struct Conditions {
    keys: Pairs,
    /// The others that decide what matches, and the fraction of pairs that pass them all.
    filters: SmallVec<[EdgeId; 2]>,
    selectivity: Selectivity,
    sources: Sources,
    /// Those that filter an outer join's result.
    later: SmallVec<[EdgeId; 2]>,
}

/// A join's rows by how they came about, before the conditions on an outer join's result.
#[derive(Default)]
struct RowsByMatch {
    matched: Rows,
    left_unmatched: Rows,
    right_unmatched: Rows,
}

fn relative_variance(estimate: &Estimate) -> f64 {
    (estimate.spread().ln() / PESSIMISM).powi(2)
}

impl Estimator {
    /// The fraction of one side's rows whose key the other side can have at all.
    fn contained_fraction(&self, keys: impl Iterator<Item = (TermRef, TermRef)>, other_rows: Rows) -> f64 {
        let term = |column: TermRef| &self.messages.graph.edges[column.edge as usize].terms[column.term];
        let fraction = |(ours, theirs): (TermRef, TermRef)| {
            let all_rows = term(theirs).rels.only().map_or(other_rows, |rel| self.table_rows(rel));
            distinct_left(term(theirs).distinct, all_rows, other_rows) / term(ours).distinct.max(1.0)
        };
        keys.map(fraction).fold(1.0, f64::min)
    }

    /// The most rows of `side` that one key can match.
    fn max_degree(&mut self, side: RelSet, keys: impl Iterator<Item = (TermRef, TermRef)> + Clone) -> f64 {
        let bound = self.known(side).bound.get();
        let Some(rel) = side.only() else { return bound };
        if keys.clone().any(|(ours, _)| self.messages.graph.edges[ours.edge as usize].terms[ours.term].unique) {
            return 1.0;
        }
        let other = keys.clone().find_map(|(ours, theirs)| self.sampled_rel(ours).and(self.sampled_rel(theirs)));
        let Some(key_pair) = other.and_then(|other| self.messages.key_pair(&self.messages.pairs(other, rel))) else {
            return bound;
        };
        let growth = self.messages.sample(rel).map_or(1.0, |sample| sample.growth.max(1.0));
        bound.min(DEGREE_HEADROOM * key_pair.child.key().max_degree * growth)
    }

    fn filter_selectivity(&mut self, edge: EdgeId) -> (Selectivity, Sources) {
        let by_server = (self.messages.graph.edges[edge as usize].selectivity, Sources::POSTGRES);
        self.messages.statistics.filter_selectivity(edge).unwrap_or(by_server)
    }

    fn sort_conditions(&mut self, question: &JoinQuestion) -> Conditions {
        let is_outer = matches!(question.kind, JoinKind::Left | JoinKind::Full | JoinKind::Anti);
        let mut sorted = Conditions { selectivity: Selectivity::ALL, ..Conditions::default() };
        for &(id, role) in question.conditions {
            match role {
                _ if is_outer && self.messages.graph.edges[id as usize].after_join => sorted.later.push(id),
                Role::Key(a, b) => sorted.keys.push((
                    self.representative_term(id, question.left, a),
                    self.representative_term(id, question.right, b),
                )),
                Role::Filter => {
                    let (selectivity, sources) = self.filter_selectivity(id);
                    sorted.selectivity *= selectivity;
                    sorted.sources |= sources;
                    sorted.filters.push(id);
                }
            }
        }
        sorted
    }

    /// The rows of the left input, or with `side` 1 of the right, that match nothing.
    fn unmatched(
        &mut self,
        inputs: [RelSet; 2],
        side: usize,
        on: &Conditions,
        effect: &KeyEffect,
        key_pairs: Rows,
    ) -> Rows {
        let (ours, theirs) = (self.known(inputs[side]).rows, self.known(inputs[1 - side]).rows);
        let passing = on.selectivity.get();
        let statistics = &mut self.messages.statistics;
        if on.keys.is_empty() {
            // Under `a.x < b.x` some rows have many partners and others none, which no average shows.
            let with_partner = on.filters.iter().find_map(|&id| statistics.fraction_with_partner(id, inputs[side]));
            let if_independent = Selectivity::new((1.0 - passing.min(1.0)).powf(theirs.get()));
            return ours * if_independent.max(with_partner.unwrap_or(Selectivity::ALL).complement());
        }
        let residual =
            Residual { passing, excludes_itself: on.filters.iter().any(|&id| statistics.excludes_itself(id)) };
        let measured = effect.meeting.and_then(|at| {
            let matched = self.messages.matched_fraction(at[side], at[1 - side], residual)?;
            // The samples may cover only a part of the other input, of whose rows the rest keeps few.
            let is_whole = at[1 - side].rels == inputs[1 - side];
            Some(if is_whole { matched } else { matched.min(key_pairs / ours.max(Rows::ONE)) })
        });
        let matched = measured.unwrap_or_else(|| {
            let keys = on.keys.iter().map(|&(left, right)| if side == 0 { (left, right) } else { (right, left) });
            let by_key = self.contained_fraction(keys, theirs).min(key_pairs / ours);
            by_key * any_passes(passing, key_pairs / (ours * by_key).max(Rows::new(FEWEST_MATCHES)))
        });
        ours * (1.0 - matched)
    }

    /// What the conditions on an outer join's result leave of its rows.
    fn rows_after_join(&mut self, question: &JoinQuestion, later: &[EdgeId], mut rows: RowsByMatch) -> Rows {
        for &id in later {
            let edge = &self.messages.graph.edges[id as usize];
            let known = match edge.on_null_extended {
                Verdict::Passes => Some(Selectivity::ALL),
                Verdict::Fails => Some(Selectivity::NONE),
                Verdict::Unknown => None,
            };
            let is_equality = !edge.terms.is_empty();
            let on_match = if is_equality || rows.matched == Rows::ZERO {
                edge.selectivity
            } else {
                self.filter_selectivity(id).0
            };
            rows.matched *= on_match;
            for (nullable, unmatched) in
                [(question.right, &mut rows.left_unmatched), (question.left, &mut rows.right_unmatched)]
            {
                if *unmatched > Rows::ZERO {
                    let measured = self.messages.statistics.null_extended_selectivity(id, nullable);
                    *unmatched *= measured.or(known).unwrap_or(on_match);
                }
            }
        }
        rows.matched + rows.left_unmatched + rows.right_unmatched
    }

    /// No estimate is under one row, but what runs once for each row of another table may return less on average.
    fn unrounded(&self, set: RelSet, rows: Rows) -> Rows {
        if rows > Rows::ONE {
            return rows;
        }
        match set.only() {
            Some(rel) => self.messages.tables[rel].rows_per_call,
            None => self.rows_per_call.get(&set).copied().unwrap_or(rows),
        }
    }

    fn rows_by_match(&mut self, question: &JoinQuestion, on: &Conditions, effect: &KeyEffect) -> RowsByMatch {
        let (left, right) = (self.known(question.left).rows, self.known(question.right).rows);
        let all_pairs = self.unrounded(question.left, left).cross(self.unrounded(question.right, right));
        let mut key_pairs = effect.rows.unwrap_or(all_pairs * effect.selectivity);
        let edges = &self.messages.graph.edges;
        let is_unique = |side: RelSet, key: TermRef| side.len() == 1 && edges[key.edge as usize].terms[key.term].unique;
        let is_right_unique = on.keys.iter().any(|&(_, key)| is_unique(question.right, key));
        if is_right_unique {
            key_pairs = key_pairs.min(left);
        }
        if on.keys.iter().any(|&(key, _)| is_unique(question.left, key)) {
            key_pairs = key_pairs.min(right);
        }
        let pairs = key_pairs * on.selectivity;
        let mut unmatched = |side: usize| self.unmatched([question.left, question.right], side, on, effect, key_pairs);
        let none = RowsByMatch::default();
        match question.kind {
            JoinKind::Inner => RowsByMatch { matched: pairs, ..none },
            JoinKind::Semi if !question.complete => RowsByMatch { matched: pairs.min(left.cross(right)), ..none },
            JoinKind::Semi => RowsByMatch { matched: left - unmatched(0), ..none },
            JoinKind::Anti => RowsByMatch { left_unmatched: unmatched(0), ..none },
            JoinKind::Left => {
                let left_unmatched = unmatched(0);
                let most = (left - left_unmatched).cross(if is_right_unique { Rows::ONE } else { right });
                RowsByMatch { matched: pairs.min(most).max(left - left_unmatched), left_unmatched, ..none }
            }
            JoinKind::Full => {
                let (left_unmatched, right_unmatched) = (unmatched(0), unmatched(1));
                let matched = pairs.max(left - left_unmatched).max(right - right_unmatched);
                RowsByMatch { matched, left_unmatched, right_unmatched }
            }
        }
    }

    pub(super) fn estimate_join(&mut self, question: &JoinQuestion) -> Estimate {
        let (left, right) = (self.known(question.left), self.known(question.right));
        let on = self.sort_conditions(question);
        let effect = self.key_effect(question, on.keys.clone());
        let by_match = self.rows_by_match(question, &on, &effect);
        let rows = self.rows_after_join(question, &on.later, by_match);
        let (set, relations) = (question.left | question.right, &self.messages.graph.relations);
        if rows < Rows::ONE && set.iter().any(|rel| !relations[rel].lateral.is_subset(set)) {
            self.rows_per_call.insert(set, rows);
        }
        let flipped = on.keys.iter().map(|&(a, b)| (b, a));
        let bound = match question.kind {
            JoinKind::Semi | JoinKind::Anti if question.complete => left.bound,
            JoinKind::Inner => (left.bound * self.max_degree(question.right, flipped))
                .min(right.bound * self.max_degree(question.left, on.keys.iter().copied())),
            JoinKind::Full => left.bound.cross(right.bound) + left.bound + right.bound,
            _ => left.bound * self.max_degree(question.right, flipped).max(1.0),
        };
        let inherited =
            if effect.rows.is_some() { 0.0 } else { relative_variance(&left).max(relative_variance(&right)) };
        let filter_variance = CATALOG_VARIANCE * on.filters.len() as f64;
        let spread = spread_of(
            effect.variance.max(inherited) + filter_variance + INDEPENDENT_VARIANCE * effect.variance.min(inherited),
        )
        .min(MAX_SPREAD);
        let mut estimate =
            Estimate::new(rows, spread, bound, left.sources | right.sources | effect.sources | on.sources);

        let slack = if question.kind == JoinKind::Anti { left.rows * MISSED_SURVIVORS } else { Rows::ZERO };
        estimate.high = (estimate.high + STALE_ROWS + slack).min(estimate.bound);
        estimate
    }
}
