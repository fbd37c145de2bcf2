//! What a block's equalities say of its group keys, before any is counted.

use crate::pg::expression::belongs_to;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::query::subquery::{is_null_extended, is_unique_output};
use pgrx::pg_sys::{NodeTag, Oid, RTEKind};

/// The expressions that the block's inner joins and filters make equal to a key, itself among them.
fn equals_of(root: Root, key: Node) -> Vec<Node> {
    let key = key.without_relabel();
    let members = root.classes().into_iter().map(|class| {
        let own = class.members().into_iter().filter(|member| !member.em_is_child);
        own.map(|member| member.expression().without_relabel()).collect::<Vec<Node>>()
    });
    members.into_iter().find(|members| members.iter().any(|member| member.equals(key))).unwrap_or(vec![key])
}

/// Whether it equals a constant, or a column of a block around this one.
pub fn is_fixed(root: Root, key: Node) -> bool {
    let is_nullable = key.columns().iter().any(|var| is_null_extended(root, var.varno as u32));
    !is_nullable && equals_of(root, key).iter().any(|equal| is_constant(*equal))
}

fn is_constant(expression: Node) -> bool {
    !expression.any(|node| node.type_ == NodeTag::T_Var) && !expression.is_volatile()
}

/// The relation that a column identifies the rows of.
fn identified_by(root: Root, column: Node) -> Option<Rel> {
    let var = column.column()?;
    root.rel(var.varno as usize)
        .filter(|&rel| rel.has_unique_index(var.varattno) || is_unique_output(root, rel, column))
}

/// The equalities of outer joins on a relation's columns, each as its own side and the other.
fn outer_equalities(rel: Rel) -> Vec<(Node, Node)> {
    let clauses = rel.join_clauses().into_iter().filter(|it| it.hashjoinoperator != Oid::INVALID && !it.is_pushed_down);
    let sides =
        clauses.filter_map(|it| it.expression().comparison()).flat_map(|it| [(it.left, it.right), (it.right, it.left)]);
    sides.filter(|(own, _)| own.column().is_some_and(|var| belongs_to(rel, var))).collect()
}

/// The relations that have at most one row for each value of a key.
fn determined_by(root: Root, key: Node) -> Vec<Rel> {
    let equals = equals_of(root, key);
    let outer = equals.iter().filter_map(|equal| root.rel(equal.column()?.varno as usize)).flat_map(outer_equalities);
    let partners: Vec<Node> =
        outer.filter(|(own, _)| equals.iter().any(|it| it.equals(*own))).map(|(_, other)| other).collect();
    equals.into_iter().chain(partners).filter_map(|column| identified_by(root, column)).collect()
}

/// Whether a join has at most one row for each value of a key. Being joined on, the key is never NULL.
pub fn identifies_joined_rows(root: Root, key: Node) -> bool {
    let all = root.base_rels();
    if all.len() < 2 || equals_of(root, key).len() < 2 {
        return false;
    }
    let determined = determined_by(root, key);
    all.iter().all(|rel| determined.contains(rel) && !is_null_extended(root, rel.relid))
}

/// Splits the keys into those that make the groups, and those that the others determine.
pub fn essential(root: Root, keys: &[Node]) -> (Vec<Node>, Vec<Node>) {
    let (mut essential, mut determined): (Vec<Node>, Vec<Node>) = keys.iter().partition(|&&key| !is_fixed(root, key));
    if essential.len() < 2 || !root.query().groupingSets.is_null() {
        return (essential, determined);
    }
    for key in essential.clone() {
        if !essential.contains(&key) {
            continue;
        }
        for rel in determined_by(root, key) {
            let reads_only_it =
                |other: &mut Node| *other != key && other.columns().into_iter().all(|var| belongs_to(rel, var));
            determined.extend(essential.extract_if(.., reads_only_it));
        }
    }
    (essential, determined)
}

/// What to count in a key's place. If it identifies the rows of a table that is only looked up, that is the column which
/// refers to it: which of those rows are met shows only on that side.
pub fn referring(root: Root, key: Node) -> Node {
    let is_looked_up = |table: &Rel| table.rtekind == RTEKind::RTE_RELATION && table.baserestrictinfo.is_null();
    let Some(table) = identified_by(root, key).filter(is_looked_up) else { return key };
    let outer =
        outer_equalities(table).into_iter().filter(|(own, _)| own.equals(key) && is_null_extended(root, table.relid));
    let refers = |other: &Node| {
        let from = other.column().and_then(|var| root.rel(var.varno as usize));
        from.is_some_and(|from| from != table && from.rtekind == RTEKind::RTE_RELATION)
            && identified_by(root, *other).is_none()
    };
    match equals_of(root, key).into_iter().chain(outer.map(|(_, other)| other)).filter(refers).collect::<Vec<_>>()[..] {
        [only] => only,
        _ => key,
    }
}
