//! Reads one query level into the core's join graph, and keeps the way back.

use crate::estimate::scan::table::Table;
use crate::pg::compat;
use crate::pg::nodes::{Node, Ptr, items, members};
use crate::pg::optimizer::{Class, Clause, Rel, Root};
use crate::stats::catalog;
use cardinal_core::Selectivity;
use cardinal_core::graph::{Edge, EdgeId, Graph, JoinKind, Relation, SortClass, SpecialJoin, Term};
use cardinal_core::relset::RelSet;
use cardinal_core::search::Order;
use pgrx::pg_sys::{self, JoinType, Oid};
use rustc_hash::FxHashMap;

/// What an edge stands for.
pub enum Origin {
    /// With each term's expression and type.
    Class(Class, Vec<(Node, Oid)>),
    Clause(Clause),
}

/// The numbers that the core knows a level's relations, edges and sort classes by.
pub struct QueryBlock {
    pub root: Root,
    pub rels: Vec<Rel>,
    /// By range table index.
    places: Vec<Option<usize>>,
    pub origins: Vec<Origin>,
    /// By the address of a class or a clause.
    edges: FxHashMap<usize, EdgeId>,
    sort_classes: FxHashMap<*mut pg_sys::EquivalenceClass, SortClass>,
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
    pub fn new(root: Root, rels: Vec<Rel>) -> QueryBlock {
        let mut places = vec![None; root.simple_rel_array_size as usize];
        rels.iter().enumerate().for_each(|(place, rel)| places[rel.relid as usize] = Some(place));
        let sort_classes = root.classes().into_iter().map(Ptr::raw).zip(0..).collect();
        QueryBlock { root, rels, places, origins: Vec::new(), edges: FxHashMap::default(), sort_classes }
    }

    pub fn place(&self, index: usize) -> Option<usize> {
        *self.places.get(index)?
    }

    /// The relations in one of this level's bitmap sets. Members that stand for outer joins are left out.
    pub fn set(&self, relids: *mut pg_sys::Bitmapset) -> RelSet {
        // SAFETY: callers pass a field of the server's that is a bitmap set.
        unsafe { members(relids) }.filter_map(|index| self.place(index)).collect()
    }

    fn sort_class(&self, class: Option<Class>) -> SortClass {
        let known = class.and_then(|class| self.sort_classes.get(&class.current().raw()));
        known.copied().unwrap_or(self.sort_classes.len() as SortClass)
    }

    /// A list of path keys.
    pub fn order(&self, keys: *mut pg_sys::List) -> Order {
        // SAFETY: callers pass a field of the server's that is a list of path keys, each of which has a class.
        unsafe { items::<pg_sys::PathKey>(keys) }.fold(Order::NONE, |order, key| {
            let direction = u32::from(compat::is_descending(key)) | u32::from(key.pk_nulls_first) << 1;
            // SAFETY: as above.
            order.then(self.sort_class(unsafe { Ptr::new(key.pk_eclass) }), direction)
        })
    }

    /// The edge that a join clause belongs to.
    pub fn edge_of(&self, clause: Clause) -> Option<EdgeId> {
        self.edges.get(&clause.class().map_or(clause.raw().addr(), |class| class.current().raw().addr())).copied()
    }

    pub fn term(&self, edge: EdgeId, term: usize) -> Option<Node> {
        match &self.origins[edge as usize] {
            Origin::Class(_, terms) => Some(terms[term].0),
            Origin::Clause(clause) => {
                clause.expression().comparison().map(|equality| [equality.left, equality.right][term])
            }
        }
    }

    pub fn read_graph(&mut self, tables: &[Table]) -> Graph {
        let root = self.root;
        let relation = |rel: &Rel| Relation {
            output_width: rel.columns().filter(|column| column.3).map(|column| column.1).sum(),
            lateral: self.set(rel.lateral_relids),
            direct_lateral: self.set(rel.direct_lateral_relids),
        };
        let special = |join: Ptr<pg_sys::SpecialJoinInfo>| SpecialJoin {
            kind: join_kind(join.jointype),
            min_left: self.set(join.min_lefthand),
            min_right: self.set(join.min_righthand),
            written_left: self.set(join.syn_lefthand),
            written_right: self.set(join.syn_righthand),
            strict_left: join.lhs_strict,
            can_deduplicate: join.jointype == JoinType::JOIN_SEMI && join.semi_can_btree,
        };
        let mut graph = Graph {
            relations: self.rels.iter().map(relation).collect(),
            specials: root.special_joins().into_iter().map(special).collect(),
            placeholders: root
                .placeholders()
                .iter()
                .map(|placeholder| self.set(placeholder.ph_eval_at))
                .filter(|at| at.len() > 1)
                .collect(),
            ..Graph::default()
        };
        for class in root.classes().into_iter().filter(|class| !class.ec_has_volatile && class.ec_merged.is_null()) {
            match self.set(class.ec_relids) {
                rels if rels.len() < 2 => {}
                rels if class.ec_has_const => graph.affinities.push(rels),
                _ => self.add_class(&mut graph, class, tables),
            }
        }
        for clause in self.rels.iter().flat_map(|rel| rel.join_clauses()).collect::<Vec<_>>() {
            if !clause.pseudoconstant && !compat::is_clone(clause) && !self.edges.contains_key(&clause.raw().addr()) {
                self.add_clause(&mut graph, clause, tables);
            }
        }
        graph
    }

    fn read_term(&self, expression: Node, rels: RelSet, class: Option<Class>, tables: &[Table]) -> Term {
        let rows = rels.iter().map(|rel| tables[rel].all_rows).fold(1.0, f64::max);
        let column = rels.only().zip(expression.column());
        // SAFETY: it only reads the relation's indexes.
        let unique =
            column.is_some_and(|(rel, var)| unsafe { pg_sys::has_unique_index(self.rels[rel].raw(), var.varattno) });
        let counted = || column.and_then(|(rel, var)| tables[rel].sampled.as_ref()?.table.distinct(var.varattno));
        let known = || counted().or_else(|| catalog::distinct_values(self.root, expression));
        let distinct = if unique { rows } else { known().unwrap_or(rows) };
        Term { rels, sort_class: self.sort_class(class), distinct, unique }
    }

    fn width(&self, expression: Node) -> f64 {
        let stored = |var: Ptr<pg_sys::Var>| {
            self.root.rel(var.varno as usize)?.columns().find(|column| column.0 == var.varattno)
        };
        expression.column().and_then(stored).map_or(8.0, |column| column.1.max(4.0))
    }

    fn push(&mut self, graph: &mut Graph, address: usize, origin: Origin, edge: Edge) {
        self.edges.insert(address, graph.edges.len() as EdgeId);
        self.origins.push(origin);
        graph.edges.push(edge);
    }

    fn add_class(&mut self, graph: &mut Graph, class: Class, tables: &[Table]) {
        let members: Vec<_> = class
            .members()
            .into_iter()
            .filter(|member| !member.em_is_child && !self.set(member.em_relids).is_empty())
            .collect();
        let [first, second, ..] = members[..] else { return };
        let terms: Vec<Term> = members
            .iter()
            .map(|member| self.read_term(member.expression(), self.set(member.em_relids), Some(class), tables))
            .collect();
        let equality = class.equality(first.em_datatype, second.em_datatype);
        let edge = Edge {
            rels: terms.iter().map(|term| term.rels).collect(),
            transitive: true,
            // SAFETY: a catalog look-up.
            hashable: equality
                .is_some_and(|operator| unsafe { pg_sys::op_hashjoinable(operator, first.expression().result_type()) }),
            mergeable: true,
            operators: 1.0,
            selectivity: Selectivity::new(1.0 / terms[0].distinct.max(terms[1].distinct).max(1.0)),
            width: self.width(first.expression()),
            terms,
            ..Edge::default()
        };
        self.push(
            graph,
            class.raw().addr(),
            Origin::Class(class, members.iter().map(|member| (member.expression(), member.em_datatype)).collect()),
            edge,
        );
    }

    /// The relations that a clause has to wait for. From version 16 on it names an outer join instead of its inputs.
    fn awaited(&self, graph: &Graph, clause: Clause) -> RelSet {
        // SAFETY: the field is a bitmap set.
        let required: Vec<usize> = unsafe { members(clause.required_relids) }.collect();
        let joins = self.root.special_joins().into_iter().zip(&graph.specials);
        let named =
            joins.filter(|(join, _)| clause.is_pushed_down && required.contains(&compat::outer_join_index(*join)));
        named.map(|(_, join)| join.min_left | join.min_right).collect::<RelSet>() | self.set(clause.required_relids)
    }

    fn add_clause(&mut self, graph: &mut Graph, clause: Clause, tables: &[Table]) {
        let rels = self.awaited(graph, clause);
        let padded = |join: &SpecialJoin| match join.kind {
            JoinKind::Semi => RelSet::EMPTY,
            JoinKind::Full => join.written_left | join.written_right,
            _ => join.written_right,
        };
        let after_join = clause.is_pushed_down
            && graph
                .specials
                .iter()
                .any(|join| padded(join).overlaps(rels) && (join.min_left | join.min_right).is_subset(rels));
        let classes = [clause.left_class(), clause.right_class()];
        let hashable = clause.hashjoinoperator != Oid::INVALID;
        // The server will not merge on a side that it knows to be constant.
        let mergeable = !clause.mergeopfamilies.is_null()
            && classes.iter().all(|class| class.is_some_and(|class| !class.current().ec_has_const));
        let mut edge =
            Edge { rels, operators: clause.operators(self.root).max(0.5), width: 8.0, after_join, ..Edge::default() };
        match clause.expression().comparison().filter(|_| clause.can_join && (hashable || mergeable)) {
            Some(equality) => {
                let sides = [(equality.left, clause.left_relids), (equality.right, clause.right_relids)];
                edge.terms = sides
                    .iter()
                    .zip(classes)
                    .map(|(&(side, relids), class)| self.read_term(side, self.set(relids), class, tables))
                    .collect();
                edge.selectivity = Selectivity::new(1.0 / edge.terms[0].distinct.max(edge.terms[1].distinct).max(1.0));
                (edge.hashable, edge.mergeable, edge.width) = (hashable, mergeable, self.width(equality.left));
            }
            None => edge.selectivity = Selectivity::new(stock_join_selectivity(self.root, clause)),
        }
        let null_test = clause
            .expression()
            .downcast::<pg_sys::NullTest>()
            .filter(|test| test.argument().is_some_and(|tested| tested.column().is_some()));
        edge.on_null_extended = null_test.map(|test| test.nulltesttype == pg_sys::NullTestType::IS_NULL).into();
        if rels.len() > 1 {
            self.push(graph, clause.raw().addr(), Origin::Clause(clause), edge);
        }
    }
}

/// The share of an inner join's row pairs that the server expects to pass a clause.
fn stock_join_selectivity(root: Root, clause: Clause) -> f64 {
    let (left, right) = if clause.can_join {
        (clause.left_relids, clause.right_relids)
    } else {
        (clause.clause_relids, std::ptr::null_mut())
    };
    let mut join = pg_sys::SpecialJoinInfo {
        type_: pg_sys::NodeTag::T_SpecialJoinInfo,
        jointype: JoinType::JOIN_INNER,
        ..Default::default()
    };
    (join.min_lefthand, join.syn_lefthand, join.min_righthand, join.syn_righthand) = (left, left, right, right);
    // SAFETY: the server describes an inner join to its estimators in just this way.
    unsafe { pg_sys::clause_selectivity(root.raw(), clause.raw().cast(), 0, JoinType::JOIN_INNER, &mut join) }
}
