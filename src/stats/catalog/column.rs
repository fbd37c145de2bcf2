//! What `pg_statistic` says about one column, or about an expression that has statistics of its own.

use super::operator::ColumnOperator;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::statistics::{Examined, StatisticsSlot};
use cardinal_core::catalog::column::{Distribution, distinct_values};
use cardinal_core::{Rows, Selectivity};
use pgrx::pg_sys::{self, Datum};
use std::cell::OnceCell;

/// A column's statistics. Its arrays are unpacked when first asked for.
pub struct ColumnStatistics {
    examined: Examined,
    pub expression: Node,
    common: OnceCell<StatisticsSlot>,
    histogram: OnceCell<StatisticsSlot>,
}

impl ColumnStatistics {
    pub fn examine(root: Root, expression: Node) -> ColumnStatistics {
        let expression = expression.without_relabel();
        let examined = Examined::new(root, expression);
        ColumnStatistics { examined, expression, common: OnceCell::new(), histogram: OnceCell::new() }
    }

    pub fn is(&self, expression: Node) -> bool {
        self.expression.equals(expression.without_relabel())
    }

    pub fn relation(&self) -> Option<Rel> {
        self.examined.relation()
    }

    /// The rows of the relation, before any filter.
    pub fn rows(&self) -> Rows {
        Rows::new(self.relation().map_or(0.0, |relation| relation.tuples.max(0.0)))
    }

    /// The column's number, unless this is an expression or a system column.
    pub fn attribute(&self) -> Option<i16> {
        self.expression.downcast::<pg_sys::Var>().map(|var| var.varattno).filter(|&number| number > 0)
    }

    pub fn is_table_column(&self) -> bool {
        self.attribute().is_some() && self.relation().is_some_and(|rel| rel.rtekind == pg_sys::RTEKind::RTE_RELATION)
    }

    pub fn is_unique(&self) -> bool {
        self.examined.is_unique()
    }

    pub fn has_statistics(&self) -> bool {
        self.examined.row().is_some()
    }

    /// Whether the user could read every value that the statistics hold.
    pub fn is_readable(&self) -> bool {
        self.examined.is_readable()
    }

    /// Whether `operator` may be given the values that the statistics hold.
    pub fn may_show(&self, operator: &ColumnOperator) -> bool {
        self.examined.may_show(operator.function())
    }

    pub fn nulls(&self) -> f64 {
        self.examined.row().map_or(0.0, |row| Selectivity::clamped(row.stanullfrac.into()).get())
    }

    /// The number of distinct values, and whether it is more than a guess.
    pub fn distinct(&self) -> (f64, bool) {
        // As in `stadistinct`, a negative figure is a fraction of the rows.
        let figure = if self.is_unique() {
            Some(self.nulls() - 1.0)
        } else {
            self.examined.row().map(|row| row.stadistinct.into())
        };
        if let Some(count) = figure.and_then(|figure| distinct_values(figure, self.rows())) {
            return (count, true);
        }
        if self.nulls() == 1.0 {
            return (1.0, true);
        }
        self.examined.stock_distinct()
    }

    pub fn known_distinct(&self) -> Option<f64> {
        let (count, is_known) = self.distinct();
        is_known.then_some(count)
    }

    /// The distribution without its common values, which cost more to read.
    pub fn outline(&self) -> Distribution<'static> {
        Distribution { nulls: self.nulls(), distinct: self.distinct().0, common: &[] }
    }

    pub fn distribution(&self) -> Distribution<'_> {
        Distribution { common: &self.common().numbers()[..self.common_values().len()], ..self.outline() }
    }

    pub fn common_values(&self) -> &[Datum] {
        let slot = self.common();
        &slot.values()[..slot.values().len().min(slot.numbers().len())]
    }

    fn common(&self) -> &StatisticsSlot {
        self.common.get_or_init(|| self.examined.common_values())
    }

    pub fn histogram(&self) -> &StatisticsSlot {
        self.histogram.get_or_init(|| self.examined.histogram())
    }
}
