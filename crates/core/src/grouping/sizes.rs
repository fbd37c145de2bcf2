//! The rows and the distinct values that the search for groupings goes by.

use super::dependencies::{Shared, ungrouped};
use super::{Block, Column};
use crate::Rows;
use crate::estimate::distinct_left;
use crate::relset::RelSet;

#[derive(Clone, Debug, Default)]
pub struct InputSize {
    /// After its own filters, and before.
    pub rows: f64,
    pub all_rows: f64,
    pub pages: f64,
    /// Of reading it whole.
    pub cost: f64,
    /// Its columns that lead an index.
    pub indexed: Vec<Column>,
    /// Whether it is on other servers, so that most of its cost is for sending rows.
    pub is_remote: bool,
}

pub struct Sizes<'a> {
    pub inputs: Vec<InputSize>,
    /// By column, before any filter.
    pub distinct: Vec<f64>,
    pub nulls: Vec<f64>,
    /// The fraction of the block's groups that pass `HAVING`, and that a `LIMIT` on their order reaches.
    pub wanted: f64,
    /// The rows of a join, if they have been estimated.
    pub joins: &'a dyn Fn(RelSet) -> Option<f64>,
}

impl Sizes<'_> {
    /// A column's values among `rows` rows of a join.
    fn own_values(&self, block: &Block, column: Column, rows: f64) -> f64 {
        let input = &self.inputs[block.columns[column].input];
        distinct_left(self.distinct[column], Rows::new(input.all_rows), Rows::new(input.rows.min(rows)))
    }

    /// The same, given that it has no more than any column of the join that it equals.
    pub(super) fn values(&self, block: &Block, set: RelSet, column: Column, rows: f64) -> f64 {
        let equalities = block.conditions.iter().filter(|it| it.is_equality && it.on.is_none());
        let within =
            equalities.filter(|it| it.columns.contains(&column) && block.inputs_of(&it.columns).is_subset(set));
        let values = |columns: &[Column]| match columns {
            [_] => 1.0,
            _ => columns.iter().map(|&equal| self.own_values(block, equal, rows)).fold(f64::MAX, f64::min),
        };
        within.map(|equality| values(&equality.columns)).fold(self.own_values(block, column, rows), f64::min)
    }

    /// The combinations of `keys` among a join's rows. Keys are taken to be independent, unless others determine them.
    pub(super) fn groups(&self, block: &Block, set: RelSet, keys: &[Column], rows: f64) -> f64 {
        let mut keys: Vec<(Column, f64)> = keys.iter().map(|&key| (key, self.values(block, set, key, rows))).collect();
        keys.sort_by(|a, b| b.1.total_cmp(&a.1));
        let (mut counted, mut per_input) = (Vec::new(), vec![1.0; self.inputs.len()]);
        for (key, values) in keys {
            if counted.is_empty() || !Shared::new(block, &counted, RelSet::EMPTY).closed(&ungrouped(set)).has(key) {
                let input = block.columns[key].input;
                per_input[input] = (per_input[input] * values).min(self.inputs[input].rows.max(1.0));
                counted.push(key);
            }
        }
        per_input.iter().product::<f64>().min(rows).max(1.0)
    }
}
