//! A block's `FROM` and `WHERE` in one normal form: a cross product, then left joins, then conditions.
//!
//!     FROM a LEFT JOIN b ON p JOIN c ON q WHERE r   =>   FROM a CROSS JOIN c LEFT JOIN b ON p WHERE q AND r
//!
//! No outer join makes an item's columns NULL, unless the item is a full join, which stays whole.

use super::block::{Block, Column, relations, sublinks};
use super::proofs;
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::pg::{make, memory};
use pgrx::pg_sys::{self, JoinType, RTEKind};

#[derive(Clone, Copy)]
pub struct LeftJoin {
    pub right: Node,
    pub on: Option<Node>,
    /// The join's own entry.
    pub index: usize,
}

#[derive(Clone, Default)]
pub struct Joins {
    pub items: Vec<Node>,
    pub left: Vec<LeftJoin>,
    pub conditions: Vec<Node>,
}

/// The entry that an item is, unless it is a join.
pub fn index_of(item: Node) -> Option<usize> {
    item.downcast::<pg_sys::RangeTblRef>().map(|reference| reference.rtindex as usize)
}

/// The entries in an item, its joins' too.
pub fn members(item: Node) -> Vec<usize> {
    memory::check_stack_depth();
    match item.downcast::<pg_sys::JoinExpr>() {
        Some(join) => join.sides().into_iter().flat_map(members).chain([join.rtindex as usize]).collect(),
        None => index_of(item).into_iter().collect(),
    }
}

impl Joins {
    /// To look at only.
    pub fn read(query: Query) -> Joins {
        let mut joins = Joins::default();
        let from = query.join_tree().downcast::<pg_sys::FromExpr>().map(|from| from.members()).unwrap_or_default();
        for item in from {
            joins.add(item);
        }
        joins.conditions.extend(query.where_clause().into_iter().flat_map(Node::and_parts));
        joins
    }

    fn add(&mut self, item: Node) {
        memory::check_stack_depth();
        match item.downcast::<pg_sys::JoinExpr>() {
            Some(join) if join.jointype == JoinType::JOIN_INNER => {
                for side in join.sides() {
                    self.add(side);
                }
                self.conditions.extend(join.on().into_iter().flat_map(Node::and_parts));
            }
            Some(join) if matches!(join.jointype, JoinType::JOIN_LEFT | JoinType::JOIN_RIGHT) => {
                let [first, second] = join.sides();
                let (left, right) =
                    if join.jointype == JoinType::JOIN_LEFT { (first, second) } else { (second, first) };
                self.add(left);
                self.left.push(LeftJoin { right, on: join.on(), index: join.rtindex as usize });
            }
            _ => self.items.push(item),
        }
    }

    /// Whether the block means the same in this form, so that it can be stored.
    pub fn can_replace(&self, block: &Block) -> bool {
        // A column of a join itself, as `USING` can make, would lose its entry.
        let parts = [block.upper_parts(), block.lateral_parts(), vec![block.query.join_tree()]].concat();
        if relations(&parts).iter().any(|&index| block.query.entry_at(index).rtekind == RTEKind::RTE_JOIN) {
            return false;
        }
        // An item cannot read a left join's right side, which now comes after it.
        let in_items = self.item_members();
        let lateral: Vec<Node> = in_items.iter().flat_map(|&at| block.query.entry_at(at).lateral_parts()).collect();
        relations(&lateral).iter().all(|index| in_items.contains(index))
    }

    pub fn item_members(&self) -> Vec<usize> {
        self.items.iter().copied().flat_map(members).collect()
    }

    pub fn members(&self) -> Vec<usize> {
        let joined = self.left.iter().flat_map(|join| members(join.right).into_iter().chain([join.index]));
        self.item_members().into_iter().chain(joined).collect()
    }

    pub fn has_item(&self, index: usize) -> bool {
        self.items.iter().any(|&item| index_of(item) == Some(index))
    }

    /// The column that an expression is, if that belongs to one of the items itself.
    pub fn item_column(&self, expression: Node) -> Option<Column> {
        expression.column().filter(|column| self.has_item(column.varno as usize))
    }

    /// The left joins' conditions.
    pub fn on_conditions(&self) -> Vec<Node> {
        self.left.iter().filter_map(|join| join.on).collect()
    }

    /// All conditions but a table's own filters. The server tests those first, since they cost less than a join or a
    /// correlated subquery.
    pub fn later_conditions(&self, block: &Block) -> Vec<Node> {
        let is_table =
            |index: usize| self.has_item(index) && block.query.entry_at(index).rtekind == RTEKind::RTE_RELATION;
        let is_filter = |condition: Node| {
            matches!(relations(&[condition])[..], [only] if is_table(only))
                && !condition.any(|node| node.downcast::<pg_sys::Var>().is_some_and(|column| column.varlevelsup > 0))
                && sublinks(&[condition]).iter().all(|link| relations(&[link.query().to_node()]).is_empty())
        };
        let others = self.conditions.iter().copied().filter(|&condition| !is_filter(condition));
        others.chain(self.inputs()).chain(self.on_conditions()).collect()
    }

    /// The items, and then the right sides of the left joins.
    pub fn inputs(&self) -> Vec<Node> {
        self.items.iter().copied().chain(self.left.iter().map(|join| join.right)).collect()
    }

    pub fn copy(&self) -> Joins {
        let copy = |join: &LeftJoin| LeftJoin { right: join.right.copy(), on: join.on.map(Node::copy), ..*join };
        Joins {
            items: self.items.iter().copied().map(Node::copy).collect(),
            left: self.left.iter().map(copy).collect(),
            conditions: self.conditions.iter().copied().map(Node::copy).collect(),
        }
    }

    /// Makes these the query's `FROM` and `WHERE`.
    pub fn store(&self, query: Query) {
        let kept = self.members();
        for (index, entry) in (1..).zip(query.range_table()) {
            if entry.rtekind == RTEKind::RTE_JOIN && !kept.contains(&index) {
                query.retire_entry(index);
            }
        }
        if self.left.is_empty() {
            return query.set_from(&self.items, &self.conditions);
        }
        let cross = |left, right| query.join(JoinType::JOIN_INNER, [left, right], None, query.add_unused_entry());
        let product = self.items.iter().copied().reduce(cross).expect("a left join has a left side");
        let add = |left, join: &LeftJoin| query.join(JoinType::JOIN_LEFT, [left, join.right], join.on, join.index);
        query.set_from(&[self.left.iter().fold(product, add)], &self.conditions);
    }

    /// A query of these joins alone, without outputs. `tables` has their entries, and they are not copied.
    pub fn into_query(self, tables: Query) -> Query {
        let (query, kept) = (tables.select_from_same_tables(), self.members());
        for index in (1..=query.range_table().count()).filter(|index| !kept.contains(index)) {
            query.retire_entry(index);
        }
        self.store(query);
        query
    }
}

/// A copy of a column's use in any subquery, as its own block would write it.
pub fn in_own_block(column: Column) -> Node {
    let own = column.as_node().copy();
    own.downcast::<pg_sys::Var>().expect("a copy is of the same kind").set_level(0);
    own
}

/// The joins that are left of a block once some have moved to a subquery.
pub struct Split {
    /// What the rest of the block reads of the subquery, in the terms of the joins that moved.
    pub outputs: Vec<Node>,
    moved: Vec<usize>,
    rest: Vec<LeftJoin>,
}

impl Split {
    /// A subquery's outputs are computed for each of its rows, even one that the block reads only in a branch of `CASE`.
    /// A whole row has its type from its entry, and would lose that.
    pub fn is_possible(block: &Block, joins: &Joins) -> bool {
        let parts = [block.upper_parts(), block.lateral_parts(), joins.on_conditions()].concat();
        let columns: Vec<Node> = parts.iter().flat_map(|part| part.column_uses()).map(in_own_block).collect();
        let members = joins.members();
        let joined: Vec<Node> = columns.into_iter().filter(|&it| members.contains(&relations(&[it])[0])).collect();
        joins.can_replace(block) && proofs::are_safe(block, &joined)
    }

    /// Has the block and the left joins in `rest` read the columns of `moved` from a subquery that is yet to be added.
    pub fn begin(block: &Block, moved: &Joins, rest: Vec<LeftJoin>) -> Split {
        let (moved, index) = (moved.members(), block.query.range_table().count() + 1);
        let outer = Joins { left: rest, ..Joins::default() };
        let lateral = outer.members().into_iter().flat_map(|at| block.query.entry_at(at).lateral_parts()).collect();
        let parts = [block.upper_parts(), outer.on_conditions(), lateral].concat();
        let mut outputs: Vec<Node> = Vec::new();
        for column in parts.iter().flat_map(|part| part.column_uses()) {
            if !moved.contains(&(column.varno as usize)) {
                continue;
            }
            let own = in_own_block(column);
            let at = outputs.iter().position(|output| output.equals(own)).unwrap_or_else(|| {
                outputs.push(own);
                outputs.len() - 1
            });
            column.redirect(index, at + 1);
        }
        Split { outputs, moved, rest: outer.left }
    }

    pub fn add_outputs_to(&self, query: Query) {
        for output in &self.outputs {
            query.add_output(output.copy());
        }
    }

    pub fn finish(self, block: &Block, name: &std::ffi::CStr, subquery: Query) {
        for &index in &self.moved {
            block.query.retire_entry(index);
        }
        let items = vec![make::reference(block.query.add_subquery(name, subquery))];
        Joins { items, left: self.rest, conditions: Vec::new() }.store(block.query);
    }
}
