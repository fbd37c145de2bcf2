//! Reads a block's inputs, columns, conditions and keys into the numbers that the core knows them by.

use crate::pg::nodes::Node;
use crate::pg::{lookup, make};
use crate::rewrite::block::{Block, is_constant, relations, sublinks};
use crate::rewrite::joins::{Joins, in_own_block, index_of, members};
use crate::rewrite::proofs;
use cardinal_core::grouping::{self, Column, ColumnFacts, Condition, Input};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys::{self, NodeTag, Oid, RTEKind};

/// The search takes time in the cube of this.
const MAX_INPUTS: usize = 24;

pub struct Shape {
    pub block: grouping::Block,
    pub joins: Joins,
    /// By input, its entries.
    members: Vec<Vec<usize>>,
    /// By column, its expression.
    pub columns: Vec<Node>,
    /// By condition.
    pub conditions: Vec<Node>,
}

/// Whether any of its equal values can stand for all. Those of a `char` without a length differ in their padding.
fn is_exact(value: Node) -> bool {
    let is_padded = lookup::base_type(value.result_type()) == pg_sys::BPCHAROID && value.type_modifier() < 0;
    lookup::has_identical_equals(value.result_type()) && proofs::is_deterministic(value.collation()) && !is_padded
}

fn is_same_column(a: Node, b: Node) -> bool {
    match (a.downcast::<pg_sys::Var>(), b.downcast::<pg_sys::Var>()) {
        (Some(a), Some(b)) => (a.varno, a.varattno, a.varlevelsup) == (b.varno, b.varattno, b.varlevelsup),
        _ => a.equals(b),
    }
}

impl Shape {
    /// It has no aggregates yet.
    pub fn read(block: &Block) -> Option<Shape> {
        let joins = Joins::read(block.query);
        let inputs = joins.inputs();
        if !(1..=MAX_INPUTS).contains(&inputs.len()) || !block.lateral_parts().is_empty() || !joins.can_replace(block) {
            return None;
        }
        let input = |at: usize| Input { is_left_joined: at >= joins.items.len(), ..Input::default() };
        let mut shape = Shape {
            block: grouping::Block { inputs: (0..inputs.len()).map(input).collect(), ..Default::default() },
            members: inputs.iter().copied().map(members).collect(),
            joins: joins.clone(),
            columns: Vec::new(),
            conditions: Vec::new(),
        };
        shape.add_outputs(block);
        for &condition in &joins.conditions {
            shape.add_condition(block, condition, None);
        }
        for (input, join) in (joins.items.len()..).zip(&joins.left) {
            for condition in join.on.into_iter().flat_map(Node::and_parts) {
                shape.add_condition(block, condition, Some(input));
            }
        }
        shape.add_columns(block, &block.upper_parts());
        for (input, &item) in inputs.iter().enumerate() {
            shape.describe_table(block, input, item);
        }
        Some(shape)
    }

    pub fn input_of(&self, index: usize) -> Option<usize> {
        self.members.iter().position(|members| members.contains(&index))
    }

    pub fn entries(&self, inputs: RelSet) -> Vec<usize> {
        inputs.iter().flat_map(|input| self.members[input].iter().copied()).collect()
    }

    /// The entry of the left join whose right side an input is.
    pub fn join_of(&self, input: usize) -> usize {
        self.joins.left[input - self.joins.items.len()].index
    }

    pub fn column_of(&self, expression: Node) -> Option<Column> {
        self.columns.iter().position(|&column| is_same_column(column, expression))
    }

    pub fn reads_left_join(&self, columns: &[Column]) -> bool {
        self.block.inputs_of(columns).iter().any(|input| self.block.inputs[input].is_left_joined)
    }

    /// A column of an input that is computed before the joins, if the expression is one.
    pub fn computed_column(&self, expression: Node) -> Option<Column> {
        Some(expression).filter(|it| it.type_ != NodeTag::T_Var).and_then(|it| self.column_of(it))
    }

    fn add_column(&mut self, block: &Block, expression: Node, input: usize) -> Column {
        if let Some(known) = self.column_of(expression) {
            return known;
        }
        let column = expression.downcast::<pg_sys::Var>();
        let is_whole_input = |index: usize| self.members[input] == [index];
        self.block.columns.push(ColumnFacts {
            input,
            is_not_null: column
                .is_some_and(|it| is_whole_input(it.varno as usize) && block.entry_of(it).is_not_null(it.varattno)),
            is_exact: is_exact(expression),
            can_be_key: column.is_none_or(|column| column.varattno > 0)
                && lookup::grouping_operators(expression.result_type()).less != Oid::INVALID
                && proofs::are_safe(block, &[expression]),
        });
        self.columns.push(expression);
        self.columns.len() - 1
    }

    /// The columns that these parts read, but for those in the nodes that `is_skipped`.
    fn add_columns_outside(&mut self, block: &Block, parts: &[Node], is_skipped: fn(Node) -> bool) -> Vec<Column> {
        let mut columns = Vec::new();
        for part in parts {
            let rest = part.replacing(|node| {
                let computed = self.computed_column(node);
                columns.extend(computed);
                (computed.is_some() || is_skipped(node)).then(make::truth)
            });
            for column in rest.column_uses() {
                if let Some(input) = self.input_of(column.varno as usize) {
                    columns.push(self.add_column(block, in_own_block(column), input));
                }
            }
        }
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    pub(super) fn add_columns(&mut self, block: &Block, parts: &[Node]) -> Vec<Column> {
        self.add_columns_outside(block, parts, |_| false)
    }

    fn add_outputs(&mut self, block: &Block) {
        let query = block.query;
        let keys: Vec<(Node, bool)> =
            query.group_keys().into_iter().map(|(key, it)| (block.ungrouped(key), it)).collect();
        // Grouping by `lower(a.x)` leaves fewer rows than by `a.x`. A left join would not compute it for a missing row.
        for &(key, _) in keys.iter().filter(|(key, _)| key.column().is_none() && sublinks(&[*key]).is_empty()) {
            if let [index] = relations(&[key])[..]
                && let Some(input) = self.input_of(index).filter(|_| self.joins.has_item(index))
                && is_exact(key)
                && proofs::are_safe(block, &[key])
            {
                self.add_column(block, key, input);
            }
        }
        let in_keys = self.add_columns(block, &keys.iter().map(|(key, _)| *key).collect::<Vec<_>>());
        let is_own_aggregate = |node: Node| node.downcast::<pg_sys::Aggref>().is_some_and(|call| call.agglevelsup == 0);
        self.block.outputs = self.add_columns_outside(block, &block.upper_parts(), is_own_aggregate);
        // The server allows any other column because its table's primary key is grouped by. A subquery has none.
        for &output in self.block.outputs.iter().filter(|output| query.is_grouped() && !in_keys.contains(output)) {
            self.block.columns[output].can_be_key = false;
        }
        let in_all_groups = keys.iter().filter(|(_, is_usual)| *is_usual && query.groupingSets.is_null());
        self.block.group_keys = in_all_groups.filter_map(|&(key, _)| self.column_of(key)).collect();
    }

    /// The sides of an equality that are columns, if each other side is a constant, and `GROUP BY` agrees with it.
    fn equated(&self, condition: Node) -> Option<Vec<Column>> {
        let equality = proofs::equality(condition).filter(|it| lookup::op_strict(it.operator))?;
        let column = |side: Node| {
            let own = side.column()?.as_node();
            let usual = lookup::grouping_operators(own.result_type()).equal;
            let agrees = usual != Oid::INVALID && lookup::equality_ops_are_compatible(equality.operator, usual);
            self.column_of(own).filter(|_| agrees && own.collation() == equality.collation)
        };
        let sides = [equality.left, equality.right].into_iter().filter(|&side| !is_constant(side));
        sides.map(column).collect::<Option<Vec<Column>>>().filter(|columns| !columns.is_empty())
    }

    fn add_condition(&mut self, block: &Block, condition: Node, on: Option<usize>) {
        let read = self.add_columns(block, &[condition]);
        let equated = self.equated(condition);
        self.block.conditions.push(Condition { is_equality: equated.is_some(), columns: equated.unwrap_or(read), on });
        self.conditions.push(condition);
    }

    /// A unique key is left out unless the block reads all its columns.
    fn describe_table(&mut self, block: &Block, input: usize, item: Node) {
        let Some(index) = index_of(item) else { return };
        let entry = block.query.entry_at(index);
        if entry.rtekind != RTEKind::RTE_RELATION {
            return;
        }
        let is_at = |column: &Node, number: i16| {
            column.downcast::<pg_sys::Var>().is_some_and(|it| (it.varno as usize, it.varattno) == (index, number))
        };
        let column = |&number: &i16| self.columns.iter().position(|column| is_at(column, number));
        let keys = entry.unique_keys().iter().filter_map(|key| key.iter().map(column).collect()).collect();
        self.block.inputs[input].unique_keys = keys;
        self.block.inputs[input].is_repeatable =
            entry.tablesample.is_null() && entry.policies().is_empty() && !entry.has_foreign_table();
    }
}
