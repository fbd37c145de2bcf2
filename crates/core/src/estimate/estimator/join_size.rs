//! The rows of one join of any kind, with the most that it can have and the doubt about it.

use super::keys::{CATALOG_DOUBT, Effect};
use super::{Estimator, MAX_SPREAD};
use crate::estimate::matches::{Further, any_passes};
use crate::estimate::messages::Pairs;
use crate::estimate::{Column, Estimate, Estimates, JoinQuestion, Sources, distinct_left};
use crate::graph::{EdgeId, JoinKind, Role};
use crate::relset::RelSet;
use smallvec::SmallVec;

/// A join's conditions, by their part in it.
#[derive(Default)]
struct Conditions {
    keys: Pairs,
    /// The others that decide what matches, and the share of pairs that pass them all.
    filters: SmallVec<[EdgeId; 2]>,
    selectivity: f64,
    sources: Sources,
    /// Those that filter an outer join's result.
    later: SmallVec<[EdgeId; 2]>,
}

fn spread_of(doubt: f64) -> f64 {
    (2.0 * doubt.sqrt()).exp().min(MAX_SPREAD)
}

fn doubt_of(estimate: &Estimate) -> f64 {
    (estimate.spread().ln() / 2.0).powi(2)
}

impl Estimator {
    /// The share of one side's rows whose key the other side can have at all.
    fn contained_share(&self, keys: impl Iterator<Item = (Column, Column)>, other_rows: f64) -> f64 {
        let term = |column: Column| &self.messages.graph.edges[column.edge as usize].terms[column.term];
        let share = |(ours, theirs): (Column, Column)| {
            let all_rows = term(theirs).rels.only().map_or(other_rows, |rel| self.table_rows(rel));
            distinct_left(term(theirs).distinct, all_rows, other_rows) / term(ours).distinct.max(1.0)
        };
        keys.map(share).fold(1.0, f64::min)
    }

    /// The most rows of `side` that one key can match.
    fn max_degree(&mut self, side: RelSet, keys: impl Iterator<Item = (Column, Column)> + Clone) -> f64 {
        let bound = self.known(side).bound;
        let Some(rel) = side.only() else { return bound };
        if keys.clone().any(|(ours, _)| self.messages.graph.edges[ours.edge as usize].terms[ours.term].unique) {
            return 1.0;
        }
        let other = keys.clone().find_map(|(ours, theirs)| self.sampled_rel(ours).and(self.sampled_rel(theirs)));
        let link = other.and_then(|other| self.messages.link(&self.messages.pairs(other, rel)));
        // A table may have changed since its degrees were counted, so the bound leaves room.
        link.map_or(bound, |link| {
            bound.min(
                2.0 * link.1.key().max_degree * self.messages.sample(rel).map_or(1.0, |sample| sample.growth.max(1.0)),
            )
        })
    }

    fn filter_selectivity(&mut self, edge: EdgeId) -> (f64, Sources) {
        let by_server = (self.messages.graph.edges[edge as usize].selectivity, Sources::POSTGRES);
        self.messages.statistics.filter_selectivity(edge).unwrap_or(by_server)
    }

    fn sort_conditions(&mut self, question: &JoinQuestion) -> Conditions {
        let is_outer = matches!(question.kind, JoinKind::Left | JoinKind::Full | JoinKind::Anti);
        let mut sorted = Conditions { selectivity: 1.0, ..Conditions::default() };
        for &(id, role) in question.conditions {
            match role {
                _ if is_outer && self.messages.graph.edges[id as usize].after_join => sorted.later.push(id),
                Role::Key(a, b) => {
                    sorted.keys.push((self.speaker(id, question.left, a), self.speaker(id, question.right, b)))
                }
                Role::Filter => {
                    let (selectivity, sources) = self.filter_selectivity(id);
                    (sorted.selectivity, sorted.sources) = (sorted.selectivity * selectivity, sorted.sources | sources);
                    sorted.filters.push(id);
                }
            }
        }
        sorted
    }

    /// The rows of the left input, or with `side` 1 of the right, that match nothing.
    fn unmatched(&mut self, inputs: [RelSet; 2], side: usize, on: &Conditions, effect: &Effect, key_pairs: f64) -> f64 {
        let (ours, theirs, passing) =
            (self.known(inputs[side]).rows, self.known(inputs[1 - side]).rows, on.selectivity);
        let statistics = &mut self.messages.statistics;
        if on.keys.is_empty() {
            // Under `a.x < b.x` some rows have many partners and others none, which no average shows.
            let with_partner = on.filters.iter().find_map(|&id| statistics.share_with_partner(id, inputs[side]));
            return ours * (1.0 - passing.min(1.0)).powf(theirs).max(1.0 - with_partner.unwrap_or(1.0));
        }
        let further = Further { passing, excludes_itself: on.filters.iter().any(|&id| statistics.excludes_itself(id)) };
        let measured = effect.meeting.and_then(|at| self.messages.matched_share(at[side], at[1 - side], further));
        let matched = measured.unwrap_or_else(|| {
            let keys = on.keys.iter().map(|&(left, right)| if side == 0 { (left, right) } else { (right, left) });
            let by_key = self.contained_share(keys, theirs).min(key_pairs / ours);
            by_key * any_passes(passing, key_pairs / (ours * by_key).max(1e-12))
        });
        ours * (1.0 - matched)
    }

    /// What the conditions on an outer join's result leave of its `matched` rows, and of those in which the right
    /// input and the left are `padded` with NULLs.
    fn left_after(&mut self, later: &[EdgeId], mut matched: f64, mut padded: [(RelSet, f64); 2]) -> f64 {
        for &id in later {
            let is_equality = !self.messages.graph.edges[id as usize].terms.is_empty();
            let edge_share = self.messages.graph.edges[id as usize].selectivity;
            let on_match = if is_equality || matched == 0.0 { edge_share } else { self.filter_selectivity(id).0 };
            matched *= on_match;
            for (side, rows) in padded.iter_mut().filter(|(_, rows)| *rows > 0.0) {
                let known = self.messages.graph.edges[id as usize].holds_on_padding.map(f64::from);
                *rows *= self.messages.statistics.share_on_padding(id, *side).or(known).unwrap_or(on_match);
            }
        }
        matched + padded[0].1 + padded[1].1
    }

    /// No estimate is under one row, but what runs once for each row of another table may return less on average.
    fn unrounded(&self, set: RelSet, rows: f64) -> f64 {
        match set.only() {
            _ if rows > 1.0 => rows,
            Some(rel) => self.messages.tables[rel].fraction,
            None => self.fractions.get(&set).copied().unwrap_or(rows),
        }
    }

    pub(super) fn estimate_join(&mut self, question: &JoinQuestion) -> Estimate {
        let (left, right) = (self.known(question.left), self.known(question.right));
        let on = self.sort_conditions(question);
        let effect = self.key_effect(question, on.keys.clone());
        let all_pairs = self.unrounded(question.left, left.rows) * self.unrounded(question.right, right.rows);
        let key_pairs = effect.rows.unwrap_or(all_pairs * effect.selectivity);
        let pairs = key_pairs * on.selectivity;
        let mut alone = |side: usize| self.unmatched([question.left, question.right], side, &on, &effect, key_pairs);
        let (matched, left_alone, right_alone) = match question.kind {
            JoinKind::Inner => (pairs, 0.0, 0.0),
            JoinKind::Semi if !question.complete => (pairs.min(left.rows * right.rows), 0.0, 0.0),
            JoinKind::Semi => (left.rows - alone(0), 0.0, 0.0),
            JoinKind::Anti => (0.0, alone(0), 0.0),
            JoinKind::Left => {
                let alone = alone(0);
                (pairs.max(left.rows - alone), alone, 0.0)
            }
            JoinKind::Full => {
                let alone = (alone(0), alone(1));
                (pairs.max(left.rows - alone.0).max(right.rows - alone.1), alone.0, alone.1)
            }
        };
        let rows = self.left_after(&on.later, matched, [(question.right, left_alone), (question.left, right_alone)]);
        let (set, relations) = (question.left | question.right, &self.messages.graph.relations);
        if rows < 1.0 && set.iter().any(|rel| !relations[rel].lateral.is_subset(set)) {
            self.fractions.insert(set, rows);
        }
        let flipped = on.keys.iter().map(|&(a, b)| (b, a));
        let bound = match question.kind {
            JoinKind::Semi | JoinKind::Anti if question.complete => left.bound,
            JoinKind::Inner => (left.bound * self.max_degree(question.right, flipped))
                .min(right.bound * self.max_degree(question.left, on.keys.iter().copied())),
            JoinKind::Full => left.bound * right.bound + left.bound + right.bound,
            _ => left.bound * self.max_degree(question.right, flipped).max(1.0),
        };
        let inherited = if effect.rows.is_some() { 0.0 } else { doubt_of(&left).max(doubt_of(&right)) };
        let filter_doubt = CATALOG_DOUBT * on.filters.len() as f64;
        let spread = spread_of(effect.doubt.max(inherited) + filter_doubt + 0.25 * effect.doubt.min(inherited));
        let mut estimate =
            Estimate::new(rows, spread, bound, left.sources | right.sources | effect.sources | on.sources);
        // Even exact counts are of the past, and an anti join's few survivors are easily missed.
        let slack = if question.kind == JoinKind::Anti { 0.02 * left.rows } else { 0.0 };
        estimate.high = (estimate.high + 2.0 + slack).min(estimate.bound);
        estimate
    }
}
