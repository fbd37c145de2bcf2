//! What the equalities of one join amount to: measured on the samples where they can be, else from the catalog.

use super::Estimator;
use crate::estimate::matches::Side;
use crate::estimate::messages::{Messages, Pairs};
use crate::estimate::{Column, JoinQuestion, Sample, Sources, TableFacts};
use crate::graph::EdgeId;
use crate::relset::RelSet;
use smallvec::SmallVec;

/// The relative variance that a condition adds when only the catalog has judged it.
pub const CATALOG_DOUBT: f64 = 0.25;

/// The relative variance that it adds when it was measured on only a part of the tables that it joins.
const NEARBY_DOUBT: f64 = 0.1;

pub struct Effect {
    pub selectivity: f64,
    /// The inner join's size, if it was measured as a whole.
    pub rows: Option<f64>,
    /// The most rows that the samples could have missed, if they found none.
    ceiling: Option<f64>,
    /// Where the left and the right input meet, if samples cover all the equalities.
    pub meeting: Option<[Side; 2]>,
    pub doubt: f64,
    pub sources: Sources,
}

impl Estimator {
    /// The term of an edge that speaks for one side: one that is not behind a special join, with the fewest values.
    pub(super) fn speaker(&self, edge: EdgeId, side: RelSet, default: usize) -> Column {
        let graph = &self.messages.graph;
        let terms = &graph.edges[edge as usize].terms;
        let depth = |rels: RelSet| {
            graph
                .specials
                .iter()
                .filter(|join| join.written_right.overlaps(rels) && !side.is_subset(join.written_right))
                .count()
        };
        let candidates = terms.iter().enumerate().filter(|(_, term)| term.rels.is_subset(side));
        let best = if terms.len() > 2 {
            candidates.min_by_key(|(_, term)| (depth(term.rels), term.distinct as u64))
        } else {
            None
        };
        Column { edge, term: best.map_or(default, |(at, _)| at) }
    }

    fn rels_of(&self, column: Column) -> RelSet {
        self.messages.graph.edges[column.edge as usize].terms[column.term].rels
    }

    pub(super) fn sampled_rel(&self, column: Column) -> Option<usize> {
        self.rels_of(column)
            .only()
            .filter(|&rel| self.messages.equalities[rel].iter().any(|equality| equality.0 == column.edge))
    }

    fn catalog_selectivity(&mut self, pairs: Pairs) -> (f64, Sources) {
        let statistics = &mut self.messages.statistics;
        *self.selectivities.entry(pairs).or_insert_with_key(|pairs| statistics.selectivity(pairs))
    }

    /// The share of a key's rows that an earlier equality within `side` has kept by dropping its NULLs. The catalog's
    /// selectivity is for whole tables, and would drop them again.
    fn already_not_null(&mut self, side: RelSet, key: impl Iterator<Item = Column>) -> f64 {
        let Messages { graph, statistics, .. } = &mut self.messages;
        let was_joined = |column: &Column| {
            graph.edges[column.edge as usize].terms.iter().filter(|term| term.rels.is_subset(side)).nth(1).is_some()
        };
        1.0 - key.filter(was_joined).map(|column| statistics.null_fraction(column)).fold(0.0, f64::max)
    }

    /// Measures the first of `keys` that has samples on both sides, and removes the keys that this covers.
    fn measure_keys(&mut self, question: &JoinQuestion, keys: &mut Pairs, effect: &mut Effect) -> Option<()> {
        let (a, b) =
            keys.iter().find_map(|&(left, right)| Some((self.sampled_rel(left)?, self.sampled_rel(right)?)))?;
        let is_last = (question.left | question.right).len() == self.peers.len();
        let (left, right) = (self.around(a, question.left, is_last), self.around(b, question.right, is_last));
        let joined = self.measure(left | right);
        if joined.rows <= 0.0 && joined.doubt > 0.0 {
            // The samples have missed it. So it is small or new, but how large only the catalog can say.
            let weight = |rel: usize| {
                let TableFacts { all_rows, sample, .. } = &self.messages.tables[rel];
                let unseen =
                    |sample: &Sample| (1.0 / sample.weights.weights.len() as f64).max(1.0 - 1.0 / sample.growth);
                sample.as_deref().map_or(1.0, |sample| all_rows * unseen(sample))
            };
            effect.ceiling = ((left | right) == (question.left | question.right))
                .then(|| (left | right).iter().map(weight).fold(1.0, f64::max));
            effect.doubt += 1.0;
            return None;
        }
        if left == question.left && right == question.right {
            effect.rows = Some(joined.rows);
        } else {
            let pairs = self.measure(left).rows * self.measure(right).rows;
            effect.selectivity = (pairs > 0.0).then(|| joined.rows / pairs)?;
            effect.doubt += NEARBY_DOUBT;
        }
        let covers = |edge: EdgeId, side: RelSet| {
            side.iter().any(|rel| self.messages.equalities[rel].iter().any(|equality| equality.0 == edge))
        };
        keys.retain(|(column, _)| !(covers(column.edge, left) && covers(column.edge, right)));
        effect.meeting = keys.is_empty().then_some([(a, left), (b, right)]);
        effect.doubt += joined.doubt;
        effect.sources =
            (left | right).iter().fold(effect.sources, |all, rel| all | self.messages.tables[rel].estimate.sources);
        Some(())
    }

    /// The effect of the equalities in `keys`.
    pub(super) fn key_effect(&mut self, question: &JoinQuestion, mut keys: Pairs) -> Effect {
        let mut effect = Effect {
            selectivity: 1.0,
            rows: None,
            ceiling: None,
            meeting: None,
            doubt: 0.0,
            sources: Sources::default(),
        };
        self.measure_keys(question, &mut keys, &mut effect);
        // Equalities between the same two relations may be one composite key.
        keys.sort_by_key(|&(left, right)| (self.rels_of(left), self.rels_of(right)));
        let groups: SmallVec<[Pairs; 2]> = keys
            .chunk_by(|a, b| self.rels_of(a.0) == self.rels_of(b.0) && self.rels_of(a.1) == self.rels_of(b.1))
            .map(Pairs::from)
            .collect();
        for group in groups {
            let not_null = self.already_not_null(question.left, group.iter().map(|pair| pair.0))
                * self.already_not_null(question.right, group.iter().map(|pair| pair.1));
            let (selectivity, sources) = self.catalog_selectivity(group);
            let selectivity = (selectivity / not_null.max(f64::MIN_POSITIVE)).min(1.0);
            effect.selectivity *= selectivity;
            effect.rows = effect.rows.map(|rows| rows * selectivity);
            effect.doubt += CATALOG_DOUBT;
            effect.sources = effect.sources | sources;
        }
        if let Some(ceiling) = effect.ceiling {
            effect.rows = Some(
                ceiling.min(effect.selectivity * self.known(question.left).rows * self.known(question.right).rows),
            );
        }
        effect
    }
}
