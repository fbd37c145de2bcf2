//! What the search is given: the inputs with their access paths, and the rules to follow.

use super::Order;
use crate::cost::{Cost, CostModel, IndexMethod, IndexUse, Scan};
use crate::estimate::Estimate;
use crate::graph::{EdgeId, Graph};
use crate::relset::RelSet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// A way to read an input, already costed.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// The caller's name for it.
    pub tag: u32,
    pub cost: Cost,
    /// Rows per execution, over all processes.
    pub rows: f64,
    pub order: Order,
    /// The order that the rows tend to come in without any promise, because the table lies in it.
    pub likely_order: Order,
    /// The relations whose current row it needs.
    pub requires: RelSet,
    /// If not 0, each of that many workers and their leader returns a part of the rows.
    pub workers: u16,
    pub parallel_safe: bool,
}

/// A way to look up a table's rows for one outer row. Its cost depends on the keys that reach it.
#[derive(Clone, Debug)]
pub struct ParameterizedScan {
    /// The edges that the index answers.
    pub edges: SmallVec<[EdgeId; 2]>,
    /// Best first.
    pub parameterizations: Vec<Parameterization>,
    /// The methods that can run it, and whether each is allowed.
    pub methods: SmallVec<[(IndexMethod, bool); 2]>,
    /// The scan for an average key.
    pub scan: Scan,
    pub index: IndexUse,
    /// The fraction of a key's rows that the table's own index conditions keep.
    pub kept: f64,
    /// Whether a key has at most one row.
    pub unique: bool,
    pub parallel_safe: bool,
}

/// Relations that together can give a parameterized scan its keys.
#[derive(Clone, Copy, Debug)]
pub struct Parameterization {
    pub rels: RelSet,
    /// The caller's name for the path that takes its keys from them.
    pub tag: u32,
}

/// A table, or a join that was planned before.
#[derive(Clone, Debug, Default)]
pub struct Input {
    pub rels: RelSet,
    pub estimate: Estimate,
    pub accesses: Vec<Access>,
    pub parameterized_scans: Vec<ParameterizedScan>,
}

/// The operators that may be used. One that may not still runs where nothing else can.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowed {
    pub nested_loop: bool,
    pub hash: bool,
    pub merge: bool,
    pub sort: bool,
    pub materialize: bool,
    pub memoize: bool,
    /// Whether a loop over a parameterized input may go without Memoize.
    pub unmemoized: bool,
    pub parallel_hash: bool,
    /// Whether the server can hash the left input of an anti join, and of a semi join.
    pub right_anti: bool,
    pub right_semi: bool,
}

impl Default for Allowed {
    fn default() -> Allowed {
        Allowed {
            nested_loop: true,
            hash: true,
            merge: true,
            sort: true,
            materialize: true,
            memoize: true,
            unmemoized: true,
            parallel_hash: true,
            right_anti: false,
            right_semi: false,
        }
    }
}

#[derive(Clone)]
pub struct Problem<'a> {
    pub graph: &'a Graph,
    pub model: &'a dyn CostModel,
    pub inputs: Vec<Input>,
    /// The order that the rest of the query would like.
    pub wanted: Order,
    /// Whether the query may stop early, so that a quick first row counts.
    pub stops_early: bool,
    pub allowed: Allowed,
    /// Other rules for the joins of certain sets.
    pub exceptions: FxHashMap<RelSet, Allowed>,
    /// Called now and then. It may unwind to end the search.
    pub check_interrupts: &'a dyn Fn(),
}
