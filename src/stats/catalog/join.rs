//! The fraction of two relations' cross product that an inner equi-join keeps.

use super::column::ColumnStatistics;
use super::extended::{ExtendedKind, StatisticsObject};
use super::keys;
use super::operator::{ColumnOperator, Function};
use crate::pg::nodes::Node;
use crate::pg::optimizer::Root;
use crate::pg::{lookup, operands};
use cardinal_core::Selectivity;
use cardinal_core::catalog::column::Distribution;
use cardinal_core::catalog::join;
use pgrx::pg_sys::Oid;

/// The distinct values of an expression in its unfiltered relation, NULL aside; none if nothing is known.
pub fn distinct_values(root: Root, expression: Node) -> Option<f64> {
    ColumnStatistics::examine(root, expression).known_distinct()
}

/// The fraction of its unfiltered relation in which an expression is NULL; 0 if nothing is known.
pub fn null_fraction(root: Root, expression: Node) -> Selectivity {
    Selectivity::new(ColumnStatistics::examine(root, expression).nulls())
}

/// The selectivity of `left operator right`, an equality between two relations.
///
/// Common values are matched only if the operator takes the two types in this order, or has a commutator that does.
pub fn equality_selectivity(root: Root, left: Node, right: Node, operator: Oid, collation: Oid) -> Selectivity {
    let (left, right) = (ColumnStatistics::examine(root, left), ColumnStatistics::examine(root, right));
    if let Some((_, kept)) = along_foreign_key(root, &[&left], &[&right]) {
        return kept;
    }
    match shared_common_values(&left, &right, operator, collation) {
        Some(pairs) => join::equality(&left.distribution(), &right.distribution(), &pairs),
        None => join::evenly(&left.outline(), &right.outline()),
    }
}

fn shared_common_values(
    left: &ColumnStatistics,
    right: &ColumnStatistics,
    operator: Oid,
    collation: Oid,
) -> Option<Vec<(usize, usize)>> {
    if left.is_unique() || right.is_unique() || left.common_values().is_empty() || right.common_values().is_empty() {
        return None;
    }
    let types = [left, right].map(|column| column.expression.result_type());
    let commutator = || Some(lookup::get_commutator(operator)).filter(|&other| takes(other, types));
    let equals = ColumnOperator::new(if takes(operator, types) { operator } else { commutator()? }, collation, true);
    if !left.may_show(&equals) || !right.may_show(&equals) {
        return None;
    }
    // Hash functions are not leakproof. Without them every value is compared with every other.
    let hashers = equals.hash_functions(types[0]).filter(|_| left.is_readable() && right.is_readable());
    let hashes = |column: &ColumnStatistics, side: usize| -> Vec<u32> {
        // SAFETY: each side's hash function takes the type that the operator takes there.
        let hash = |hasher: &Function, value| unsafe { hasher.call([value]) }.map(|hash| hash.value() as u32);
        column
            .common_values()
            .iter()
            .map(|&value| hashers.as_ref().and_then(|both| hash(&both[side], value)).unwrap_or(0))
            .collect()
    };
    Some(join::pair_up(&hashes(left, 0), &hashes(right, 1), |a, b| {
        pgrx::check_for_interrupts!();
        // SAFETY: the operator takes these two types.
        unsafe { equals.holds(left.common_values()[a], right.common_values()[b]) }
    }))
}

fn takes(operator: Oid, types: [Oid; 2]) -> bool {
    if operator == Oid::INVALID {
        return false;
    }
    let [left, right] = operands::declared_types(operator);
    lookup::is_binary_coercible(types[0], left) && lookup::is_binary_coercible(types[1], right)
}

/// The selectivity of several equalities between the same two relations, taken together. None unless a foreign key, a
/// unique index or a distinct count covers two or more of them.
pub fn composite_selectivity(root: Root, pairs: &[(Node, Node)]) -> Option<Selectivity> {
    let mut columns: Vec<[ColumnStatistics; 2]> =
        pairs.iter().map(|&(a, b)| [a, b].map(|side| ColumnStatistics::examine(root, side))).collect();
    let relations = columns.first()?.each_ref().map(ColumnStatistics::relation);
    for pair in &mut columns {
        if pair[0].relation() != relations[0] {
            pair.reverse();
        }
        if pair.each_ref().map(ColumnStatistics::relation) != relations {
            return None;
        }
    }
    let [left, right] = [0, 1].map(|side| columns.iter().map(|pair| &pair[side]).collect::<Vec<_>>());
    let declared = along_foreign_key(root, &left, &right).filter(|(key, _)| key.len() >= 2);
    let (key, kept) = declared.or_else(|| by_distinct_counts(root, &left, &right))?;
    let rest = (0..columns.len()).filter(|at| !key.contains(at));
    Some(rest.map(|at| join::evenly(&left[at].outline(), &right[at].outline())).fold(kept, |a, b| a * b))
}

/// The positions of a foreign key in either direction, and the selectivity of joining on it.
fn along_foreign_key(
    root: Root,
    left: &[&ColumnStatistics],
    right: &[&ColumnStatistics],
) -> Option<(Vec<usize>, Selectivity)> {
    [(left, right), (right, left)].into_iter().find_map(|(from, to)| {
        let key = keys::foreign_key(root, from, to)?;
        let kept = join::foreign_key(nulls(from, &key), to[0].rows());
        Some((key, kept))
    })
}

/// The longest group of columns whose distinct combinations one side knows, and the selectivity of joining on it.
fn by_distinct_counts(
    root: Root,
    left: &[&ColumnStatistics],
    right: &[&ColumnStatistics],
) -> Option<(Vec<usize>, Selectivity)> {
    let (left_counts, right_counts) = (distinct_counts(root, left), distinct_counts(root, right));
    let groups = left_counts.iter().chain(&right_counts).map(|(group, _)| group);
    let key = groups.filter(|group| group.len() >= 2).max_by_key(|group| group.len())?;
    // A side has at least as many combinations as any part of the key has. If that is all we know of it, its
    // combinations are taken to be among the other side's.
    let side = |columns: &[&ColumnStatistics], counts: &[(Vec<usize>, f64)]| {
        let parts = counts.iter().filter(|(group, _)| group.iter().all(|at| key.contains(at))).map(|&(_, count)| count);
        let distinct = parts.chain(key.iter().map(|&at| columns[at].distinct().0)).fold(1.0, f64::max);
        Distribution { nulls: nulls(columns, key), distinct, common: &[] }
    };
    Some((key.clone(), join::evenly(&side(left, &left_counts), &side(right, &right_counts))))
}

fn distinct_counts(root: Root, columns: &[&ColumnStatistics]) -> Vec<(Vec<usize>, f64)> {
    let Some(rel) = columns[0].relation() else { return vec![] };
    let unique = keys::unique_keys(rel, columns).into_iter().map(|key| {
        let rows = rel.tuples * (1.0 - nulls(columns, &key));
        (key, rows)
    });
    unique
        .chain(
            StatisticsObject::of(root, rel, ExtendedKind::DistinctCounts)
                .flat_map(|object| object.distinct_counts(columns)),
        )
        .collect()
}

/// The fraction of rows with a NULL in the key. The columns of a key tend to be NULL together.
fn nulls(columns: &[&ColumnStatistics], key: &[usize]) -> f64 {
    key.iter().map(|&at| columns[at].nulls()).fold(0.0, f64::max)
}
