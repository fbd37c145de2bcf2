//! All that making paths needs of one query block that joins.

use crate::estimate::join::block::BlockEstimates;
use crate::estimate::scan::table::Table;
use crate::hints::JoinRules;
use crate::paths::Context;
use crate::paths::scan::candidates::{self, Seen};
use crate::pg::optimizer::Root;
use crate::query::QueryBlock;
use crate::trace::{Declined, MAX_TABLES};
use cardinal_core::estimate::{Estimate, Estimates};
use cardinal_core::graph::Graph;
use cardinal_core::relset::RelSet;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub struct Level {
    pub block: Rc<QueryBlock>,
    pub graph: Rc<Graph>,
    pub rules: JoinRules,
    pub tables: Rc<[Table]>,
    /// Per table, the index paths that the server considered.
    pub index_paths: Vec<Option<Vec<Seen>>>,
    pub estimates: Rc<RefCell<Box<dyn Estimates>>>,
    /// Per join that has been built: our estimate, and the rows that the server would have expected.
    pub joins: RefCell<FxHashMap<RelSet, (Estimate, f64)>>,
    /// Whether the server's own search is running, and should be given our rows.
    pub resizing: Cell<bool>,
}

impl Context<'_> {
    pub(in crate::paths) fn existing_level(self, root: Root) -> Option<Rc<Level>> {
        self.state.blocks.borrow().iter().rev().find(|block| block.block.root == root).cloned()
    }

    /// It is worked out once.
    pub(super) fn level(self, root: Root) -> Result<Rc<Level>, Declined> {
        if let Some(block) = self.existing_level(root) {
            return Ok(block);
        }
        let block = Rc::new(Level::new(self, root)?);
        self.state.blocks.borrow_mut().push(block.clone());
        Ok(block)
    }
}

impl Level {
    fn new(context: Context, root: Root) -> Result<Level, Declined> {
        let rels = root.base_rels();
        if rels.len() > MAX_TABLES {
            return Err(Declined::TooManyTables);
        }
        let index_paths = rels.iter().map(|&rel| candidates::take(context, rel)).collect();
        let rules = context.estimation.hints.join_rules(root, &rels);
        let BlockEstimates { block, graph, tables, estimates } =
            BlockEstimates::new(context.estimation, root, rels, &rules);
        let (joins, resizing) = (RefCell::default(), Cell::new(false));
        Ok(Level { rules, block, graph, tables, index_paths, estimates, joins, resizing })
    }

    /// Our estimate for a table or a join that has been built, and the server's.
    pub fn rows_of(&self, set: RelSet) -> Option<(Estimate, f64)> {
        set.only()
            .map(|at| (self.tables[at].estimate, self.tables[at].stock_rows))
            .or_else(|| self.joins.borrow().get(&set).copied())
    }
}
