//! Runs a join condition that is no equality on rows from the tables' samples.

use super::evaluator::Evaluator;
use super::expression::Expression;
use super::position::Scale;
use super::{Budget, SampledTable};
use crate::pg::expression::conjunction;
use crate::pg::nodes::Node;
use crate::pg::{arrays, lookup, sandbox};
use crate::stats::synopsis::KeyHasher;
use cardinal_core::Selectivity;
use cardinal_core::Verdict;
use cardinal_core::estimate::pairs::{PairCounts, PairTest, at_random, lying_close, sharing_a_value, with_partner};
use cardinal_core::estimate::{KeyIndex, Sample};
use cardinal_core::synopsis::combine;
use pgrx::pg_sys::{self, Datum};
use std::rc::Rc;

/// Random pairs to try before looking for likelier ones.
const FIRST_TRIES: usize = 600;

/// With fewer passing pairs than this, another way of choosing pairs is worth trying.
const MIN_HITS: usize = 15;

/// Fewer tries than this tell less than the catalog does.
const MIN_TRIES: usize = 2 * MIN_HITS;

/// A condition that fewer of the first pairs pass may be rare: one pair in a thousand often gives two or three.
const RARE_HITS: usize = 6;

/// What a condition's tries have shown of the fraction of pairs that pass.
pub enum PairSelectivity {
    About(f64),
    /// No pair passed.
    AtMost(f64),
}

/// Conditions on the same tables, which are tried together: `x >= low` says much about `x <= high`.
pub struct PairCondition<'a> {
    parts: &'a [Node],
    whole: Expression,
    tables: &'a [(&'a SampledTable, Rc<Sample>)],
    /// Per input, its place in `tables`.
    sides: Vec<usize>,
}

impl<'a> PairCondition<'a> {
    pub fn new(parts: &'a [Node], tables: &'a [(&'a SampledTable, Rc<Sample>)]) -> Option<PairCondition<'a>> {
        let side = |index| tables.iter().position(|(table, _)| table.rel.relid == index as u32);
        let all = conjunction(parts);
        let whole = Expression::new(tables.first()?.0.root, all, |var| tables[side(var.varno)?].0.input(var))?;
        let sides = whole.vars.iter().map(|var| side(var.varno)).collect::<Option<_>>()?;
        Some(PairCondition { parts, whole, tables, sides })
    }

    /// The fraction of all pairs that pass; or, given the `keys` that two tables are also joined on, of those that match.
    pub fn selectivity(&self, keys: Option<[&KeyIndex; 2]>, budget: Budget) -> Option<PairSelectivity> {
        sandbox::run(|| {
            let mut evaluator = Evaluator::new(self.whole.node, &self.whole.vars, budget);
            let tries = evaluator.calls_left();
            let test: PairTest = &mut |rows| self.test(&mut evaluator, rows);
            let samples: Vec<&Sample> = self.tables.iter().map(|(_, sample)| &**sample).collect();
            let two = <[&Sample; 2]>::try_from(&samples[..]).ok();
            let matching = two.zip(keys).map(|(two, keys)| matching_pairs(two, keys, tries, test));
            if let Some(trial) = matching.filter(|trial| trial.tries >= MIN_TRIES) {
                return Some(outcome(trial, trial.selectivity_of_tested().get()));
            }
            let first = at_random(&samples, FIRST_TRIES.min(tries), test);
            let all = samples.iter().map(|sample| sample.rows.len() as f64).product::<f64>();
            if first.hits >= MIN_HITS || all <= first.tries as f64 {
                return Some(outcome(first, first.selectivity().get()));
            }
            let left = tries.saturating_sub(first.tries + matching.map_or(0, |trial| trial.tries));
            let likely = |two| {
                self.by_alternatives(two, left, budget, test).or_else(|| self.by_elements(two, left, budget, test))
            };
            if let Some(trial) = two.and_then(likely) {
                return Some(if trial.hits > 0 {
                    PairSelectivity::About(trial.selectivity().get())
                } else {
                    PairSelectivity::AtMost(1.0 / all)
                });
            }
            // Unless a condition is rare, random pairs measure it more steadily.
            let close = two
                .filter(|_| first.hits < RARE_HITS)
                .and_then(|two| self.by_positions(two, left / 2, budget, test))
                .unwrap_or_default();
            if close.hits >= MIN_HITS {
                return Some(PairSelectivity::About(close.selectivity().get()));
            }
            let last = at_random(&samples, left.saturating_sub(close.tries), test);
            let best = [first, close, last].into_iter().max_by_key(|trial| (trial.hits, trial.tries))?;
            (best.tries >= MIN_TRIES).then(|| outcome(best, best.selectivity().get()))
        })?
    }

    /// Of two tables, the fraction of one's rows that pass with any row of the other, given the `selectivity` of all pairs.
    pub fn fraction_with_partner(&self, side: usize, selectivity: Selectivity, budget: Budget) -> Option<Selectivity> {
        let [(_, first), (_, second)] = self.tables else { return None };
        sandbox::run(|| {
            let mut evaluator = Evaluator::new(self.whole.node, &self.whole.vars, budget);
            with_partner([first, second], side, selectivity, evaluator.calls_left(), &mut |rows| {
                self.test(&mut evaluator, rows)
            })
        })?
    }

    /// Of two uses of one table: whether it fails when a row meets itself.
    pub fn excludes_itself(&self, budget: Budget) -> bool {
        /// A condition that no row of this many passes with itself hardly ever does.
        const ROWS: usize = 16;
        let [(first, sample), (second, _)] = self.tables else { return false };
        let fails = || {
            let mut evaluator = Evaluator::new(self.whole.node, &self.whole.vars, budget);
            sample.rows.iter().take(ROWS).all(|&row| self.test(&mut evaluator, &[row, row]) == Verdict::Fails)
        };
        Rc::ptr_eq(&first.weights, &second.weights) && sandbox::run(fails) == Some(true)
    }

    fn test(&self, evaluator: &mut Evaluator, rows: &[u32]) -> Verdict {
        if self.whole.load(evaluator, |input| rows[self.sides[input]]) { evaluator.test() } else { Verdict::Unknown }
    }

    /// Two expressions, if each reads one of two tables: the first table's, the second's, and whether they were swapped.
    fn operands(&self, nodes: [Node; 2], budget: Budget) -> Option<([Operand; 2], bool)> {
        let of = |node: Node, side: usize| {
            let table = self.tables[side].0;
            let expression = Expression::new(table.root, node, |var| table.input(var))?;
            let evaluator =
                (!expression.vars.is_empty()).then(|| Evaluator::new(expression.node, &expression.vars, budget))?;
            Some(Operand { expression, evaluator })
        };
        let both = |first: usize| Some(([of(nodes[first], 0)?, of(nodes[1 - first], 1)?], first == 1));
        both(0).or_else(|| both(1))
    }

    /// For an `OR` with an equality in each arm: tries only the pairs that agree on one of those.
    fn by_alternatives(
        &self,
        samples: [&Sample; 2],
        tries: usize,
        budget: Budget,
        test: PairTest,
    ) -> Option<PairCounts> {
        let equality = |part: Node| {
            let sides = part.comparison().filter(|it| lookup::op_hashjoinable(it.operator, it.left.result_type()))?;
            let (operands, _) = self.operands([sides.left, sides.right], budget)?;
            let hasher = |side: usize| KeyHasher::new(operands[side].expression.node.result_type(), sides.collation);
            let hashers = [hasher(0)?, hasher(1)?];
            (hashers[0].family() == hashers[1].family()).then_some((operands, hashers))
        };
        let alternatives = |part: &Node| {
            let arms = Some(part.or_arms()).filter(|arms| arms.len() > 1)?;
            arms.into_iter().map(|arm| arm.and_parts().into_iter().find_map(equality)).collect::<Option<Vec<_>>>()
        };
        let mut arms = self.parts.iter().find_map(alternatives)?;
        let mut values = |side: usize, row: u32, values: &mut Vec<u64>| {
            arms.iter_mut().zip(0..).all(|((operands, hashers), arm)| {
                // SAFETY: the hasher was made for the operand's type.
                let hash =
                    |value: Option<Datum>| value.map(|value| combine(arm, unsafe { hashers[side].value(value) }));
                operands[side].with_value(row, hash).map(|value| values.extend(value)).is_some()
            })
        };
        let trial = sharing_a_value(samples, tries, &mut values, test);
        trial.has_covered_any().then_some(trial)
    }

    /// For a part that needs an element in common: tries only the pairs that have one.
    fn by_elements(&self, samples: [&Sample; 2], tries: usize, budget: Budget, test: PairTest) -> Option<PairCounts> {
        let (wanted, (mut operands, swapped)) = self.parts.iter().find_map(|&part| {
            let wanted = CommonElement::of(part)?;
            self.operands(wanted.operands, budget).map(|operands| (wanted, operands))
        })?;
        let mut values = |side: usize, row: u32, values: &mut Vec<u64>| {
            let is_array = wanted.left_is_array || side != usize::from(swapped);
            // SAFETY: the operand is an array of the hasher's type or a value of it, as the operator requires.
            let add = |value: Option<Datum>| unsafe {
                let elements = value.filter(|_| is_array).map_or(vec![value], |array| arrays::elements(array).1);
                values.extend(elements.into_iter().flatten().map(|element| wanted.hasher.value(element)));
            };
            operands[side].with_value(row, add).is_some()
        };
        let trial = sharing_a_value(samples, tries, &mut values, test);
        trial.has_covered_any().then_some(trial)
    }

    /// Tries pairs that lie close: by the two sides of a comparison, or else by each table's first ordered column.
    fn by_positions(&self, samples: [&Sample; 2], tries: usize, budget: Budget, test: PairTest) -> Option<PairCounts> {
        let is_ordered = |node: &Node| Scale::of(node.result_type()).is_some();
        let is_not_equals = |operator| lookup::get_oprjoin(operator).to_u32() == pg_sys::F_NEQJOINSEL;
        let compared =
            self.parts.iter().filter_map(|part| part.comparison()).filter(|test| !is_not_equals(test.operator));
        let first = |side: usize| {
            let own = self.whole.vars.iter().zip(&self.sides).filter(|(_, of)| **of == side);
            own.map(|(var, _)| var.as_node()).find(is_ordered)
        };
        let choices = compared.map(|test| [test.left, test.right]).chain(first(0).zip(first(1)).map(Into::into));
        let (mut operands, _) =
            choices.filter(|nodes| nodes.iter().all(is_ordered)).find_map(|nodes| self.operands(nodes, budget))?;
        let scale = |side: usize| Scale::of(operands[side].expression.node.result_type());
        let scales = [scale(0)?, scale(1)?];
        let mut position = |side: usize, row: u32| {
            // SAFETY: the scale was made for the operand's type.
            let place = |value: Option<Datum>| value.map(|value| unsafe { scales[side].place(value) });
            operands[side].with_value(row, place).flatten().unwrap_or(f64::MAX)
        };
        Some(lying_close(samples, tries, &mut position, test))
    }
}

/// An expression on one table.
struct Operand {
    expression: Expression,
    evaluator: Evaluator,
}

impl Operand {
    fn with_value<T>(&mut self, row: u32, consume: impl FnOnce(Option<Datum>) -> T) -> Option<T> {
        if self.expression.load(&mut self.evaluator, |_| row) { self.evaluator.evaluate(consume) } else { None }
    }
}

fn outcome(trial: PairCounts, selectivity: f64) -> PairSelectivity {
    if trial.hits > 0 {
        PairSelectivity::About(selectivity)
    } else {
        PairSelectivity::AtMost(0.5 / trial.tries.max(1) as f64)
    }
}

fn matching_pairs(samples: [&Sample; 2], keys: [&KeyIndex; 2], tries: usize, test: PairTest) -> PairCounts {
    let mut value = |side: usize, row: u32, values: &mut Vec<u64>| {
        values.extend(keys[side].key().values.get(keys[side].key().slots.get(row as usize)));
        true
    };
    sharing_a_value(samples, tries, &mut value, test)
}

/// A condition that needs an element in common: `&&`, `@>` and `<@` on arrays, and `= ANY`.
struct CommonElement {
    operands: [Node; 2],
    left_is_array: bool,
    hasher: KeyHasher,
}

impl CommonElement {
    fn of(part: Node) -> Option<CommonElement> {
        use pg_sys::{OID_ARRAY_CONTAINED_OP, OID_ARRAY_CONTAINS_OP, OID_ARRAY_OVERLAP_OP};
        let element = |array: Node| lookup::get_base_element_type(array.result_type());
        let hasher = |left_type, array: Node, collation| {
            if left_type == element(array) { KeyHasher::new(left_type, collation) } else { None }
        };
        if let Some(test) = part.downcast::<pg_sys::ScalarArrayOpExpr>() {
            let [value, array] = test.arguments()[..] else { return None };
            if !test.useOr || !lookup::op_hashjoinable(test.opno, value.result_type()) {
                return None;
            }
            let hasher = hasher(value.result_type(), array, test.inputcollid)?;
            return Some(CommonElement { operands: [value, array], left_is_array: false, hasher });
        }
        let operators = [OID_ARRAY_OVERLAP_OP, OID_ARRAY_CONTAINS_OP, OID_ARRAY_CONTAINED_OP];
        let test = part.comparison().filter(|test| operators.contains(&test.operator.to_u32()))?;
        let hasher = hasher(element(test.left), test.right, test.collation)?;
        Some(CommonElement { operands: [test.left, test.right], left_is_array: true, hasher })
    }
}
