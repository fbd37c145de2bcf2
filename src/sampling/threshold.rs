//! A comparison of a number or a time with a constant, as plain floating-point arithmetic.

use super::position::Scale;
use crate::pg::nodes::Node;
use crate::pg::optimizer::Root;
use crate::pg::{descriptions, lookup, sandbox};
use pgrx::pg_sys::{self, Oid};
use std::cmp::Ordering::{self, Equal, Greater, Less};

pub struct Threshold {
    pub limit: f64,
    /// How a value that passes may compare with the limit.
    passing: &'static [Ordering],
}

/// The scale of a type whose values keep their order, and for numbers their size, on it.
pub(super) fn exact_scale(of_type: Oid) -> Option<Scale> {
    use pg_sys::*;
    let exact =
        [INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID, DATEOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID];
    if exact.contains(&of_type) { Scale::of(of_type) } else { None }
}

impl Threshold {
    /// The side of a comparison that `is_subject` accepts, and what the comparison asks of it.
    pub fn of(root: Root, condition: Node, is_subject: impl Fn(Node) -> bool) -> Option<(Node, Threshold)> {
        let written = condition.comparison().filter(|it| lookup::is_built_in(it.operator))?;
        let comparison = if is_subject(written.left) { written } else { written.commuted()? };
        if !is_subject(comparison.left) {
            return None;
        }
        let name = descriptions::operator_name(comparison.operator)?;
        let passing: &[Ordering] = match name.to_bytes() {
            b"<" => &[Less],
            b"<=" => &[Less, Equal],
            b"=" => &[Equal],
            b"<>" => &[Less, Greater],
            b">=" => &[Equal, Greater],
            b">" => &[Greater],
            _ => return None,
        };
        let constant = sandbox::run(|| comparison.right.folded(root))?.downcast::<pg_sys::Const>()?;
        let scale = exact_scale(constant.consttype).filter(|_| !constant.constisnull)?;
        // SAFETY: the scale was made for the constant's type.
        Some((comparison.left, Threshold { limit: unsafe { scale.place(constant.constvalue) }, passing }))
    }

    pub fn admits(&self, value: f64) -> bool {
        self.passing.contains(&value.total_cmp(&self.limit))
    }

    /// How many of the numbers from 1 to `last` pass all the thresholds.
    pub fn count_admitted<'a>(all: impl Iterator<Item = &'a Threshold>, last: f64) -> f64 {
        let (mut low, mut high) = (1.0_f64, last);
        let mut holes = 0.0;
        for threshold in all {
            let [below, at, above] = [Less, Equal, Greater].map(|order| threshold.passing.contains(&order));
            let step = f64::from(!at);
            low = if below { low } else { low.max(threshold.limit + step) };
            high = if above { high } else { high.min(threshold.limit - step) };
            holes += f64::from(below && above && (1.0..=last).contains(&threshold.limit));
        }
        (high - low + 1.0 - holes).max(0.0)
    }
}
