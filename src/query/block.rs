//! Translates between the server's structures for one query block and the numbers that the core knows them by.

use crate::pg::compat;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Class, Clause, PathKeys, Rel, Relids, Root};
use cardinal_core::graph::{EdgeId, SortClass};
use cardinal_core::relset::RelSet;
use cardinal_core::search::Order;
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

/// What an edge stands for.
pub enum Origin {
    /// With each term's expression and type.
    Class(Class, Vec<(Node, Oid)>),
    Clause(Clause),
}

pub struct QueryBlock {
    pub root: Root,
    /// A relation's place here is its number.
    pub rels: Vec<Rel>,
    /// By range table index.
    places: Vec<Option<usize>>,
    /// By edge.
    pub origins: Vec<Origin>,
    class_edges: FxHashMap<Class, EdgeId>,
    clause_edges: FxHashMap<Clause, EdgeId>,
    sort_classes: FxHashMap<Class, SortClass>,
}

impl QueryBlock {
    /// It has no edges until [`QueryBlock::read_graph`].
    pub fn new(root: Root, rels: Vec<Rel>) -> QueryBlock {
        let mut places = vec![None; root.simple_rel_array_size as usize];
        for (place, rel) in rels.iter().enumerate() {
            places[rel.relid as usize] = Some(place);
        }
        QueryBlock {
            root,
            rels,
            places,
            origins: Vec::new(),
            class_edges: FxHashMap::default(),
            clause_edges: FxHashMap::default(),
            sort_classes: root.classes().into_iter().zip(0..).collect(),
        }
    }

    /// The number of the relation with this range table index.
    pub fn place(&self, index: usize) -> Option<usize> {
        *self.places.get(index)?
    }

    /// Members that stand for outer joins are left out.
    pub fn set(&self, relids: Relids) -> RelSet {
        relids.iter().filter_map(|index| self.place(index)).collect()
    }

    pub(super) fn sort_class(&self, class: Option<Class>) -> SortClass {
        let known = class.and_then(|class| self.sort_classes.get(&class.current()));
        known.copied().unwrap_or(self.sort_classes.len() as SortClass)
    }

    pub fn order(&self, keys: PathKeys) -> Order {
        keys.iter().fold(Order::NONE, |order, key| {
            let direction = u32::from(compat::is_descending(key)) | u32::from(key.pk_nulls_first) << 1;
            order.then(self.sort_class(key.class()), direction)
        })
    }

    /// The edge that a join clause belongs to.
    pub fn edge_of(&self, clause: Clause) -> Option<EdgeId> {
        match clause.class() {
            Some(class) => self.class_edges.get(&class.current()).copied(),
            None => self.clause_edges.get(&clause).copied(),
        }
    }

    /// One of the expressions that an edge compares.
    pub fn term(&self, edge: EdgeId, term: usize) -> Option<Node> {
        match &self.origins[edge as usize] {
            Origin::Class(_, terms) => Some(terms[term].0),
            Origin::Clause(clause) => {
                clause.expression().comparison().map(|equality| [equality.left, equality.right][term])
            }
        }
    }

    pub(super) fn has_own_edge(&self, clause: Clause) -> bool {
        self.clause_edges.contains_key(&clause)
    }

    /// Notes what the graph's next edge stands for.
    pub(super) fn add_origin(&mut self, origin: Origin) {
        let edge = self.origins.len() as EdgeId;
        match origin {
            Origin::Class(class, _) => self.class_edges.insert(class, edge),
            Origin::Clause(clause) => self.clause_edges.insert(clause, edge),
        };
        self.origins.push(origin);
    }
}
