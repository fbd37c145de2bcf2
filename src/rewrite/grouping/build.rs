//! Rewrites a block with the groupings of a plan, from the innermost out.

use super::partial::{self, Step};
use super::{Aggregation, PARTIAL_GROUPS};
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::pg::{compat, make};
use crate::rewrite::block::{Block, sublinks};
use crate::rewrite::joins::{Joins, LeftJoin, in_own_block};
use crate::rewrite::proofs;
use cardinal_core::grouping::{Column, Condition, Grouping, Plan};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::{self, INT8OID, NUMERICOID};

/// A grouping that has become a subquery. Its outputs are its keys, its weight and its partial results.
struct Grouped {
    inputs: RelSet,
    /// Its entry in the block.
    index: usize,
    keys: Vec<Column>,
    outputs: Vec<Node>,
    /// By part, its place among the outputs.
    partials: Vec<Option<usize>>,
}

/// The joins directly below one grouping, or below the block's own.
struct Level<'a> {
    aggregation: &'a Aggregation,
    plan: &'a Plan,
    inputs: RelSet,
    is_top: bool,
    below: Vec<Grouped>,
}

impl Level<'_> {
    /// The right side of the left join by which these inputs are joined at this level, if they are.
    fn left_joined(&self, inputs: RelSet) -> Option<usize> {
        let block = &self.aggregation.shape.block;
        block.head(inputs).filter(|&head| Some(head) != block.head(self.inputs))
    }

    fn holder(&self, input: usize) -> Option<&Grouped> {
        self.below.iter().find(|grouped| grouped.inputs.contains(input))
    }

    /// The join that may make a subquery's columns NULL, for a use above the joins or in the `ON` of an input.
    fn nulling_join(&self, grouped: &Grouped, on: Option<usize>) -> Option<usize> {
        self.left_joined(grouped.inputs)
            .filter(|&head| Some(head) != on)
            .map(|head| self.aggregation.shape.join_of(head))
    }

    fn output(&self, grouped: &Grouped, at: usize, on: Option<usize>) -> Node {
        make::column(grouped.index, at + 1, grouped.outputs[at], self.nulling_join(grouped, on))
    }

    /// A copy of an expression of the block, which reads the subqueries in place of the inputs that they group.
    fn translate(&self, expression: Node, on: Option<usize>) -> Node {
        let shape = &self.aggregation.shape;
        let place = |grouped: &Grouped, column: Option<Column>| {
            grouped.keys.iter().position(|&key| Some(key) == column).expect("what is read above a grouping is a key")
        };
        let translated = expression.copy().replacing(|node| {
            let column = shape.computed_column(node)?;
            let grouped = self.holder(shape.block.columns[column].input)?;
            Some(self.output(grouped, place(grouped, Some(column)), on))
        });
        for column in translated.column_uses() {
            let Some(input) = shape.input_of(column.varno as usize) else { continue };
            if let Some(grouped) = self.holder(input) {
                column.redirect(grouped.index, place(grouped, shape.column_of(in_own_block(column))) + 1);
                compat::set_nulling_join(column, self.nulling_join(grouped, on));
            } else if shape.block.inputs[input].is_left_joined {
                let is_nulled = self.left_joined(RelSet::single(input)).is_some() && on != Some(input);
                compat::set_nulled_by(column, shape.join_of(input), is_nulled);
            }
        }
        translated
    }

    fn joins(&self) -> Joins {
        let shape = &self.aggregation.shape;
        let is_here = |condition: &Condition| {
            (self.is_top || shape.block.is_inside(condition, self.inputs))
                && !self.below.iter().any(|grouped| shape.block.is_inside(condition, grouped.inputs))
        };
        let conditions = |on: Option<usize>| -> Vec<Node> {
            let all = shape.block.conditions.iter().zip(&shape.conditions);
            all.filter(|(it, _)| it.on == on && is_here(it))
                .map(|(_, &condition)| self.translate(condition, on))
                .collect()
        };
        let mut joins = Joins { conditions: conditions(shape.block.head(self.inputs)), ..Joins::default() };
        for input in self.inputs.iter() {
            let item = match self.holder(input) {
                Some(grouped) if grouped.inputs.first() != Some(input) => continue,
                Some(grouped) => make::reference(grouped.index),
                None => shape.joins.inputs()[input].copy(),
            };
            if self.left_joined(RelSet::single(input)).is_some() {
                let on = Some(make::and(&conditions(Some(input))).unwrap_or_else(make::truth));
                joins.left.push(LeftJoin { right: item, on, index: shape.join_of(input) });
            } else {
                joins.items.push(item);
            }
        }
        joins
    }

    /// Those of all the subqueries but one. A row that a left join finds no partner for counts once.
    fn weights(&self, except: Option<usize>) -> Vec<Node> {
        let weight = |grouped: &Grouped| {
            let weight = self.output(grouped, grouped.keys.len(), None);
            let one = || make::cast(make::bigint(1), weight.result_type());
            if self.left_joined(grouped.inputs).is_some() { make::coalesce(weight, one()) } else { weight }
        };
        self.below.iter().filter(|grouped| Some(grouped.index) != except).map(weight).collect()
    }

    fn step(&self, at: usize) -> Step {
        let (part, count) = (&self.aggregation.parts[at], self.plan.counts[at]);
        let counts_in = if self.is_top { INT8OID } else { NUMERICOID };
        let Some((grouped, place)) = self.below.iter().find_map(|grouped| Some((grouped, grouped.partials[at]?)))
        else {
            return part.first_step(&|it| self.translate(it, None), &self.weights(None), counts_in, count);
        };
        let mut partial = self.output(grouped, place, None);
        if self.left_joined(grouped.inputs).is_some() {
            let is_own = |node: Node| node.downcast::<pg_sys::Var>().is_some_and(|column| column.varlevelsup == 0);
            let with_nulls = |input: Node| input.replacing(|node| is_own(node).then(|| make::null_like(node)));
            partial = part.or_if_missing(partial, self.output(grouped, grouped.keys.len(), None), &with_nulls);
        }
        part.next_step(partial, &self.weights(Some(grouped.index)), counts_in, count)
    }

    /// `own IN (SELECT other FROM its table WHERE its filters)`, for the equality of a condition.
    fn reduction(&self, block: &Block, at: usize) -> Option<Node> {
        let shape = &self.aggregation.shape;
        let [_, other] = shape.block.reducing_columns(self.inputs, &shape.block.conditions[at])?;
        let written = shape.conditions[at].comparison()?;
        let is_other = |side: Node| shape.column_of(side.without_relabel()) == Some(other);
        let equality = if is_other(written.right) { written } else { written.commuted()? };
        let reducer = shape.block.inputs_of(&[other]);
        let is_filter = |(facts, condition): &(&Condition, &Node)| {
            facts.on.is_none()
                && shape.block.inputs_of(&facts.columns) == reducer
                && sublinks(&[**condition]).is_empty()
                && proofs::are_safe(block, &[**condition])
        };
        let conditions =
            shape.block.conditions.iter().zip(&shape.conditions).filter(is_filter).map(|(_, it)| *it).collect();
        let table = Joins { items: vec![shape.joins.items[reducer.first()?]], left: Vec::new(), conditions };
        let values = table.copy().into_query(block.query);
        values.add_output(equality.right.copy());
        values.move_below_own_block(1);
        block.query.note_sublink();
        let own = self.translate(equality.left, None);
        Some(make::any_row(equality.operator, equality.collation, own, values))
    }

    fn group(&self, block: &Block, grouping: &Grouping) -> Grouped {
        let Aggregation { shape, parts } = self.aggregation;
        let mut joins = self.joins();
        joins.conditions.extend(grouping.reduced_by.and_then(|condition| self.reduction(block, condition)));
        let needed = shape.block.needed_columns(self.inputs).into_iter().filter(|_| grouping.reduced_by.is_none());
        joins.conditions.extend(needed.map(|column| make::is_not_null(self.translate(shape.columns[column], None))));
        let query = joins.into_query(block.query);
        for &key in &grouping.keys {
            query.group_by(query.add_output(self.translate(shape.columns[key], None)));
        }
        query.add_output(partial::weight(&self.weights(None)));
        query.note_aggregate();
        let add = |at: usize| query.add_output(self.step(at).of_group()).resno as usize - 1;
        let partial = |at: usize| self.plan.computes(&shape.block, self.inputs, at).then(|| add(at));
        let partials = (0..parts.len()).map(partial).collect();
        // No node may be in two places when the levels change.
        let query = query.copy();
        query.move_below_own_block(1);
        for inner in &self.below {
            block.query.retire_entry(inner.index);
        }
        let index = block.query.add_subquery(PARTIAL_GROUPS, query);
        Grouped { inputs: self.inputs, index, keys: grouping.keys.clone(), outputs: query.outputs(), partials }
    }

    fn finish(&self, query: Query, ungroups: bool) {
        let Aggregation { shape, parts } = self.aggregation;
        let result = |call: Node| {
            let own = (0..parts.len()).filter(|&at| parts[at].call.as_node().equals(call));
            let steps = own.map(|at| if ungroups { self.step(at).of_one_row() } else { self.step(at).of_group() });
            let results: Vec<Node> = steps.collect();
            call.downcast().filter(|_| !results.is_empty()).map(|call| partial::result(call, &results))
        };
        // What takes an aggregate's place reads only keys and partial results, and a second translation keeps those.
        let is_own = |node: &Node| node.downcast::<pg_sys::Aggref>().is_some_and(|call| call.agglevelsup == 0);
        query.replace_upper_parts(|part| {
            self.translate(part.replacing(|node| Some(node).filter(is_own).and_then(result)), None)
        });
        let joins = self.joins();
        for index in self.below.iter().flat_map(|grouped| shape.entries(grouped.inputs)) {
            query.retire_entry(index);
        }
        joins.store(query);
        if ungroups {
            query.remove_grouping();
        }
    }
}

impl Aggregation {
    /// Returns the entries of the outermost subqueries. With `ungroups`, each joined row is a result.
    pub fn rewrite(&self, block: &Block, plan: &Plan, ungroups: bool) -> Vec<usize> {
        let mut open: Vec<Grouped> = Vec::new();
        for grouping in &plan.groupings {
            let below;
            (below, open) = open.into_iter().partition(|grouped| grouped.inputs.is_subset(grouping.inputs));
            let level = Level { aggregation: self, plan, inputs: grouping.inputs, is_top: false, below };
            open.push(level.group(block, grouping));
        }
        let top = Level { aggregation: self, plan, inputs: self.shape.block.all(), is_top: true, below: open };
        top.finish(block.query, ungroups);
        top.below.iter().map(|grouped| grouped.index).collect()
    }
}
