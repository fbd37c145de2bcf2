//! Makes the server's `estimate_num_groups` arrive at our number. It has no hook, but it asks for statistics.
//!
//! It reduces each key to its columns, multiplies their distinct counts, and caps the product at a tenth of their
//! relation's rows. So until the grouping is planned, each column answers with its key's own number of values, and
//! names a stand-in relation of ten times our number of groups. All keys together then give our number, and a part
//! of them, as in a grouping set or an incremental sort, gives that part's product.
//!
//! The stand-in is only ever the `rel` of such an answer: it is in none of the planner's lists and has no paths.

use super::count::GroupCount;
use crate::pg::column_answer::{self, ColumnAnswer, HiddenStatistics};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Rel, Root};
use pgrx::pg_sys;

/// The server caps the groups of several columns at their relation's rows over this.
const ROWS_PER_GROUP: f64 = 10.0;

pub struct Steering {
    pub root: Root,
    columns: Vec<KeyColumn>,
    keys: Vec<Node>,
    stand_in: Rel,
    hidden: Vec<HiddenStatistics>,
}

/// A column that a key reads, and the number of values that it answers with.
struct KeyColumn {
    entry: Ptr<pg_sys::RangeTblEntry>,
    number: i16,
    values: f64,
}

impl Steering {
    pub fn new(root: Root, counted: &GroupCount) -> Option<Steering> {
        // The server counts two values for a Boolean key without asking.
        let (flags, keys): (Vec<_>, Vec<_>) =
            counted.keys.iter().copied().partition(|(key, _)| key.result_type() == pg_sys::BOOLOID);
        let groups = (counted.groups / 2_f64.powi(flags.len() as i32)).round().max(1.0);
        let mut columns: Vec<KeyColumn> = Vec::new();
        let mut rels = Vec::new();
        for &(key, values) in &keys {
            for (nth, var) in key.columns().into_iter().enumerate() {
                let rel = root.rel(var.varno as usize)?;
                let entry = root.entry(rel);
                let values = if nth == 0 { values.ceil() } else { 1.0 };
                match columns.iter_mut().find(|known| known.entry == entry && known.number == var.varattno) {
                    Some(known) => known.values = (known.values * values).min(groups),
                    None => columns.push(KeyColumn { entry, number: var.varattno, values: values.clamp(1.0, groups) }),
                }
                rels.push(rel);
            }
        }
        let product: f64 = columns.iter().map(|column| column.values).product();
        let first = columns.first_mut()?;
        first.values = (first.values * (groups / product).max(1.0)).ceil().min(groups);
        let stand_in = column_answer::stand_in(rels[0], ROWS_PER_GROUP * groups);
        let hidden = rels.into_iter().filter_map(HiddenStatistics::take).collect();
        let keys = keys.iter().map(|(key, _)| key.without_relabel()).collect();
        Some(Steering { root, columns, keys, stand_in, hidden })
    }

    /// The answer for a column, if it belongs to a key.
    pub fn column(&self, entry: Ptr<pg_sys::RangeTblEntry>, column: i16) -> Option<ColumnAnswer> {
        let known = self.columns.iter().find(|known| known.entry == entry && known.number == column)?;
        Some(ColumnAnswer { distinct: known.values, null_fraction: 0.0, stand_in: Some(self.stand_in) })
    }

    /// Whether an index's column is a key's expression, which must be judged by its columns rather than by the index.
    pub fn is_key(&self, index: pg_sys::Oid, column: i16) -> bool {
        let indexes = self.root.base_rels().into_iter().flat_map(|rel| rel.indexes());
        let mut expressions = indexes.filter(|it| it.indexoid == index).filter_map(|it| it.expression(column));
        expressions.any(|expression| self.keys.iter().any(|key| key.equals(expression.without_relabel())))
    }

    pub fn finish(self) {
        for statistics in self.hidden {
            statistics.restore();
        }
    }
}
