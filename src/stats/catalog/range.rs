//! Ranges and prefixes against a column's histogram.

use super::column::ColumnStatistics;
use super::keys;
use super::operator::ColumnOperator;
use super::predicate::RangeLimit;
use super::values::Point;
use crate::pg::lookup;
use crate::pg::statistics::StatisticsSlot;
use cardinal_core::Selectivity;
use cardinal_core::catalog::histogram::{self, Cut, EquiDepthHistogram};
use cardinal_core::catalog::{logic, text};
use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum};

/// The fraction that a range keeps of the rows that are neither NULL nor common; none if the histogram cannot tell.
pub fn within_limits(column: &ColumnStatistics, limits: &[RangeLimit]) -> Option<Selectivity> {
    let slot = column.histogram();
    let Some(histogram) = EquiDepthHistogram::with_bounds(slot.values().len()) else {
        return Some(logic::default_range(limits.iter().any(|limit| limit.is_upper != limits[0].is_upper)));
    };
    let (mut from, mut to) = (Cut::BeforeAll, Cut::AfterAll);
    for limit in limits {
        if !is_sorted_for(slot, &limit.operator) {
            return None;
        }
        let constant = limit.constant.constvalue;
        // SAFETY: the bounds are values of the column, and the constant stood opposite it.
        let holds = |at: usize| unsafe { limit.operator.holds(slot.values()[at], constant) };
        // SAFETY: a constant holds a value of its type.
        let point = || unsafe { Point::of(constant, limit.constant.consttype) };
        let position = |at| point().position(&bound(slot, at), &bound(slot, at + 1));
        let cut = histogram.cut(|at| holds(at) == limit.is_upper, position);
        if limit.is_upper && cut < to {
            to = cut;
        } else if !limit.is_upper && cut > from {
            from = cut;
        }
    }
    // Rows added since ANALYZE often lie past the last bound. PostgreSQL looks up the true end in an index.
    if from == Cut::AfterAll && keys::leads_an_index(column) {
        return None;
    }
    Some(histogram.between(from, to, column.distribution().other_values()))
}

/// The same for `LIKE 'prefix%'`, which is the range from the prefix to the last text that starts with it.
pub fn with_prefix(column: &ColumnStatistics, prefix: &[u8]) -> Option<Selectivity> {
    let slot = column.histogram();
    let Some(histogram) = EquiDepthHistogram::with_bounds(slot.values().len()) else {
        return Some(logic::DEFAULT_EQUALITY);
    };
    let (order, collation) = slot.order();
    if order.to_u32() != pg_sys::TextLessOperator {
        return None;
    }
    let less = ColumnOperator::new(order, collation, true);
    let start: Datum = prefix.into_datum()?;
    // SAFETY: the bounds are text, since that is what sorted them, and text is laid out as these bytes are.
    let sorts_before = |at: usize| unsafe { less.holds(slot.values()[at], start) };
    let bytes = |at| if let Point::Text(bytes) = bound(slot, at) { bytes } else { &[] };
    let from = histogram.cut(sorts_before, |at| text::position(bytes(at), prefix, bytes(at + 1)));
    let to = histogram.cut(
        |at| bytes(at).starts_with(prefix) || sorts_before(at),
        |at| text::position_after_prefix(bytes(at), prefix, bytes(at + 1)),
    );
    // A collation may put other text between two that start with the prefix. The cuts then bound nothing.
    let inside = (0..slot.values().len()).filter(|&at| bytes(at).starts_with(prefix)).collect::<Vec<_>>();
    if inside.windows(2).any(|pair| pair[1] != pair[0] + 1) || from > to || histogram::misses(from, to) {
        return None;
    }
    Some(histogram.between(from, to, column.distribution().other_values()))
}

fn is_sorted_for(slot: &StatisticsSlot, operator: &ColumnOperator) -> bool {
    let (order, collation) = slot.order();
    collation == operator.collation() && lookup::comparison_ops_are_compatible(order, operator.oid)
}

fn bound(slot: &StatisticsSlot, at: usize) -> Point<'_> {
    // SAFETY: the slot holds values of its type for as long as it is borrowed.
    unsafe { Point::of(slot.values()[at], slot.value_type()) }
}
