//! `NOT IN` as an anti join.
//!
//!     WHERE a NOT IN (SELECT b FROM t)   =>   WHERE NOT EXISTS (SELECT FROM t WHERE a = b)
//!                                               AND NOT EXISTS (SELECT FROM t WHERE b IS NULL)
//!                                               AND (a IS NOT NULL OR NOT EXISTS (SELECT FROM t))
//!
//! One NULL `b` makes `NOT IN` unknown for every row, and a NULL `a` passes only an empty list. Each of the last two tests
//! runs once, and is left out if its side cannot be NULL. Rows of several columns qualify only if none can.

use super::Choice;
use crate::pg::expression::Comparison;
use crate::pg::make;
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::rewrite::block::{Block, relations};
use crate::rewrite::joins::Joins;
use crate::rewrite::proofs;
use pgrx::pg_sys::{self, SubLinkType};

struct NotIn {
    list: Query,
    /// One for each column, with the list's side on the right.
    equalities: Vec<Comparison>,
    is_value_nullable: bool,
    is_list_nullable: bool,
}

impl NotIn {
    fn of(block: &Block, condition: Node) -> Option<NotIn> {
        let link = condition.negated()?.downcast::<pg_sys::SubLink>()?;
        if link.subLinkType != SubLinkType::ANY_SUBLINK {
            return None;
        }
        let list = block.child(link.query());
        let equalities: Vec<_> = link.test()?.and_parts().into_iter().map(proofs::equality).collect::<Option<_>>()?;
        let is_plain = |(number, equality): (i32, &Comparison)| {
            let parameter = equality.right.without_relabel().downcast::<pg_sys::Param>();
            parameter.is_some_and(|it| !it.is_external() && it.paramid == number)
                && !relations(&[equality.left]).is_empty()
        };
        // The server makes no join of a list that depends on the row.
        if !(1..).zip(&equalities).all(is_plain) || !relations(&[list.query.to_node()]).is_empty() {
            return None;
        }
        let is_value_nullable = !equalities.iter().all(|equality| proofs::is_not_null(block, equality.left));
        let is_list_nullable = !(0..equalities.len()).all(|at| proofs::is_output_not_null(&list, at));
        if (is_value_nullable || is_list_nullable) && (equalities.len() > 1 || !proofs::is_repeatable(&list)) {
            return None;
        }
        Some(NotIn { list: list.query, equalities, is_value_nullable, is_list_nullable })
    }

    /// That no row of the list has the conditions that `conditions` makes of its columns.
    fn has_no_row(&self, conditions: impl FnOnce(Vec<Node>) -> Vec<Node>) -> Node {
        let rows = self.list.copy().wrapped();
        rows.set_where(&conditions(rows.outputs().into_iter().map(Node::copy).collect()));
        rows.note_sublink();
        make::not(make::exists(rows))
    }

    fn conditions(&self) -> Vec<Node> {
        let equal = |(equality, column): (&Comparison, Node)| {
            let right = equality.right.replacing(|node| (node.type_ == pg_sys::NodeTag::T_Param).then_some(column));
            make::comparison(equality.operator, equality.collation, equality.left.seen_from_below(), right)
        };
        let mut all = vec![self.has_no_row(|columns| self.equalities.iter().zip(columns).map(equal).collect())];
        if self.is_list_nullable {
            all.push(self.has_no_row(|columns| vec![make::is_null(columns[0])]));
        }
        if self.is_value_nullable {
            all.extend(make::or(&[make::is_not_null(self.equalities[0].left.copy()), self.has_no_row(|_| Vec::new())]));
        }
        all
    }
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    if !block.query.hasSubLinks {
        return false;
    }
    let mut joins = Joins::read(block.query);
    for (at, condition) in joins.conditions.clone().into_iter().enumerate() {
        let Some(not_in) = NotIn::of(block, condition) else { continue };
        if proofs::has_safe_conditions(block) && joins.can_replace(block) && choice.takes() {
            joins.conditions.splice(at..=at, not_in.conditions());
            joins.store(block.query);
            return true;
        }
    }
    false
}
