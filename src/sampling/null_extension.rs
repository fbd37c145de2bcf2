//! Runs a condition on the rows that an outer join has null-extended.

use super::evaluator::Evaluator;
use super::expression::{Expression, Input};
use super::{Budget, SampledTable};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::Root;
use crate::pg::sandbox;
use cardinal_core::Selectivity;
use cardinal_core::Verdict;
use cardinal_core::estimate::Sample;
use cardinal_core::estimate::pairs::at_random;
use cardinal_core::synopsis::{Codes, Column, Dictionary};
use pgrx::pg_sys;
use std::rc::Rc;

/// This many rows place a fraction that is not small within a tenth or so.
const TRIES: usize = 600;

/// The fraction of the `kept` tables' rows that pass `condition` when every other column is NULL.
pub fn null_extended_selectivity(
    root: Root,
    condition: Node,
    kept: &[(&SampledTable, Rc<Sample>)],
    budget: Budget,
) -> Option<Selectivity> {
    let side = |index| kept.iter().position(|(table, _)| table.rel.relid == index as u32);
    let null = Rc::new(Column {
        codes: Codes::U8(vec![0].into()),
        dictionary: Dictionary::Words(Default::default()),
        sorted: false,
        has_unknown: false,
    });
    let input = |var: Ptr<pg_sys::Var>| {
        side(var.varno).map_or_else(|| Some(Input::of(null.clone())), |side| kept[side].0.input(var))
    };
    let condition = Expression::new(root, condition, input)?;
    let samples: Vec<&Sample> = kept.iter().map(|(_, sample)| &**sample).collect();
    let trial = sandbox::run(|| {
        let mut evaluator = Evaluator::new(condition.node, &condition.vars, budget);
        at_random(&samples, TRIES, &mut |rows| {
            let is_loaded =
                condition.load(&mut evaluator, |input| side(condition.vars[input].varno).map_or(0, |side| rows[side]));
            if is_loaded { evaluator.test() } else { Verdict::Unknown }
        })
    })?;
    trial.has_covered_any().then(|| trial.selectivity())
}
