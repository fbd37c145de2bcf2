//! Estimates the value of a scalar subquery from the sample of its rows.

use super::expression::Expression;
use super::threshold::exact_scale;
use super::{Budget, Joined};
use crate::pg::expression::aggregate_call;
use crate::pg::make;
use crate::pg::nodes::Node;
use crate::pg::optimizer::Root;
use crate::pg::parameters::TypedValue;
use cardinal_core::estimate::pairs::scattered;
use pgrx::pg_sys;

/// A sampled row and the number that an aggregate reads there.
struct Measured {
    row: u32,
    number: f64,
    /// The rows that it stands for.
    weight: f64,
}

impl Joined {
    /// An expression's value in the first sampled row.
    pub fn first_value(&self, output: Node, budget: Budget) -> Option<Node> {
        constant_in(self.table.root, &self.expression(output)?, *self.rows.first()?, budget)
    }

    /// The value of a call of `count`, `sum`, `avg`, `min` or `max` over `rows` rows.
    pub fn aggregate_value(&self, call: Node, rows: f64, budget: Budget) -> Option<Node> {
        let aggregate = aggregate_call(call).filter(|it| !it.is_distinct && it.filter.is_none())?;
        let is_number =
            [pg_sys::INT8OID, pg_sys::NUMERICOID, pg_sys::FLOAT4OID, pg_sys::FLOAT8OID].contains(&call.result_type());
        let number = |number: f64| is_number.then(|| make::cast(make::float(number), call.result_type()));
        let Some(argument) = aggregate.argument else { return number(rows.round()) };
        let (argument, scale) = (self.expression(argument)?, exact_scale(argument.result_type())?);
        let places: Vec<usize> = scattered(self.rows.len()).take(budget.calls(0.0)).collect();
        // SAFETY: the scale was made for the argument's type.
        let place = |value: Option<pg_sys::Datum>| value.map(|value| unsafe { scale.place(value) });
        let numbers = argument.map(places.iter().map(|&at| self.rows[at]), budget, place)?;
        let (mut measured, mut known_weight) = (Vec::new(), 0.0);
        for (&at, number) in places.iter().zip(numbers) {
            let (row, Some(number)) = (self.rows[at], number) else { continue };
            let weight = f64::from(self.table.weights.weights[row as usize] * self.counts[at]);
            known_weight += weight;
            measured.extend(number.map(|number| Measured { row, number, weight }));
        }
        let least = measured.iter().min_by(|a, b| a.number.total_cmp(&b.number))?;
        let greatest = measured.iter().max_by(|a, b| a.number.total_cmp(&b.number))?;
        let weight: f64 = measured.iter().map(|it| it.weight).sum();
        let sum: f64 = measured.iter().map(|it| it.weight * it.number).sum();
        let extreme = |it: &Measured| {
            constant_in(self.table.root, &argument, it.row, budget).filter(|it| it.result_type() == call.result_type())
        };
        match aggregate.name.to_bytes() {
            b"min" => extreme(least),
            b"max" => extreme(greatest),
            b"avg" => number(sum / weight),
            b"sum" => number(sum / known_weight * rows),
            b"count" => number((weight / known_weight * rows).round()),
            _ => None,
        }
    }
}

fn constant_in(root: Root, expression: &Expression, row: u32, budget: Budget) -> Option<Node> {
    // Any function can be called on a constant.
    if expression.inputs.iter().any(|input| input.is_under_policy) {
        return None;
    }
    let (of_type, collation) = (expression.node.result_type(), expression.node.collation());
    // SAFETY: the value is the expression's. The copy is made in the planner's memory, which outlives the evaluation's.
    let copy = |value: Option<pg_sys::Datum>| unsafe { value.map(|value| TypedValue::copy_of(of_type, value)) };
    let copy = |value| root.in_lasting_memory(|| copy(value));
    let value = expression.map([row].into_iter(), budget, copy)?.pop()??;
    Some(value.unwrap_or(TypedValue::null(of_type)).to_constant(collation))
}
