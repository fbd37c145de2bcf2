//! Which pairs of sets may be joined, and by what kind of join.
//!
//! The rules are the server's, stated on plain sets. It checks the winning tree again when it builds the paths, so a
//! mistake here can cost a plan but not a result.

use crate::graph::{Graph, JoinKind, SpecialJoin};
use crate::relset::RelSet;

/// A legal join of two sets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Legal {
    pub kind: JoinKind,
    /// Whether the second set is the join's left input.
    pub swapped: bool,
    /// Whether it can run as a join of `kind`, and whether as an inner join on the right input's distinct rows.
    pub direct: bool,
    pub deduplicated: bool,
}

const INNER: Legal = Legal { kind: JoinKind::Inner, swapped: false, direct: true, deduplicated: false };

/// Whether a special join has no say in the join of `a` and `b`: it lies elsewhere, above or below.
fn is_aside(join: &SpecialJoin, a: RelSet, b: RelSet) -> bool {
    let done_in = |side: RelSet| {
        (join.min_left | join.min_right).is_subset(side)
            || (join.kind == JoinKind::Semi && join.written_right.is_subset(side) && join.written_right != side)
    };
    !join.min_right.overlaps(a | b) || (a | b).is_subset(join.min_right) || done_in(a) || done_in(b)
}

/// How joining `a` and `b` carries out a special join, if it does.
fn carries_out(join: &SpecialJoin, a: RelSet, b: RelSet) -> Option<Legal> {
    let as_inputs = |left: RelSet, right: RelSet, swapped: bool| Legal {
        kind: join.kind,
        swapped,
        direct: join.min_left.is_subset(left) && join.min_right.is_subset(right),
        deduplicated: join.can_deduplicate && join.written_right == right,
    };
    let ways = [as_inputs(a, b, false), as_inputs(b, a, true)];
    ways.into_iter().find(|way| way.direct).or_else(|| ways.into_iter().find(|way| way.deduplicated))
}

pub fn lateral_needs(graph: &Graph, set: RelSet) -> RelSet {
    set.iter().map(|rel| graph.relations[rel].lateral).collect::<RelSet>() - set
}

/// Whether a loop over `outer` would have to pass a placeholder that it can compute only in part.
pub fn splits_placeholder(graph: &Graph, outer: RelSet, parameters: RelSet) -> bool {
    graph.placeholders.iter().any(|&at| at.is_subset(parameters) && at.overlaps(outer) && !at.is_subset(outer))
}

fn lateral_allows(graph: &Graph, a: RelSet, b: RelSet, legal: Legal) -> bool {
    let (needs_a, needs_b) = (lateral_needs(graph, a), lateral_needs(graph, b));
    let can_loop = |outer: RelSet, inner: RelSet, needs: RelSet, swapped: bool| {
        (legal.kind == JoinKind::Inner || (legal.swapped == swapped && legal.direct && legal.kind != JoinKind::Full))
            && inner.iter().any(|rel| graph.relations[rel].direct_lateral.overlaps(outer))
            && !splits_placeholder(graph, outer, needs)
    };
    let ordered = match (needs_b.overlaps(a), needs_a.overlaps(b)) {
        (true, true) => false,
        (true, false) => can_loop(a, b, needs_b, false),
        (false, true) => can_loop(b, a, needs_a, true),
        (false, false) => true,
    };
    // What the result still needs must not be bound to come after it, on the right of some outer join.
    let needs = (needs_a | needs_b) - a - b;
    let mut later = a | b;
    while let Some(join) = graph.specials.iter().find(|join| {
        !needs.is_empty()
            && join.kind != JoinKind::Full
            && join.min_left.overlaps(later)
            && !join.min_right.is_subset(later)
    }) {
        later |= join.min_right;
    }
    ordered && !later.overlaps(needs)
}

pub fn check(graph: &Graph, a: RelSet, b: RelSet, has_lateral: bool) -> Option<Legal> {
    let mut found: Option<(&SpecialJoin, Legal)> = None;
    let mut moves_into_right_input = false;
    for join in graph.specials.iter().filter(|join| !is_aside(join, a, b)) {
        if let Some(legal) = carries_out(join, a, b) {
            if found.replace((join, legal)).is_some() {
                return None;
            }
        } else if !(a.overlaps(join.min_right) && b.overlaps(join.min_right)) {
            // (x LEFT y) LEFT z may become x LEFT (y LEFT z), if the second condition fails on NULLs from y.
            if join.kind != JoinKind::Left || join.min_left.overlaps(a | b) {
                return None;
            }
            moves_into_right_input = true;
        }
    }
    if moves_into_right_input && !found.is_some_and(|(join, _)| join.kind == JoinKind::Left && join.strict_left) {
        return None;
    }
    let legal = found.map_or(INNER, |(_, legal)| legal);
    if has_lateral && !lateral_allows(graph, a, b, legal) {
        return None;
    }
    Some(legal)
}

/// The relations that a join of `set` may take parameters from: those that it cannot be joined to piece by piece.
pub fn parameter_sources(graph: &Graph, set: RelSet) -> RelSet {
    let all = RelSet::below(graph.relations.len());
    let from = |ours: RelSet, other: RelSet| {
        if set.overlaps(ours) && !set.overlaps(other) { all - ours } else { RelSet::EMPTY }
    };
    let sources = |join: &SpecialJoin| match join.kind {
        JoinKind::Full => from(join.min_right, join.min_left) | from(join.min_left, join.min_right),
        _ => from(join.min_right, join.min_left),
    };
    graph.specials.iter().map(sources).collect()
}
