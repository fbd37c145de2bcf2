//! The join graph: one query block's relations, the conditions between them, and the joins that are not inner.
//!
//! An [`Edge`] is a hyperedge. `a.x = b.x AND b.x = c.x` is one edge with three terms, any two of which may be
//! compared; `a.x + b.x < c.x` is one edge that needs all three relations.

use crate::relset::RelSet;
use crate::{Selectivity, Verdict};

/// An edge's place in [`Graph::edges`].
pub type EdgeId = u32;

/// Expressions that are known to be equal sort alike, and share one of these.
pub type SortClass = u32;

#[derive(Clone, Debug, Default)]
pub struct Graph {
    pub relations: Vec<Relation>,
    pub edges: Vec<Edge>,
    pub specials: Vec<SpecialJoin>,
    /// For each output expression that must be computed below an outer join, the relations that it is computed at.
    pub placeholders: Vec<RelSet>,
    /// Sets of relations that are compared with one constant. No condition is left between them, but joining them
    /// is no cross product.
    pub affinities: Vec<RelSet>,
}

#[derive(Clone, Debug, Default)]
pub struct Relation {
    /// Bytes per row of the columns that the query's output needs.
    pub output_width: f64,
    /// The relations that this one refers to laterally, directly or not.
    pub lateral: RelSet,
    pub direct_lateral: RelSet,
}

/// One side of an equality.
#[derive(Clone, Debug)]
pub struct Term {
    pub rels: RelSet,
    pub sort_class: SortClass,
    /// Distinct values before any filter.
    pub distinct: f64,
    /// Whether no two rows of its relation have the same value.
    pub unique: bool,
    /// The work of computing it, in simple operators.
    pub operators: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Edge {
    /// Every relation that the edge mentions or has to wait for.
    pub rels: RelSet,
    /// The expressions that are equal; none if the condition is no equality.
    pub terms: Vec<Term>,
    /// Whether any two terms may be compared on their own. Otherwise the edge waits for all of `rels`.
    pub transitive: bool,
    pub hashable: bool,
    pub mergeable: bool,
    /// The work of one evaluation, in simple operators.
    pub operators: f64,
    /// The fraction of row pairs that pass, where the terms do not tell.
    pub selectivity: Selectivity,
    /// Bytes per row that a relation carries until the edge is done with.
    pub width: f64,
    /// Whether it filters an outer join's result, rather than deciding what matches.
    pub after_join: bool,
    /// Whether it holds on a row that an outer join has null-extended.
    pub on_null_extended: Verdict,
}

/// What an edge does in one join.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Compares a term of the first input with one of the second.
    Key(usize, usize),
    Filter,
}

impl Edge {
    /// The edge's role when two disjoint sets that both touch it are joined, unless it has to wait.
    #[inline]
    pub fn role(&self, first: RelSet, second: RelSet) -> Option<Role> {
        let both = first | second;
        if !self.transitive && !self.rels.is_subset(both) {
            return None;
        }
        let within = |side: RelSet| self.terms.iter().position(|term| term.rels.is_subset(side));
        if let (Some(a), Some(b)) = (within(first), within(second)) {
            return Some(Role::Key(a, b));
        }
        let completes =
            |term: &Term| term.rels.is_subset(both) && term.rels.overlaps(first) && term.rels.overlaps(second);
        let compared = || self.terms.iter().filter(|term| term.rels.is_subset(both)).count() > 1;
        let is_filter = !self.transitive || (self.terms.iter().any(completes) && compared());
        is_filter.then_some(Role::Filter)
    }

    /// The term that belongs to one relation alone.
    pub fn term_of(&self, rel: usize) -> Option<usize> {
        self.terms.iter().position(|term| term.rels == RelSet::single(rel))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

/// A join that is not inner, with the limits that it sets on reordering.
#[derive(Clone, Debug)]
pub struct SpecialJoin {
    pub kind: JoinKind,
    /// What each input must hold at least.
    pub min_left: RelSet,
    pub min_right: RelSet,
    /// What each input holds as the query is written.
    pub written_left: RelSet,
    pub written_right: RelSet,
    /// Whether the condition fails when the left input's columns are NULL.
    pub strict_left: bool,
    /// Whether a semi join may run as an inner join once its right input has no duplicates.
    pub can_deduplicate: bool,
}

impl Graph {
    /// Per relation, the edges that touch it, ascending.
    pub fn edges_by_relation(&self) -> Vec<Vec<EdgeId>> {
        let mut lists = vec![Vec::new(); self.relations.len()];
        for (id, edge) in self.edges.iter().enumerate() {
            for rel in edge.rels.iter() {
                lists[rel].push(id as EdgeId);
            }
        }
        lists
    }

    /// The edges that take effect when two sets are joined.
    pub fn conditions(&self, first: RelSet, second: RelSet) -> Vec<(EdgeId, Role)> {
        let between =
            self.edges.iter().zip(0..).filter(|(edge, _)| edge.rels.overlaps(first) && edge.rels.overlaps(second));
        between.filter_map(|(edge, id)| Some((id, edge.role(first, second)?))).collect()
    }

    /// Whether the edges form a ring that is more than several conditions between the same relations.
    pub fn has_cycle(&self) -> bool {
        // Drop each relation that only one edge has, and each edge that lies within another, until neither is left.
        let mut edges: Vec<RelSet> = self.edges.iter().map(|edge| edge.rels).collect();
        loop {
            let (_, shared) = edges
                .iter()
                .fold((RelSet::EMPTY, RelSet::EMPTY), |(seen, twice), &edge| (seen | edge, twice | (seen & edge)));
            for edge in edges.iter_mut() {
                *edge = *edge & shared;
            }
            match (0..edges.len()).find(|&a| (0..edges.len()).any(|b| a != b && edges[a].is_subset(edges[b]))) {
                Some(covered) => edges.swap_remove(covered),
                None => return edges.len() > 1,
            };
        }
    }

    /// Per relation, those that it may be joined to without a needless cross product.
    ///
    /// Beyond the conditions, the inputs of a special join are tied together: they have to meet even if no
    /// condition links them.
    pub fn neighbours(&self) -> Vec<RelSet> {
        let mut neighbours = vec![RelSet::EMPTY; self.relations.len()];
        let tie = |neighbours: &mut [RelSet], set: RelSet| {
            for rel in set.iter() {
                neighbours[rel] |= set.without(rel);
            }
        };
        for set in self.edges.iter().map(|edge| edge.rels).chain(self.affinities.iter().copied()) {
            tie(&mut neighbours, set);
        }
        for (rel, relation) in self.relations.iter().enumerate() {
            for other in relation.direct_lateral.iter() {
                tie(&mut neighbours, RelSet::single(rel).with(other));
            }
        }
        let inputs =
            self.specials.iter().flat_map(|join| [join.min_left, join.min_right, join.min_left | join.min_right]);
        for set in inputs.chain(self.placeholders.iter().copied()) {
            let parts: Vec<RelSet> = components(set, |rel| neighbours[rel]).collect();
            if parts.len() > 1 {
                for part in parts {
                    for rel in part.iter() {
                        neighbours[rel] |= set - part;
                    }
                }
            }
        }
        neighbours
    }
}

/// The members of `within` that can be reached from `start`.
pub fn reachable(start: usize, within: RelSet, neighbours: impl Fn(usize) -> RelSet) -> RelSet {
    let (mut found, mut fresh) = (RelSet::single(start), RelSet::single(start));
    while !fresh.is_empty() && found != within {
        fresh = (fresh.iter().map(&neighbours).collect::<RelSet>() & within) - found;
        found |= fresh;
    }
    found
}

/// The connected parts of a set.
pub fn components(mut set: RelSet, neighbours: impl Fn(usize) -> RelSet) -> impl Iterator<Item = RelSet> {
    std::iter::from_fn(move || {
        let part = reachable(set.first()?, set, &neighbours);
        set = set - part;
        Some(part)
    })
}
