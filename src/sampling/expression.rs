//! An expression's values on sampled rows.

use super::Budget;
use super::evaluator::Evaluator;
use super::filter::value_of;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::Root;
use crate::pg::{allowance, sandbox};
use cardinal_core::estimate::NO_ROW;
use cardinal_core::synopsis::Column;
use pgrx::pg_sys::{self, Datum};
use std::rc::Rc;

/// A column that an expression reads.
pub struct Input {
    pub column: Rc<Column>,
    /// If it is another table's, the row there for each row that is asked for.
    pub via: Option<Rc<[u32]>>,
    /// Whether its rows have passed a policy. As in a query, no function of the user's may then see them.
    pub is_under_policy: bool,
}

impl Input {
    pub fn of(column: Rc<Column>) -> Input {
        Input { column, via: None, is_under_policy: false }
    }

    #[inline]
    pub fn code(&self, row: u32) -> usize {
        match self.via.as_ref().map_or(row, |via| via[row as usize]) {
            NO_ROW => self.column.unknown_code(),
            row => self.column.codes.get(row as usize),
        }
    }
}

pub struct Expression {
    pub node: Node,
    pub vars: Vec<Ptr<pg_sys::Var>>,
    pub inputs: Vec<Input>,
}

impl Expression {
    /// `None` if it is not safe to run, or `input` lacks one of its columns. Each column must have its `Var`'s type.
    pub fn new(root: Root, node: Node, input: impl Fn(Ptr<pg_sys::Var>) -> Option<Input>) -> Option<Expression> {
        let node = if node.column().is_some() { node } else { sandbox::run(|| node.folded(root))? };
        let vars = node.pure_inputs()?;
        let inputs: Vec<Input> = vars.iter().map(|&var| input(var)).collect::<Option<_>>()?;
        let may_run = inputs.iter().all(|input| !input.is_under_policy) || node.leaks_only_by_errors();
        may_run.then_some(Expression { node, inputs, vars })
    }

    /// The column that it is, if it is no more than that.
    pub fn plain(&self) -> Option<&Input> {
        self.node.column().and(self.inputs.first())
    }

    /// Gives each input its value in the row that `row_of` names for it. False if one was not kept.
    #[inline]
    #[must_use]
    pub fn load(&self, evaluator: &mut Evaluator, row_of: impl Fn(usize) -> u32) -> bool {
        for (at, input) in self.inputs.iter().enumerate() {
            let Some(value) = value_of(&input.column, input.code(row_of(at))) else { return false };
            // SAFETY: the synopsis has checked that the column still has the type that it was stored with.
            unsafe { evaluator.set(at, value) };
        }
        true
    }

    /// What `consume` makes of the value in each row: once per distinct value if there is only one input.
    ///
    /// A row has `None` if an input was not kept or the budget had run out. An error makes the whole `None`.
    pub fn map<T: Copy>(
        &self,
        rows: impl Iterator<Item = u32>,
        budget: Budget,
        mut consume: impl FnMut(Option<Datum>) -> T,
    ) -> Option<Vec<Option<T>>> {
        sandbox::run(|| {
            let mut evaluator = self.plain().is_none().then(|| Evaluator::new(self.node, &self.vars, budget));
            let only = if let [input] = &self.inputs[..] { Some(input) } else { None };
            let mut by_code: Vec<Option<T>> = vec![None; only.map_or(0, |input| input.column.unknown_code() + 1)];
            let value = |row: u32| {
                // Rows with a value seen before would be known for free, but they are no fair sample of the rest.
                if evaluator.as_ref().is_some_and(|evaluator| !evaluator.can_afford(1)) {
                    return None;
                }
                let code = only.map(|input| input.code(row));
                if let Some(known) = code.and_then(|code| by_code[code]) {
                    return Some(known);
                }
                let value = match &mut evaluator {
                    None => consume(value_of(&only?.column, code?)?),
                    Some(evaluator) => {
                        if !self.load(evaluator, |_| row) {
                            return None;
                        }
                        evaluator.evaluate(&mut consume)?
                    }
                };
                if let Some(code) = code {
                    by_code[code] = Some(value);
                }
                Some(value)
            };
            allowance::interruptible(rows).map(value).collect()
        })
    }
}
