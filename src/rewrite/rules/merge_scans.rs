//! Subqueries that aggregate the same tables under different conditions, in one pass.
//!
//!     SELECT (SELECT count(*) FROM t WHERE p), (SELECT max(a) FROM t WHERE q)
//!     =>   WITH m AS MATERIALIZED (SELECT count(*) FILTER (WHERE p) AS x, max(a) FILTER (WHERE q) AS y FROM t WHERE p OR q)
//!          SELECT (SELECT x FROM m), (SELECT y FROM m)
//!
//! Valid for subqueries in the select list or in `FROM` that give one row, and read nothing but inner joins of the same
//! tables as the same roles. Each condition now meets the others' rows, and each aggregate is computed even if
//! nothing asks for it, so they must raise no error.

use super::Choice;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::query::{Entry, Query};
use crate::pg::{compat, make, memory};
use crate::rewrite::aggregates;
use crate::rewrite::block::Block;
use crate::rewrite::factors::{Factors, MAX_ARMS};
use crate::rewrite::joins::{Joins, index_of};
use crate::rewrite::proofs;
use pgrx::pg_sys::{self, NodeTag::*, RTEKind, SubLinkType};

#[derive(Clone)]
struct Scan {
    query: Query,
    joins: Joins,
    aggregates: Vec<Node>,
    /// Whether it runs whenever its block gives a row. One in a branch of `CASE` may not.
    always_runs: bool,
}

fn is_table_or_join(entry: Entry) -> bool {
    matches!(entry.rtekind, RTEKind::RTE_RELATION | RTEKind::RTE_JOIN)
}

fn are_equal(first: &[Node], second: &[Node]) -> bool {
    first.len() == second.len() && first.iter().zip(second).all(|(a, &b)| a.equals(b))
}

/// The server drops an output of a subquery that nothing reads, and likewise the right side of a left join.
fn is_surely_planned(scan: &Block) -> bool {
    let is_item = |top: &Block| scan.index.is_none_or(|index| Joins::read(top.query).has_item(index));
    scan.parent.is_some_and(|parent| parent.parent.is_none() && is_item(parent))
}

impl Scan {
    fn of(block: &Block, always_runs: bool) -> Option<Scan> {
        let query = block.query;
        let is_outer = |node: Node| node.downcast::<pg_sys::Var>().is_some_and(|column| column.varlevelsup > 0);
        let reads_only_tables =
            || !query.hasSubLinks && query.cteList.is_null() && query.range_table().all(is_table_or_join);
        if !aggregates::is_plain(query) || !reads_only_tables() || query.any_expression(is_outer) {
            return None;
        }
        let joins = Joins::read(query);
        let is_inner = joins.left.is_empty() && joins.items.iter().all(|&item| index_of(item).is_some());
        let aggregates = aggregates::in_outputs(query)?;
        let policies: Vec<Node> = query.range_table().flat_map(Entry::policies).collect();
        let is_safe = aggregates::are_safe(block, &aggregates)
            && proofs::are_safe(block, &policies)
            && (is_surely_planned(block) || proofs::is_safe_unplanned(block, query.join_tree()));
        (is_inner && joins.can_replace(block) && is_safe).then_some(Scan { query, joins, aggregates, always_runs })
    }

    /// The columns of one must have the same numbers as those of the other.
    fn reads_like(&self, other: &Scan) -> bool {
        let is_same = |(a, b): (Entry, Entry)| {
            a.rtekind == b.rtekind && a.relid == b.relid && a.inh == b.inh && are_equal(&a.policies(), &b.policies())
        };
        self.query.range_table().count() == other.query.range_table().count()
            && self.query.range_table().zip(other.query.range_table()).all(is_same)
            && compat::reading_roles(self.query) == compat::reading_roles(other.query)
            && are_equal(&self.joins.items, &other.joins.items)
    }
}

fn add_scalar_subqueries(block: &Block, expression: Node, always_runs: bool, scans: &mut Vec<Scan>) {
    memory::check_stack_depth();
    if let Some(link) = expression.downcast::<pg_sys::SubLink>() {
        let is_scalar = link.subLinkType == SubLinkType::EXPR_SUBLINK;
        return scans.extend(is_scalar.then(|| Scan::of(&block.child(link.query()), always_runs)).flatten());
    }
    let stops_early = matches!(expression.type_, T_CaseExpr | T_CoalesceExpr | T_BoolExpr);
    let operands = |child: Node| if stops_early && child.type_ == T_List { child.children() } else { vec![child] };
    for (at, operand) in expression.children().into_iter().flat_map(operands).enumerate() {
        add_scalar_subqueries(block, operand, always_runs && (at == 0 || !stops_early), scans);
    }
}

fn scans_in(block: &Block) -> Vec<Scan> {
    let mut scans = Vec::new();
    for (index, entry) in (1..).zip(block.query.range_table()) {
        if entry.rtekind == RTEKind::RTE_SUBQUERY && !entry.security_barrier {
            // A condition on its outputs could have kept them from being computed.
            let inner = block.read_by(index).filter(|inner| inner.query.hasAggs && proofs::is_safe_block(inner));
            scans.extend(inner.and_then(|inner| Scan::of(&inner, true)));
        }
    }
    if let Some(outputs) = block.query.target_list_node().filter(|_| block.query.hasSubLinks) {
        add_scalar_subqueries(block, outputs, true, &mut scans);
    }
    scans.truncate(MAX_ARMS);
    scans
}

/// A scan that may never run is taken along only if another reads its rows anyway: the costs count it as if it ran.
fn worth_merging(scans: &[Scan]) -> Vec<Scan> {
    let is_read_anyway = |scan: &&Scan| {
        scans.iter().any(|other| other.always_runs && are_equal(&other.joins.conditions, &scan.joins.conditions))
    };
    scans.iter().filter(is_read_anyway).cloned().collect()
}

fn merged_query(scans: &[Scan]) -> Query {
    let query = scans[0].query.copy();
    let factors = Factors::of(scans.iter().map(|scan| scan.joins.conditions.clone()).collect());
    Joins { conditions: factors.conditions(), ..scans[0].joins.clone() }.copy().store(query);
    query.clear_outputs();
    for (scan, own_conditions) in scans.iter().zip(&factors.rests) {
        compat::add_selected_columns(scan.query, query);
        for aggregate in &scan.aggregates {
            let call: Ptr<pg_sys::Aggref> = aggregate.copy().downcast().expect("a copy is of the same kind");
            call.add_filters(&own_conditions.iter().copied().map(Node::copy).collect::<Vec<_>>());
            query.add_output(call.as_node());
        }
    }
    query
}

/// The CTE goes to the top, since one in any other block would keep the planner from merging that into its parent.
fn merge(block: &Block, scans: &[Scan]) {
    let blocks: Vec<&Block> = block.ancestors().collect();
    let cte = blocks[blocks.len() - 1].query.add_materialized_cte("merged scan", merged_query(scans));
    let mut first_column = 1;
    for scan in scans {
        let column = |node: Node| {
            let at = scan.aggregates.iter().position(|&aggregate| aggregate == node)?;
            Some(make::column(1, first_column + at, node, None))
        };
        for target in scan.query.targets() {
            target.set_expression(target.expression().replacing(column));
        }
        scan.query.select_from_cte(cte, blocks.len() as u32);
        scan.query.fence();
        first_column += scan.aggregates.len();
    }
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let mut scans = scans_in(block);
    while let Some(first) = scans.first().cloned() {
        let (alike, others): (Vec<Scan>, Vec<Scan>) = scans.into_iter().partition(|scan| scan.reads_like(&first));
        let alike = worth_merging(&alike);
        let columns: usize = alike.iter().map(|scan| scan.aggregates.len()).sum();
        if alike.len() > 1 && columns <= pg_sys::MaxTupleAttributeNumber as usize && choice.takes() {
            merge(block, &alike);
            return true;
        }
        scans = others;
    }
    false
}
