//! The server's own join sizes, for `cardinal.estimator = postgres`.

use crate::pg::join_switches::Switches;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::stock_join;
use crate::query::QueryBlock;
use cardinal_core::Rows;
use cardinal_core::estimate::{Estimate, Estimates, JoinQuestion, Sources};
use cardinal_core::relset::RelSet;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// How many times too low the server's size of a join is taken to be at worst.
const SPREAD: f64 = 2.0;

/// The server's own join sizes, got by letting it make each join.
pub struct StockEstimates {
    root: Root,
    rels: FxHashMap<RelSet, Rel>,
    block: Rc<QueryBlock>,
}

impl StockEstimates {
    pub fn new(block: &Rc<QueryBlock>) -> StockEstimates {
        let rels = block.rels.iter().enumerate().map(|(at, &rel)| (RelSet::single(at), rel)).collect();
        StockEstimates { root: block.root, rels, block: block.clone() }
    }

    fn make(&mut self, left: RelSet, right: RelSet) -> Option<Rel> {
        let (left, right) = (*self.rels.get(&left)?, *self.rels.get(&right)?);
        let _switches = Switches::only_nested_loops();
        stock_join::make(self.root, left, right)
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
            SPREAD,
            Rows::UNBOUNDED,
            Sources::POSTGRES,
        )
    }
}
