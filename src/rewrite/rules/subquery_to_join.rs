//! A correlated aggregate as a join to its groups.
//!
//!     SELECT (SELECT count(*) + 1 FROM b WHERE b.k = a.k) FROM a
//!     =>   SELECT coalesce(g.n, 0) + 1 FROM a LEFT JOIN (SELECT k, count(*) AS n FROM b GROUP BY k) g ON g.k = a.k
//!
//! Valid if the subquery reads the outer row only in equalities that `GROUP BY` agrees with, and has no `HAVING`. Of no
//! rows, `count` is 0 and the other exact aggregates are NULL. What is computed from the aggregates stays in the
//! subquery's place. All the rest now runs for groups that nobody asked for, so it must raise no error.

use super::Choice;
use crate::pg::expression::Comparison;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::query::Query;
use crate::pg::{lookup, make};
use crate::rewrite::block::{Block, sublinks};
use crate::rewrite::factors::factored;
use crate::rewrite::joins::{Joins, LeftJoin};
use crate::rewrite::{aggregates, proofs};
use pgrx::pg_sys::{self, SubLinkType};

struct Correlated {
    link: Node,
    query: Query,
    /// With the subquery's column on the left, and the outer row's on the right.
    keys: Vec<Comparison>,
    filters: Vec<Node>,
    aggregates: Vec<Node>,
}

fn key(condition: Node) -> Option<Comparison> {
    let written = proofs::equality(condition)?;
    let is_outer = |side: Node| {
        side.without_relabel().downcast::<pg_sys::Var>().is_some_and(|it| it.varlevelsup == 1 && it.varattno > 0)
    };
    [written.commuted(), Some(written)]
        .into_iter()
        .flatten()
        .find(|it| it.left.column().is_some() && is_outer(it.right))
}

impl Correlated {
    fn of(block: &Block, link: Ptr<pg_sys::SubLink>) -> Option<Correlated> {
        if link.subLinkType != SubLinkType::EXPR_SUBLINK || !aggregates::is_plain(link.query()) {
            return None;
        }
        let query = link.query().copy();
        let conditions: Vec<Node> = query.where_clause()?.and_parts().into_iter().flat_map(factored).collect();
        query.set_where(&conditions);
        let keys: Vec<Comparison> = conditions.iter().copied().filter_map(key).collect();
        if keys.is_empty() || query.to_node().column_uses().len() != keys.len() {
            return None;
        }
        let filters = conditions.into_iter().filter(|&condition| key(condition).is_none()).collect();
        let aggregates = aggregates::in_outputs(query)?;
        let is_safe = aggregates::are_safe(&block.child(query), &aggregates);
        is_safe.then_some(Correlated { link: link.as_node(), query, keys, filters, aggregates })
    }

    /// Adds the join, and returns what takes the subquery's place.
    fn join(self, block: &Block, joins: &mut Joins) -> Node {
        let (groups, result) = (self.query, self.query.outputs()[0]);
        groups.clear_outputs();
        groups.set_where(&self.filters);
        for key in &self.keys {
            groups.group_by(groups.add_output(key.left));
        }
        for &aggregate in &self.aggregates {
            groups.add_output(aggregate);
        }
        let index = block.query.add_subquery(c"grouped", groups);
        let join = block.query.add_unused_entry();
        let equal = |(number, key): (usize, &Comparison)| {
            let outer = key.right.copy();
            outer.without_relabel().downcast::<pg_sys::Var>().expect("a key has a column").set_level(0);
            make::comparison(key.operator, key.collation, make::column(index, number, key.left, None), outer)
        };
        let on = make::and(&(1..).zip(&self.keys).map(equal).collect::<Vec<_>>());
        joins.left.push(LeftJoin { right: make::reference(index), on, index: join });
        result.replacing(|node| {
            let at = self.aggregates.iter().position(|&aggregate| aggregate == node)?;
            let value = make::column(index, self.keys.len() + at + 1, node, Some(join));
            let is_count = lookup::builtin_name(node.downcast::<pg_sys::Aggref>()?.aggfnoid)? == "count";
            Some(if is_count { make::coalesce(value, make::bigint(0)) } else { value })
        })
    }
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let query = block.query;
    let mut joins = if query.hasSubLinks { Joins::read(query) } else { return false };
    if joins.items.is_empty() {
        return false;
    }
    // Above a grouping the joined rows are gone.
    let in_outputs = sublinks(query.target_list_node().filter(|_| !query.is_grouped()).as_slice());
    for link in in_outputs.iter().copied().chain(sublinks(&joins.conditions)) {
        let Some(correlated) = Correlated::of(block, link) else { continue };
        // A condition that waits for a join no longer keeps rows from the others.
        let is_safe =
            in_outputs.contains(&link) || proofs::are_safe_in_any_order(block, &joins.later_conditions(block));
        if !is_safe || !proofs::is_safe_to_merge(block) || !joins.can_replace(block) || !choice.takes() {
            continue;
        }
        let old = correlated.link;
        let new = correlated.join(block, &mut joins);
        let replace = |expression: Node| expression.replacing(|node| (node == old).then_some(new));
        for target in query.targets() {
            target.set_expression(replace(target.expression()));
        }
        joins.conditions = joins.conditions.into_iter().map(replace).collect();
        joins.store(query);
        return true;
    }
    false
}
