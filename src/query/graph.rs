//! Reads a query block into the core's join graph.
//!
//! `a.x = b.x AND b.x = c.x AND a.y < c.y` has two edges: one for the equivalence class of the three `x`, with a term
//! for each, and one for the other clause.

use super::block::{Origin, QueryBlock};
use super::subquery::is_unique_output;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Class, Clause, Rel};
use crate::pg::{compat, lookup};
use crate::sampling::SampledTable;
use crate::stats::catalog;
use cardinal_core::graph::{Edge, Graph, JoinKind, Relation, SpecialJoin, Term};
use cardinal_core::relset::RelSet;
use cardinal_core::{Rows, Selectivity};
use pgrx::pg_sys::{self, JoinType, Oid};

/// The bytes of a join key that is no plain column: those of a datum.
const DEFAULT_KEY_WIDTH: f64 = 8.0;

/// A narrower key takes this much once aligned, and a column whose width the server has not worked out has none.
const MIN_KEY_WIDTH: f64 = 4.0;

/// What the graph needs to know of one relation's rows.
pub struct TableCounts<'a> {
    /// Before its filters.
    pub all_rows: Rows,
    pub sampled: Option<&'a SampledTable>,
}

pub fn join_kind(kind: JoinType::Type) -> JoinKind {
    match kind {
        JoinType::JOIN_LEFT => JoinKind::Left,
        JoinType::JOIN_FULL => JoinKind::Full,
        JoinType::JOIN_SEMI => JoinKind::Semi,
        JoinType::JOIN_ANTI => JoinKind::Anti,
        _ => JoinKind::Inner,
    }
}

impl QueryBlock {
    /// Call it once. `tables` has an entry for each of the block's relations, in their order.
    pub fn read_graph(&mut self, tables: &[TableCounts]) -> Graph {
        let root = self.root;
        let placeholders = root.placeholders().into_iter().map(|placeholder| self.set(placeholder.ph_eval_at()));
        let graph = Graph {
            relations: self.rels.iter().map(|&rel| self.read_relation(rel)).collect(),
            specials: root.special_joins().into_iter().map(|join| self.read_special_join(join)).collect(),
            placeholders: placeholders.filter(|rels| rels.len() > 1).collect(),
            ..Graph::default()
        };
        let mut reader = EdgeReader { block: self, tables, graph };
        reader.add_classes();
        reader.add_clauses();
        reader.graph
    }

    fn read_relation(&self, rel: Rel) -> Relation {
        Relation {
            output_width: rel.columns().filter(|column| column.is_output).map(|column| column.width).sum(),
            lateral: self.set(rel.lateral_relids()),
            direct_lateral: self.set(rel.direct_lateral_relids()),
        }
    }

    fn read_special_join(&self, join: Ptr<pg_sys::SpecialJoinInfo>) -> SpecialJoin {
        SpecialJoin {
            kind: join_kind(join.jointype),
            min_left: self.set(join.min_lefthand()),
            min_right: self.set(join.min_righthand()),
            written_left: self.set(join.syn_lefthand()),
            written_right: self.set(join.syn_righthand()),
            strict_left: join.lhs_strict,
            can_deduplicate: join.jointype == JoinType::JOIN_SEMI && join.semi_can_btree,
        }
    }
}

struct EdgeReader<'a> {
    block: &'a mut QueryBlock,
    tables: &'a [TableCounts<'a>],
    graph: Graph,
}

impl EdgeReader<'_> {
    fn add_classes(&mut self) {
        for class in self.block.root.classes() {
            if class.ec_has_volatile || !class.ec_merged.is_null() {
                continue;
            }
            match self.block.set(class.ec_relids()) {
                rels if rels.len() < 2 => {}
                rels if class.ec_has_const => self.graph.affinities.push(rels),
                _ => self.add_class(class),
            }
        }
    }

    fn add_clauses(&mut self) {
        let clauses: Vec<Clause> = self.block.rels.iter().flat_map(|rel| rel.join_clauses()).collect();
        for clause in clauses {
            if !clause.pseudoconstant && !compat::is_clone(clause) && !self.block.has_own_edge(clause) {
                self.add_clause(clause);
            }
        }
    }

    fn add_edge(&mut self, origin: Origin, edge: Edge) {
        self.block.add_origin(origin);
        self.graph.edges.push(edge);
    }

    fn add_class(&mut self, class: Class) {
        let mut members = class.members();
        members.retain(|member| !member.em_is_child && !self.block.set(member.em_relids()).is_empty());
        let [first, second, ..] = members[..] else { return };
        let terms: Vec<Term> = members
            .iter()
            .map(|member| self.read_term(member.expression(), self.block.set(member.em_relids()), Some(class)))
            .collect();
        let equality = class.equality(first.em_datatype, second.em_datatype);
        let edge = Edge {
            rels: terms.iter().map(|term| term.rels).collect(),
            transitive: true,
            hashable: equality
                .is_some_and(|operator| lookup::op_hashjoinable(operator, first.expression().result_type())),
            mergeable: true,
            operators: 1.0,
            selectivity: equality_selectivity(&terms[0], &terms[1]),
            width: self.key_width(first.expression()),
            terms,
            ..Edge::default()
        };
        let expressions = members.iter().map(|member| (member.expression(), member.em_datatype)).collect();
        self.add_edge(Origin::Class(class, expressions), edge);
    }

    fn add_clause(&mut self, clause: Clause) {
        let root = self.block.root;
        let rels = self.awaited(clause);
        let waits_for =
            |join: &SpecialJoin| null_extended(join).overlaps(rels) && (join.min_left | join.min_right).is_subset(rels);
        let mut edge = Edge {
            rels,
            operators: clause.operators(root).max(Clause::MIN_OPERATORS),
            width: DEFAULT_KEY_WIDTH,
            after_join: clause.is_pushed_down && self.graph.specials.iter().any(waits_for),
            ..Edge::default()
        };
        let hashable = clause.hashjoinoperator != Oid::INVALID;
        // The server will not merge on a side that it knows to be constant.
        let varies = |class: Option<Class>| class.is_some_and(|class| !class.current().ec_has_const);
        let mergeable =
            !clause.mergeopfamilies.is_null() && varies(clause.left_class()) && varies(clause.right_class());
        match clause.expression().comparison() {
            Some(equality) if clause.can_join && (hashable || mergeable) => {
                let left = self.read_term(equality.left, self.block.set(clause.left_relids()), clause.left_class());
                let right = self.read_term(equality.right, self.block.set(clause.right_relids()), clause.right_class());
                edge.selectivity = equality_selectivity(&left, &right);
                edge.terms = vec![left, right];
                edge.hashable = hashable;
                edge.mergeable = mergeable;
                edge.width = self.key_width(equality.left);
            }
            _ => edge.selectivity = Selectivity::new(clause.stock_join_selectivity(root)),
        }
        let null_test = clause
            .expression()
            .downcast::<pg_sys::NullTest>()
            .filter(|test| test.argument().is_some_and(|tested| tested.column().is_some()));
        if let Some(test) = null_test {
            edge.on_null_extended = (test.nulltesttype == pg_sys::NullTestType::IS_NULL).into();
        }
        if rels.len() > 1 {
            self.add_edge(Origin::Clause(clause), edge);
        }
    }

    /// The relations that a clause has to wait for. From version 16 on it names an outer join instead of its inputs.
    fn awaited(&self, clause: Clause) -> RelSet {
        let required = clause.required_relids();
        let mut rels = self.block.set(required);
        if !clause.is_pushed_down {
            return rels;
        }
        for (info, join) in self.block.root.special_joins().into_iter().zip(&self.graph.specials) {
            if required.iter().any(|index| index == compat::outer_join_index(info)) {
                rels = rels | join.min_left | join.min_right;
            }
        }
        rels
    }

    fn read_term(&self, expression: Node, rels: RelSet, class: Option<Class>) -> Term {
        let rows = rels.iter().map(|rel| self.tables[rel].all_rows.get()).fold(1.0, f64::max);
        let column = rels.only().zip(expression.column());
        let has_index = column.is_some_and(|(rel, var)| self.block.rels[rel].has_unique_index(var.varattno));
        let unique = has_index
            || column.is_some_and(|(rel, _)| is_unique_output(self.block.root, self.block.rels[rel], expression));
        let distinct = if has_index {
            rows
        } else {
            let counted = column.and_then(|(rel, var)| self.tables[rel].sampled?.distinct(var.varattno));
            counted.or_else(|| catalog::distinct_values(self.block.root, expression)).unwrap_or(rows)
        };
        Term {
            rels,
            sort_class: self.block.sort_class(class),
            distinct,
            unique,
            operators: expression.operators(self.block.root),
        }
    }

    fn key_width(&self, expression: Node) -> f64 {
        let stored = |var: Ptr<pg_sys::Var>| {
            self.block.root.rel(var.varno as usize)?.columns().find(|column| column.number == var.varattno)
        };
        expression.column().and_then(stored).map_or(DEFAULT_KEY_WIDTH, |column| column.width.max(MIN_KEY_WIDTH))
    }
}

/// Each value of the side with fewer is taken to occur on the other: with 10 and 200 values, 1 pair in 200 matches.
fn equality_selectivity(left: &Term, right: &Term) -> Selectivity {
    Selectivity::new(1.0 / left.distinct.max(right.distinct).max(1.0))
}

fn null_extended(join: &SpecialJoin) -> RelSet {
    match join.kind {
        JoinKind::Semi => RelSet::EMPTY,
        JoinKind::Full => join.written_left | join.written_right,
        _ => join.written_right,
    }
}
