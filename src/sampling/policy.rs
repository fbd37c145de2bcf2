//! Runs a policy on a table's sample, and leaves a sample of the rows that the user may see.

use super::filter::select_folded;
use super::{Budget, SampledTable};
use crate::pg::expression::conjunction;
use crate::pg::nodes::Node;
use crate::pg::{memory, sandbox};
use crate::stats::synopsis::{self, Passed, Synopsis};
use cardinal_core::estimate::Selection;
use pgrx::pg_sys;
use std::rc::Rc;

/// Enough to run a simple policy on a whole sample, in about 2 ms. The result is kept for later statements.
const OPERATORS: f64 = 200_000.0;

/// What a policy comes to for the user, now.
pub enum Shown {
    Everything,
    Rows(Rc<Synopsis>),
}

/// `whole` is the synopsis of `table`, whose sample must be even. `None` if the conditions cannot be run.
pub fn apply(table: &SampledTable, whole: &Rc<Synopsis>, conditions: &[Node], budget: Budget) -> Option<Shown> {
    let policy = sandbox::run(|| conjunction(conditions).folded_exactly(table.root))?;
    if let Some(constant) = policy.downcast::<pg_sys::Const>() {
        return (!constant.constisnull && constant.constvalue.value() != 0).then_some(Shown::Everything);
    }
    // The result may come from the cache, so the privileges are checked here.
    policy.pure_inputs()?.into_iter().try_for_each(|var| table.column_of(var).map(drop))?;
    // A stable function of a column can answer differently the next time, and a user's can be replaced.
    let is_lasting = !policy.is_mutable() && policy.is_built_in();
    let (name, budget) =
        if is_lasting { (Some(policy.digest()), Budget::of_operators(OPERATORS)) } else { (None, budget) };
    let test = || {
        let selection = select(table, policy, budget)?;
        // Where the budget ran out depends on hidden rows, so only its rough place is used.
        let tested = match selection.first_unknown() {
            all if all == table.sample_rows() => all,
            first => 1 << first.checked_ilog2()?,
        };
        Some(Passed { rows: selection.rows().into_iter().take_while(|&row| (row as usize) < tested).collect(), tested })
    };
    synopsis::visible(table.root.entry(table.rel).relid, whole, name, test).map(Shown::Rows)
}

/// Each part of an `AND` or an `OR` is run alone, since most read one column and so run once per value.
fn select(table: &SampledTable, condition: Node, budget: Budget) -> Option<Selection> {
    memory::check_stack_depth();
    let (parts, combine): (_, fn(&mut Selection, &Selection)) = match (condition.and_parts(), condition.or_arms()) {
        (parts, _) if parts.len() > 1 => (parts, Selection::intersect),
        (_, arms) if arms.len() > 1 => (arms, Selection::unite),
        _ => return select_folded(table, condition, budget),
    };
    let mut selections = parts.iter().map(|&part| select(table, part, budget.for_each_of(parts.len())));
    let mut all = selections.next()??;
    for selection in selections {
        combine(&mut all, &selection?);
    }
    Some(all)
}
