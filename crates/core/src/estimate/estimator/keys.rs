//! What the equalities of one join amount to: measured on the samples where they can be, else from the catalog.

use super::Estimator;
use crate::estimate::matches::JoinInput;
use crate::estimate::messages::{CATALOG_VARIANCE, Messages, Pairs};
use crate::estimate::{JoinQuestion, Sample, Sources, TableFacts, TermRef};
use crate::graph::{Edge, EdgeId};
use crate::relset::RelSet;
use crate::{Rows, Selectivity};
use smallvec::SmallVec;

/// The relative variance that a condition adds when it was measured on only a part of the tables that it joins.
const NEARBY_VARIANCE: f64 = 0.1;
/// What it adds when the samples hold none of the join's rows: as much as a count of one row has.
const MISSED_VARIANCE: f64 = 1.0;

pub struct KeyEffect {
    pub selectivity: Selectivity,
    /// The inner join's size, if it was measured as a whole.
    pub rows: Option<Rows>,
    /// The most rows that the samples could have missed, if they found none.
    ceiling: Option<Rows>,
    /// Where the left and the right input meet, if samples cover all the equalities.
    pub meeting: Option<[JoinInput; 2]>,
    pub variance: f64,
    pub sources: Sources,
}

impl Estimator {
    /// The term of an edge that speaks for one side: one that is not behind a special join, with the fewest values.
    pub(super) fn representative_term(&self, edge: EdgeId, side: RelSet, default: usize) -> TermRef {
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
        TermRef { edge, term: best.map_or(default, |(at, _)| at) }
    }

    fn rels_of(&self, column: TermRef) -> RelSet {
        self.messages.graph.edges[column.edge as usize].terms[column.term].rels
    }

    pub(super) fn sampled_rel(&self, column: TermRef) -> Option<usize> {
        self.rels_of(column).only().filter(|&rel| self.messages.has_equality(rel, column.edge))
    }

    fn catalog_selectivity(&mut self, pairs: Pairs) -> (Selectivity, Sources) {
        let statistics = &mut self.messages.statistics;
        *self.selectivities.entry(pairs).or_insert_with_key(|pairs| statistics.selectivity(pairs))
    }

    fn modelled_selectivity(&mut self, question: &JoinQuestion, pairs: &Pairs) -> Option<Selectivity> {
        let [(left, right)] = pairs[..] else { return None };
        let side = |column: TermRef, side: RelSet| self.rels_of(column).only().map(|rel| (rel, side & self.peers[rel]));
        let sides = [side(left, question.left)?, side(right, question.right)?];
        self.messages.statistics.modelled_selectivity(left.edge, sides)
    }

    /// The selectivity of the equalities between two relations, where no samples cover them.
    fn unsampled_selectivity(&mut self, question: &JoinQuestion, pairs: Pairs) -> (Selectivity, Sources) {
        if let Some(selectivity) = self.modelled_selectivity(question, &pairs) {
            return (selectivity, Sources::MODEL);
        }
        let not_null = self.already_not_null(question.left, pairs.iter().map(|pair| pair.0))
            * self.already_not_null(question.right, pairs.iter().map(|pair| pair.1));
        let (selectivity, sources) = self.catalog_selectivity(pairs);
        (Selectivity::new(selectivity.get() / not_null.max(f64::MIN_POSITIVE)).min(Selectivity::ALL), sources)
    }

    /// The fraction of a key's rows that an earlier equality within `side` has kept by dropping its NULLs. The
    /// catalog's selectivity is for whole tables, and would drop them again.
    fn already_not_null(&mut self, side: RelSet, key: impl Iterator<Item = TermRef>) -> f64 {
        let Messages { graph, statistics, .. } = &mut self.messages;
        let was_joined = |column: &TermRef| {
            graph.edges[column.edge as usize].terms.iter().filter(|term| term.rels.is_subset(side)).nth(1).is_some()
        };
        1.0 - key.filter(was_joined).map(|column| statistics.null_fraction(column).get()).fold(0.0, f64::max)
    }

    /// What the other conditions between a side's tables leave of its rows. The samples are joined by equalities alone.
    fn kept_by_filters(&mut self, side: RelSet) -> f64 {
        let is_filter = |edge: &Edge| (edge.terms.is_empty() || !edge.hashable) && edge.rels.is_subset(side);
        if side.len() < 2 || !self.messages.graph.edges.iter().any(is_filter) {
            return 1.0;
        }
        (self.known(side).rows / self.measure(side).rows.max(Rows::ONE)).min(1.0)
    }

    /// Measures the first of `keys` that has samples on both sides, and removes the keys that this covers.
    fn measure_keys(&mut self, question: &JoinQuestion, keys: &mut Pairs, effect: &mut KeyEffect) {
        let sampled = keys.iter().find_map(|&(left, right)| Some((self.sampled_rel(left)?, self.sampled_rel(right)?)));
        let Some((a, b)) = sampled else { return };
        let is_last = (question.left | question.right).len() == self.peers.len();
        let (left, right) = (self.around(a, question.left, is_last), self.around(b, question.right, is_last));
        let joined = self.measure(left | right);
        if joined.rows <= Rows::ZERO && joined.variance > 0.0 {
            // The samples have missed it. So it is small or new, but how large only the catalog can say.
            let weight = |rel: usize| {
                let TableFacts { all_rows, sample, .. } = &self.messages.tables[rel];
                let unseen =
                    |sample: &Sample| (1.0 / sample.weights.weights.len() as f64).max(1.0 - 1.0 / sample.growth);
                sample.as_deref().map_or(Rows::ONE, |sample| *all_rows * unseen(sample))
            };
            if (left | right) == (question.left | question.right) {
                effect.ceiling = Some((left | right).iter().map(weight).fold(Rows::ONE, Rows::max));
            }
            effect.variance += MISSED_VARIANCE;
            return;
        }
        if left == question.left && right == question.right {
            effect.rows = Some(joined.rows * self.kept_by_filters(left) * self.kept_by_filters(right));
        } else {
            let pairs = self.measure(left).rows.cross(self.measure(right).rows);
            if pairs > Rows::ZERO {
                effect.selectivity = Selectivity::new(joined.rows / pairs);
            } else {
                return;
            }
            effect.variance += NEARBY_VARIANCE;
        }
        let covers = |edge: EdgeId, side: RelSet| side.iter().any(|rel| self.messages.has_equality(rel, edge));
        keys.retain(|(column, _)| !(covers(column.edge, left) && covers(column.edge, right)));
        effect.meeting =
            keys.is_empty().then_some([JoinInput { key_rel: a, rels: left }, JoinInput { key_rel: b, rels: right }]);
        effect.variance += joined.variance;
        effect.sources =
            (left | right).iter().fold(effect.sources, |all, rel| all | self.messages.tables[rel].estimate.sources);
    }

    /// The effect of the equalities in `keys`.
    pub(super) fn key_effect(&mut self, question: &JoinQuestion, mut keys: Pairs) -> KeyEffect {
        let mut effect = KeyEffect {
            selectivity: Selectivity::ALL,
            rows: None,
            ceiling: None,
            meeting: None,
            variance: 0.0,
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
            let (selectivity, sources) = self.unsampled_selectivity(question, group);
            effect.selectivity *= selectivity;
            effect.rows = effect.rows.map(|rows| rows * selectivity);
            effect.variance += CATALOG_VARIANCE;
            effect.sources |= sources;
        }
        if let Some(ceiling) = effect.ceiling {
            let (left, right) = (self.known(question.left).rows, self.known(question.right).rows);
            let independent = (left * effect.selectivity).cross(right);
            // Without the keys' counts, a row that the samples missed may well have had many partners.
            let has_counts = (question.left | question.right).iter().all(|rel| !self.messages.tables[rel].hides_rows);
            let ceiling = if has_counts { ceiling } else { Rows::new((ceiling.get() * independent.get()).sqrt()) };
            effect.rows = Some(ceiling.min(independent));
        }
        effect
    }
}
