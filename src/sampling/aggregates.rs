//! A sampled result's groups from within, and the values that their aggregates read.

use super::threshold::exact_scale;
use super::{Budget, Joined, Nullable};
use crate::pg::nodes::Node;
use crate::stats::synopsis::KeyHasher;
use cardinal_core::estimate::group_sizes::{Aggregate, GroupMember, GroupSizeModel};
use cardinal_core::estimate::groups::GroupTally;
use cardinal_core::estimate::pairs::scattered;
use cardinal_core::synopsis::mix;
use pgrx::pg_sys::Datum;

/// Modelling a group costs about as much as this many operators.
const OPERATORS_PER_GROUP: f64 = 40.0;

/// The groups that a model has, whatever the budget: enough to place a fraction, and few enough to be quick.
const MIN_MODELLED: f64 = 300.0;
const MAX_MODELLED: f64 = 3000.0;

/// A row with a higher chance than this of passing is taken to pass.
const NEARLY_SURE: f32 = 0.99;

impl Joined {
    /// The groups of `keys` among the `rows` rows that are left in the end. `count` is their number, if it is known.
    pub fn group_size_model(
        &self,
        keys: &[Node],
        rows: f64,
        count: Option<f64>,
        budget: Budget,
    ) -> Option<GroupSizeModel> {
        let mut members = self.members(keys, rows, false, budget)?;
        let own = |key: &Node| key.column().filter(|var| var.varno as u32 == self.table.rel.relid);
        let columns = keys.iter().map(|key| Some(own(key)?.varattno)).collect::<Option<Vec<_>>>();
        let key = columns.and_then(|columns| self.table.stored_key(&columns)).filter(|_| self.table.growth == 1.0);
        let keeps_all =
            self.rows.len() == self.table.sample_rows() && members.iter().all(|member| member.count > NEARLY_SURE);
        let degrees = key.as_ref().filter(|_| keeps_all);
        let counted = |member: GroupMember| {
            let (key, slot) = degrees.map(|key| (key, key.slots.get(member.row as usize) as u32))?;
            key.heavy.rows_of(slot).map(f64::from)
        };
        let count = count.unwrap_or_else(|| members.iter().copied().collect::<GroupTally>().count().total());
        // A row that is there only by chance stands for fewer rows, not for smaller ones.
        for member in members.iter_mut().filter(|member| member.count < 1.0) {
            member.weight *= member.count;
            member.count = 1.0;
        }
        let largest = key.as_ref().map_or(f64::MAX, |key| key.max_degree.max(1.0));
        let modelled = (budget.operators / OPERATORS_PER_GROUP).clamp(MIN_MODELLED, MAX_MODELLED) as usize;
        Some(GroupSizeModel::new(members, count, largest, counted, modelled))
    }

    /// Per row of `groups`, a number for what an aggregate reads there; none for NULL, or where its filter fails.
    pub fn arguments(
        &self,
        groups: &GroupSizeModel,
        aggregate: Aggregate,
        argument: Option<Node>,
        filter: Option<Node>,
        budget: Budget,
    ) -> Option<Vec<Nullable<f64>>> {
        let rows: Vec<u32> = groups.rows().collect();
        let mut values = match (argument, aggregate) {
            (None, _) => vec![Some(1.0); rows.len()],
            (Some(argument), Aggregate::Count) => self.numbers_in(argument, &rows, budget, |_| 1.0)?,
            (Some(argument), Aggregate::CountDistinct) => {
                let hasher = KeyHasher::new(argument.result_type(), argument.collation())?;
                // SAFETY: the hasher was made for the argument's type.
                let number = |value| mix(unsafe { hasher.value(value) }) as f64;
                self.numbers_in(argument, &rows, budget, number)?
            }
            (Some(argument), _) => {
                let scale = exact_scale(argument.result_type())?;
                // SAFETY: the scale was made for the argument's type.
                self.numbers_in(argument, &rows, budget, |value| unsafe { scale.place(value) })?
            }
        };
        if let Some(filter) = filter {
            let holds = self.numbers_in(filter, &rows, budget, |value| f64::from(value.value() as u8))?;
            for (value, holds) in values.iter_mut().zip(holds) {
                if holds != Some(1.0) {
                    *value = None;
                }
            }
        }
        Some(values)
    }

    /// An expression's value in each row. A row that the budget does not reach borrows the value of one that it does.
    fn numbers_in(
        &self,
        expression: Node,
        rows: &[u32],
        budget: Budget,
        number: impl Fn(Datum) -> f64,
    ) -> Option<Vec<Nullable<f64>>> {
        let order = scattered(rows.len()).map(|at| rows[at]);
        let found = self.expression(expression)?.map(order, budget, |value| value.map(&number))?;
        let known: Vec<Nullable<f64>> = found.iter().flatten().copied().collect();
        let mut lenders = known.into_iter().cycle();
        let mut values = vec![None; rows.len()];
        for (at, value) in scattered(rows.len()).zip(found) {
            values[at] = value.or_else(|| lenders.next())?;
        }
        Some(values)
    }
}
