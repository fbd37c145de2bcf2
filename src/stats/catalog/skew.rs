//! How unevenly a column's rows are spread over its values.

use super::column::ColumnStatistics;
use crate::pg::nodes::Node;
use crate::pg::optimizer::Root;
use crate::pg::parameters::TypedValue;
use crate::pg::statistics::Examined;

/// A column is skewed if its commonest value has this many times the rows of a rare one.
const SKEW: f64 = 10.0;

/// `None` unless the expression is a table's skewed column. The values may end up in any function of the query, so the
/// user must also be allowed to read them.
pub fn commonest_and_rare_value(root: Root, expression: Node) -> Option<[TypedValue; 2]> {
    let column = ColumnStatistics::examine(root, expression);
    if !column.is_table_column() || !column.is_readable() {
        return None;
    }
    let (distribution, common) = (column.distribution(), column.common_values());
    let uncommon = column.histogram().values();
    let (rare, rare_fraction) = match uncommon.get(uncommon.len() / 2) {
        Some(&median) => {
            let listed: f64 = distribution.common.iter().copied().map(f64::from).sum();
            (median, (1.0 - distribution.nulls - listed) / (distribution.distinct - common.len() as f64).max(1.0))
        }
        None => (*common.last()?, f64::from(*distribution.common.last()?)),
    };
    if f64::from(*distribution.common.first()?) < SKEW * rare_fraction {
        return None;
    }
    // SAFETY: the values are the column's, and live as long as `column`.
    Some([common[0], rare].map(|value| unsafe { TypedValue::copy_of(column.expression.result_type(), value) }))
}

/// The chance that two rows have the same common value. It counts a value as often as other tables tend to refer to it.
pub fn self_join_selectivity(root: Root, expression: Node) -> f64 {
    let frequencies = Examined::new(root, expression).common_frequencies();
    frequencies.numbers().iter().map(|&frequency| f64::from(frequency).powi(2)).sum()
}
