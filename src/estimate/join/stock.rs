//! The server's own join sizes, for `cardinal.estimator = postgres`.

use crate::pg::join_switches::Switches;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Rel, Root};
use crate::query::QueryBlock;
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, Estimates, JoinQuestion, Sources};
use cardinal_core::relset::RelSet;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

/// The server's own join sizes, got by letting it make each join.
pub struct StockEstimates {
    root: Root,
    rels: FxHashMap<RelSet, Rel>,
    block: std::rc::Rc<QueryBlock>,
}

impl StockEstimates {
    pub fn new(block: &std::rc::Rc<QueryBlock>) -> StockEstimates {
        let rels = block.rels.iter().enumerate().map(|(at, &rel)| (RelSet::single(at), rel)).collect();
        StockEstimates { root: block.root, rels, block: block.clone() }
    }

    fn make(&mut self, left: RelSet, right: RelSet) -> Option<Rel> {
        let (left, right) = (*self.rels.get(&left)?, *self.rels.get(&right)?);
        let _switches = Switches::only_nested_loops();
        // SAFETY: two disjoint relations of this level, each with its cheapest paths.
        let join = unsafe { Ptr::new(pg_sys::make_join_rel(self.root.raw(), left.raw(), right.raw())) }
            .filter(|join| !join.pathlist.is_null())?;
        // SAFETY: the server's step for a finished join. Without it, joins of partitions cannot be built upon.
        unsafe { pg_sys::generate_partitionwise_join_paths(self.root.raw(), join.raw()) };
        join.choose_cheapest();
        Some(join)
    }
}

impl Estimates for StockEstimates {
    fn table_rows(&self, rel: usize) -> Rows {
        Rows::new(self.block.rels[rel].tuples.max(self.block.rels[rel].rows))
    }

    fn join(&mut self, question: &JoinQuestion) -> Estimate {
        let set = question.left | question.right;
        let join = self.rels.get(&set).copied().or_else(|| self.make(question.left, question.right));
        self.rels.extend(join.map(|join| (set, join)));
        Estimate::new(
            join.map_or(Rows::UNBOUNDED, |join| Rows::new(join.rows)),
            2.0,
            Rows::UNBOUNDED,
            Sources::POSTGRES,
        )
    }
}
